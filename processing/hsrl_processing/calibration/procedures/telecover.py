"""The telecover test (Freudenthaler et al. 2018): the sky through one quadrant of the telescope at a time.

In a well aligned receiver the quadrants' signals have the same shape beyond the overlap zone. The north
quadrant is the one nearest to the laser. It is measured again at the end, which shows how the air changed.
"""

from collections.abc import Mapping

import numpy as np

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.averaging import running_mean, segment_means
from hsrl_processing.calibration.procedures.findings import Findings
from hsrl_processing.errors import RetrievalError
from hsrl_processing.signals import Signals

QUADRANTS = ("north", "east", "south", "west")
SECTORS = (*QUADRANTS, "north2")
"""In the order in which they are measured."""
CHANNELS = ("parallel", "molecular", "perpendicular")
"""Those of the main telescope."""
AGREEMENT = 0.05
"""The root mean square deviation of the quadrants from their mean, up to which they count as alike."""
_RESOLUTION_M = 60.0
"""The quadrants are compared in means over this length."""
_PERSISTENT_SEGMENTS = 7
"""A verdict must hold in most of this many means in a row, so that noise does not decide it."""
_WEAKEST_QUADRANT = 0.5
"""Of the mean signal. Normalizing would hide a quadrant that is blocked at every range."""


def evaluate_telecover(findings: Findings, sectors: Mapping[str, Signals]) -> str:
    """The test puts no constant in force. It is accepted if the quadrants agree from some range on."""
    low, high = window_m = findings.settings.schedule.telecover_range_m
    findings.values |= {"window_base_m": low, "window_top_m": high}
    channels = [name for name in CHANNELS if getattr(sectors["north"], name)]
    faults = [fault for name in channels if (fault := _judge(findings, name, sectors, window_m))]
    if faults:
        raise RetrievalError(faults[0])
    full_m = max(findings.values[f"{name}_full_overlap_m"] for name in channels)
    findings.values["full_overlap_m"] = full_m
    if (configured := findings.settings.processing.full_overlap_m) and configured < full_m:
        raise RetrievalError(
            f"the quadrants agree only from {full_m:.0f} m on; raise processing.full_overlap_m"
        )
    return f"the quadrants agree to {AGREEMENT:.0%} from {full_m:.0f} m on"


def _judge(
    findings: Findings, channel: str, sectors: Mapping[str, Signals], window_m: tuple[float, float]
) -> str | None:
    """Draws the normalized signals, notes where they begin to agree, and says what is wrong if anything."""
    grid_m = sectors["north"].range_m
    if any(not np.array_equal(sectors[name].range_m, grid_m) for name in SECTORS):
        raise RetrievalError("the sectors were recorded with different range bins")
    bins = max(1, round(_RESOLUTION_M / (grid_m[1] - grid_m[0])))
    range_m = segment_means(grid_m, bins)
    shown = range_m <= window_m[1]
    range_m, inside = range_m[shown], range_m[shown] >= window_m[0]
    signals = [getattr(sectors[name], channel) for name in SECTORS]
    value = np.array([segment_means(s.value * grid_m**2, bins)[shown] for s in signals])
    variance = np.array(
        [segment_means(s.variance * grid_m**4, bins)[shown] * s.correlation_bins / bins for s in signals]
    )
    inside &= np.isfinite(value).all(axis=0)
    level = value[:, inside].sum(axis=1) / max(inside.sum(), 1)
    if not level.mean() > 0:
        return f"the {channel} channel has no unclipped signal in schedule.telecover_range_m"
    weakest = int(np.argmin(level))
    scale = np.where(level > 0, level, level.mean())[:, None]
    value, variance = value / scale, variance / scale**2
    findings.draw(
        range_m=range_m, **{f"{channel}_{name}": row for name, row in zip(SECTORS, value, strict=True)}
    )
    if level[weakest] < _WEAKEST_QUADRANT * level.mean():
        return (
            f"in the {channel} channel the {SECTORS[weakest]} quadrant gives only"
            f" {level[weakest] / level.mean():.0%} of the mean signal; look for something in its light path"
        )

    deviation, change = deviations(value)
    mean = value[:4].mean(axis=0)
    noise = np.sqrt(variance.mean(axis=0)) / np.where(mean > 0, mean, np.nan)
    if (
        channel != "perpendicular" and not np.median(noise[inside]) < AGREEMENT
    ):  # clear air leaves that one weak
        return f"the {channel} channel is too noisy; record for longer, or lower schedule.telecover_range_m"
    # Noise alone gives a deviation of about 0.9 sigma, and hardly ever one of 3.
    tolerance = np.hypot(AGREEMENT, 3 * noise)
    differs = _persistent(np.sqrt(np.mean(deviation**2, axis=0)) > tolerance)
    full_m = float(max(range_m[differs] + bins * (grid_m[1] - grid_m[0]) / 2, default=0))
    findings.values[f"{channel}_full_overlap_m"] = round(full_m)
    if full_m <= window_m[0]:
        return None
    if (_persistent(abs(change) > tolerance) & inside).any():
        return (
            f"the air changed during the test, as the two north measurements of the {channel} channel show;"
            " repeat it under a steady sky, or change schedule.telecover_range_m"
        )
    return (
        f"the quadrants of the {channel} channel differ by more than {AGREEMENT:.0%} up to {full_m:.0f} m;"
        " align the beam, or raise schedule.telecover_range_m if the overlap is meant to be that long"
    )


def _persistent(holds: Mask) -> Mask:
    """Where most neighbours agree. The edge of a layer moves by a segment or two while the test runs."""
    return running_mean(holds.astype(float), np.ones(_PERSISTENT_SEGMENTS)) > 0.5


def deviations(normalized: Floats) -> tuple[Floats, Floats]:
    """Each quadrant's relative deviation from their mean, and the north's change. Rows are SECTORS."""
    mean = normalized[:4].mean(axis=0)
    mean = np.where(mean > 0, mean, np.nan)
    return normalized[:4] / mean - 1, (normalized[4] - normalized[0]) / mean
