"""The check of a lidar against a sun photometer (Zhang et al. 2022, section 4.2)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from hsrl_processing.arrays import Floats, Mask
from hsrl_processing.errors import RetrievalError

MIN_PAIRS = 3
"""A line through fewer pairs has no scatter to judge."""


@dataclass(frozen=True)
class Quantity:
    """The optical depth at one wavelength, or the Angstrom exponent between two."""

    NAMES = ("optical_depth", "angstrom_exponent")

    wavelengths_nm: tuple[float] | tuple[float, float]

    @property
    def name(self) -> str:
        return self.NAMES[len(self.wavelengths_nm) - 1]

    def __str__(self) -> str:
        words = "optical depth" if self.name == "optical_depth" else "Angstrom exponent"
        return f"{words} at {'/'.join(f'{nm:g}' for nm in self.wavelengths_nm)} nm"


@dataclass(frozen=True, eq=False)
class Pairs:
    time_s: Floats
    """Of the photometer's readings."""
    photometer: Floats
    lidar: Floats


@dataclass(frozen=True)
class Agreement:
    """Of the lidar (y) with the photometer (x). What the pairs cannot define is NaN."""

    n: int
    slope: float
    intercept: float
    bias: float
    rmse: float
    r_squared: float


@dataclass(frozen=True, eq=False)
class Comparison:
    quantity: Quantity
    pairs: Pairs
    rejected: Mask
    agreement: Agreement
    """Of the pairs that were not rejected."""


def compare_with_photometer(
    quantity: Quantity,
    photometer_time_s: Floats,
    photometer: Floats,
    lidar_time_s: Floats,
    lidar: Floats,
    window_s: float = 900.0,
    confidence: float = 0.9,
) -> Comparison:
    """Match in time, reject the pairs whose difference is an outlier, and score the rest."""
    pairs = match_in_time(photometer_time_s, photometer, lidar_time_s, lidar, window_s)
    rejected = grubbs_outliers(pairs.lidar - pairs.photometer, confidence)
    return Comparison(
        quantity, pairs, rejected, agreement(pairs.photometer[~rejected], pairs.lidar[~rejected])
    )


def photometer_values(wavelengths_nm: Floats, optical_depth: Floats, quantity: Quantity) -> Floats:
    """`quantity` for each reading, from the fit to its optical depths."""
    fitted = [fit_optical_depth(wavelengths_nm, optical_depth, nm) for nm in quantity.wavelengths_nm]
    if len(quantity.wavelengths_nm) == 1:
        return fitted[0]
    return angstrom_exponent(fitted[0], fitted[1], *quantity.wavelengths_nm)


def fit_optical_depth(wavelengths_nm: Floats, optical_depth: Floats, wavelength_nm: float) -> Floats:
    """Each reading's optical depth at `wavelength_nm`, from ln t = a + b ln w + c (ln w)^2.

    `optical_depth` is [reading, wavelength]. A reading needs three positive values, or it is missing.
    """
    design = np.vander(np.log(wavelengths_nm / wavelength_nm), 3)
    fitted = np.full(len(optical_depth), np.nan)
    patterns, members = np.unique(optical_depth > 0, axis=0, return_inverse=True)
    for index, measured in enumerate(patterns):
        if np.unique(wavelengths_nm[measured]).size >= 3:
            rows = members.ravel() == index
            logarithm = np.log(optical_depth[rows][:, measured])
            fitted[rows] = np.exp(logarithm @ np.linalg.pinv(design[measured])[-1])
    return fitted


def angstrom_exponent(first: Floats, second: Floats, first_nm: float, second_nm: float) -> Floats:
    """-ln(first / second) / ln(first_nm / second_nm), of two positive optical depths."""
    ratio = np.where(first > 0, first, np.nan) / np.where(second > 0, second, np.nan)
    return np.asarray(-np.log(ratio) / np.log(first_nm / second_nm))


def match_in_time(
    photometer_time_s: Floats, photometer: Floats, lidar_time_s: Floats, lidar: Floats, window_s: float
) -> Pairs:
    """Give each lidar value to the nearest reading within `window_s`, and average what each reading gets.

    No value is used twice, so the pairs are independent and their number means something.
    """
    valid = np.flatnonzero(np.isfinite(photometer))
    times, first = np.unique(photometer_time_s[valid], return_index=True)
    readings = photometer[valid[first]]
    if not times.size:
        return Pairs(times, readings, readings)
    nearest = np.searchsorted((times[1:] + times[:-1]) / 2, lidar_time_s)
    used = np.isfinite(lidar) & (np.abs(times[nearest] - lidar_time_s) <= window_s)
    count = np.bincount(nearest[used], minlength=times.size)
    total = np.bincount(nearest[used], lidar[used], minlength=times.size)
    return Pairs(times[count > 0], readings[count > 0], total[count > 0] / count[count > 0])


def grubbs_outliers(values: Floats, confidence: float = 0.9) -> Mask:
    """Reject the farthest value for as long as it fails the two-sided test of Grubbs (1969):

    |x - mean| / s > (n - 1) / sqrt(n) sqrt(t^2 / (n - 2 + t^2)),    t = Student's at (1 - confidence) / 2n
    """
    rejected = np.zeros(values.size, dtype=bool)
    for n in range(values.size if confidence < 1 else 0, MIN_PAIRS, -1):
        kept = values[~rejected]
        distance = np.where(rejected, 0.0, np.abs(values - kept.mean()))
        t = stdtrit(n - 2, (1 - confidence) / (2 * n))
        if distance.max() <= kept.std(ddof=1) * (n - 1) * np.sqrt(t**2 / (n * (n - 2 + t**2))):
            break
        rejected[np.argmax(distance)] = True
    return rejected


def agreement(photometer: Floats, lidar: Floats) -> Agreement:
    """The least-squares line, the mean and root-mean-square difference, and the squared correlation."""
    if photometer.size < MIN_PAIRS:
        raise RetrievalError(f"only {photometer.size} pairs match in time, and {MIN_PAIRS} are needed")
    (xx, xy), (_, yy) = np.cov(photometer, lidar)
    slope = xy / xx if np.ptp(photometer) else np.nan
    difference = lidar - photometer
    return Agreement(
        n=photometer.size,
        slope=float(slope),
        intercept=float(lidar.mean() - slope * photometer.mean()),
        bias=float(difference.mean()),
        rmse=float(np.sqrt(np.mean(difference**2))),
        r_squared=float(slope * xy / yy) if np.ptp(lidar) else np.nan,
    )
