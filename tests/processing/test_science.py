"""The public functions on arrays, and the table of extinction methods."""

import doctest
import sys
from types import ModuleType

import numpy as np
import pytest

import hsrl_processing
from hsrl_drivers.simulated.sky import Layer
from hsrl_processing.errors import HsrlError
from hsrl_processing.retrieval.extinction.method import Method, Solution
from hsrl_processing.retrieval.particles import from_lidar_ratio
from hsrl_processing.settings.processing import EXTINCTION_METHODS
from tests.support.skies import observe

SCIENCE = [
    "classify_particles",
    "depolarization_ratios",
    "dual_fov_overlap",
    "filter_transmission",
    "hsrl_backscatter",
    "iir_lidar_ratio",
    "iterative_overlap",
    "joint_lidar_ratio",
    "multiple_scattering_factor",
    "standard_extinction",
]
RANGE_M = 7.5 * np.arange(0.5, 600)


@pytest.mark.parametrize("name", SCIENCE)
def test_the_example_in_the_docstring_runs(name):
    function = getattr(hsrl_processing, name)
    example = doctest.DocTestParser().get_doctest(function.__doc__, {"np": np, name: function}, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted
    assert not result.failed


def test_the_joint_sigma_covers_the_error_and_falls_with_the_blocks_that_are_pooled():
    layer = np.where((RANGE_M > 1500) & (RANGE_M < 2400), 1e-6, 0.0)
    clean = np.exp(-2 * 50 * 7.5 * (layer.cumsum() - layer / 2))
    noisy = clean + np.random.default_rng(0).normal(0, 0.02, (40, clean.size))
    alone = np.array(
        [hsrl_processing.joint_lidar_ratio(RANGE_M, row, 0.02**2, layer, layer > 0) for row in noisy]
    )
    assert np.std((alone[:, 0, 260] - 50) / alone[:, 1, 260]) < 1.2
    pooled, sigma = hsrl_processing.joint_lidar_ratio(RANGE_M, noisy, 0.02**2, layer, layer > 0)
    assert sigma[20, 260] < alone[:, 1, 260].mean() / 1.5
    assert pooled[20, 260] == pytest.approx(50, abs=3 * sigma[20, 260])


def test_a_range_that_is_no_grid_is_refused():
    with pytest.raises(HsrlError, match="evenly spaced"):
        hsrl_processing.standard_extinction(RANGE_M + 100, np.ones(600), 1e-6)


def test_a_new_extinction_method_is_one_module_and_one_row(monkeypatch):
    def solve(blocks, _neighbours, _settings):
        constant = [np.where(block.feature, 33.0, np.nan) for block in blocks]
        return [
            Solution(
                from_lidar_ratio(b.normalized, b.direct, b.feature, ratio, ratio / 10), b.direct, b.feature
            )
            for b, ratio in zip(blocks, constant, strict=True)
        ]

    module = ModuleType("toy")
    module.METHOD = Method(solve)
    monkeypatch.setitem(sys.modules, "toy", module)
    monkeypatch.setitem(EXTINCTION_METHODS, "toy", "toy")
    sky = observe([Layer("dust", 2000, 3000, 2e-6)], 2, max_range_m=4000)
    processing = sky.station.settings.processing.model_copy(update={"extinction_method": "toy"})
    product = hsrl_processing.Pipeline(processing).step(sky.blocks[0], sky.station)
    assert product.values["extinction"][330] == pytest.approx(33 * 2e-6, rel=0.03)
