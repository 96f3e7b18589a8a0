"""The HTTP side: the page's files, and what it asks for once a second. Nothing here changes anything.

The page polls, so a slow or vanished browser costs the server nothing, and to reconnect is to poll again.
"""

import asyncio
import gzip
import re
import secrets
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, date, datetime
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, TypeVar

import orjson
from aiohttp import web

from hsrl_daemon.dashboard.calibrations import CalibrationRecords
from hsrl_daemon.dashboard.look import look
from hsrl_daemon.dashboard.period_mean import MeanProfile, archived_period, mean_profile, thinned_period
from hsrl_daemon.dashboard.products import ProductFolder, day_span
from hsrl_daemon.dashboard.sites import HISTORY_MS, MAX_BLOCKS, WatchedSite, WatchedSites
from hsrl_daemon.dashboard.thinning import CURTAIN_BINS, CURTAIN_FIELDS, PROFILE_BINS, PROFILE_FIELDS, pack
from hsrl_daemon.dashboard.trends import RecentEvents, Trends, restore
from hsrl_daemon.logbook import day_path, parse_entries
from hsrl_processing.errors import HsrlError

_PAGE = Path(__file__).parent / "page"
_PLOTLY = Path(str(files("plotly") / "package_data" / "plotly.min.js"))
_HEADERS = {
    # Plotly writes inline styles. No script runs unless it is one of our files.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_EVENTS_OF_A_DAY = 500
_LAST_MS = 200_000_000_000_000
"""Before the year 9000."""

_T = TypeVar("_T")


class _Api:
    def __init__(self, stations: WatchedSites, home: str | None, folder: ProductFolder | None) -> None:
        self._stations = stations
        self._home = home
        self._folder = folder
        self._calibrations = CalibrationRecords(folder.path) if folder else None
        self._reading = asyncio.Semaphore()
        """One long read at a time bounds the memory, however many browsers ask."""
        self._look = look()
        self._epoch = secrets.token_hex(4)
        """Serial numbers start again with each process. This tells the page so."""

    async def look(self, _: web.Request) -> web.Response:
        return web.json_response(self._look)

    async def state(self, request: web.Request) -> web.Response:
        """Of the station asked for. If none is: of the site file's, or else the first that has data."""
        stations = self._stations
        names = sorted(stations.by_name)
        with_data = (name for name in names if stations.by_name[name].blocks.serial)
        site = request.query.get("site") or self._home or next(with_data, names[0] if names else "")
        listing = [{"name": name, **stations.verdict(stations.by_name[name]).as_json()} for name in names]
        return web.json_response(
            {
                "epoch": self._epoch,
                "broker_problem": stations.broker_problem,
                "archive_problem": stations.archive_problem,
                "memory_problem": stations.memory_problem,
                "stations": listing,
                "station": stations.describe(site) if site in names else None,
            }
        )

    async def trends(self, request: web.Request) -> web.Response:
        return web.json_response(self._station(request).trends.as_json())

    async def curtain(self, request: web.Request) -> web.Response:
        recent = self._station(request).blocks
        thinned = recent.after(_integer(request, "after"))
        body = pack(thinned, CURTAIN_FIELDS, CURTAIN_BINS, serial=recent.serial, **recent.span())
        return await _binary(request, body)

    async def profile(self, request: web.Request) -> web.Response:
        """From the files if `archived` is given."""
        time_ms = _time_ms(request, "time")
        if "archived" in request.query:
            folder, site = self._folder_and_site(request)
            blocks = await self._read(lambda: folder.thinned(site, [time_ms]))
        else:
            blocks = list(filter(None, [self._station(request).blocks.at(time_ms)]))
        return await _binary(request, pack(blocks, PROFILE_FIELDS, PROFILE_BINS))

    async def signals(self, request: web.Request) -> web.Response:
        """Null while the traces are still those of the time that the page says it `has`."""
        signals = self._station(request).signals
        time_ms = signals and round(1000 * signals.time.timestamp())
        if signals is None or time_ms == _integer(request, "has"):
            return await _json(request, None)
        return await _json(request, signals.model_dump() | {"time": time_ms})

    async def days(self, request: web.Request) -> web.Response:
        return await _json(request, self._station(request).days)

    async def day(self, request: web.Request) -> web.Response:
        """As `curtain`, for one UTC day of the archive."""
        (folder, site), span = self._folder_and_site(request), day_span(_day(request))

        def read() -> bytes:
            blocks = folder.thinned(site, folder.times_ms(site, *span))
            bins = CURTAIN_BINS * MAX_BLOCKS // max(len(blocks), MAX_BLOCKS)  # short blocks are many
            return pack(blocks, CURTAIN_FIELDS, max(bins, 1))

        return await _binary(request, await self._read(read))

    async def logbook(self, request: web.Request) -> web.Response:
        """The trends and events of one UTC day."""
        (folder, site), day = self._folder_and_site(request), _day(request)

        def read() -> dict[str, Any]:
            trends, events, path = Trends(), RecentEvents(_EVENTS_OF_A_DAY), day_path(folder.path, site, day)
            restore(parse_entries(path.read_bytes() if path.exists() else b""), trends, events)
            return {"trends": trends.as_json(), "events": events.as_json()}

        return await _json(request, await self._read(read))

    async def mean(self, request: web.Request) -> web.Response:
        """A period without a mean is no fault of the request, so the answer then has only a note."""
        mean = await self._mean(request)
        return await _json(request, {"notes": [mean]} if isinstance(mean, str) else mean.as_json())

    async def mean_csv(self, request: web.Request) -> web.Response:
        if isinstance(mean := await self._mean(request), str):
            raise web.HTTPNotFound(text=mean)
        site = request.query["site"]
        name = re.sub(r"[^A-Za-z0-9_-]", "_", f"{site}_mean_{mean.start:%Y%m%dT%H%M}-{mean.end:%Y%m%dT%H%M}")
        headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
        return web.Response(text=mean.as_csv(site), content_type="text/csv", headers=headers)

    async def calibrations(self, request: web.Request) -> web.Response:
        """Null if the dashboard does not have this station's data folder."""
        station, records = self._station(request), self._calibrations
        if not (records and (station.days or station.has_logbook)):
            return await _json(request, None)
        found = await self._read(
            lambda: {"records": records.summaries(), "line_search": records.line_search()}
        )
        return await _json(request, found)

    async def curves(self, request: web.Request) -> web.Response:
        """Of the calibration with the given `number`."""
        number, records = _integer(request, "number"), self._calibrations
        return await _json(request, records and await self._read(lambda: records.curves(number)))

    async def _mean(self, request: web.Request) -> MeanProfile | str:
        """Of the blocks whose centres lie from `start` up to `end`, or the reason why there is none."""
        station, site, folder = self._station(request), request.query["site"], self._folder
        start_ms, end_ms = _time_ms(request, "start"), _time_ms(request, "end")
        if not 0 < end_ms - start_ms <= HISTORY_MS + HISTORY_MS // 24:
            return "Choose a period of up to one day."
        start, end = (datetime.fromtimestamp(ms / 1000, UTC) for ms in (start_ms, end_ms))
        in_memory = [block for block in station.blocks.after(0) if start_ms <= block.time_ms < end_ms]

        def compute() -> MeanProfile | str:
            archived = len(folder.times_ms(site, start, end)) if folder else 0
            if archived > 2 * MAX_BLOCKS:
                return f"Choose a period of up to {2 * MAX_BLOCKS} blocks."
            stored = archived_period(folder, site, start, end) if folder and archived else None
            try:
                return mean_profile(stored or thinned_period(in_memory))
            except HsrlError as error:
                return f"There is no mean: {error}."

        return await self._read(compute)

    async def _read(self, work: Callable[[], _T]) -> _T:
        async with self._reading:
            try:
                return await asyncio.to_thread(work)
            except (HsrlError, OSError, ValueError) as error:
                raise web.HTTPInternalServerError(text=f"cannot read the archive: {error}") from None

    def _folder_and_site(self, request: web.Request) -> tuple[ProductFolder, str]:
        station = self._station(request)
        if not (self._folder and (station.days or station.has_logbook)):
            raise web.HTTPNotFound(
                text="the dashboard has no files of this station; start it with --data-dir"
            )
        return self._folder, request.query["site"]

    def _station(self, request: web.Request) -> WatchedSite:
        station = self._stations.by_name.get(request.query.get("site", ""))
        if station is None:
            raise web.HTTPNotFound(text="site: no such station")
        return station


def make_app(
    stations: WatchedSites, home: str | None = None, folder: ProductFolder | None = None
) -> web.Application:
    """`home` is the station to show first."""
    api = _Api(stations, home, folder)
    app = web.Application()
    app.on_response_prepare.append(_add_headers)
    app.add_routes(
        [
            web.get("/", _index),
            web.get("/plotly.min.js", _plotly),
            web.get("/api/look", api.look),
            web.get("/api/state", api.state),
            web.get("/api/trends", api.trends),
            web.get("/api/curtain", api.curtain),
            web.get("/api/profile", api.profile),
            web.get("/api/signals", api.signals),
            web.get("/api/days", api.days),
            web.get("/api/day", api.day),
            web.get("/api/logbook", api.logbook),
            web.get("/api/mean", api.mean),
            web.get("/api/mean.csv", api.mean_csv),
            web.get("/api/calibrations", api.calibrations),
            web.get("/api/curves", api.curves),
            web.static("/page", _PAGE),
        ]
    )
    return app


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)


async def _index(_: web.Request) -> web.FileResponse:
    return web.FileResponse(_PAGE / "index.html")


async def _plotly(request: web.Request) -> web.StreamResponse:
    if not _wants_gzip(request):
        return web.FileResponse(_PLOTLY)
    response = web.Response(content_type="text/javascript", charset="utf-8")
    response.etag = release = version("plotly")
    if any(tag.value == release for tag in request.if_none_match or ()):
        response.set_status(304)
    else:
        response.body = await asyncio.to_thread(_compressed_plotly)
        response.headers["Content-Encoding"] = "gzip"
    return response


@cache
def _compressed_plotly() -> bytes:
    return gzip.compress(_PLOTLY.read_bytes(), 5)


async def _json(request: web.Request, answer: object) -> web.Response:
    """NaN becomes null."""
    response = await _binary(request, orjson.dumps(answer, option=orjson.OPT_SERIALIZE_NUMPY))
    response.content_type = "application/json"
    return response


async def _binary(request: web.Request, body: bytes) -> web.Response:
    if not _wants_gzip(request):
        return web.Response(body=body)
    return web.Response(
        body=await asyncio.to_thread(gzip.compress, body, 1), headers={"Content-Encoding": "gzip"}
    )


def _wants_gzip(request: web.Request) -> bool:
    """Compression pays over a network. For a browser on this machine it only costs time."""
    local = request.remote in ("127.0.0.1", "::1") and "X-Forwarded-For" not in request.headers
    return "gzip" in request.headers.get("Accept-Encoding", "") and not local


def _integer(request: web.Request, name: str) -> int:
    text = request.query.get(name, "0")
    if not (text.isdecimal() and len(text) < 18):
        raise web.HTTPBadRequest(text=f"{name}: expected a whole number")
    return int(text)


def _time_ms(request: web.Request, name: str) -> int:
    return min(_integer(request, name), _LAST_MS)


def _day(request: web.Request) -> date:
    with suppress(ValueError):
        if 1970 <= (day := date.fromisoformat(request.query.get("day", ""))).year < 9000:
            return day
    raise web.HTTPBadRequest(text="day: expected a date such as 2025-06-01")
