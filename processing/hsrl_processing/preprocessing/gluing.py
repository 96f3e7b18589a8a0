"""Joining the analog and the photon-counting dataset of one detector."""

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.averaging import running_mean, segment_means

_SEGMENT_BINS = 8
"""Bins are averaged in groups of this size, since noise in the rate would lower the slope."""
_LEAST_SEGMENTS = 6
"""Fewer leave too little freedom to judge a line of two parameters."""
_WORST_GAIN_ERROR = 0.02
"""Relative. A gain that is less sure would leave a step where the datasets join."""
_FIT_STEPS, _OUTLIER_MEDIANS = 4, 5
"""The fit is repeated without segments whose misfit is this many times the median, or about 3.4 sigmas."""
_SHARE_BINS = 5
"""The share follows a mean over this many bins, so that it does not follow each bin's own noise."""


def fit_gain(
    analog_mv: Floats, variance: Floats, rate_mhz: Floats, linear_mhz: tuple[float, float]
) -> tuple[float, float] | None:
    """Gain and offset in analog = offset + gain * rate, where the rate is in the range `linear_mhz`.

    None if the data do not fix the gain, as when daylight saturates the counter.
    """
    x, y, noise = (segment_means(series, _SEGMENT_BINS) for series in (rate_mhz, analog_mv, variance))
    usable = (x >= linear_mhz[0]) & (x <= linear_mhz[1]) & np.isfinite(y)
    # Before the return's first peak, the pulse itself and the datasets' delays disturb the comparison.
    usable[: np.argmax(~(x <= linear_mhz[1])) + 1] = False
    x, y, sigma = x[usable], y[usable], np.sqrt(noise[usable])
    kept = np.ones(x.size, dtype=bool)
    for _ in range(_FIT_STEPS):
        if kept.sum() < _LEAST_SEGMENTS or not np.ptp(x[kept]):
            return None
        (gain, offset), covariance = np.polyfit(x[kept], y[kept], 1, w=1 / sigma[kept], cov=True)
        misfit = abs(y - offset - gain * x) / sigma
        kept = misfit <= _OUTLIER_MEDIANS * np.median(misfit)
    return (gain, offset) if np.sqrt(covariance[0, 0]) < _WORST_GAIN_ERROR * gain else None


def analog_share(analog_as_mhz: Floats, rate_mhz: Floats, highest_mhz: float) -> Floats:
    """0 up to half the counter's linear range, rising to 1 at its end.

    The analog signal decides, because an overloaded counter can report a low rate.
    """
    share = np.clip(2 * running_mean(analog_as_mhz, np.ones(_SHARE_BINS)) / highest_mhz - 1, 0.0, 1.0)
    return np.where(np.isfinite(analog_as_mhz + rate_mhz), share, 1.0)
