import errno
import os
import resource
import shutil
import threading
from contextlib import contextmanager
from datetime import UTC, date, datetime, timedelta
from itertools import count
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

from hsrl_daemon.archive.archive import Archive
from hsrl_processing.flags import BlockQuality, Quality
from hsrl_processing.formats.atomic import write_atomically
from hsrl_processing.formats.product import folder as reading
from hsrl_processing.formats.product.file import ProductFile, write_products
from hsrl_processing.formats.product.folder import product_days, read_span
from hsrl_processing.formats.raw_archive import read_raw
from hsrl_processing.profile import Condition, into_blocks
from hsrl_processing.settings.storage import Storage
from tests.support.made_up import NOON, SITE, assert_same, block, product

DAY = timedelta(days=1)
TODAY = "Tromsø_20250601.nc"


def open_archive(folder, **settings):
    return Archive(Storage(directory=folder, **settings), SITE)


def store(archive, source, **options):
    for profile in source.profiles:
        archive.journal(profile)
    finish(archive, source, **options)


def finish(archive, source, **options):
    archive.store_raw(source)
    archive.store_product(product(source, **options))
    archive.release(source)


def raw_ids(folder):
    return sorted(profile.id for path in (folder / "raw").rglob("*.h5") for profile in read_raw(path))


def ids_by_file(folder):
    found = {}
    for path in (folder / "products").rglob("*.nc"):
        with ProductFile(path) as file:
            found[str(path.relative_to(folder / "products"))] = file.block_ids
    return found


def ids_of(*blocks):
    return sorted(profile.id for source in blocks for profile in source.profiles)


def test_the_journal_gives_back_what_was_not_released(tmp_path):
    archive = open_archive(tmp_path)
    store(archive, block(0))
    for profile in reversed(block(1).profiles):
        archive.journal(profile)
    assert_same(open_archive(tmp_path).unfinished(), block(1).profiles)
    assert raw_ids(tmp_path) == ids_of(block(0), block(1))


class Killed(BaseException):
    pass


@contextmanager
def killed_at(step):
    """From the given change to the folder on, nothing more is done to it, not even cleaning up."""
    steps = count()

    def dying(real):
        def call(*arguments, **options):
            if next(steps) >= step:
                raise Killed
            return real(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch:
        for name in ("replace", "unlink"):
            patch.setattr(os, name, dying(getattr(os, name)))
        yield


def test_a_kill_at_any_step_loses_and_doubles_nothing(tmp_path):
    first, second = block(0), block(1, count=2)
    before = open_archive(tmp_path / "before")
    store(before, first)
    before.upkeep(first.stop)
    for profile in second.profiles:
        before.journal(profile)
    for step in count():
        folder = shutil.copytree(tmp_path / "before", tmp_path / str(step))
        try:
            with killed_at(step):
                archive = open_archive(folder)
                finish(archive, second)
                archive.upkeep(second.stop, flush=True)
            break
        except Killed:
            archive = open_archive(folder)
        for unfinished in into_blocks(archive.unfinished(), 120):
            finish(archive, unfinished)
        assert archive.upkeep(second.stop, flush=True) == []
        assert raw_ids(folder) == ids_of(first, second)
        assert ids_by_file(folder) == {TODAY: [first.id, second.id]}
        assert len([path for path in folder.rglob("*") if path.is_file()]) == 3
    assert step >= 8


def test_a_raw_file_says_where_it_was_taken(tmp_path):
    store(open_archive(tmp_path), block())
    with h5py.File(next(tmp_path.rglob("*.h5"))) as file:
        assert (file.attrs["site"].decode(), file.attrs["altitude_m"]) == ("Tromsø", 100)


def test_a_block_that_grows_after_a_restart_doubles_no_profile(tmp_path):
    archive = open_archive(tmp_path)
    archive.store_raw(block(count=2))
    store(archive, block(count=5))
    assert raw_ids(tmp_path) == ids_of(block(count=5))


def test_release_never_drops_an_only_copy(tmp_path):
    archive, source = open_archive(tmp_path), block()
    for profile in source.profiles:
        archive.journal(profile)
    archive.store_raw(source)
    next(tmp_path.glob("raw/2025/06/01/*.h5")).write_bytes(b"rot")
    archive.release(source)
    assert (raw_ids(tmp_path), archive.unfinished()) == (ids_of(source), [])


def test_today_appears_at_once_and_is_refreshed_at_the_interval(tmp_path):
    archive, lengths = open_archive(tmp_path, refresh_minutes=6), []
    for source in map(block, range(6)):
        archive.store_product(product(source))
        archive.upkeep(source.stop)
        with ProductFile(tmp_path / "products" / TODAY) as file:
            lengths.append(len(file))
    assert lengths == [1, 1, 1, 1, 5, 5]
    series = read_span(tmp_path, NOON, NOON + DAY, ["extinction"])
    assert_same(list(series.values["extinction"]), [product(block(n)).values["extinction"] for n in range(6)])
    archive.upkeep(NOON + DAY)
    assert list(ids_by_file(tmp_path)) == [TODAY]


def test_a_reader_holding_today_open_disturbs_nothing(tmp_path):
    archive = open_archive(tmp_path)
    archive.store_product(product(block(1)))
    archive.upkeep(NOON)
    with xr.open_dataset(tmp_path / "products" / TODAY) as held:
        archive.store_product(product(block(0)))
        archive.upkeep(NOON, flush=True)
        assert_same(held.overlap.values, product(block(1)).values["overlap"][None])
        assert ids_by_file(tmp_path) == {TODAY: [block(0).id, block(1).id]}


def test_a_merge_between_listing_and_reading_hides_no_block(tmp_path, monkeypatch):
    archive, listing = open_archive(tmp_path), reading.daily_files
    archive.store_product(product(block()))

    def list_and_merge(folder):
        found = listing(folder)
        archive.upkeep(NOON)
        return found

    monkeypatch.setattr(reading, "daily_files", list_and_merge)
    assert read_span(tmp_path, NOON, NOON + DAY).block_ids == [block().id]


def test_the_three_threads_work_side_by_side(tmp_path):
    archive, blocks, done = open_archive(tmp_path), [block(n) for n in range(4)], threading.Event()

    def keep_up():
        while not done.wait(0.01):
            archive.upkeep(NOON, flush=True)

    threads = [
        threading.Thread(target=keep_up),
        threading.Thread(target=lambda: [archive.journal(p) for p in block(9, count=12).profiles]),
    ]
    for thread in threads:
        thread.start()
    for source in blocks:
        store(archive, source)
    done.set()
    for thread in threads:
        thread.join()
    assert archive.upkeep(NOON, flush=True) == []
    assert ids_by_file(tmp_path) == {TODAY: [source.id for source in blocks]}
    assert raw_ids(tmp_path) == ids_of(*blocks, block(9, count=12))


def test_a_clock_that_steps_back_overwrites_nothing(tmp_path):
    archive, early, again = open_archive(tmp_path), block(), block(seed=1)
    for source in (early, again, again):
        store(archive, source)
        archive.upkeep(NOON, flush=True)
    assert raw_ids(tmp_path) == ids_of(early, again)
    assert ids_by_file(tmp_path) == {TODAY: [early.id], "Tromsø_20250601_part2.nc": [again.id]}


def test_suspect_times_do_not_pass_for_dated(tmp_path):
    archive, epoch = open_archive(tmp_path), datetime(1970, 1, 1, tzinfo=UTC)
    source = block(start=epoch, condition=Condition.CLOCK_SUSPECT)
    store(archive, source, block_quality=int(BlockQuality.CLOCK_SUSPECT))
    archive.upkeep(source.stop)
    assert raw_ids(tmp_path) == ids_of(source)
    assert list(tmp_path.glob("raw/undated/1970/01/01/*.h5"))
    assert ids_by_file(tmp_path) == {"undated/Tromsø_19700101.nc": [source.id]}
    assert product_days(tmp_path) == []


def test_a_new_grid_starts_a_part_and_an_outage_fits_any(tmp_path):
    archive, outage = open_archive(tmp_path), {"bins": 0, "block_quality": int(BlockQuality.NO_DATA)}
    blocks = [block(0, count=0), block(1), block(2), block(3, count=0), block(4)]
    for source, options in zip(blocks, [outage, {}, {"bin_width_m": 3.75}, outage, {}], strict=True):
        finish(archive, source, **options)
        archive.upkeep(source.stop, flush=True)
    ids = [source.id for source in blocks]
    assert ids_by_file(tmp_path) == {TODAY: ids[:2] + ids[3:], "Tromsø_20250601_part2.nc": [ids[2]]}
    found = xr.load_dataset(tmp_path / "products" / TODAY)
    assert np.isnan(found.backscatter[[0, 2]]).all()
    assert (found.quality[[0, 2]] == Quality.BLOCK_UNUSABLE).all()


def test_unreadable_files_are_set_aside_and_reported(tmp_path):
    archive = open_archive(tmp_path)
    for source in map(block, range(3)):
        archive.store_product(product(source))
        archive.upkeep(source.stop)
    archive.journal(block(3).profiles[0])
    victims = [
        tmp_path / "products" / TODAY,
        min(tmp_path.glob("products/pending/*")),
        *tmp_path.rglob("*.h5"),
    ]
    for path in victims:
        path.write_bytes(path.read_bytes()[:1000])
    assert read_span(tmp_path, NOON, NOON + DAY).block_ids == [block(2).id]
    assert archive.unfinished() == []
    reports = archive.upkeep(NOON, flush=True)
    assert sorted(report.partition(": damaged")[0] for report in reports) == sorted(map(str, victims))
    assert [path.stat().st_size for path in (tmp_path / "damaged").iterdir()] == [1000] * 3
    assert (ids_by_file(tmp_path), archive.upkeep(NOON)) == ({TODAY: [block(2).id]}, [])


def test_a_disk_that_takes_no_change_does_not_stop_the_start(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    archive = open_archive(tmp_path)
    for profile in block(0).profiles + block(1).profiles:
        archive.journal(profile)
    archive.store_raw(block(0))
    with pytest.raises(Killed), killed_at(2):
        archive.release(block(0))
    (tmp_path / "raw" / "journal" / "cut.h5").write_bytes(b"rot")
    with monkeypatch.context() as patch:
        for name in ("replace", "unlink", "mkdir"):
            patch.setattr(os, name, refuse)
        assert_same(archive.unfinished(), block(1).profiles)
    assert "cut.h5: unreadable" in archive.upkeep(NOON)[0]


def test_only_our_own_temporary_files_are_removed(tmp_path):
    names = ("soundings/.today.0123abcd.tmp", "products/.notes.tmp", "state/.latch.0123abcd.tmp")
    for name in names:
        write_atomically(tmp_path / name, b"")
    open_archive(tmp_path).upkeep(NOON)
    assert [(tmp_path / name).exists() for name in names] == [True, True, False]


@contextmanager
def files_limited_to(size):
    """The kernel refuses to write past this size, as on a full disk. Python ignores the signal."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("size", [0, 3000, 60_000])
def test_a_full_disk_is_an_os_error_and_changes_nothing(tmp_path, size):
    archive, large = open_archive(tmp_path), block(2, bins=10_000)
    for source in map(block, range(2)):
        archive.store_product(product(source))
        archive.upkeep(source.stop)
    write_atomically(tmp_path / "state" / "latch", b"old")
    before = snapshot(tmp_path)
    for call in (
        lambda: archive.journal(large.profiles[0]),
        lambda: archive.store_raw(large),
        lambda: archive.store_product(product(large)),
        lambda: archive.release(large),
        lambda: archive.upkeep(NOON, flush=True),
        lambda: write_products(tmp_path / "long.nc", SITE, (product(block(n), 4000) for n in count())),
        lambda: write_atomically(tmp_path / "state" / "latch", bytes(100_000)),
    ):
        with pytest.raises(OSError) as caught, files_limited_to(size):
            call()
        assert (caught.value.errno, Path(caught.value.filename).name[0] != ".") == (errno.EFBIG, True)
        assert snapshot(tmp_path) == before
    finish(archive, large)
    archive.upkeep(NOON, flush=True)
    assert ids_by_file(tmp_path) == {TODAY: [block(0).id, block(1).id, large.id]}


def test_low_space_is_told_early(tmp_path):
    free_gb = shutil.disk_usage(tmp_path).free / 1e9
    assert open_archive(tmp_path, low_space_gb=2 * free_gb).disk_space().low
    assert not open_archive(tmp_path, low_space_gb=free_gb / 2).disk_space().low


def test_only_a_rule_deletes_and_a_wild_clock_does_not_hasten_it(tmp_path):
    def add_day(archive, time):
        finish(archive, block(start=time, count=1))
        archive.upkeep(time)

    def june_days():
        return [int(path.name) for path in sorted(tmp_path.glob("raw/2025/06/*"))]

    wild, archive = datetime(2099, 1, 1, tzinfo=UTC), open_archive(tmp_path)
    for day in range(6):
        add_day(archive, NOON + day * DAY)
    archive.upkeep(wild)
    assert june_days() == [1, 2, 3, 4, 5, 6]
    archive = open_archive(tmp_path, keep_raw_days=2, keep_product_days=3)
    for now in (NOON + 5 * DAY, wild, datetime(1970, 1, 1, tzinfo=UTC)):
        archive.upkeep(now)
        assert (june_days(), product_days(tmp_path)[0]) == ([3, 4, 5, 6], date(2025, 6, 2))
    add_day(archive, wild)
    assert june_days() == [4, 5, 6], "the two days that the rule keeps, and the day of the leap"


def test_the_logbook_is_kept_as_long_as_the_products(tmp_path):
    (tmp_path / "logbook").mkdir()
    others = ["alpha_20259999.jsonl", "line_search.json"]
    days = [f"alpha_2025060{day}.jsonl" for day in range(1, 6)]
    for name in days + others:
        (tmp_path / "logbook" / name).touch()
    for rule, kept in (({"keep_raw_days": 1}, days), ({"keep_product_days": 1}, days[2:])):
        open_archive(tmp_path, **rule).upkeep(NOON + 4 * DAY)
        assert sorted(path.name for path in (tmp_path / "logbook").iterdir()) == kept + others


def test_each_file_is_named_after_the_site_that_its_blocks_name(tmp_path):
    finish(open_archive(tmp_path), block(0))
    renamed = Archive(Storage(directory=tmp_path), SITE.model_copy(update={"name": "Andøya"}))
    finish(renamed, block(1))
    renamed.upkeep(NOON)
    finish(renamed, block(0))  # once more, as after a kill
    renamed.upkeep(NOON, flush=True)
    assert ids_by_file(tmp_path) == {TODAY: [block(0).id], "Andøya_20250601.nc": [block(1).id]}


def test_a_block_that_has_grown_replaces_its_product_in_any_order(tmp_path):
    def add(count, **options):
        made = product(block(count=count), profiles_used=count, profiles_excluded=0, **options)
        archive.store_product(made, replacing=True)

    archive = open_archive(tmp_path)
    add(2)
    archive.upkeep(NOON)
    for size in (4, 3):
        add(size, bins=30)
    archive.upkeep(NOON, flush=True)
    add(3)
    archive.upkeep(NOON, flush=True)
    assert ids_by_file(tmp_path) == {TODAY: [block(count=4).id]}
