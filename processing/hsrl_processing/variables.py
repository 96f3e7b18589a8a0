"""The one table of product variables. Files, MQTT payloads, plots and the manual all read it."""

from dataclasses import dataclass
from enum import IntEnum, IntFlag
from typing import Literal

from hsrl_processing.flags import BlockQuality, Departure, FeatureClass, Quality

MAX_LAYERS = 10
"""Rows in a block's table of layers. A profile seldom has more."""

Axis = Literal["range", "layer"] | None


@dataclass(frozen=True)
class Variable:
    long_name: str
    units: str = "1"
    axis: Axis = "range"
    """The dimension besides time."""
    dtype: Literal["f4", "i1", "i2", "i4"] = "f4"
    standard_name: str = ""
    flags: type[IntEnum] | type[IntFlag] | None = None
    comment: str = ""


def _with_uncertainty(
    name: str, long_name: str, units: str, axis: Axis = "range", comment: str = ""
) -> dict[str, Variable]:
    return {
        name: Variable(long_name, units, axis, comment=comment),
        f"{name}_uncertainty": Variable(f"One-sigma uncertainty of the {long_name.lower()}", units, axis),
    }


def _with_split_uncertainty(name: str, long_name: str, units: str) -> dict[str, Variable]:
    of = f"part of the one-sigma uncertainty of the {long_name.lower()}"
    return {
        **_with_uncertainty(name, long_name, units),
        f"{name}_uncertainty_random": Variable(f"Random {of}", units),
        f"{name}_uncertainty_systematic": Variable(
            f"Systematic {of}", units, comment="It does not average down."
        ),
    }


VARIABLES: dict[str, Variable] = {
    **_with_split_uncertainty("backscatter", "Particle backscatter coefficient", "m-1 sr-1"),
    **_with_split_uncertainty("extinction", "Particle extinction coefficient", "m-1"),
    **_with_split_uncertainty("lidar_ratio", "Particle lidar ratio", "sr"),
    **_with_split_uncertainty("particle_depolarization", "Particle linear depolarization ratio", "1"),
    "scattering_ratio": Variable("Total over molecular backscatter"),
    "volume_depolarization": Variable("Volume linear depolarization ratio"),
    "attenuated_backscatter": Variable("Attenuated backscatter coefficient", "m-1 sr-1"),
    **_with_uncertainty("overlap", "Overlap function", "1"),
    "elastic_backscatter": Variable("Particle backscatter coefficient by the Fernald method", "m-1 sr-1"),
    "feature_class": Variable("Feature class", dtype="i1", flags=FeatureClass),
    "quality": Variable("Quality of the bin", dtype="i2", flags=Quality),
    "layer_base_altitude": Variable("Layer base above sea level", "m", axis="layer"),
    "layer_top_altitude": Variable("Layer top above sea level", "m", axis="layer"),
    "layer_class": Variable(
        "Layer class",
        axis="layer",
        dtype="i1",
        flags=FeatureClass,
        comment="An unused slot is clear, or no_signal if the block has no feature classes.",
    ),
    "layer_backscatter": Variable("Mean particle backscatter of the layer", "m-1 sr-1", axis="layer"),
    "layer_extinction": Variable("Mean particle extinction of the layer", "m-1", axis="layer"),
    "layer_lidar_ratio": Variable("Lidar ratio of the layer", "sr", axis="layer"),
    "layer_particle_depolarization": Variable("Particle depolarization ratio of the layer", axis="layer"),
    "layer_optical_depth": Variable("Vertical optical depth of the layer", axis="layer"),
    "aerosol_optical_depth": Variable(
        "Cloud-screened aerosol optical depth",
        axis=None,
        comment="Vertical, of aerosol layers and faint haze. Missing if hidden or undetermined.",
    ),
    "aerosol_optical_depth_uncertainty": Variable(
        "One-sigma uncertainty of the aerosol optical depth", axis=None
    ),
    "aerosol_optical_depth_extension": Variable(
        "Part of the aerosol optical depth that extends it to the ground",
        axis=None,
        comment="Below the lowest measured extinction, the lidar ratio is taken from above.",
    ),
    "cloud_base_altitude": Variable("Lowest cloud base above sea level", "m", axis=None),
    "boundary_layer_height": Variable("Boundary-layer height above the lidar", "m", axis=None),
    "elastic_cloud_base_altitude": Variable(
        "Lowest cloud base from the elastic signal",
        "m",
        axis=None,
        comment="Faint ice in air warmer than -20 C is missed.",
    ),
    "elastic_lidar_ratio": Variable("Lidar ratio assumed for the elastic backscatter", "sr", axis=None),
    "overlap_disagreement": Variable(
        "Mean relative difference of the iterative from the dual-FOV overlap",
        axis=None,
        comment="Rises when either receiver loses its alignment.",
    ),
    **_with_uncertainty(
        "molecular_gain",
        "Gain of the molecular channel",
        "1",
        None,
        "Over the parallel channel's. It includes the filter's transmission if the site file gives none.",
    ),
    **_with_uncertainty(
        "filter_leakage",
        "Leakage of the iodine filter",
        "1",
        None,
        "Its transmission for the particles' return over that for the air's return at the lidar.",
    ),
    **_with_uncertainty(
        "filter_height_dependence",
        "Height dependence of the filter's transmission",
        "1",
        None,
        "In units of a typical iodine filter's. Missing where an iodine scan gives it.",
    ),
    **_with_uncertainty(
        "cross_talk",
        "Polarization cross-talk",
        "1",
        None,
        "The share of each polarization that reaches the other channel, beyond calibration.cross_talk.",
    ),
    **_with_uncertainty("molecular_delay", "Delay of the molecular channel in bins", "1", None),
    **_with_uncertainty("perpendicular_delay", "Delay of the perpendicular channel in bins", "1", None),
    **_with_uncertainty("wide_fov_delay", "Delay of the wide channel in bins", "1", None),
    "calibration_departure": Variable(
        "Estimates that are far from the site file", axis=None, dtype="i2", flags=Departure
    ),
    **_with_uncertainty(
        "ice_radius",
        "Radius of the ice crystals",
        "m",
        None,
        "Equivalent-area radius for multiple scattering, from the two fields of view and a prior.",
    ),
    "shots": Variable("Laser shots used", axis=None, dtype="i4"),
    "profiles_used": Variable("Raw profiles used", axis=None, dtype="i2"),
    "profiles_excluded": Variable("Raw profiles left out", axis=None, dtype="i2"),
    "block_quality": Variable("Quality of the block", axis=None, dtype="i4", flags=BlockQuality),
}
