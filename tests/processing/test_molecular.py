import csv

import numpy as np
import pytest

from hsrl_processing.errors import ConfigError, HsrlError
from hsrl_processing.physics import iodine, molecular
from hsrl_processing.physics.atmosphere import pressure_and_temperature, standard_atmosphere
from hsrl_processing.station import IodineScan, Sounding

SEA_LEVEL = np.array([101325.0]), np.array([288.15])
FREQUENCY_HZ = np.linspace(-8e9, 8e9, 3201)


def test_the_model_is_within_half_a_percent_of_the_published_table(reference_data):
    with (reference_data / "data/reference/rayleigh_table.csv").open() as table:
        rows = list(csv.DictReader(table))
    assert len(rows) == 15
    one_hpa_per_k = np.array([100.0]), np.array([1.0])
    for row in rows:
        nm = float(row["wavelength_nm"])
        assert molecular.extinction(nm, *one_hpa_per_k) == pytest.approx(float(row["Cs"]), rel=0.005)
        for column, spectrum in (("BsT", "total"), ("BsC", "cabannes")):
            if row[column]:
                found = molecular.backscatter(nm, *one_hpa_per_k, spectrum)
                assert found == pytest.approx(float(row[column]), rel=0.005)


def test_air_at_532_nm():
    assert molecular.extinction(532, *SEA_LEVEL) == pytest.approx(1.316e-5, rel=0.003)
    assert molecular.backscatter(532, *SEA_LEVEL) == pytest.approx(1.513e-6, rel=0.003)
    assert molecular.lidar_ratio(532) == pytest.approx(8.713, abs=0.002)
    assert molecular.depolarization(532) == pytest.approx(0.003656, rel=0.005)
    assert molecular.depolarization(532, "total") == pytest.approx(0.01441, rel=0.005)


def test_other_wavelengths():
    ratio = molecular.extinction(1064, *SEA_LEVEL) / molecular.extinction(1550, *SEA_LEVEL)
    assert ratio == pytest.approx((1550 / 1064) ** 4, rel=0.01)
    with pytest.raises(HsrlError, match="not at 53200 nm"):
        molecular.extinction(53200, *SEA_LEVEL)


def test_optical_depth_runs_from_the_lidar_to_each_centre():
    range_m = (np.arange(100) + 0.5) * 7.5
    assert molecular.optical_depth(np.full((2, 100), 1e-4), range_m)[1] == pytest.approx(1e-4 * range_m)


def test_the_standard_atmosphere_matches_its_tables():
    pressure, temperature = standard_atmosphere(np.array([-500.0, 0, 5000, 15000, 30000, 50000, 80000]))
    assert pressure == pytest.approx([107478, 101325, 54048, 12111, 1197.0, 79.779, 1.0524], rel=2e-4)
    assert temperature == pytest.approx([291.40, 288.15, 255.68, 216.65, 226.51, 270.65, 198.64], abs=0.01)


def test_a_short_standard_ascent_is_extended_to_the_standard_atmosphere():
    levels, altitude = np.arange(500.0, 3401, 100), np.linspace(0, 40000, 2000)
    found = pressure_and_temperature(altitude, Sounding(levels, *standard_atmosphere(levels), "short"))
    assert np.array(found) == pytest.approx(np.array(standard_atmosphere(altitude)), rel=1e-3)


def test_a_warm_ascent_is_extended_without_a_step_and_in_hydrostatic_balance():
    sounding = Sounding(np.array([0.0, 3400]), np.array([100800.0, 68000]), np.array([303.0, 284]), "tropics")
    altitude = np.arange(3000.0, 30000, 10)
    pressure, temperature = pressure_and_temperature(altitude, sounding)
    assert abs(np.diff(temperature)).max() < 0.12
    assert temperature[-1] == pytest.approx(226.5, abs=0.2)
    assert -np.gradient(np.log(pressure), 10)[50:] == pytest.approx(0.0340 / temperature[50:], rel=0.01)


@pytest.mark.parametrize("pressure_pa", [101325.0, 50000, 1000])
def test_the_cabannes_line_has_unit_area_and_the_thermal_variance(pressure_pa):
    line = iodine.cabannes_line(FREQUENCY_HZ, np.array([pressure_pa]), np.array([270.0]))[0] * 5e6
    doppler_hz = 2 * np.sqrt(287.05 * 270) / 532e-9
    assert line.sum() == pytest.approx(1, abs=1e-6)
    assert line @ FREQUENCY_HZ**2 == pytest.approx(doppler_hz**2, rel=0.03)


def test_the_transmittance_is_the_integral_of_scan_times_line():
    scan = IodineScan(FREQUENCY_HZ, 0.8 * np.exp(-9 * np.exp(-(((FREQUENCY_HZ - 1e8) / 6e8) ** 2))))
    air = standard_atmosphere(np.linspace(0, 35000, 60))
    integral = iodine.cabannes_line(FREQUENCY_HZ, *air) @ scan.transmission * 5e6
    assert iodine.molecular_transmittance(scan, *air) == pytest.approx(integral, rel=3e-5)
    assert iodine.molecular_transmittance(scan, *SEA_LEVEL) == pytest.approx(integral[0], rel=3e-5)
    assert integral[0] > 1.1 * integral[20]
    assert iodine.aerosol_transmittance(scan) == scan.transmission[1600]


def test_a_scan_that_does_not_cover_the_line_is_refused():
    with pytest.raises(ConfigError, match=r"iodine_scan.*-1 to 1 GHz"):
        iodine.molecular_transmittance(
            IodineScan(np.array([-1e9, 0, 1e9]), np.array([1.0, 0, 1])), *SEA_LEVEL
        )
