"""Why a quantity is missing from a product, and what to measure or set so that it is not."""

import json

import numpy as np

from hsrl_processing.arrays import Mask
from hsrl_processing.calibration.sky.parameters import departure_advice
from hsrl_processing.flags import BlockQuality, Quality
from hsrl_processing.product import Product
from hsrl_processing.retrieval.classification import AEROSOLS, CLOUDS, among
from hsrl_processing.settings import ScienceSettings

EVERYTHING = "everything"
"""Stands for all quantities of a block without backscatter."""

_BLOCK_CAUSES = {
    BlockQuality.PROCESSING_FAILED: "the retrieval failed, for the cause given above",
    BlockQuality.HELD: "a hold kept the beam off",
    BlockQuality.NO_DATA: "no profile was fit for science; the block flags say why",
    BlockQuality.DEAD_CHANNEL: "a channel is dark; check its PMT, and its dataset in [channels]",
    BlockQuality.FILTER_LEAK: "the iodine filter passes the particles' return; check that the laser"
    " is on the line"
    " and the cell is warm, and that channels.molecular names the channel behind the filter",
    BlockQuality.UNLOCKED: "the laser was not locked to the iodine line",
    BlockQuality.CELL_OFF_TEMPERATURE: "the iodine cell was off its temperature",
    BlockQuality.UNCALIBRATED: "no clean air was in view to calibrate the molecular channel; set"
    " calibration.molecular_gain and calibration.iodine_scan, or choose"
    " another calibration.clear_air_range_m",
}
"""Of a block without backscatter. The first that it has is named."""


def why_missing(product: Product, settings: ScienceSettings) -> dict[str, str]:
    """For each quantity that the block lacks in most of the places where it would have a meaning."""
    values = product.values
    if not np.isfinite(values["backscatter"]).any():
        causes = (cause for flag, cause in _BLOCK_CAUSES.items() if flag in product.block_quality)
        return {
            EVERYTHING: next(
                causes, "there is hardly any return; check the window, the alignment and the laser"
            )
        }
    particles = among(values["feature_class"], AEROSOLS + CLOUDS) & np.isfinite(values["backscatter"])
    particles &= product.range_m >= settings.processing.lowest_range_m
    if particles.any():
        reasons = {
            "extinction or lidar ratio": _extinction(product, particles, settings),
            "particle depolarization": _depolarization(product, particles, settings),
        }
    else:
        reasons = {"extinction, lidar ratio or particle depolarization": "the air is clear"}
    if np.isnan(values["aerosol_optical_depth"]):
        reasons["aerosol optical depth"] = _optical_depth(product, reasons.get("extinction or lidar ratio"))
    return {quantity: reason for quantity, reason in reasons.items() if reason}


def _extinction(product: Product, particles: Mask, settings: ScienceSettings) -> str:
    quality = product.values["quality"][particles]
    lacking = np.isnan(product.values["extinction"][particles]) | (
        quality & Quality.EXTINCTION_UNSUPPORTED > 0
    )
    if lacking.mean() <= 0.5:
        return ""
    if np.mean(quality[lacking] & Quality.INCOMPLETE_OVERLAP > 0) > 0.5:
        return (
            "the particles lie where the overlap is not known; add"
            " channels.wide_fov, or measure calibration.overlap"
        )
    calibration = settings.calibration
    wanted = {
        "a sounding or a model profile (atmosphere.sounding)": product.block_quality
        & (BlockQuality.STANDARD_ATMOSPHERE | BlockQuality.OLD_SOUNDING),
        "an iodine scan (calibration.iodine_scan)": not calibration.iodine_scan,
        "files taken off the line (calibration.off_line)": not (
            calibration.off_line or calibration.differential_overlap
        ),
    }
    remedies = [*(remedy for remedy, helps in wanted.items() if helps), "a longer processing.block_seconds"]
    return (
        "the layers are too faint for the uncertainty of the molecular signal;"
        f" it falls with {', '.join(remedies)}"
    )


def _depolarization(product: Product, particles: Mask, settings: ScienceSettings) -> str:
    if np.isnan(product.values["particle_depolarization"][particles]).mean() <= 0.5:
        return ""
    if settings.channels.perpendicular is None:
        return "the site file names no channels.perpendicular"
    if settings.calibration.perpendicular_gain is None:
        return (
            "the perpendicular channel has no gain; calibrate it at +/-45 degrees,"
            " or set calibration.perpendicular_gain"
        )
    return (
        "the layers are too faint for the noise of the perpendicular channel; raise processing.block_seconds"
    )


def _optical_depth(product: Product, extinction_reason: str | None) -> str:
    if np.isfinite(product.values["cloud_base_altitude"]):
        return "cloud or fog hides the column"
    if extinction_reason:
        return "most of the aerosol has no extinction"
    return (
        "the signal ends below 5 km; check processing.max_range_m, the laser's energy and the"
        " alignment, or raise processing.block_seconds"
    )


def calibration_advice(product: Product) -> list[str]:
    """What to check or to measure, although the block has its products."""
    advice = list(departure_advice(int(product.values["calibration_departure"])).values())
    measured = {"off_line", "differential_overlap"} & set(
        json.loads(product.provenance.calibration).get("digests", ())
    )
    if np.isfinite(product.values["backscatter"]).any() and not measured:
        advice.append(
            "The differential overlap was never measured, so values below 1.5 km are uncertain."
            " Record files with the laser off the iodine line, and name them in calibration.off_line."
        )
    return advice
