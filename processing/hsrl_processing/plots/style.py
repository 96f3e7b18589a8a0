"""How each quantity is shown, on paper and on the dashboard.

The colour maps are perceptually uniform, and the class colours are Okabe and Ito's, chosen for colour-blind
readers. Grey is kept for what was not measured.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any, Literal

import numpy as np

from hsrl_processing.flags import BlockQuality, FeatureClass, Quality, flag_names


@dataclass(frozen=True)
class Scale:
    label: str
    unit: str
    factor: float
    """From SI to `unit`."""
    low: float
    high: float
    colour_map: str
    log: bool = False

    @property
    def title(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label


_BACKSCATTER_UNIT = "Mm⁻¹ sr⁻¹"

SCALES = {
    "backscatter": Scale("Backscatter", _BACKSCATTER_UNIT, 1e6, 0.05, 100, "viridis", log=True),
    "extinction": Scale("Extinction", "km⁻¹", 1e3, 0.005, 3, "inferno_r", log=True),
    "lidar_ratio": Scale("Lidar ratio", "sr", 1, 10, 90, "plasma"),
    "particle_depolarization": Scale("Particle depolarization", "", 1, 0, 0.5, "viridis"),
    "volume_depolarization": Scale("Volume depolarization", "", 1, 0, 0.4, "viridis"),
    "scattering_ratio": Scale("Scattering ratio", "", 1, 1, 100, "viridis", log=True),
    "attenuated_backscatter": Scale(
        "Attenuated backscatter", _BACKSCATTER_UNIT, 1e6, 0.1, 100, "viridis", True
    ),
    "elastic_backscatter": Scale("Elastic backscatter", _BACKSCATTER_UNIT, 1e6, 0.05, 100, "viridis", True),
    "overlap": Scale("Overlap", "", 1, 0, 1, "viridis"),
    "velocity": Scale("Radial velocity", "m s⁻¹", 1, -3, 3, "RdBu_r"),
    "signal_to_noise": Scale("Signal-to-noise ratio", "", 1, 0.001, 10, "viridis", log=True),
}
HEADLINE = ("backscatter", "extinction", "lidar_ratio", "particle_depolarization")
"""The quantities that are shown unless others are asked for."""
FALLBACK = {"backscatter": "elastic_backscatter", "cloud_base_altitude": "elastic_cloud_base_altitude"}
"""What is shown instead, under its hatching, in a block that is flagged `elastic_fallback`."""

INK = "#1c2733"
FAINT = "#8794a1"
NO_SIGNAL = "#d5d9de"
FLAGGED = "#d55e00"
LINE = "#0072b2"
CLOUD_BASE = "#ff3b4e"

CLASSES = {
    FeatureClass.CLEAR: ("Clear", "#ffffff"),
    FeatureClass.WATER_CLOUD: ("Water cloud", "#0072b2"),
    FeatureClass.ICE_CLOUD: ("Ice cloud", "#56b4e9"),
    FeatureClass.UNTYPED_CLOUD: ("Other cloud", "#332288"),
    FeatureClass.DUST: ("Dust", "#e69f00"),
    FeatureClass.MARINE: ("Marine", "#009e73"),
    FeatureClass.URBAN_SMOKE: ("Urban, smoke", "#cc79a7"),
    FeatureClass.UNTYPED_AEROSOL: ("Other aerosol", "#f0e442"),
    FeatureClass.NO_SIGNAL: ("No signal", NO_SIGNAL),
}

Grade = Literal["good", "caveat", "flagged"]

GRADES: dict[Grade, tuple[str, str]] = {
    "good": ("Good", "#009e73"),
    "caveat": ("With a caveat", "#9bd7c6"),
    "flagged": ("Flagged", FLAGGED),
}

_CAVEATS = (
    BlockQuality.PARTIAL
    | BlockQuality.STANDARD_ATMOSPHERE
    | BlockQuality.OLD_SOUNDING
    | BlockQuality.OVERLAP_UNKNOWN
    | BlockQuality.UNCALIBRATED
)
"""A block that lacks so much of its calibration that it is unusable has a further flag."""


_NOT_MEASURED = int(Quality.ASSUMED_LIDAR_RATIO | Quality.EXTINCTION_UNSUPPORTED)


def measured_only(values: Mapping[str, Any]) -> dict[str, Any]:
    """Without the extinction and lidar ratio that `quality` disowns, which a colour would pass as real."""
    disowned = np.asarray(values.get("quality", 0), int) & _NOT_MEASURED != 0
    names = (name for name in values if name.removesuffix("_uncertainty") in ("extinction", "lidar_ratio"))
    return {**values, **{name: np.where(disowned, np.nan, values[name]) for name in names}}


def grade(block_quality: int) -> Grade:
    """A caveat leaves a block usable. Any other flag, a new one too, is shown as a warning."""
    if block_quality & ~int(_CAVEATS):
        return "flagged"
    return "caveat" if block_quality else "good"


def caveats(block_qualities: Iterable[int]) -> str:
    """A sentence that names the caveats of any of these blocks. It is empty if they have none."""
    found = _CAVEATS & reduce(or_, map(int, block_qualities), 0)
    return f"Caveats: {', '.join(flag_names(found))}.".replace("_", " ") if found else ""
