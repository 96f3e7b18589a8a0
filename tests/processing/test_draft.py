"""What `hsrl inspect --draft` reads from the signals."""

import tomllib
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from hsrl_drivers.simulated import Flaws, Layer, Lidar, Scene
from hsrl_processing import FeatureClass, process
from hsrl_processing.inspection.site_draft import draft_site_file
from tests.support.recordings import Recorder

NIGHT = datetime(2025, 6, 1, 16, tzinfo=UTC)
SKY = Scene([Layer("marine", 0, 1400, 3e-6), Layer("dust", 1900, 4700, 1e-6)])


def recorder(folder, **flaws):
    return Recorder(Lidar(SKY, bins=1600, flaws=Flaws(**flaws), time_step_s=120), NIGHT, folder)


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (2, 3, 0, 1), (3, 2, 1, 0)])
def test_the_signals_give_roles_zero_bins_and_clear_air_with_no_help_from_the_header(tmp_path, order):
    def shuffled(profile):
        traces = (
            replace(profile.traces[old], id=f"BT{new}", polarization="o") for new, old in enumerate(order)
        )
        return replace(profile, traces=tuple(traces))

    station = recorder(
        tmp_path, zero_bin=11, outgoing_pulse="clipping", molecular_delay_bins=0.7, perpendicular_delay_bins=3
    )
    station.record("june", 2, change=shuffled)
    station.record("dark", emitting=0)
    (tmp_path / "june" / "notes.txt").write_text("a stray")
    draft = tomllib.loads(draft_site_file(tmp_path))
    zero_bins = {"parallel": 11, "perpendicular": 14, "molecular": 11, "wide_fov": 11}
    assert draft["channels"] == {
        role: {"dataset": f"BT{order.index(number)}", "zero_bin": zero_bin}
        for number, (role, zero_bin) in enumerate(zero_bins.items())
    }
    assert 4750 < draft["calibration"]["clear_air_range_m"][0] < 6000


def test_off_the_line_the_filter_is_marked_as_a_guess(tmp_path):
    text = draft_site_file(recorder(tmp_path).record("raw", frequency_ghz=5.5, emitting=0.4))
    assert "CHECK" in next(line for line in text.splitlines() if line.startswith("molecular"))
    assert "the signals show no clear air" in text


def test_the_draft_for_a_real_lidar_gives_right_products_unedited(reference_data, tmp_path):
    raw = reference_data / "data" / "hsrl" / "pilar_20241002"
    (tmp_path / "site.toml").write_text(draft_site_file(raw))
    files = sorted(raw.iterdir())[:24]
    products, known = (process(site, files) for site in (tmp_path / "site.toml", raw.parent / "pilar.toml"))
    for low in (1700, 3000, 3650):
        found, right = (
            each.scattering_ratio.sel(range=slice(low, low + 200)).mean() for each in (products, known)
        )
        assert float(found) == pytest.approx(float(right), abs=0.02)
    assert products.cloud_base_altitude.isnull().all()
    assert products.volume_depolarization.isnull().all()
    assert (
        products.feature_class.sel(range=slice(3600, None))
        .isin([FeatureClass.CLEAR, FeatureClass.NO_SIGNAL])
        .all()
    )
