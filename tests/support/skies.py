"""Simulated skies with a known truth, and the figures by which a retrieval of them is judged."""

import math
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from hsrl_drivers.simulated.lidar import Beam, Lidar
from hsrl_drivers.simulated.sky import Layer, Scene
from hsrl_processing.flags import FeatureClass
from hsrl_processing.pipeline import Pipeline, look_ahead
from tests.support import simulated


def swinging(mean, amplitude, period_s):
    return lambda seconds: mean + amplitude * math.sin(2 * math.pi * seconds / period_s)


SKIES = {
    "changing lidar ratio": [
        Layer(
            "urban_smoke", 0, swinging(1400, 120, 5000), 3e-6, swinging(55, 15, 3600), edge_m=200, texture=0.1
        ),
        Layer(
            "dust", 3000, 4200, 1.2e-6, lambda seconds: 45 if seconds < 900 else 62, edge_m=200, texture=0.2
        ),
    ],
    "dust on marine": [
        Layer("marine", 0, swinging(1100, 100, 3000), 3e-6, edge_m=100, texture=0.1),
        Layer("dust", swinging(1100, 100, 3000), 2800, 2e-6, edge_m=100, texture=0.2),
    ],
    "smoke on marine": [
        Layer("marine", 0, swinging(1300, 100, 3000), 2.5e-6, 20, 0.05, edge_m=60, texture=0.1),
        Layer("urban_smoke", swinging(1300, 100, 3000), 2600, 2.5e-6, 65, 0.05, edge_m=60, texture=0.1),
    ],
    "thin cirrus on dust": [
        Layer("urban_smoke", 0, 900, 2e-6, edge_m=150, texture=0.1),
        Layer("dust", 5200, 7000, 1e-6, edge_m=200, texture=0.2),
        Layer("ice_cloud", 7000, 8200, 1.2e-6, edge_m=200, texture=0.3),
    ],
    "supercooled water, virga": [
        Layer("marine", 0, 800, 2.5e-6, edge_m=150, texture=0.1),
        Layer("ice_cloud", 5300, 6000, 8e-6, edge_m=150, texture=0.4),
        Layer("water_cloud", 6000, 6200, 1.2e-4, edge_m=50, texture=0.3),
    ],
    "opaque cloud": [
        Layer("urban_smoke", 0, 2500, 2.5e-6, 50, lidar_ratio_top=65, edge_m=100, texture=0.1),
        Layer("water_cloud", 2400, 3100, 4e-4, edge_m=100, texture=0.2),
        Layer("ice_cloud", 9000, 10000, 5e-6),
    ],
    "clear": [],
}


@dataclass(frozen=True)
class Observation:
    """Blocks of a sky, with the station that saw them and the truth of each."""

    blocks: list
    station: object
    truths: list

    def run(self, live=False):
        settings = self.station.settings.processing
        if live:
            pipeline = Pipeline(settings)
            return [pipeline.step(block, self.station) for block in self.blocks]
        return list(look_ahead(((block, self.station) for block in self.blocks), settings, on_error=_reraise))


def observe(layers, count, *, seed=0, seconds=120, start=None, lidar=None, dark=True, **processing):
    """One profile a block. `lidar` holds keywords of `Lidar`, and the rest are keys of `[processing]`."""
    scene = Scene(layers, seed=seed, **({"start": start} if start else {}))
    instrument = Lidar(scene, seed=seed, **(lidar or {}))
    with tempfile.TemporaryDirectory() as folder:
        keys = {"block_seconds": seconds, "max_range_m": 12000, **processing}
        station = simulated.station(instrument, Path(folder), **keys)
    if dark:
        unlit = simulated.profiles(instrument, Scene([]).start, 1, 60_000, beam=Beam(emitting=0))
        station = replace(station, dark=tuple(unlit))
    blocks = simulated.blocks(instrument, scene.start, count, seconds, shots=10 * seconds)
    return Observation(blocks, station, [instrument.truth(block.start, seconds) for block in blocks])


def figures(products, truths):
    """Mean errors and coverages in percent, defined as for the reference scenes. Missing counts as 100."""
    range_m = products[0].range_m

    def true(name):
        values = np.array([getattr(truth, name) for truth in truths])
        return values[:, : range_m.size] if values.ndim == 2 else values

    def found(name):
        return np.array([product.values[name] for product in products])

    def error(name, where):
        return np.nan_to_num(abs(found(name)[where] / true(name)[where] - 1), nan=1.0).mean()

    visible = (true("transmission") > 0.05) & (range_m >= 300)
    feature, clear = visible & (true("scattering_ratio") >= 1.5), visible & (true("scattering_ratio") < 1.002)
    result = {"overlap_error": error("overlap", (slice(None), (range_m >= 200) & (range_m <= 1500)))}
    if feature.any():
        for name in ("backscatter", "extinction", "lidar_ratio", "particle_depolarization"):
            within = abs(found(name) - true(name)) <= found(f"{name}_uncertainty")
            result |= {
                f"{name}_error": error(name, feature),
                f"{name}_within_1_sigma": within[feature].mean(),
            }
        result["wrong_class"] = (found("feature_class") != true("feature_class"))[feature].mean()
    if clear.any():
        result["clear_air_not_clear"] = (found("feature_class") != FeatureClass.CLEAR)[clear].mean()
    whole_column = (true("aerosol_optical_depth") > 0.01) & visible[:, -1]
    if whole_column.any():
        result["aerosol_optical_depth_error"] = error("aerosol_optical_depth", whole_column)
    return {name: round(100 * float(value), 2) for name, value in result.items()}


def _reraise(_start, error):
    raise error
