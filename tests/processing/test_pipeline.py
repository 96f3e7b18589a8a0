"""The pipeline as a machine: state, order, faults."""

import io
from dataclasses import replace
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest

from hsrl_drivers.simulated.sky import Layer
from hsrl_processing.errors import HsrlError
from hsrl_processing.flags import BlockQuality, FeatureClass
from hsrl_processing.pipeline import Pipeline, context, empty_product, look_ahead, steps
from hsrl_processing.pipeline.state_file import load_state
from hsrl_processing.profile import Condition
from hsrl_processing.variables import VARIABLES
from tests.support.skies import figures, observe

LAYERS = [Layer("marine", 0, 1500, 3e-6, texture=0.1), Layer("dust", 3000, 4000, 5e-7)]
SAMPLE = Path(__file__).parents[1] / "samples" / "pipeline_state_v1.npz"


@pytest.fixture(scope="module")
def sky():
    return observe(LAYERS, 5, seconds=10, max_range_m=5000)


def settings(sky):
    return sky.station.settings.processing


def pairs(sky, blocks):
    return [(block, sky.station) for block in blocks]


def assert_same(products, others):
    for one, other in zip(products, others, strict=True):
        np.testing.assert_equal(dict(one.values), dict(other.values))


def shifted(block, seconds):
    step = timedelta(seconds=seconds)
    profiles = tuple(replace(p, start=p.start + step, stop=p.stop + step) for p in block.profiles)
    return replace(block, start=block.start + step, profiles=profiles)


def without_molecular(block):
    return replace(block, profiles=tuple(replace(p, traces=p.traces[:2]) for p in block.profiles))


@pytest.mark.parametrize("method", ["joint", "standard"])
def test_a_restart_from_the_state_changes_nothing(method):
    sky = observe(LAYERS, 4, seconds=10, max_range_m=5000, extinction_method=method)
    state, resumed = None, []
    for block in sky.blocks:
        pipeline = Pipeline(settings(sky), state)
        resumed.append(pipeline.step(block, sky.station))
        state = pipeline.state()
    assert_same(resumed, sky.run(live=True))
    fresh = Pipeline(settings(sky)).step(sky.blocks[-1], sky.station)
    assert not np.array_equal(fresh.values["extinction"], resumed[-1].values["extinction"], equal_nan=True)


@pytest.mark.parametrize("version", [1, 2])
def test_the_stored_sample_of_the_state_still_loads(sky, version):
    lost, state = without_lock(sky.blocks[-1]), SAMPLE.with_stem(f"pipeline_state_v{version}").read_bytes()
    assert load_state(state).neighbours[-1].layers
    product = Pipeline(settings(sky), state).step(lost, sky.station)
    assert product.values["elastic_lidar_ratio"] == pytest.approx(25, abs=4)
    assert product.values["overlap"][80] == pytest.approx(sky.truths[-1].overlap[80], rel=0.02)


def test_version_1_keeps_its_clear_air_calibration_and_the_rows_of_the_standard_method():
    """The released code wrote this after two blocks of `small_sky`, whose gain the site file does not
    give.
    """
    sky, state = small_sky(), SAMPLE.with_stem("pipeline_state_v1_standard").read_bytes()
    true_gain = observe([], 1, seconds=10, dark=False).station.settings.calibration.molecular_gain
    assert np.exp(load_state(state).sky.best("molecular_gain", 0, None)) == pytest.approx(true_gain, rel=0.02)
    resumed, fresh = (
        Pipeline(settings(sky), each).step(sky.blocks[2], sky.station) for each in (state, None)
    )
    marine = slice(10, 20)
    assert resumed.values["backscatter"][marine].mean() == pytest.approx(3e-6, rel=0.15)
    assert [neighbour.row.normalized.grid.bin_width_m for neighbour in load_state(state).neighbours] == [
        60,
        60,
    ]
    assert not np.allclose(resumed.values["extinction"][marine], fresh.values["extinction"][marine], atol=0)


def small_sky():
    keys = {"max_range_m": 3000, "extinction_method": "standard", "lidar": {"bin_width_m": 60, "bins": 500}}
    sky = observe(LAYERS, 3, seconds=10, dark=False, **keys)
    unknown = {"molecular_gain": None, "clear_air_range_m": (2000, 2800)}
    science = sky.station.settings
    science = science.model_copy(update={"calibration": science.calibration.model_copy(update=unknown)})
    return replace(sky, station=replace(sky.station, settings=science))


def without_lock(block):
    return replace(block, profiles=tuple(replace(p, condition=Condition.UNLOCKED) for p in block.profiles))


def test_a_damaged_or_newer_state_is_refused(sky):
    state, newer = SAMPLE.read_bytes(), io.BytesIO()
    for damaged in (b"", b"text", state[:200], state[:-2000] + bytes(1000) + state[-1000:]):
        with pytest.raises(HsrlError, match="damaged"):
            Pipeline(settings(sky), damaged)
    np.savez(newer, format_version=3)
    with pytest.raises(HsrlError, match="format 3"):
        Pipeline(settings(sky), newer.getvalue())


def test_the_state_stays_bounded():
    sky = observe(LAYERS, 8, max_range_m=5000, joint={"window_s": 240})
    pipeline, sizes = Pipeline(settings(sky)), []
    for block in sky.blocks:
        pipeline.step(block, sky.station)
        sizes.append(len(pipeline.state()))
    assert sizes[0] < sizes[2] == pytest.approx(sizes[-1], rel=0.1)


def test_neither_an_outage_nor_an_exception_touches_the_state(sky):
    pipeline = Pipeline(settings(sky))
    first = pipeline.step(sky.blocks[0], sky.station)
    state = pipeline.state()
    outage = pipeline.step(replace(sky.blocks[1], profiles=()), sky.station)
    with pytest.raises(HsrlError, match="BT2"):
        pipeline.step(without_molecular(sky.blocks[2]), sky.station)
    np.testing.assert_equal(dict(np.load(io.BytesIO(pipeline.state()))), dict(np.load(io.BytesIO(state))))
    np.testing.assert_array_equal(outage.range_m, first.range_m)


def test_an_empty_product_has_every_variable_missing(sky):
    for block in (sky.blocks[0], without_molecular(sky.blocks[0]), replace(sky.blocks[0], profiles=())):
        product = empty_product(block, sky.station, BlockQuality.PROCESSING_FAILED)
        assert (product.block_id, product.block_quality) == (block.id, BlockQuality.PROCESSING_FAILED)
        assert set(product.values) == set(VARIABLES)
        assert product.range_m.size == 667
        assert (product.values["layer_class"] == FeatureClass.NO_SIGNAL).all()
        assert all(np.isnan(value).all() for value in product.values.values() if value.dtype.kind == "f")


@pytest.mark.parametrize("stage", ["prepare", "with_layers", "classified"])
def test_one_bad_block_costs_its_own_product_only(sky, stage, monkeypatch):
    blocks, errors = list(sky.blocks), []
    if stage == "prepare":
        blocks[2] = without_molecular(blocks[2])
    else:
        real = getattr(steps, stage)
        monkeypatch.setattr(
            steps,
            stage,
            lambda block, *rest: 1 / (block.signals.time != blocks[2].centre) and real(block, *rest),
        )
    products = list(
        look_ahead(pairs(sky, blocks), settings(sky), on_error=lambda start, _: errors.append(start))
    )
    assert errors == [blocks[2].start]
    assert [bool(p.block_quality & BlockQuality.PROCESSING_FAILED) for p in products] == [0, 0, 1, 0, 0]
    assert [np.isfinite(p.values["extinction"]).any() for p in products] == [1, 1, 0, 1, 1]


def test_look_ahead_streams_and_a_piece_with_its_context_equals_the_whole(sky):
    short = settings(sky).model_copy(
        update={"joint": settings(sky).joint.model_copy(update={"window_s": 30})}
    )
    blocks, read = [shifted(sky.blocks[n % 5], 50 * (n // 5)) for n in range(60)], []
    products = look_ahead((read.append(block) or (block, sky.station) for block in blocks), short)
    whole = [next(products)]
    assert len(read) < len(blocks)
    whole += products
    start, stop = blocks[10].start, blocks[13].start
    near = [block for block in blocks if start - context(short) <= block.start < stop + context(short)]
    # The estimates of the instrument weigh every block that they have seen, so the last digits differ.
    for one, other in zip(
        look_ahead(pairs(sky, near), short, start=start, stop=stop), whole[10:13], strict=True
    ):
        np.testing.assert_array_equal(one.values["feature_class"], other.values["feature_class"])
        for name in ("scattering_ratio", "extinction", "aerosol_optical_depth"):
            np.testing.assert_allclose(one.values[name], other.values[name], rtol=1e-4)


@pytest.mark.parametrize("method", ["joint", "standard"])
@pytest.mark.parametrize("live", [False, True])
def test_the_clock_may_step_back_and_the_grid_and_channels_change(method, live):
    keys = {"seconds": 10, "max_range_m": 5000, "extinction_method": method}
    sky, fine = observe(LAYERS, 3, **keys), observe(LAYERS, 4, lidar={"bin_width_m": 3.75}, **keys)
    channels = sky.station.settings.channels.model_copy(update={"perpendicular": None, "wide_fov": None})
    bare = replace(sky.station, settings=sky.station.settings.model_copy(update={"channels": channels}))
    stream = [
        *pairs(sky, sky.blocks),
        (fine.blocks[3], fine.station),
        (shifted(sky.blocks[1], 30), bare),
        *pairs(sky, [sky.blocks[0], sky.blocks[0], shifted(sky.blocks[1], -50 * 365 * 86400)]),
    ]
    pipeline = Pipeline(settings(sky))
    products = [pipeline.step(*pair) for pair in stream] if live else list(look_ahead(stream, settings(sky)))
    assert [product.time for product in products] == [block.centre for block, _ in stream]
    for product in products:
        dust = (product.range_m > 3200) & (product.range_m < 3800)
        assert product.values["backscatter"][dust].mean() == pytest.approx(5e-7, rel=0.25)
        assert np.isfinite(product.values["overlap"][product.range_m > 210]).all()


DAMAGE = {
    "dead": lambda trace: np.zeros_like(trace.sums),
    "saturated": lambda trace: np.full_like(trace.sums, 65535 * trace.shots),
    "inverted": lambda trace: trace.sums.max() - trace.sums,
    "garbage": lambda trace: np.random.default_rng(0).permutation(trace.sums),
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("dataset", ["BT0", "BT1", "BT2", "BT3"])
def test_a_broken_channel_neither_raises_nor_spoils_the_next_block(sky, dataset, damage):
    (profile,) = sky.blocks[1].profiles
    traces = tuple(replace(t, sums=DAMAGE[damage](t)) if t.id == dataset else t for t in profile.traces)
    broken = replace(sky.blocks[1], profiles=(replace(profile, traces=traces),))
    _, during, after = replace(sky, blocks=[sky.blocks[0], broken, sky.blocks[2]]).run(live=True)
    result = figures([after], sky.truths[2:3])
    assert result["overlap_error"] < 1
    assert result["extinction_error"] < 10
    if dataset == "BT3":
        assert figures([during], sky.truths[1:2])["backscatter_error"] < 2.5
    elif dataset != "BT1":
        assert during.values["quality"].all()
    assert not after.block_quality & BlockQuality.DEAD_CHANNEL
