from datetime import timedelta

import h5py
import numpy as np

from hsrl_daemon.archive.archive import Archive
from hsrl_daemon.config import load_config
from hsrl_daemon.events import Events
from hsrl_daemon.service.repair import Repair
from hsrl_daemon.service.upkeep import Upkeep
from hsrl_drivers.clock import SystemClock
from hsrl_drivers.simulated.lidar import Lidar
from hsrl_drivers.simulated.sky import Layer, Scene
from hsrl_processing.formats.product.folder import read_span
from hsrl_processing.settings.storage import Storage
from tests.daemon.test_archive import DAY, TODAY, finish, open_archive
from tests.support import simulated
from tests.support.made_up import NOON, block


def gap_names(archive, now=NOON):
    return [path.name for gap in archive.audit(now).values() for path in gap]


async def test_a_damaged_day_is_rebuilt_under_the_name_and_place_of_its_time(tmp_path):
    lidar = Lidar(Scene([Layer("dust", 1000, 2500, 2e-6)]), bins=500, bin_width_m=60)
    storage = Storage(directory=tmp_path, low_space_gb=0)
    config = load_config(simulated.site_file(lidar, tmp_path, max_range_m=6000))
    then, blocks = config.site, simulated.blocks(lidar, NOON, 3, shots=600)
    for each in blocks:
        Archive(storage, then).store_raw(each)
    (tmp_path / "products").mkdir()
    (tmp_path / "products" / f"{then.name}_20250601.nc").write_bytes(b"rot")
    moved = then.model_copy(update={"name": "elsewhere", "altitude_m": 3000})
    config = config.model_copy(update={"site": moved, "storage": storage})
    clock, archive, heard = SystemClock(), Archive(storage, moved), []
    events = Events(clock)
    events.listen(heard.append)
    repair = Repair(config, clock, events, archive, Upkeep(clock, events, archive))
    await repair.once()
    await repair.once()
    assert [(event.name, event.severity) for event in heard] == [
        ("file_set_aside", "error"),
        ("products_missing", "error"),
        ("products_rebuilt", "info"),
    ]
    assert [path.name for path in tmp_path.glob("products/**/*.nc")] == [f"{then.name}_20250601.nc"]
    series = read_span(tmp_path, NOON, NOON + DAY)
    assert (series.block_ids, series.site.altitude_m) == ([each.id for each in blocks], then.altitude_m)
    dust = (series.range_m > 1300) & (series.range_m < 2200)
    assert np.allclose(series.values["backscatter"][:, dust].mean(axis=1), 2e-6, rtol=0.1)


def test_the_audit_finds_a_deleted_block_and_damage_deep_in_a_file(tmp_path):
    archive, daily = open_archive(tmp_path, low_space_gb=0), tmp_path / "products" / TODAY
    for number in range(3):
        finish(archive, block(number))
    assert gap_names(archive) == []
    max(tmp_path.glob("products/pending/*")).unlink()
    archive.upkeep(NOON)
    assert gap_names(archive) == [f"Tromsø_{block(2).id}.h5"]
    with h5py.File(daily) as file:
        chunk = file["extinction"].id.get_chunk_info(0)
    with daily.open("r+b") as file:
        file.seek(chunk.byte_offset + chunk.size // 2)
        file.write(b"rot")
    assert len(gap_names(archive)) == 3
    assert "damaged" in archive.reports()[0] and not daily.exists()


def test_neither_a_block_on_its_way_nor_a_retired_day_is_a_gap(tmp_path):
    archive = open_archive(tmp_path, low_space_gb=0, keep_product_days=1)
    for days in range(4):
        finish(archive, block(start=NOON - days * DAY, count=1))
    for _ in range(2):
        archive.upkeep(NOON)
    assert len(list(tmp_path.glob("products/*.nc"))) == 3
    unfinished = block(start=NOON + timedelta(hours=1), count=1)
    archive.journal(unfinished.profiles[0])
    archive.store_raw(unfinished)
    assert gap_names(archive) + gap_names(archive) == []
