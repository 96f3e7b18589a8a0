"""A real lidar's files: two channels, no scan, no sounding."""

import numpy as np
import pytest

from hsrl_processing.flags import BlockQuality, FeatureClass, Quality
from tests.support.reference import read_site


def run(reference_data, day, live=False):
    folder = reference_data / "data" / "hsrl"
    products = read_site(folder / "pilar.toml", folder / f"pilar_{day}").run(live)
    return products[0].range_m, {
        name: np.array([p.values[name] for p in products]) for name in products[0].values
    }


@pytest.fixture(scope="module", params=[False, True], ids=["ahead", "live"])
def clear_day(reference_data, request):
    return run(reference_data, "20241002", request.param)


@pytest.mark.parametrize(
    ("low", "high", "ratio"), [(1700, 1900, 1.29), (3000, 3200, 1.53), (3600, 3900, 1.0)]
)
def test_scattering_ratio(clear_day, low, high, ratio):
    range_m, values = clear_day
    assert values["scattering_ratio"][:, (range_m > low) & (range_m < high)].mean() == pytest.approx(
        ratio, abs=0.05
    )


def test_the_aerosol_is_untyped_and_ends_near_3400_m(clear_day):
    range_m, values = clear_day
    assert (
        values["feature_class"][:, (range_m > 100) & (range_m < 3250)] == FeatureClass.UNTYPED_AEROSOL
    ).all()
    assert (values["feature_class"][:, range_m > 3550] == FeatureClass.CLEAR).all()
    assert np.isnan(values["particle_depolarization"]).all()
    assert np.isnan(values["volume_depolarization"]).all()
    assert (values["quality"] & Quality.NO_DEPOLARIZATION).all()
    assert np.isnan(values["cloud_base_altitude"]).all(), "stray light in the first bins is not fog"


def test_extinction_is_flagged_for_want_of_a_scan_and_an_overlap(clear_day):
    range_m, values = clear_day
    given = np.isfinite(values["extinction"])
    assert (values["extinction"][given & (range_m < 3200)] > 0).all()
    assert (values["quality"][given & (range_m < 1000)] & Quality.ASSUMED_LIDAR_RATIO).all()
    assert (values["quality"][given & (range_m > 1500)] & Quality.EXTINCTION_UNSUPPORTED).all()
    assert not given[:, range_m > 3550].any()
    for name in ("aerosol_optical_depth", "layer_lidar_ratio", "layer_optical_depth"):
        assert np.isnan(values[name]).all(), "these carry no flag"


def test_a_leaking_filter_gives_the_cloud_and_no_clear_sky(reference_data):
    _, values = run(reference_data, "20240930")
    wanted = BlockQuality.FILTER_LEAK | BlockQuality.ELASTIC_FALLBACK
    assert (values["block_quality"] & wanted == wanted).all()
    assert np.isnan(values["backscatter"]).all()
    assert (values["feature_class"] == FeatureClass.NO_SIGNAL).all()
    assert values["elastic_cloud_base_altitude"] - 411 == pytest.approx(4400, abs=100)
