"""Multiple scattering against Hogan's code, a Monte Carlo sum and analytic limits."""

import doctest

import numpy as np
import pytest

from hsrl_processing.errors import HsrlError
from hsrl_processing.physics import multiple_scattering
from hsrl_processing.physics.multiple_scattering import multiple_scattering_factor

RANGE_M = (np.arange(2000) + 0.5) * 7.5


def layer(base_m, top_m, optical_depth):
    inside = np.logical_and(base_m < RANGE_M, top_m > RANGE_M)
    return inside * optical_depth / (7.5 * inside.sum())


def depth_to_centres(extinction):
    return 7.5 * (extinction.cumsum() - extinction / 2)


@pytest.mark.parametrize("field_of_view", ["0.36", "1.0"])
@pytest.mark.parametrize(("name", "radius_m"), [("cirrus", 50e-6), ("dust", 2e-6)])
def test_agrees_with_hogans_multiscatter(reference_data, name, radius_m, field_of_view):
    folder = reference_data / "data" / "multiple_scattering"
    single, multiple = (
        np.loadtxt(folder / f"{name}_fov{angle}mrad.csv", delimiter=",").T for angle in ("0", field_of_view)
    )
    factor = multiple_scattering_factor(single[0], single[1], radius_m, float(field_of_view), 0.1)
    assert factor == pytest.approx(multiple[3] / single[3], rel=0.02 if name == "cirrus" else 0.001)


@pytest.mark.parametrize("field_of_view_mrad", [0.36, 2.0])
def test_dust_droplets_and_ice_in_one_sky_agree_with_a_monte_carlo_sum(field_of_view_mrad):
    extinction = layer(300, 3000, 0.4) + layer(4000, 4150, 1.0) + layer(7000, 9000, 0.6)
    radius_m = np.select([RANGE_M < 3500, RANGE_M < 5000], [2e-6, 7e-6], 40e-6)
    factor = multiple_scattering_factor(RANGE_M, extinction, radius_m, field_of_view_mrad, 0.1)
    # Each photon is scattered a Poisson number of times, at places drawn evenly in optical depth.
    rng, photons = np.random.default_rng(0), 100_000
    edges_m, depths = np.arange(2001) * 7.5, np.append(0, 7.5 * extinction.cumsum())
    for end in (390, 545, 553, 570, 1100, 1300):
        depth, r = depth_to_centres(extinction)[end], RANGE_M[end]
        photon = np.repeat(np.arange(photons), rng.poisson(depth, photons))
        at_m = np.interp(rng.uniform(0, depth, photon.size), depths, edges_m)
        lobe = 532e-9 / (np.pi * radius_m[(at_m / 7.5).astype(int)])
        spread = np.bincount(photon, (lobe * (r - at_m)) ** 2, photons) + (0.05e-3 * r) ** 2
        in_view = 1 - np.exp(-((field_of_view_mrad / 2e3 * r) ** 2) / spread)
        assert factor[end] == pytest.approx(np.exp(depth) * in_view.mean(), rel=0.02)


def test_a_view_that_keeps_all_diffracted_light_halves_the_extinction():
    extinction = layer(8000, 9000, 1.0)
    factor = multiple_scattering_factor(RANGE_M, extinction, 100e-6, 20.0, 0.1)
    assert factor == pytest.approx(np.exp(depth_to_centres(extinction)), rel=0.003)


def test_thin_dust_adds_the_double_scattering_of_the_last_metres():
    """The integral of 1 - exp(-1 / y^2) over y is the square root of pi."""
    extinction = layer(1000, 5000, 0.02)
    unit_m = RANGE_M[600] * 0.18e-3 / (532e-9 / (np.pi * 2e-6))
    factor = multiple_scattering_factor(RANGE_M, extinction, 2e-6, 0.36, 0.0)
    assert factor[600] - 1 == pytest.approx(extinction[600] * unit_m * np.sqrt(np.pi), rel=0.03)


def test_missing_values_scatter_nothing_and_an_opaque_cloud_stays_finite():
    cloud = layer(1000, 2000, 1000.0)
    factor = multiple_scattering_factor(RANGE_M, np.where(cloud > 0, cloud, np.nan), 8e-6, 2.0, 0.1)
    assert (factor[RANGE_M < 1000] == 1).all()
    assert np.isfinite(factor).all()
    assert (factor >= 1).all()
    for radius_m in (0.0, np.nan):
        assert (multiple_scattering_factor(RANGE_M, cloud, radius_m, 2.0, 0.1) == 1).all()


def test_uneven_bins_and_an_empty_view_are_refused():
    with pytest.raises(HsrlError, match="evenly spaced"):
        multiple_scattering_factor(RANGE_M**2, layer(0, 100, 1), 8e-6, 2.0, 0.1)
    with pytest.raises(HsrlError, match="field of view"):
        multiple_scattering_factor(RANGE_M, layer(0, 100, 1), 8e-6, 0.0, 0.1)


def test_the_example_runs():
    assert doctest.testmod(multiple_scattering) == (0, 4)
