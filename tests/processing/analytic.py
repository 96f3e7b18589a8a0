"""A lidar whose signals are written down from the lidar equation, with noise of a known size."""

from datetime import UTC, datetime, timedelta

import numpy as np

from hsrl_processing.physics.atmosphere import molecular_air
from hsrl_processing.profile import Block, Condition, Profile, Trace
from hsrl_processing.settings import ScienceSettings
from hsrl_processing.station import Station

START = datetime(2025, 3, 1, 12, tzinfo=UTC)
RANGE_M = (np.arange(4000) + 0.5) * 7.5
AIR = molecular_air(RANGE_M, None)
GAIN, TRANSMITTANCE = 2.0, 0.3
OFFSET_MV = 5.0
FLOOR, SHOT = 1e-4, 2e-3
"""The variance of one shot in mV^2, and what each mV adds to it."""


def layer(base_m, top_m, backscatter):
    return backscatter * (np.tanh((RANGE_M - base_m) / 15) - np.tanh((RANGE_M - top_m) / 15)) / 2


def returns(particles=0.0, lidar_ratio=30.0, leak=0.0, overlap_m=400.0):
    """The parallel and the molecular channel in mV. `leak` is what the filter passes of particles' light."""
    extinction = AIR.extinction + lidar_ratio * particles
    depth = 7.5 * (np.cumsum(extinction) - extinction / 2)
    common = 1e13 * (1 - np.exp(-((RANGE_M / overlap_m) ** 3))) * np.exp(-2 * depth) / RANGE_M**2
    molecular = TRANSMITTANCE * AIR.backscatter + leak * particles
    return common * (AIR.backscatter + particles), GAIN * common * molecular


def analog(dataset, millivolts, rng, shots=100, range_mv=500.0, **fields):
    noise = np.sqrt((FLOOR + SHOT * np.maximum(millivolts, 0)) / max(shots, 1)) * rng.normal(
        size=millivolts.size
    )
    counts = np.clip((millivolts + OFFSET_MV + noise) / range_mv * 2**16, 0, 2**16 - 1)
    fields = {"bin_width_m": 7.5, "adc_bits": 16, "input_range_mv": range_mv, **fields}
    return Trace(dataset, "analog", np.rint(counts * shots).astype(np.uint32), shots, **fields)


def photon(dataset, megahertz, rng, shots=100, dead_time_ns=0.0):
    counted = megahertz / (1 + megahertz * dead_time_ns * 1e-3)
    return Trace(dataset, "photon", rng.poisson(counted * shots / 20).astype(np.uint32), shots, 7.5)


def profile(*traces, number=0, **fields):
    start = START + timedelta(seconds=10 * number)
    return Profile(start, start + timedelta(seconds=10), traces, **fields)


def block(signals=None, conditions=(Condition.NORMAL,), seed=0, **fields):
    """One profile for each of `conditions`, which together fill the block."""
    rng = np.random.default_rng(seed)
    parallel, molecular = signals or returns()
    profiles = tuple(
        profile(analog("BT0", parallel, rng), analog("BT1", molecular, rng), number=n, condition=c, **fields)
        for n, c in enumerate(conditions)
    )
    return Block(START, 10 * len(conditions), profiles)


def settings(**sections):
    return ScienceSettings.model_validate(
        {
            "site": {"name": "test", "latitude": 0, "longitude": 0, "altitude_m": 0},
            "channels": {"parallel": {"dataset": "BT0"}, "molecular": {"dataset": "BT1"}},
            "calibration": {"molecular_gain": GAIN, "molecular_transmittance": TRANSMITTANCE},
            **sections,
        }
    )


STATION = Station(settings())


def pulls(signal, truth):
    """Errors in units of the stated sigma."""
    return (signal.value - truth[: signal.value.size]) / np.sqrt(signal.variance)
