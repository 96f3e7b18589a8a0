import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from hsrl_processing.errors import ConfigError, HsrlError, RetrievalError
from hsrl_processing.flags import BlockQuality as Flag
from hsrl_processing.physics.atmosphere import molecular_air, standard_atmosphere
from hsrl_processing.preprocessing import prepare, prepare_calibration
from hsrl_processing.profile import Block, Condition, Trace
from hsrl_processing.settings import ScienceSettings
from hsrl_processing.station import IodineScan, RangeTable, Sounding, Station
from tests.processing.analytic import (
    GAIN,
    RANGE_M,
    START,
    STATION,
    analog,
    block,
    profile,
    pulls,
    returns,
    settings,
)

NORMAL = Condition.NORMAL
CONSTANTS = {"molecular_gain": 2, "molecular_transmittance": 0.3}
SITE = {"name": "test", "latitude": 0, "longitude": 0, "altitude_m": 500}
PARALLEL, MOLECULAR = returns()


def flags(signals):
    return signals.block_quality & ~Flag.STANDARD_ATMOSPHERE


def with_molecular_trace(original, **changes):
    """In the last profile only."""
    *earlier, last = original.profiles
    traces = (last.traces[0], replace(last.traces[1], **changes))
    return replace(original, profiles=(*earlier, replace(last, traces=traces)))


def test_channels_are_divided_by_their_gain_and_end_at_the_configured_range():
    signals = prepare(block(conditions=[NORMAL] * 3), STATION).shortened(12000)
    assert signals.range_m == pytest.approx(RANGE_M[:1600])
    assert signals.air.backscatter.size == signals.molecular_transmittance.size == 1600
    assert np.std(pulls(signals.molecular, MOLECULAR / GAIN)) == pytest.approx(1, abs=0.08)
    assert (signals.shots, signals.profiles_used, signals.profiles_excluded) == (300, 3, 0)
    assert signals.block_quality == Flag.STANDARD_ATMOSPHERE
    assert signals.perpendicular is signals.wide_fov is None


@pytest.mark.parametrize(
    ("condition", "flag"),
    [
        (Condition.UNLOCKED, Flag.UNLOCKED),
        (Condition.CELL_OFF_TEMPERATURE, Flag.CELL_OFF_TEMPERATURE),
        (Condition.CALIBRATION, Flag.CALIBRATING),
        (Condition.NOT_MEASURING, Flag.NOT_MEASURING),
    ],
)
def test_an_unfit_profile_is_left_out_counted_and_flagged(condition, flag):
    mixed = block(conditions=[NORMAL, condition])
    signals = prepare(mixed, STATION)
    alone = prepare(replace(mixed, profiles=mixed.profiles[:1]), STATION)
    assert np.array_equal(signals.parallel.value, alone.parallel.value)
    assert (signals.profiles_used, signals.profiles_excluded, flags(signals)) == (1, 1, flag | Flag.PARTIAL)
    assert flags(alone) == Flag.PARTIAL


def test_unlocked_profiles_alone_give_the_elastic_channels():
    signals = prepare(
        block(conditions=[Condition.UNLOCKED, Condition.UNLOCKED | Condition.CALIBRATION]), STATION
    )
    assert signals.molecular is None
    assert np.std(pulls(signals.parallel, PARALLEL)) == pytest.approx(1, abs=0.08)
    assert (signals.profiles_used, flags(signals)) == (1, Flag.UNLOCKED | Flag.CALIBRATING | Flag.PARTIAL)


def test_a_suspect_clock_is_flagged_and_the_profile_used():
    signals = prepare(block(conditions=[Condition.CLOCK_SUSPECT]), STATION)
    assert (signals.profiles_used, flags(signals)) == (1, Flag.CLOCK_SUSPECT)


def test_a_block_without_a_usable_profile_still_has_a_grid():
    calibrating = block((PARALLEL[:2000], MOLECULAR[:2000]), [Condition.CALIBRATION])
    signals = prepare(calibrating, STATION)
    assert (signals.parallel, signals.range_m.size, flags(signals)) == (
        None,
        2000,
        Flag.NO_DATA | Flag.CALIBRATING,
    )
    assert prepare_calibration(calibrating.profiles, STATION).molecular is not None
    outage = prepare(Block(START, 120, ()), STATION)
    assert (outage.parallel, outage.range_m.size, flags(outage)) == (None, 4000, Flag.NO_DATA)


def test_a_profile_without_shots_is_left_out():
    signals = prepare(with_molecular_trace(block(conditions=[NORMAL] * 2), shots=0), STATION)
    assert (signals.profiles_used, signals.profiles_excluded, flags(signals)) == (1, 1, Flag.PARTIAL)


def test_a_shorter_channel_is_missing_beyond_its_end():
    signals = prepare(block((PARALLEL, MOLECULAR[:3000])), STATION)
    assert np.isfinite(signals.parallel.value).all()
    assert np.array_equal(np.isnan(signals.molecular.value), RANGE_M > 22500)


@pytest.mark.parametrize("coarse", ["BT0", "BT1"])
def test_finer_bins_are_merged_to_the_widest(coarse):
    rng = np.random.default_rng(0)
    fine = {"BT0": PARALLEL, "BT1": MOLECULAR}
    merged = {dataset: signal.reshape(-1, 2).mean(axis=1) for dataset, signal in fine.items()}
    traces = [
        analog(dataset, merged[dataset], rng, bin_width_m=15.0)
        if dataset == coarse
        else analog(dataset, np.append(np.zeros(3), fine[dataset]), rng)
        for dataset in fine
    ]
    names = {"parallel": "BT0", "molecular": "BT1"}
    channels = {name: {"dataset": d, "zero_bin": 0 if d == coarse else 3} for name, d in names.items()}
    signals = prepare(Block(START, 10, (profile(*traces),)), Station(settings(channels=channels)))
    assert np.array_equal(signals.range_m, 7.5 + 15 * np.arange(2000))
    for signal, truth in (signals.parallel, merged["BT0"]), (signals.molecular, merged["BT1"] / GAIN):
        assert np.std(pulls(signal, truth)) == pytest.approx(1, abs=0.15)


def test_channels_that_do_not_fit_together_are_named():
    with pytest.raises(ConfigError, match=r"channels.parallel: .* 7.5 m, which do not add up to the 10 m"):
        prepare(with_molecular_trace(block(), bin_width_m=10.0), STATION)
    with pytest.raises(ConfigError, match=r"channels.molecular: .* has no dataset BT1; it has BT0, BT9"):
        prepare(with_molecular_trace(block(), id="BT9"), STATION)


def test_a_tilted_beam_meets_the_air_of_lower_altitudes():
    tilted = block(zenith_deg=60.0)
    signals = prepare(tilted, Station(settings(site=SITE)))
    assert signals.altitude_m == pytest.approx(500 + RANGE_M / 2)
    assert signals.air.extinction == pytest.approx(molecular_air(500 + RANGE_M / 2, None).extinction)
    assert prepare(tilted, Station(settings(site={**SITE, "zenith_deg": 5}))).grid.zenith_deg == 5
    with pytest.raises(RetrievalError, match="between 0 and 60 degrees"):
        prepare(replace(tilted, profiles=tilted.profiles + block().profiles), STATION)


def test_tables_are_applied_on_the_grid_and_unknown_before_their_first_row():
    table = RangeTable(np.array([100.0, 1500]), np.array([0.6, 1.0]))
    seen = MOLECULAR * np.interp(RANGE_M, table.range_m, table.value)
    signals = prepare(block((PARALLEL, seen)), replace(STATION, differential_overlap=table, overlap=table))
    assert np.isnan(signals.molecular.value[:12]).all()
    assert np.std(pulls(signals.molecular, MOLECULAR / GAIN)[14:]) == pytest.approx(1, abs=0.08)
    assert signals.overlap[[5, 106, 3000]] == pytest.approx([np.nan, 0.8, 1.0], abs=0.001, nan_ok=True)
    assert set(json.loads(signals.provenance.calibration)["digests"]) == {"overlap", "differential_overlap"}


@pytest.mark.parametrize(
    ("hours", "flag"), [(-5, 0), (7, Flag.OLD_SOUNDING), (-7, Flag.OLD_SOUNDING), (None, 0)]
)
def test_a_sounding_is_old_beyond_the_configured_age(hours, flag):
    levels = np.arange(0.0, 3001, 500)
    sounding = Sounding(
        levels, *standard_atmosphere(levels), "ascent.txt", hours and START + timedelta(hours=hours)
    )
    signals = prepare(block(), Station(settings(atmosphere={"max_sounding_age_h": 6}), sounding))
    assert signals.block_quality == flag
    assert "ascent.txt" in signals.provenance.atmosphere
    assert signals.provenance.atmosphere.endswith("1976 above 3000 m")


def test_a_scan_without_its_line_at_the_laser_is_refused():
    frequency = np.linspace(-6e9, 6e9, 121)
    scan = IodineScan(frequency, 1 - np.exp(-(((frequency - 3e9) / 1e9) ** 2)))
    with pytest.raises(ConfigError, match="expected a scan with the absorption line at zero"):
        prepare(block(), replace(STATION, iodine_scan=scan))


def test_the_provenance_holds_the_science_sections_and_nothing_else():
    class WholeFile(ScienceSettings):
        password: str = "secret"

    dated = settings(calibration={**CONSTANTS, "dates": {"molecular_gain": "2025-01-01"}})
    provenance = prepare(block(), Station(WholeFile(**dict(dated)))).provenance
    assert ScienceSettings.model_validate_json(provenance.configuration) == dated
    assert json.loads(provenance.calibration)["dates"] == {"molecular_gain": "2025-01-01"}


@given(
    bins=st.integers(1, 900),
    shots=st.sampled_from([0, 1, 100, 65000]),
    kind=st.sampled_from(["zero", "constant", "full", "wild", "spike", "ramp"]),
    mode=st.sampled_from(["analog", "photon"]),
    width_m=st.sampled_from([1.5, 7.5, 300.0]),
)
def test_any_sums_give_signals_or_a_message(bins, shots, kind, mode, width_m):
    counts = {
        "zero": np.zeros(bins),
        "constant": np.full(bins, 700),
        "full": np.full(bins, 65535),
        "wild": np.random.default_rng(bins).integers(0, 65536, bins),
        "spike": 60000 * (np.arange(bins) == bins * 3 // 4),
        "ramp": np.arange(bins),
    }[kind]
    sums = (counts * shots).astype(np.uint32)
    traces = [Trace(name, mode, sums, shots, width_m, 16, 500.0) for name in ("BT0", "BT1")]
    try:
        signal = prepare(Block(START, 10, (profile(*traces),)), STATION).parallel
    except HsrlError as error:
        assert "too few" in str(error)
        assert bins < 48
    else:
        assert (signal is None) == (shots == 0)
        assert signal is None or (signal.variance[np.isfinite(signal.value)] > 0).all()


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"site": {**SITE, "timezone": "Mars/Olympus"}}, "expected an IANA time zone"),
        ({"site": {**SITE, "timezone": "../etc"}}, "expected an IANA time zone"),
        ({"calibration": {**CONSTANTS, "iodine_scan": "scan.csv"}}, "not both"),
        ({"calibration": {**CONSTANTS, "aerosol_transmittance": 0.4}}, "must be below"),
        (
            {"calibration": {"clear_air_range_m": [3, 4], "aerosol_transmittance": 0.1}},
            "needs molecular_trans",
        ),
        ({"calibration": {"clear_air_range_m": [4300, 3700]}}, "low < high"),
        (
            {"calibration": {"clear_air_range_m": [7e3, 8e3]}, "processing": {"max_range_m": 5e3}},
            "lies beyond",
        ),
    ],
)
def test_keys_that_do_not_go_together_are_named(sections, message):
    with pytest.raises(ValidationError, match=message):
        settings(**sections)


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ({"molecular": {"dataset": "BT0#1"}}, "parallel and molecular both name"),
        ({"molecular": {"dataset": "BT1#0"}}, "expected a Licel identifier"),
        ({"molecular": {"dataset": "BT1", "photon_dataset": "BT1"}}, "must differ"),
        ({"molecular": {"dataset": "BT1", "photon_zero_bin": 3}}, "needs photon_dataset"),
    ],
)
def test_channels_that_cannot_be_are_named(channels, message):
    with pytest.raises(ValidationError, match=message):
        settings(channels={"parallel": {"dataset": "BT0"}, **channels})
