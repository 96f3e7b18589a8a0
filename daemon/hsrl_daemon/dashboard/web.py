"""The HTTP side: the page's files, and what it asks for once a second. Nothing here changes anything.

The page polls, so a slow or vanished browser costs the server nothing, and to reconnect is to poll again.
"""

import asyncio
import gzip
import secrets
from functools import cache
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

from aiohttp import web

from hsrl_daemon.dashboard.look import look
from hsrl_daemon.dashboard.sites import WatchedSite, WatchedSites
from hsrl_daemon.dashboard.thinning import CURTAIN_BINS, CURTAIN_FIELDS, PROFILE_BINS, PROFILE_FIELDS, pack

_PAGE = Path(__file__).parent / "page"
_PLOTLY = Path(str(files("plotly") / "package_data" / "plotly.min.js"))
_HEADERS = {
    # Plotly writes inline styles. No script runs unless it is one of our files.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class _Api:
    def __init__(self, stations: WatchedSites, home: str | None) -> None:
        self._stations = stations
        self._home = home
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
        block = self._station(request).blocks.at(_integer(request, "time"))
        return await _binary(request, pack([block] if block else [], PROFILE_FIELDS, PROFILE_BINS))

    def _station(self, request: web.Request) -> WatchedSite:
        station = self._stations.by_name.get(request.query.get("site", ""))
        if station is None:
            raise web.HTTPNotFound(text="site: no such station")
        return station


def make_app(stations: WatchedSites, home: str | None = None) -> web.Application:
    """`home` is the station to show first."""
    api = _Api(stations, home)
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
