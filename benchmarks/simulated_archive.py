"""Raw archives of simulated weather, as input for the speed benchmark. What exists already is kept."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache, partial

from hsrl_drivers.simulated.flaws import Flaws
from hsrl_drivers.simulated.lidar import Lidar
from hsrl_drivers.simulated.weather import Weather
from hsrl_processing.formats.raw_archive import read_raw, write_raw
from tests.support import simulated

MIDNIGHT = datetime(2025, 6, 1, tzinfo=UTC)


def simulate_archive(folder, blocks, bins=4000, block_seconds=120):
    """One file a block in `folder`/raw, of 10 s profiles up to 30 km. Returns the site file."""
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor() as pool:
        list(pool.map(partial(_simulate_block, folder / "raw", bins, block_seconds), range(blocks)))
    return simulated.site_file(_lidar(bins), folder, block_seconds=block_seconds)


def repeat_day(site_file, days_later):
    """The same signals under a later date, which is quicker than simulating more. Returns their folder."""
    target = site_file.with_name(f"raw_{days_later}")
    with ProcessPoolExecutor() as pool:
        list(pool.map(partial(_shift, target, timedelta(days_later)), site_file.parent.glob("raw/*.h5")))
    return target


@cache
def _lidar(bins):
    return Lidar(Weather(0), bins=bins, bin_width_m=30_000 / bins, flaws=Flaws(multiple_scattering=True))


def _simulate_block(folder, bins, seconds, number):
    if not (path := folder / f"{number:05}.h5").exists():
        (block,) = simulated.blocks(_lidar(bins), MIDNIGHT + timedelta(seconds=number * seconds), 1, seconds)
        write_raw(path, block.profiles)


def _shift(folder, step, source):
    if not (path := folder / source.name).exists():
        write_raw(path, [replace(p, start=p.start + step, stop=p.stop + step) for p in read_raw(source)])
