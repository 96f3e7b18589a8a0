"""What the companion retrievals give: one table of variables, and the flags that explain a missing value."""

from collections.abc import Mapping
from enum import IntFlag
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Mask
from hsrl_processing.companion.measured import Measured
from hsrl_processing.variables import VARIABLES, Variable

ProfileValues = dict[str, NDArray[Any] | float]
"""One profile's entries of `RETRIEVAL_VARIABLES`."""


class RetrievalQuality(IntFlag):
    """The values are stored in files: add new ones, never renumber."""

    NOT_MEASURED = 1
    """The input is missing or clipped here, or between here and the reference."""
    LOW_SIGNAL = 2
    INCOMPLETE_OVERLAP = 4
    DIVERGED = 8
    NO_REFERENCE = 16
    NEGATIVE = 32
    """Backscatter is below zero by more than its noise, or the lidar ratio is below zero. The values are
    kept, as a sign of a wrong assumption."""
    NO_LIDAR_RATIO = 64
    NOT_CONVERGED = 128
    DEPOLARIZING = 256
    AEROSOL_OUTSIDE_SHARED_RANGE = 512
    DEPOLARIZATION_UNKNOWN = 1024
    """The screen for depolarizing particles could not be applied. Values are kept."""


def _uncertain(name: str, long_name: str, units: str = "1", **options: Any) -> dict[str, Variable]:
    return {
        name: Variable(long_name, units, **options),
        f"{name}_uncertainty": Variable(
            f"One-sigma uncertainty of the {long_name.lower()}", units, **options
        ),
    }


RETRIEVAL_VARIABLES: dict[str, Variable] = {
    **{
        name + suffix: VARIABLES[name + suffix]
        for name in ("backscatter", "extinction", "lidar_ratio")
        for suffix in ("", "_uncertainty")
    },
    **_uncertain("defining_extinction", "Particle extinction coefficient by the derivative", "m-1"),
    **_uncertain("defining_lidar_ratio", "Particle lidar ratio by the derivative", "sr"),
    "assumed_lidar_ratio": Variable("Assumed particle lidar ratio", "sr"),
    "molecular_backscatter": Variable("Molecular backscatter coefficient", "m-1 sr-1"),
    "range_corrected_signal": Variable("Range-corrected signal", comment="In arbitrary units."),
    "signal_to_noise": Variable("Signal over the noise in the whole band"),
    "velocity": Variable(
        "Radial velocity", "m s-1", standard_name="radial_velocity_of_scatterers_away_from_instrument"
    ),
    "quality": Variable("Quality of the bin", dtype="i2", flags=RetrievalQuality),
    "reference_base": Variable("Near end of the reference range", "m", axis=None),
    "reference_top": Variable("Far end of the reference range", "m", axis=None),
    "optical_depth": Variable(
        "Particle optical depth up to the reference range",
        axis=None,
        comment="Vertical, with any cloud. Extinction is held constant below the lowest retrieved bin.",
    ),
    "calibration_uncertainty": Variable(
        "Relative one-sigma error of the total backscatter that all bins share", axis=None
    ),
    "iterations": Variable("Iterations taken", axis=None),
    **_uncertain("conversion_factor", "Particle backscatter over that of the other lidar", axis=None),
    "angstrom_exponent": Variable("Extinction Angstrom exponent between the two lidars", axis=None),
    "shared_fraction": Variable("Share of the other lidar's aerosol in the shared range", axis=None),
    "ground_extinction": Variable("Extinction coefficient from visibility", "m-1", axis=None),
    "near_ground_factor": Variable("Extinction at the lowest gate over that from visibility", axis=None),
}


def with_uncertainty(name: str, measured: Measured) -> ProfileValues:
    known = measured.where(np.isfinite(measured.value))
    return {name: known.value, f"{name}_uncertainty": known.uncertainty}


def quality(bins: int, reasons: Mapping[RetrievalQuality, Mask | bool]) -> NDArray[np.int16]:
    flags = np.zeros(bins, np.int16)
    for flag, holds in reasons.items():
        flags[np.broadcast_to(holds, bins)] |= int(flag)
    return flags
