from dataclasses import replace

import numpy as np
import pytest

from hsrl_processing.calibration import (
    clear_air_gain,
    depolarization_gain,
    fit_iodine_scan,
    measure_dark,
    rayleigh_fit,
)
from hsrl_processing.errors import RetrievalError
from hsrl_processing.physics import iodine
from hsrl_processing.preprocessing import prepare_calibration
from hsrl_processing.station import IodineScan
from tests.processing.analytic import (
    FLOOR,
    OFFSET_MV,
    RANGE_M,
    STATION,
    analog,
    block,
    layer,
    photon,
    profile,
    returns,
)

STEPS_HZ = np.append(np.linspace(-5e9, 5e9, 81), np.zeros(8))
PARALLEL, MOLECULAR = returns()


def cell(frequency_hz):
    """A lopsided line, and a neighbour."""
    lines = [(8.0, 0.0, 4e8), (2.0, -7e8, 5e8), (3.0, 3.2e9, 2e8)]
    return 0.85 * np.exp(
        -sum(depth * np.exp(-(((frequency_hz - at) / width) ** 2)) for depth, at, width in lines)
    )


def scanned(seed, steps_hz=STEPS_HZ, passed=cell, noise=0.004):
    rng = np.random.default_rng(seed)
    steps_hz = rng.permutation(steps_hz)
    power = rng.uniform(0.9, 1.1, steps_hz.size)
    light = passed(steps_hz) + noise * np.sqrt(passed(steps_hz)) * rng.normal(size=steps_hz.size)
    return fit_iodine_scan(steps_hz, power, 2.4 * power * light, off_line_transmission=0.85)


def signals_of(parallel, molecular, seed=0):
    return prepare_calibration(block((parallel, molecular), seed=seed).profiles, STATION)


def assert_recovers(estimates, truth, within):
    errors = np.array([estimate.value - truth for estimate in estimates])
    assert abs(errors).max() < within * truth
    assert 0.5 < np.sqrt(np.mean((errors / [estimate.uncertainty for estimate in estimates]) ** 2)) < 1.8


def test_a_scan_recovers_gain_leakage_and_transmittance():
    fits = [scanned(seed) for seed in range(20)]
    fine = np.linspace(-6e9, 6e9, 2401)
    passed = iodine.molecular_transmittance(
        IodineScan(fine, cell(fine)), np.array([101325.0]), np.array([288.15])
    )
    assert_recovers([fit.molecular_gain for fit in fits], 2.4, within=0.003)
    assert_recovers([fit.aerosol_transmittance for fit in fits], cell(0.0), within=0.3)
    assert_recovers([fit.molecular_transmittance for fit in fits], passed[0], within=0.005)
    assert fits[0].scan.transmission == pytest.approx(cell(fits[0].scan.frequency_hz), abs=0.015)
    assert -1e8 < fits[0].line_centre_hz < 0


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"steps_hz": STEPS_HZ[::10]}, "light at 9 frequencies"),
        ({"steps_hz": STEPS_HZ / 4}, "GHz on either side"),
        ({"passed": lambda frequency: 0.85 + 0 * frequency}, "no absorption line at the lock point"),
        ({"passed": lambda frequency: cell(frequency - 1.5e9)}, "no absorption line at the lock point"),
        ({"passed": lambda frequency: 0 * frequency}, "no steady level"),
        ({"noise": 0.4}, "too noisy"),
    ],
)
def test_a_scan_that_cannot_serve_says_why(options, cause):
    with pytest.raises(RetrievalError, match=cause):
        scanned(0, **options)


def test_the_measured_ncar_scan_gives_the_leakage_that_its_header_states(reference_data):
    table = np.loadtxt(reference_data / "data/hsrl/ncar/i2-default-scan-20171018T0000.cal")
    fit = fit_iodine_scan(table[:, 0] * 1e9, table[:, 1], table[:, 2])
    assert fit.aerosol_transmittance.value == pytest.approx(2.2e-4, rel=0.2)


def test_the_dark_level_tells_noise_from_structure():
    rng = np.random.default_rng(0)
    ringing = 0.02 * np.sin(RANGE_M / 100) ** 2 * (RANGE_M < 15000)
    profiles = [
        profile(
            analog("BT0", 0 * RANGE_M, rng),
            analog("BT0", ringing, rng),
            photon("BC0", 0 * RANGE_M + 0.01, rng),
        )
        for _ in range(4)
    ]
    quiet, disturbed, counter = (measure_dark(profiles)[dataset] for dataset in ("BT0#1", "BT0#2", "BC0"))
    assert quiet.offset.value == pytest.approx(OFFSET_MV, abs=3 * quiet.offset.uncertainty)
    assert quiet.noise == pytest.approx(np.sqrt(FLOOR / 400), rel=0.08)
    assert quiet.structure < 0.4 * quiet.noise
    assert disturbed.structure == pytest.approx(np.sqrt(np.mean(ringing**2)), rel=0.02)
    assert counter.offset.value == pytest.approx(0.01, abs=3 * counter.offset.uncertainty)
    with pytest.raises(RetrievalError, match="not dark"):
        measure_dark([profile(analog("BT0", 10 * PARALLEL, rng))])


def turned(angle_deg, seed):
    """The second channel stands for a perpendicular one whose gain is 1.2 times the configured."""
    crossed = np.sin(np.radians(angle_deg)) ** 2
    signals = signals_of((1 - crossed) * PARALLEL, 2 * 1.2 * crossed * PARALLEL, seed)
    return replace(signals, perpendicular=signals.molecular)


def test_the_error_of_the_rotator_cancels():
    estimates = [depolarization_gain(turned(48, n), turned(-42, n + 50), (2000, 5000)) for n in range(12)]
    assert_recovers(estimates, 1.2, within=0.002)


def test_a_rotator_that_was_not_turned_is_noticed():
    with pytest.raises(RetrievalError, match="check the rotator"):
        depolarization_gain(turned(45, 0), turned(5, 1), (2000, 5000))
    with pytest.raises(RetrievalError, match="needs a parallel and a perpendicular"):
        depolarization_gain(signals_of(PARALLEL, MOLECULAR), turned(-45, 1), (2000, 5000))


def test_clear_air_gives_the_molecular_gain_above_a_layer():
    parallel, molecular = returns(layer(-100, 2000, 3e-6))
    estimates = [clear_air_gain(signals_of(parallel, 1.07 * molecular, n), (5000, 8000)) for n in range(12)]
    assert_recovers(estimates, 1.07, within=0.005)


def test_the_rayleigh_fit_measures_the_extinction_that_is_left():
    signal = signals_of(*returns(layer(2000, 9000, 4e-7), lidar_ratio=50)).molecular
    fit = rayleigh_fit(signal, RANGE_M, MOLECULAR, (4000, 6000))
    assert fit.extinction.value == pytest.approx(2e-5, abs=3 * fit.extinction.uncertainty + 2e-7)
    assert fit.fitted[533:800].sum() == pytest.approx(signal.value[533:800].sum(), rel=0.002)
    assert fit.reduced_chi_square < 3
    assert not fit.clear


@pytest.mark.parametrize(
    ("particles", "window_m", "cause"),
    [
        (layer(6000, 6300, 1e-7), (5000, 8000), "is not clear: the parallel channel"),
        (layer(2000, 2500, 1e-3), (5000, 8000), "too weak"),
        (0.0, (31000, 35000), "only 0 bins"),
    ],
)
def test_air_that_cannot_calibrate_is_refused(particles, window_m, cause):
    with pytest.raises(RetrievalError, match=cause):
        clear_air_gain(signals_of(*returns(particles)), window_m)
