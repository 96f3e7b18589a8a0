"""The calibration in force for one block, and the signals under it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hsrl_processing.arrays import Floats, in_quadrature
from hsrl_processing.calibration.channels import aligned, mixing_matrix, unmixed
from hsrl_processing.calibration.estimate import Estimate
from hsrl_processing.calibration.sky.differential_overlap import off_line_calibration
from hsrl_processing.calibration.sky.learning import SkyState
from hsrl_processing.calibration.sky.parameters import DELAYED_CHANNELS, PARAMETERS
from hsrl_processing.calibration.sky.tracking import against_start
from hsrl_processing.flags import BlockQuality, Departure
from hsrl_processing.settings.instrument import Calibration
from hsrl_processing.signals import Signals
from hsrl_processing.station import Station

_UNMEASURED_OVERLAP = 0.05
"""The relative sigma, at the lidar, of a differential overlap that was never measured."""
_OVERLAP_SCALE_M = 600.0
"""That sigma fades over this range."""
_OVERLAP_CHANGE = 0.07
"""The share by which a measured differential overlap changes as the optics settle."""
_VOLCANIC_HAZE = (0.15, 0.3)
"""The stratosphere's ln R stays below the first value between eruptions. The second shows one for sure."""
_VOLCANIC_GAIN_SIGMA = 0.025
"""Haze that has sunk from such a layer adds a few percent to R even in the cleanest air."""
_WORST_GAIN_SIGMA = 0.03
"""Beyond this the block is flagged. It is a tenth of the backscatter at a scattering ratio of 1.4."""


@dataclass(frozen=True, eq=False)
class CalibrationErrors:
    """One sigma of what the calibration leaves. Profiles are by bin."""

    gain: Floats
    """Relative, of the product of molecular gain, filter transmission and differential overlap."""
    gain_slope: Floats
    """Of the change of the logarithm of that product, in 1/m."""
    leakage: float
    """Of T_a."""
    cross_talk: float
    molecular_delay_m: float
    wide_fov_delay_m: float


@dataclass(frozen=True, eq=False)
class Calibrated:
    signals: Signals
    """Without the molecular channel if that leaks or has no calibration."""
    errors: CalibrationErrors
    variables: dict[str, float]
    """The values used, as a product records them."""


def calibrate(signals: Signals, sky: SkyState, station: Station) -> Calibrated:
    """Align the channels, set the molecular gain, leakage and overlap, and take out the cross-talk."""
    calibration, range_m = station.settings.calibration, signals.range_m
    starts = _starts(signals, station)
    found = {name: _estimate(name, start, sky, signals) for name, start in starts.items()}
    used = found if calibration.learn_from_sky else _without_learning(found, starts)
    shape = np.zeros(range_m.size) if signals.height_dependence is None else signals.height_dependence
    multiple, leakage, cross_talk = (
        used[name] for name in ("filter_height_dependence", "filter_leakage", "cross_talk")
    )
    # The site file's gain and transmission hold at the lidar, and the sky gives them where `shape` is zero.
    start = Estimate(-multiple.value * shape[0], PARAMETERS["molecular_gain"].sigma)
    gain, gain_departure = _gain(start, sky, signals, calibration)

    signals = aligned(signals, {name: used[f"{name}_delay"].value for name in DELAYED_CHANNELS})
    if sky.leaking and signals.molecular:
        signals = replace(signals, molecular=None).flagged(BlockQuality.FILTER_LEAK)
    if signals.molecular and (gain is None or not _gain_has_a_source(calibration)):
        signals = signals.flagged(BlockQuality.UNCALIBRATED)
    overlap, overlap_sigma = _differential_overlap(station, range_m)
    at_lidar = float(signals.molecular_transmittance[0])
    factor = math.exp(gain.value + multiple.value * shape[0]) if gain else np.nan
    signals = replace(
        signals,
        molecular=signals.molecular.scaled(1 / (factor * overlap)) if signals.molecular and gain else None,
        molecular_transmittance=signals.molecular_transmittance * np.exp(multiple.value * (shape - shape[0])),
        aerosol_transmittance=leakage.value * at_lidar,
    )
    if signals.perpendicular and calibration.perpendicular_gain is None:
        signals = replace(signals, perpendicular=None).flagged(BlockQuality.UNCALIBRATED)
    signals = unmixed(signals, mixing_matrix(calibration.cross_talk, cross_talk.value))

    departures = {name: found[name].value for name in found} | {"molecular_gain": gain_departure}
    departures["filter_leakage"] -= starts["filter_leakage"].value
    far = sum(
        Departure[name.upper()] for name, value in departures.items() if abs(value) > PARAMETERS[name].alarm
    )
    gain_sigma = gain.uncertainty if gain else np.nan
    if signals.molecular and (far or gain_sigma > _WORST_GAIN_SIGMA):
        signals = signals.flagged(BlockQuality.CALIBRATION_SUSPECT)
    gain_sigma = float(np.maximum(gain_sigma, _volcanic_sigma(sky, signals)))
    errors = CalibrationErrors(
        gain=in_quadrature(gain_sigma, multiple.uncertainty * shape, overlap_sigma),
        gain_slope=in_quadrature(
            signals.grid.slope(multiple.uncertainty * shape), overlap_sigma / _OVERLAP_SCALE_M
        ),
        leakage=leakage.uncertainty * at_lidar,
        cross_talk=cross_talk.uncertainty,
        molecular_delay_m=used["molecular_delay"].uncertainty * signals.grid.bin_width_m,
        wide_fov_delay_m=used["wide_fov_delay"].uncertainty * signals.grid.bin_width_m,
    )
    absolute = factor * (calibration.molecular_gain or 1.0)
    recorded = _that_apply(used | {"molecular_gain": Estimate(absolute, absolute * gain_sigma)}, signals)
    variables = {name: each.value for name, each in recorded.items()}
    variables |= {f"{name}_uncertainty": each.uncertainty for name, each in recorded.items()}
    return Calibrated(signals, errors, variables | {"calibration_departure": far})


def _starts(signals: Signals, station: Station) -> dict[str, Estimate]:
    """What the site file or the last calibration says of every correction but the gain."""
    calibration = station.settings.calibration
    values = {
        "filter_leakage": signals.aerosol_transmittance / float(signals.molecular_transmittance[0]),
        "filter_height_dependence": 0.0
        if calibration.molecular_transmittance or not calibration.learn_from_sky
        else 1.0,
    }
    starts = {name: Estimate(values.get(name, 0.0), each.sigma) for name, each in PARAMETERS.items()}
    if station.off_line and calibration.learn_from_sky:
        starts |= {f"{name}_delay": each for name, each in off_line_calibration(station).delays_bins.items()}
    del starts["molecular_gain"], starts["stratospheric_haze"]
    return starts


def _estimate(name: str, start: Estimate, sky: SkyState, signals: Signals) -> Estimate:
    if (evidence := sky.evidence(name, signals.time.timestamp())) is None:
        return start
    return _aged(against_start(start, evidence[0], PARAMETERS[name]), evidence[1], name)


def _aged(estimate: Estimate, ageing: float, name: str) -> Estimate:
    """Old evidence leaves a parameter as uncertain as a site file does, and no more."""
    limit = max(PARAMETERS[name].sigma, estimate.uncertainty)
    return replace(estimate, uncertainty=min(math.sqrt(estimate.uncertainty**2 + ageing), limit))


def _without_learning(found: dict[str, Estimate], starts: dict[str, Estimate]) -> dict[str, Estimate]:
    return {name: _not_applied(starts[name], each) for name, each in found.items()}


def _not_applied(start: Estimate, found: Estimate) -> Estimate:
    """What the sky shows, and is not corrected, counts as an uncertainty."""
    return Estimate(start.value, math.hypot(found.uncertainty, found.value - start.value))


def _gain(
    start: Estimate, sky: SkyState, signals: Signals, calibration: Calibration
) -> tuple[Estimate | None, float]:
    """The logarithm of the factor on the gain (None if unknown), and the sky's departure from `start`."""
    if calibration.molecular_channel_is_known and not calibration.clear_air_range_m:
        found = _estimate("molecular_gain", start, sky, signals)
        return found if calibration.learn_from_sky else _not_applied(start, found), found.value - start.value
    evidence = sky.evidence("molecular_gain", signals.time.timestamp())
    if evidence is None or not (calibration.learn_from_sky or calibration.clear_air_range_m):
        return None, 0.0
    found = _aged(*evidence, "molecular_gain")
    return found, found.value - start.value if calibration.molecular_channel_is_known else 0.0


def _volcanic_sigma(sky: SkyState, signals: Signals) -> float:
    """The least sigma of the gain. Volcanic haze may fill the troposphere evenly, and so pass for gain."""
    if (evidence := sky.evidence("stratospheric_haze", signals.time.timestamp())) is None:
        return 0.0
    # Only what is sure counts. So noise shows no eruption, and old evidence lapses within some weeks.
    haze, ageing = evidence
    least = haze.value - math.sqrt(haze.uncertainty**2 + ageing)
    return float(np.interp(least, _VOLCANIC_HAZE, (0.0, _VOLCANIC_GAIN_SIGMA)))


def _gain_has_a_source(calibration: Calibration) -> bool:
    return calibration.molecular_channel_is_known or calibration.clear_air_range_m is not None


def _differential_overlap(station: Station, range_m: Floats) -> tuple[Floats, Floats]:
    """What is still to be divided out, and the relative sigma. Pre-processing has applied a table already."""
    if table := station.differential_overlap:
        logarithm = np.log(np.maximum(np.interp(range_m, table.range_m, table.value), np.finfo(float).tiny))
        return np.ones(range_m.size), _OVERLAP_CHANGE * np.abs(logarithm)
    unmeasured = _UNMEASURED_OVERLAP * np.exp(-range_m / _OVERLAP_SCALE_M)
    if not station.off_line:
        return np.ones(range_m.size), unmeasured
    measured = off_line_calibration(station)
    logarithm = np.interp(range_m, measured.range_m, measured.logarithm)
    sigma = in_quadrature(_OVERLAP_CHANGE * logarithm, np.interp(range_m, measured.range_m, measured.sigma))
    nearer = np.maximum(np.log(measured.range_m[0] / range_m), 0.0)
    return np.exp(logarithm), in_quadrature(sigma, nearer * in_quadrature(logarithm, unmeasured))


def _that_apply(estimates: dict[str, Estimate], signals: Signals) -> dict[str, Estimate]:
    """Those of the channels that the block has."""
    applies = {
        "molecular_gain": signals.molecular,
        "filter_leakage": signals.molecular,
        "filter_height_dependence": signals.molecular and signals.height_dependence is not None,
        "cross_talk": signals.perpendicular,
        **{f"{name}_delay": getattr(signals, name) for name in DELAYED_CHANNELS},
    }
    return {name: estimate for name, estimate in estimates.items() if applies[name]}
