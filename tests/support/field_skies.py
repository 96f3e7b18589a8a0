"""Random untidy skies. Each has faint haze at every height, and a stratospheric layer."""

import math

import numpy as np

from hsrl_drivers.simulated import air
from hsrl_drivers.simulated.sky import Layer, Particles, Scene

RUN_S = 5400
"""The time over which a sky develops."""


class HazyScene(Scene):
    """`haze` holds the particles' share of the molecular backscatter at 2, 12 and 19 km, and the last
    layer's width.
    """

    def __init__(self, layers, start, seed, haze):
        super().__init__(layers, start, seed)
        low, high, stratosphere, width_m = haze
        self._heights_m = z = np.arange(0, 30_001, 25.0)
        troposphere = np.interp(z, (2000, 12_000, 22_000, 28_000), (low, high, high, 0))
        troposphere *= np.exp(0.25 * self._texture.field(99, 0.0, z / 3000))
        share = troposphere + stratosphere * np.exp(-0.5 * ((z - 19_000) / width_m) ** 2)
        self._haze = share * air.molecular_optics(z)[0]

    def particles(self, unix_time, height_m):
        yield from super().particles(unix_time, height_m)
        haze = np.interp(height_m, self._heights_m, self._haze)
        yield Particles("urban_smoke", slice(0, height_m.size), haze, 50.0, 0.02)


def faint_haze(rng):
    return rng.uniform(0.015, 0.04), rng.uniform(0.005, 0.013), rng.uniform(0.04, 0.1), 2000


def volcanic_haze(rng):
    """A thick stratospheric layer, which gives 5 to 15 % at 12 km and fades into the troposphere."""
    return *faint_haze(rng)[:2], rng.uniform(0.5, 1.2), 3400


def settled_volcanic_haze(rng):
    """It has sunk through the whole troposphere, so that no air is clean."""
    return rng.uniform(0.02, 0.04), rng.uniform(0.05, 0.12), rng.uniform(0.5, 1.2), 2000


def thick_haze(rng):
    return rng.uniform(0.12, 0.2), rng.uniform(0.06, 0.12), rng.uniform(0.05, 0.1), 2000


def summer(rng, cumulus=None):
    """A humid growing boundary layer, cumulus that clips the parallel channel, and smoke filaments."""
    top = _changing(rng, rng.uniform(1100, 1500), rng.uniform(200, 450), 50)
    ratio, load = rng.uniform(48, 62), rng.uniform(2e-6, 4e-6)
    smoke = {"lidar_ratio": rng.uniform(60, 75), "depolarization": rng.uniform(0.03, 0.07), "texture": 0.35}
    filaments = [
        Layer(
            "urban_smoke", base, base + rng.uniform(200, 400), rng.uniform(6e-7, 1.6e-6), edge_m=180, **smoke
        )
        for base in rng.uniform(3600, 5000) + np.array([0, rng.uniform(450, 800)])
    ]
    return [
        Layer("urban_smoke", 0, top, load, ratio, 0.05, 150, 0.08, lidar_ratio_top=ratio + 6),
        # Particles swell in the humid air under the top.
        Layer("urban_smoke", lambda s: 0.65 * top(s), top, 0.4 * load, ratio + 10, 0.03, 250, 0.1),
        Layer("urban_smoke", top, rng.uniform(2400, 3000), 0.15 * load, ratio, 0.06, 300, 0.2),
        *filaments,
        _water_cloud(rng, lambda s: top(s) - 60, rng.uniform(3e-4, 6e-4), cumulus or _spells(rng, 0.2, 360)),
    ]


def broken_cloud(rng):
    """Cumulus that passes in 20 s to a minute."""
    return summer(rng, _spells(rng, 0.2, 20))


def cloudless(rng):
    return summer(rng, lambda _: False)


def sahara(rng):
    """Deep dust that mixes into a marine layer, and altocumulus."""
    marine_top = _changing(rng, rng.uniform(600, 1000), 0, 60)
    dust_top = _changing(rng, rng.uniform(3800, 4800), rng.uniform(-200, 200), 70)
    ratio, base_m = rng.uniform(43, 55), rng.uniform(5300, 6000)
    dust = {"lidar_ratio_top": ratio + rng.uniform(-4, 4), "radius_um": rng.uniform(1.2, 2.5)}
    dust |= {"depolarization": rng.uniform(0.25, 0.32), "edge_m": 500, "texture": 0.15}
    return [
        Layer("marine", 0, marine_top, rng.uniform(2.5e-6, 4e-6), rng.uniform(20, 26), 0.03, 150, 0.08),
        Layer("dust", marine_top, dust_top, rng.uniform(1.5e-6, 3e-6), ratio, **dust),
        _water_cloud(rng, lambda _: base_m, rng.uniform(1.2e-4, 3e-4), _spells(rng, 0.3, 720)),
    ]


def frontal(rng):
    """A shallow, faint boundary layer under lowering cirrus of optical depth near 1."""
    base_m, top_m = rng.uniform(7600, 8600), rng.uniform(10_500, 11_500)
    base, ratio = _changing(rng, base_m, -rng.uniform(500, 1000), 80), rng.uniform(21, 31)
    backscatter = rng.uniform(0.7, 1.1) / ratio / (top_m - base_m + 400)
    ice = {"depolarization": rng.uniform(0.35, 0.48), "radius_um": rng.uniform(30, 50), "texture": 0.5}
    top, urban = _changing(rng, rng.uniform(550, 850), 0, 40), rng.uniform(48, 62)
    return [
        Layer("urban_smoke", 0, top, rng.uniform(1e-6, 1.8e-6), urban, 0.05, 200, 0.08),
        Layer("urban_smoke", top, rng.uniform(1600, 2100), 3e-7, urban, 0.05, 300, 0.15),
        Layer("ice_cloud", base, top_m, backscatter, ratio, edge_m=350, lidar_ratio_top=ratio + 2, **ice),
    ]


def low_cloud(rng):
    """An opaque deck on a marine layer, with no gap."""
    base = _changing(rng, rng.uniform(800, 1400), rng.uniform(-150, 150), 40)
    droplets = {"edge_m": 80, "texture": 0.2, "radius_um": rng.uniform(4, 11)}
    return [
        Layer("marine", 0, base, rng.uniform(2e-6, 4e-6), rng.uniform(20, 26), 0.03, 100, 0.08),
        Layer("water_cloud", base, lambda s: base(s) + 500, rng.uniform(7e-4, 1.2e-3), **droplets),
    ]


def _water_cloud(rng, base, backscatter, present):
    thickness_m = rng.uniform(130, 220)

    def top(seconds):
        return base(seconds) + thickness_m * present(seconds)

    return Layer("water_cloud", base, top, backscatter, edge_m=50, texture=0.2, radius_um=rng.uniform(4, 11))


def _changing(rng, first, change, swing):
    """A height that changes steadily over the run, with a wave on top."""
    period_s, phase = rng.uniform(1500, 3500), rng.uniform(0, 2 * math.pi)
    return lambda s: first + change * min(s / RUN_S, 1) + swing * math.sin(2 * math.pi * s / period_s + phase)


def _spells(rng, share, seconds):
    """Whether there is cloud: true for `share` of the run, in spells that last multiples of `seconds`."""
    count = round(RUN_S / seconds)
    cloudy = rng.permutation(count) < share * count
    return lambda s: cloudy[int(s // seconds) % count]
