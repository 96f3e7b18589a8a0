"""The tasks that keep the stations up to date. Each outlasts the failure of its source."""

import asyncio
import logging
from datetime import UTC, datetime, time, timedelta
from pathlib import Path

import aiomqtt
import numpy as np

from hsrl_daemon.dashboard.messages import site_and_kind
from hsrl_daemon.dashboard.sites import HISTORY_MS, TOPICS, WatchedSites
from hsrl_daemon.dashboard.sources import check_folder, read_report
from hsrl_daemon.dashboard.thinning import SOURCES, ThinnedBlock, thin_block
from hsrl_daemon.mqtt.client import connect, topic
from hsrl_daemon.mqtt.settings import Mqtt
from hsrl_processing.errors import HsrlError
from hsrl_processing.formats.product.folder import product_days, read_span

log = logging.getLogger("hsrl")

_RETRY_S = 2.0
_BLOCKS_AT_ONCE = 120
"""Of the archive. This bounds the memory that reading takes."""


async def follow_broker(stations: WatchedSites, broker: Mqtt) -> None:
    stations.broker_problem = "connecting to the broker"
    while True:
        try:
            async with connect(broker) as client:
                await client.subscribe([(topic("+", name), 0) for name in TOPICS])
                stations.broker_problem = None
                async for message in client.messages:
                    stations.receive(*site_and_kind(message.topic.value), message.payload)
        except (aiomqtt.MqttError, HsrlError) as error:
            problem = f"the dashboard cannot reach the broker ({error})"
            if problem != stations.broker_problem:
                log.warning("cannot reach the broker: %s", error)
            stations.broker_problem = problem
        await asyncio.sleep(_RETRY_S)


async def follow_status_file(stations: WatchedSites, directory: Path) -> None:
    """For a station without a broker."""
    while True:
        try:
            found = await asyncio.to_thread(read_report, directory, stations.clock)
        except (HsrlError, OSError) as error:
            stations.archive_problem, found = str(error), None
        for known in stations.by_name.values():
            known.online = False
        if found and (station := stations.named(str(found.status.get("site")))):
            station.status = found.status
            station.status_at, station.online = stations.clock.monotonic() - found.age_s, True
        await asyncio.sleep(1)


async def follow_archive(stations: WatchedSites, directory: Path, every_s: float) -> None:
    """Load the last day, and then whatever the broker has not brought."""
    while True:
        try:
            await _catch_up(stations, directory)
            stations.archive_problem = None
        except (HsrlError, OSError, ValueError) as error:
            if str(error) != stations.archive_problem:
                log.warning("cannot read the archive: %s", error)
            stations.archive_problem = str(error)
        await asyncio.sleep(every_s)


async def _catch_up(stations: WatchedSites, directory: Path) -> None:
    site, times_ms = await asyncio.to_thread(_recent_blocks, directory)
    if site is None or (station := stations.named(site)) is None:
        return
    # Blocks from beyond the station's clock were made under a wrong date, and would displace the present.
    horizon_ms = (station.now_ms or times_ms[-1]) + HISTORY_MS // 24
    times_ms = [each for each in times_ms if each <= horizon_ms]
    missing = [each for each in times_ms if each > times_ms[-1] - HISTORY_MS]
    while missing := [each for each in missing if station.blocks.lacks(each)]:
        missing, newest = missing[:-_BLOCKS_AT_ONCE], missing[-_BLOCKS_AT_ONCE:]
        for block in reversed(await asyncio.to_thread(_read_blocks, directory, newest[0], newest[-1])):
            if station.blocks.lacks(block.time_ms):
                station.blocks.add(block)


def _recent_blocks(directory: Path) -> tuple[str | None, list[int]]:
    """The site, and the times of the blocks on the last two days that have any."""
    check_folder(directory)
    if not (days := product_days(directory)[-2:]):
        return None, []
    start, end = (datetime.combine(day, time(), UTC) for day in (days[0], days[-1] + timedelta(days=1)))
    series = read_span(directory, start, end, names=())
    return series.site.name if series.site else None, series.time.astype(np.int64).tolist()


def _read_blocks(directory: Path, first_ms: int, last_ms: int) -> list[ThinnedBlock]:
    start, end = (datetime.fromtimestamp(ms / 1000, UTC) for ms in (first_ms - 1, last_ms + 1))
    series = read_span(directory, start, end, names=SOURCES)
    shared = {"range": series.range_m, "altitude_m": series.site.altitude_m if series.site else None}
    by_block = {"block_seconds": series.seconds, "zenith_deg": series.zenith_deg, **series.values}
    return [
        thin_block(time_ms, shared | {name: values[row] for name, values in by_block.items()})
        for row, time_ms in enumerate(series.time.astype(np.int64).tolist())
    ]
