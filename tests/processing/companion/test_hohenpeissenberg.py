"""Two real night hours of a Raman lidar, against the ACTRIS Single Calculus Chain."""

import h5py
import numpy as np
import pytest

from hsrl_processing.companion.variables import RetrievalQuality
from hsrl_processing.errors import HsrlError
from tests.support.commands import retrieve

CHANNELS = {355: ("378", "oh000", "oh001"), 532: ("324", "oh012", "oh008")}


def words(reference_data, nm):
    product, elastic, raman = CHANNELS[nm]
    (path,) = (reference_data / "data/raman_scc").glob(f"*{product}_*elpp*")
    return "raman", path, "--channel", elastic, "--raman-channel", raman


@pytest.fixture(scope="module")
def nights(reference_data, tmp_path_factory):
    output = tmp_path_factory.mktemp("nights") / "out.nc"
    return {nm: retrieve(output, *words(reference_data, nm)) for nm in CHANNELS}


def by_hour(found, name, near_m, far_m):
    return found.values[name][:, (found.range_m > near_m) & (found.range_m < far_m)].mean(axis=1)


@pytest.mark.parametrize(("nm", "raman_nm"), [(355, 387), (532, 607)])
def test_the_files_need_no_further_option(nights, nm, raman_nm):
    found = nights[nm]
    assert (found.wavelength_nm, found.altitude_m, found.zenith_deg) == (nm, 974, 4)
    assert found.attributes["raman_wavelength_nm"] == raman_nm and "elpp" in found.attributes["atmosphere"]
    assert [f"{time:%H:%M}" for time in found.times] == ["21:30", "22:30"]


@pytest.mark.parametrize(("nm", "extinction"), [(355, 86e-6), (532, 45e-6)])
def test_extinction_of_the_main_layer(nights, nm, extinction):
    values = nights[nm].values
    assert by_hour(nights[nm], "extinction", 1200, 2000) == pytest.approx(extinction, rel=0.15)
    assert not np.any(values["quality"] & RetrievalQuality.NOT_CONVERGED)
    assert np.isfinite(values["lidar_ratio"][np.isfinite(values["defining_lidar_ratio"])]).all()


def test_the_reference_lies_above_the_thin_dust(nights):
    assert all(found.values["reference_base"].min() > 5000 for found in nights.values())
    dust = by_hour(nights[355], "backscatter", 3000, 4800)
    shared = nights[355].values["calibration_uncertainty"] * by_hour(
        nights[355], "molecular_backscatter", 3000, 4800
    )
    assert np.all(dust > 0.12e-6) and np.all(np.abs(dust - 0.135e-6) < shared)


@pytest.mark.parametrize("nm", CHANNELS)
def test_backscatter_agrees_with_the_networks_chain_at_its_calibration(reference_data, nights, tmp_path, nm):
    with h5py.File(reference_data / "data/raman_scc/hpb_ELDAmwl_20181017.nc") as chain:
        theirs = chain["lowres_products/backscatter"][list(CHANNELS).index(nm)]
        slant = np.cos(np.radians(4))
        range_m = (chain["lowres_products/altitude"][0] - 974) / slant
        references_m = chain[f"meta_data/backscatter_{nm}/calibration_range"][:] / slant
        ratio = chain[f"meta_data/backscatter_{nm}/calibration_value"][()]
    for hour, reference_m in enumerate(references_m):
        particles = (ratio - 1) * by_hour(nights[nm], "molecular_backscatter", *reference_m)[hour]
        calibration = ("--reference", *reference_m, "--reference-backscatter", particles)
        found = retrieve(
            tmp_path / "out.nc", *words(reference_data, nm), *calibration, "--resolution", 0, "--window", 3000
        )
        for near_m, far_m, tolerance in ((1200, 2000, 0.025), (2000, 4800, 0.06)):
            expected = theirs[hour, (range_m > near_m) & (range_m < far_m)].mean()
            assert by_hour(found, "backscatter", near_m, far_m)[hour] == pytest.approx(
                expected, rel=tolerance
            )


def test_a_raman_channel_is_not_taken_for_an_elastic_one(reference_data, tmp_path):
    path = words(reference_data, 532)[1]
    with pytest.raises(HsrlError, match="is a Raman channel"):
        retrieve(tmp_path / "out.nc", "fernald", path, "--channel", "oh008", "--lidar-ratio", 50)
