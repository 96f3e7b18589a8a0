"""What the pipeline computes with NumPy alone, to start quickly, agrees with SciPy."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.signal import lfilter, savgol_filter

from hsrl_processing.preprocessing.channel import _tail
from hsrl_processing.retrieval.denoise import denoise
from hsrl_processing.splines import SmoothCurve


def test_a_smooth_curve_is_a_cubic_spline_also_beyond_its_data():
    x = np.linspace(2, 5, 50)
    curve = SmoothCurve.fit(x, np.sin(3 * x), np.full(x.size, 1e-4), spacing=0.4, roughness=1.0)
    wider = np.linspace(1.5, 5.5, 81)
    assert curve.at(wider)[0] == pytest.approx(BSpline(curve.knots, curve.coefficients, 3)(wider))


def test_noise_alone_is_smoothed_by_the_widest_parabola():
    value = np.random.default_rng(0).normal(size=200)
    smooth, _ = denoise(value, np.full(200, 4.0), np.zeros(200), 1.0)
    assert smooth[20:-20] == pytest.approx(savgol_filter(value, 19, 2)[20:-20])


@pytest.mark.parametrize("width_m", [3.75, 30.0])
def test_the_tail_of_a_pmt_decays_exponentially(width_m):
    light, kept = np.random.default_rng(0).exponential(size=16_000), np.exp(-width_m / 1500)
    assert _tail(light, width_m) == pytest.approx(lfilter([3e-4 * (1 - kept)], [1, -kept], light))
