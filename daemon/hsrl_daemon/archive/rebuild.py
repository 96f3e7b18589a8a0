"""Makes products anew from the raw archive. The service runs this module as a child process."""

import os
import pickle
import sys
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import groupby
from pathlib import Path

from threadpoolctl import threadpool_limits

from hsrl_daemon.archive.archive import Archive
from hsrl_daemon.archive.audit import raw_files
from hsrl_processing.calibration.stations import Stations
from hsrl_processing.errors import FormatError, HsrlError
from hsrl_processing.formats.hdf5 import open_stored, text_attribute
from hsrl_processing.formats.raw_archive import FORMAT_NAME, FORMAT_VERSION
from hsrl_processing.pipeline import context, look_ahead
from hsrl_processing.profile import Profile, into_blocks
from hsrl_processing.settings import StationSettings
from hsrl_processing.settings.instrument import Site

_NICENESS = 5
"""The measurement comes first, but a busy computer must still get the day done."""


def rebuild(config: StationSettings, gap: list[Path]) -> Iterator[str]:
    """Store the products of these raw files of one day. Yields a message for each damaged raw file.

    The products keep the name and position that the site had when the data were taken.
    """
    for site, paths in groupby(gap, lambda path: _site_of(path, config.site)):
        yield from _rebuild(config.model_copy(update={"site": site}), list(paths))


def _rebuild(config: StationSettings, gap: list[Path]) -> list[str]:
    assert config.storage
    archive, stations = Archive(config.storage, config.site), Stations(config)
    starts, seconds = raw_files(gap[0].parent), config.processing.block_seconds
    missing = {starts[path] for path in gap}
    margin = context(config.processing) + timedelta(seconds=seconds)
    wanted: set[datetime] = set()

    def profiles() -> Iterator[Profile]:
        for start in sorted(set(starts.values())):
            if min(missing) - margin <= start <= max(missing) + margin:
                stored = sorted(archive.stored(start), key=lambda each: each.centre)
                if start in missing:
                    wanted.update(block.centre for block in into_blocks(stored, seconds))
                yield from stored

    blocks = ((block, stations.at(block.centre)) for block in into_blocks(profiles(), seconds))
    for product in look_ahead(blocks, config.processing):
        if product.time in wanted:
            archive.store_product(product, replacing=True)
    return archive.reports()


def _site_of(path: Path, present: Site) -> Site:
    try:
        with open_stored(path, FORMAT_NAME, FORMAT_VERSION) as file:
            position = {key: float(file.attrs[key]) for key in ("latitude", "longitude", "altitude_m")}
            return present.model_copy(update={"name": text_attribute(file, "site"), **position})
    except (FormatError, KeyError):
        return present


def _main() -> None:
    """The service sends the arguments of `rebuild` on standard input."""
    os.nice(_NICENESS)
    try:
        with threadpool_limits(1):
            for message in rebuild(*pickle.load(sys.stdin.buffer)):
                print(message)
    except (HsrlError, OSError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    _main()
