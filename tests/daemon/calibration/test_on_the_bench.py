import asyncio
import json
from dataclasses import replace

import numpy as np
import pytest

from hsrl_drivers.simulated.receiver import DETECTORS
from hsrl_drivers.simulated.sky import Layer, Scene
from hsrl_processing.calibration.history import Record
from hsrl_processing.calibration.stations import site_file_values
from hsrl_processing.profile import Condition
from tests.support.paths import SAMPLES


def scaled(key, factor):
    def edit(sections):
        sections["calibration"][key] *= factor

    return edit


async def test_the_iodine_scan_finds_gain_transmittance_and_leakage(site):
    def edit(sections):
        sections["calibration"]["molecular_gain"] *= 1.08
        sections["seeder"]["tuning_ghz_per_k"] = -35.5  # the bench's seeder tunes -39 GHz/K

    site = await site(edit, bins=200)
    record = await site.calibrate("iodine_scan")
    assert record.accepted, record.message
    for name, tolerance in {
        "molecular_gain": 0.01,
        "molecular_transmittance": 0.01,
        "aerosol_transmittance": 0.2,
    }.items():
        assert record.values[name] == pytest.approx(site.truth[name], rel=tolerance)
    assert site.calibration.molecular_gain == record.values["molecular_gain"]
    assert site.calibration.dates.keys() == {"molecular_gain", "iodine_scan"}


async def test_the_dark_measurement_runs_on_its_schedule_and_finds_the_baseline(site):
    site = await site(lambda sections: sections.update(schedule={"dark_every_h": 24}), bins=400)
    await site.until(site.history.entries)
    record = site.history.entries()[0].read()
    assert record.accepted, record.message
    dark = site.stations.at(site.clock.now()).dark
    for number, detector in enumerate(DETECTORS):
        assert record.values[f"BT{number}_offset"] == pytest.approx(detector.offset_mv, rel=0.01)
        mean = np.mean([profile.traces[number].physical() for profile in dark], axis=0)
        assert mean == pytest.approx(detector.baseline_mv(site.bench.lidar.range_m), abs=0.003)
    assert all(Condition.CALIBRATION in profile.condition for profile in dark)
    await site.until(lambda: site.profiles[-1].condition == Condition.NORMAL)
    assert len(site.history.entries()) == 1


async def test_the_rayleigh_fit_finds_clear_air_and_the_gain(site):
    site = await site(scaled("molecular_gain", 0.93))
    record = await site.calibrate("rayleigh")
    assert record.accepted, record.message
    assert record.values["window_base_m"] >= 4200
    assert site.calibration.molecular_gain == pytest.approx(site.truth["molecular_gain"], rel=0.01)

    await site.until(lambda: not site.profiles[-1].condition)
    profile = site.profiles[-1]
    for changed, outdated in (("BT2", True), ("BT1", False), ("BT0", True)):
        traces = [
            replace(trace, pmt_voltage_v=820) if trace.id == changed else trace for trace in profile.traces
        ]
        site.instrument.offer(replace(profile, traces=tuple(traces)))
        assert ("calibration_outdated" in site.events.alarms) == outdated


async def test_haze_that_is_too_even_to_show_does_not_spoil_a_scans_gain(site):
    site = await site(sky=Scene([Layer("marine", 0, 12_000, 3e-8)]))
    scan = json.loads((SAMPLES / "calibration_v1.json").read_text()) | {
        "time": site.clock.now(),
        "site_file": site_file_values(site.config.calibration, "iodine_scan"),
        "values": {"molecular_gain": site.truth["molecular_gain"]},
    }
    table = site.stations.at(site.clock.now()).iodine_scan
    scan["curves"] = {
        "frequency_ghz": list(table.frequency_hz / 1e9),
        "transmission": list(table.transmission),
    }
    site.history.add(Record(**scan))
    assert "below the iodine scan's" in (await site.calibrate("rayleigh")).message
    assert site.calibration.molecular_gain == site.truth["molecular_gain"]


async def test_the_rayleigh_fit_refuses_a_sky_without_clear_air(site):
    site = await site(sky=Scene([Layer("dust", 0, 12_000, 5e-7)]))
    record = await site.calibrate("rayleigh")
    assert not record.accepted
    assert "no clear air" in record.message
    assert site.calibration == site.config.calibration


@pytest.mark.parametrize(("error", "accepted"), [(1.1, True), (1.5, False)])
async def test_plus_and_minus_45_degrees_find_the_gain_unless_it_is_implausible(site, error, accepted):
    site = await site(scaled("perpendicular_gain", error), bins=1000)
    requests = []

    def hands(request):
        requests.append(request.split()[-2])
        if requests.count("0") != 1:  # the operator forgets to turn it back, once
            site.bench.lidar.rotator_deg = float(requests[-1])

    record = await site.calibrate("depolarization", hands)
    assert requests == ["+45", "-45", "0", "0"]
    assert record.accepted == accepted
    assert record.values["perpendicular_gain"] == pytest.approx(site.truth["perpendicular_gain"], rel=0.01)
    expected = site.truth["perpendicular_gain"] * (1 if accepted else error)
    assert site.calibration.perpendicular_gain == pytest.approx(expected, rel=0.01)


async def test_a_rotator_that_was_not_turned_is_noticed(site):
    site = await site(bins=1000)
    record = await site.calibrate("depolarization", lambda request: None)
    assert not record.accepted
    assert "was not at +45 degrees" in record.message


async def test_a_dark_measurement_with_the_telescopes_uncovered_is_refused(site):
    def edit(sections):
        del sections["laser"]

    site = await site(edit, bins=400)
    for command in (">P1", ">A", ">R1", ">PQ"):  # the operator starts the laser
        site.bench.transmitter.laser.respond(command)
        await site.clock.sleep(5)
    record = await site.calibrate("dark", lambda request: None)
    assert not record.accepted
    assert "was not dark" in record.message
    assert not site.stations.at(site.clock.now()).dark


@pytest.mark.parametrize(("at_ghz", "hop_ghz"), [(-2, 9.0), (3, 0.15)])
async def test_a_scan_with_a_mode_hop_in_it_is_refused(site, at_ghz, hop_ghz):
    site = await site(bins=100)
    scan = asyncio.ensure_future(site.calibrate("iodine_scan"))
    transmitter = site.bench.transmitter
    await site.until(lambda: site.instrument.state == "calibrating")
    await site.until(lambda: abs(transmitter.frequency_ghz - at_ghz) < 0.3)
    transmitter.dbr.hop(hop_ghz)
    assert not (await scan).accepted
    assert site.calibration == site.config.calibration


async def test_an_abort_with_the_rotator_turned_does_not_lead_back_to_measuring(site):
    site = await site(lambda sections: sections["digitizer"].update(shots=20), bins=500)
    instrument = site.instrument
    await site.until(lambda: instrument.state == "measuring")
    await instrument.command("calibrate", {"procedure": "depolarization"})
    await site.until(lambda: "+45" in instrument.status()["state_detail"])
    site.bench.lidar.rotator_deg = 45
    await instrument.command("measure", {})
    aborted = len(site.profiles)
    await site.until(lambda: "back to 0" in instrument.status()["state_detail"])
    assert all(profile.condition for profile in site.profiles[aborted:])
    site.bench.lidar.rotator_deg = 0
    await instrument.command("calibrate", {"procedure": "continue"})
    await site.until(lambda: site.profiles[-1].condition == Condition.NORMAL)
    assert not site.history.entries()


async def test_the_telecover_test_ends_uncovered_and_an_abort_asks_to_uncover(site):
    site = await site(lambda sections: sections["digitizer"].update(shots=300), bins=600)
    instrument, lidar, requests = site.instrument, site.bench.lidar, []

    def hands(request):
        requests.append(request.split()[-2])
        lidar.cover = "none" if request.startswith("uncover") else requests[-1]

    record = await site.calibrate("telecover", hands)
    assert requests == ["north", "east", "south", "west", "north", "the"]
    assert record.accepted, record.message
    assert 1000 < record.values["full_overlap_m"] < 1400

    await site.until(lambda: instrument.state == "measuring")
    await instrument.command("calibrate", {"procedure": "telecover"})
    await site.until(lambda: "north" in instrument.status()["state_detail"])
    await instrument.command("measure", {})
    aborted = len(site.profiles)
    await site.until(lambda: "uncover" in instrument.status()["state_detail"])
    assert all(profile.condition for profile in site.profiles[aborted:])
    await instrument.command("calibrate", {"procedure": "continue"})
    await site.until(lambda: site.profiles[-1].condition == Condition.NORMAL)
