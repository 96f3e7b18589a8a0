"""All that can be learnt from one block before its neighbours in time are heard."""

from dataclasses import dataclass, replace

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.retrieval.depolarization import particle_depolarization
from hsrl_processing.retrieval.extinction.normal_equations import LayerFit, fit_layers, transmission
from hsrl_processing.retrieval.features import detect
from hsrl_processing.retrieval.inversion import (
    NormalizedSignals,
    OverlapTransmission,
    clear_air_offset,
    fitted_overlap_transmission,
    scattering_ratio,
    smoothed_overlap_transmission,
    visible,
)
from hsrl_processing.retrieval.overlap.correction import OverlapCorrection, measure_overlap
from hsrl_processing.retrieval.overlap.running import OverlapEstimate
from hsrl_processing.settings.processing import Processing
from hsrl_processing.signals import Signals


@dataclass(frozen=True, eq=False)
class Inversion:
    number: int
    """The block's place in time, counted in block lengths since 1970."""
    normalized: NormalizedSignals
    correction: OverlapCorrection
    seen: Mask
    """Where there is a molecular signal."""
    direct: OverlapTransmission
    feature: Mask
    layers: list[LayerFit]


def analyse(
    signals: Signals,
    normalized: NormalizedSignals,
    method: str,
    running: OverlapEstimate | None,
    settings: Processing,
) -> tuple[Inversion, OverlapEstimate | None]:
    """Find the overlap, the features and each layer's equations. Also gives the new running overlap.

    The first pass divides by the smoothed molecular signal, the second by the transmission that it fitted.
    """
    seen = visible(normalized, settings.blind_range_m)
    overlap_transmission = direct = smoothed_overlap_transmission(normalized, seen)
    correction, running = measure_overlap(signals, normalized, direct, method, running, settings)
    cos_zenith = float(signals.grid.cos_zenith)
    layers: list[LayerFit] = []
    for fitted in (False, True):
        if fitted:
            overlap_transmission = modelled_overlap_transmission(
                normalized, correction, seen, direct, layers, [layer.rough for layer in layers]
            )
        feature = detect(
            *scattering_ratio(normalized, overlap_transmission),
            normalized.grid,
            normalized.correlation_bins,
            settings.features,
        )
        depolarization, _ = particle_depolarization(normalized, overlap_transmission, feature)
        layers = fit_layers(normalized, overlap_transmission, feature, depolarization, correction, cos_zenith)
    if signals.clear_air_range_m is None:
        normalized = replace(
            normalized, calibration_sigma=clear_air_offset(normalized, overlap_transmission, feature)
        )
    return Inversion(
        int(signals.time.timestamp() // signals.seconds),
        normalized,
        correction,
        seen,
        direct,
        feature,
        layers,
    ), running


def modelled_overlap_transmission(
    normalized: NormalizedSignals,
    correction: OverlapCorrection,
    seen: Mask,
    direct: OverlapTransmission,
    layers: list[LayerFit],
    solutions: list[Floats],
) -> OverlapTransmission:
    shape = correction.overlap * transmission(layers, solutions, seen.size)
    return fitted_overlap_transmission(
        normalized, np.where(seen & np.isfinite(correction.divisor), shape, np.nan), direct
    )
