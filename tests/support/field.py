"""Seeded draws of an untidy sky seen by a flawed lidar, and the figures by which a retrieval is judged."""

import tomllib
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from hsrl_drivers.simulated.flaws import Flaws
from hsrl_drivers.simulated.lidar import Beam, Lidar
from hsrl_processing.flags import FeatureClass
from hsrl_processing.formats.licel.writer import licel_name, write_licel
from hsrl_processing.formats.station_files import StationFiles
from hsrl_processing.profile import Profile, Trace, into_blocks
from hsrl_processing.settings import ScienceSettings
from hsrl_processing.settings.instrument import Site
from tests.support import field_skies as skies
from tests.support.simulated import write_site_file
from tests.support.skies import Observation

BLOCK_S = 120
NOON, MIDNIGHT = datetime(2025, 6, 1, 3, tzinfo=UTC), datetime(2025, 6, 1, 16, tzinfo=UTC)
OFF_LINE_GHZ = 5.5
QUANTITIES = ("backscatter", "extinction", "lidar_ratio", "particle_depolarization")

TARGETS = {
    "aerosol_backscatter": 2.5,
    "aerosol_extinction": 6,
    "aerosol_lidar_ratio": 6,
    "aerosol_particle_depolarization": 3,
    "ice_backscatter": 2.5,
    "ice_extinction": 8,
    "ice_lidar_ratio": 8,
    "ice_particle_depolarization": 3,
    "aerosol_optical_depth": 8,
    "wrong_class": 3,
    "clean_air_typed": 1,
    "water_not_water": 10,
    "cloud_misjudged": 3,
    "confidently_wrong": 5,
    "widest_sigma": 15,
}
"""In percent, looking ahead."""
LIVE_ALLOWANCE, LIVE_SETTLING_BLOCKS = 1.5, 10
"""Live, the errors may be this much larger, and the first blocks do not count."""


def ordinary_flaws(rng):
    def either_sign(low, high):
        return float(rng.choice([-1, 1]) * rng.uniform(low, high))

    return Flaws(
        molecular_gain_error=either_sign(0.02, 0.05),
        molecular_gain_drift=rng.uniform(0.003, 0.009),
        molecular_gain_wander=rng.uniform(0, 0.001),
        perpendicular_gain_error=either_sign(0, 0.015),
        filter_leak=rng.uniform(0.001, 0.003),
        cross_talk_to_perpendicular=rng.uniform(0.004, 0.012),
        cross_talk_to_parallel=rng.uniform(0.004, 0.012),
        perpendicular_delay_bins=either_sign(0.3, 0.8),
        molecular_delay_bins=either_sign(0.3, 0.8),
        wide_fov_delay_bins=either_sign(0.3, 0.8),
        differential_overlap=either_sign(0.05, 0.12),
        differential_overlap_range_m=rng.uniform(1600, 2400),
        wide_overlap_lag_m=rng.uniform(35, 65),
        pmt_tail=rng.uniform(1e-4, 3e-4),
        dead_time_error=either_sign(0.1, 0.1),
        sounding_error_k=either_sign(1, 3),
        multiple_scattering=True,
        zero_bin=int(rng.integers(6, 13)),
        outgoing_pulse="normal",
    )


def no_errors(_rng):
    return Flaws(multiple_scattering=True, zero_bin=8, outgoing_pulse="normal")


@dataclass(frozen=True)
class Kind:
    layers: Callable
    haze: Callable = skies.faint_haze
    flaws: Callable = ordinary_flaws
    outgoing_pulse: str = "normal"
    start: datetime = MIDNIGHT
    profile_s: int = BLOCK_S
    photon: bool = False
    scan: bool = True
    lidar: dict = field(default_factory=dict)


KINDS = {
    "summer": Kind(skies.summer, start=NOON),
    "sahara": Kind(skies.sahara, outgoing_pulse="clipping"),
    "frontal": Kind(skies.frontal),
    "no_pulse": Kind(skies.summer, outgoing_pulse="absent", start=NOON),
    # Counters need weak pulses at a high rate. With these the parallel channel peaks near 30 MHz.
    "photon_counting": Kind(skies.sahara, photon=True, lidar={"energy_mj": 0.03, "repetition_hz": 5000}),
    "broken_cloud": Kind(skies.broken_cloud, start=NOON, profile_s=20),
    "volcanic": Kind(skies.sahara, skies.volcanic_haze),
    "volcanic_settled": Kind(skies.sahara, skies.settled_volcanic_haze),
    "hazy": Kind(skies.cloudless, skies.thick_haze),
    "low_cloud": Kind(skies.low_cloud, start=NOON),
    "well_calibrated": Kind(skies.summer, flaws=no_errors, start=NOON),
    "no_scan": Kind(skies.sahara, scan=False),
}


@dataclass(frozen=True)
class Draw:
    """It can be pickled, and stays usable for as long as the folder of its site file exists."""

    site_file: Path
    """Beside it are the files that it names, and the blocks as Licel files in `raw/`."""
    blocks: list
    truths: list
    flaws: Flaws
    earlier_flaws: Flaws
    """When the off-line files were taken."""
    molecular_gains: np.ndarray
    """The true gain in each block, as the site file would state it."""

    def observation(self, **sections):
        """Keywords add keys to the site file's sections, as in `processing={"overlap_method": "none"}`."""
        keys = tomllib.loads(self.site_file.read_text())
        keys |= {name: keys.get(name, {}) | added for name, added in sections.items()}
        settings = ScienceSettings.model_validate(keys, context={"folder": self.site_file.parent})
        return Observation(self.blocks, StationFiles(settings).at(self.blocks[0].centre), self.truths)

    def run(self, live=False, **sections):
        return self.observation(**sections).run(live)


def draw(name, seed, folder, count=45, flaws=None, **changes):
    """`count` blocks of one of KINDS. `flaws` replaces the random flaws, and keywords replace single ones.

    The sky and the noise do not depend on the flaws, so one flaw at a time can be studied.
    """
    kind, folder = KINDS[name], Path(folder)
    sky_rng, flaw_rng = np.random.default_rng([seed, zlib.crc32(name.encode())]).spawn(2)
    drawn = replace(kind.flaws(flaw_rng), outgoing_pulse=kind.outgoing_pulse)
    flaws = replace(flaws or drawn, **changes)
    earlier_flaws = replace(
        flaws,
        molecular_gain_error=0.0,
        perpendicular_gain_error=0.0,
        filter_leak=0.0,
        differential_overlap=flaws.differential_overlap * flaw_rng.uniform(0.93, 1.07),
    )
    options = {"time_step_s": min(kind.profile_s, 60), **kind.lidar}
    sky = skies.HazyScene(kind.layers(sky_rng), kind.start, seed, kind.haze(sky_rng))
    lidar = Lidar(sky, seed, flaws=flaws, **options)
    week_ago = kind.start - timedelta(days=7)
    earlier_sky = skies.HazyScene(skies.cloudless(sky_rng), week_ago, seed, skies.faint_haze(sky_rng))
    # Off the line the molecular channel would clip at the usual energy.
    dimmed = {"energy_mj": 60} | options
    earlier = Lidar(earlier_sky, seed, flaws=earlier_flaws, **dimmed)

    sections = lidar.site_sections(folder, scan=kind.scan, photon=kind.photon)
    sections["calibration"] |= {"dark": "dark", "off_line": "off_line"}
    sections["processing"] = {"max_range_m": 15000}
    raw = _record(lidar, kind.start, count * BLOCK_S // kind.profile_s, kind.profile_s, kind.photon)
    recordings = {
        "raw": raw,
        "dark": _record(earlier, MIDNIGHT - timedelta(days=8), 5, BLOCK_S, kind.photon, Beam(emitting=0)),
        "off_line": _record(earlier, week_ago, 5, BLOCK_S, kind.photon, Beam(frequency_ghz=OFF_LINE_GHZ)),
    }
    for subfolder, profiles in recordings.items():
        (folder / subfolder).mkdir()
        for profile in profiles:
            write_licel(folder / subfolder / licel_name(profile), profile, Site(**sections["site"]))
    blocks = list(into_blocks(raw, BLOCK_S))
    gains = np.array([lidar.gains(block.centre.timestamp())[2] for block in blocks])
    return Draw(
        write_site_file(folder, sections).absolute(),
        blocks,
        [lidar.truth(block.start, BLOCK_S) for block in blocks],
        flaws,
        earlier_flaws,
        gains * sections["calibration"]["molecular_gain"],
    )


def _record(lidar, start, count, seconds, photon, beam=None):
    """Profiles as Licel files keep them, which do not say what has clipped."""
    length, profiles = timedelta(seconds=seconds), []
    for time in (start + n * length for n in range(count)):
        readouts = lidar.readouts(time, round(seconds * lidar.repetition_hz), photon, beam)
        traces = [Trace(**vars(r) | {"clipped": None}) for r in readouts if (r.mode == "photon") == photon]
        profiles.append(Profile(time, time + length, tuple(traces)))
    return profiles


def figures(products, truths):
    """Those of TARGETS that this sky has, in percent. A missing value counts as an error of 100."""
    range_m = products[0].range_m

    def true(name):
        values = np.array([getattr(truth, name) for truth in truths])
        return values[:, : range_m.size] if values.ndim == 2 else values

    def found(name):
        return np.array([product.values[name] for product in products])

    classes, found_classes = true("feature_class"), found("feature_class")
    is_water, is_ice = classes == FeatureClass.WATER_CLOUD, classes == FeatureClass.ICE_CLOUD
    visible = (true("transmission") > 0.05) & (range_m >= 300)
    feature = visible & (true("scattering_ratio") >= 1.3)
    result, wrong, widths = {}, [], []
    for region, where in {"aerosol": feature & ~is_water & ~is_ice, "ice": feature & is_ice}.items():
        for name in QUANTITIES if where.any() else ():
            value, sigma = true(name)[where], found(f"{name}_uncertainty")[where]
            scale = value.clip(0.1) if name == "particle_depolarization" else value
            error, sigma = abs(found(name)[where] - value) / scale, sigma / scale
            given = np.isfinite(error)
            result[f"{region}_{name}"] = np.where(given, error, 1.0).mean()
            if given.any():
                wrong.append((error > np.fmax(3 * sigma, 0.03))[given].mean())
            if not np.isnan(sigma).all():
                widths.append(np.nanmedian(sigma))
    depth_error = abs(found("aerosol_optical_depth") / true("aerosol_optical_depth") - 1)
    typed = ~np.isin(found_classes, (FeatureClass.CLEAR, FeatureClass.NO_SIGNAL))
    dense_water = feature & is_water & (true("backscatter") > 3e-5)
    samples = {
        "aerosol_optical_depth": np.nan_to_num(depth_error, nan=1.0)[~is_water.any(axis=1)],
        "wrong_class": (found_classes != classes)[feature],
        "clean_air_typed": typed[visible & (true("scattering_ratio") < 1.03)],
        "water_not_water": (found_classes != FeatureClass.WATER_CLOUD)[dense_water],
        "cloud_misjudged": np.isfinite(found("cloud_base_altitude")) != (is_water | is_ice).any(axis=1),
    }
    result |= {name: values.mean() for name, values in samples.items() if values.size}
    result |= {"confidently_wrong": max(wrong, default=0), "widest_sigma": max(widths, default=0)}
    return {name: round(100 * float(value), 2) for name, value in result.items()}


def score(drawn, live=False, **sections):
    """The figures of a run. Live, the blocks in which the estimates settle are left out."""
    skipped = LIVE_SETTLING_BLOCKS if live else 0
    return figures(drawn.run(live, **sections)[skipped:], drawn.truths[skipped:])


def missed(result, live=False):
    """The figures that exceed their targets."""
    allowance = LIVE_ALLOWANCE if live else 1
    return {name: value for name, value in result.items() if not value <= allowance * TARGETS[name]}
