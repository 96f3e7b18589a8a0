"""Operator commands as they arrive from outside: checked, carried out once, answered and logged."""

import asyncio
from datetime import datetime, timedelta
from typing import Annotated, Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from hsrl_daemon.control.actions import REPORTS
from hsrl_daemon.control.command_socket import STOPS
from hsrl_daemon.control.instrument import Instrument
from hsrl_daemon.events import Events, Flat, timestamp
from hsrl_drivers.clock import Clock
from hsrl_processing.errors import HsrlError

LONGEST_REQUEST = 1024
"""Bytes."""

_REMEMBERED_IDS = 4096
_QUIET_S = 10.0
_RETAINED = "; it is retained, so it comes again after a restart unless it is deleted from the broker"

_Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.:+-]{1,64}$")]


class _Identified(BaseModel):
    id: _Name = Field(description="Chosen by the sender, new for each request, and repeated in the reply.")


class Request(_Identified):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    time: AwareDatetime = Field(description="When it was sent: ISO 8601, with the zone.")
    command: Literal["standby", "measure", "clear_fault", "calibrate", "hold", "release", "align", "adjust"]
    arguments: dict[Literal["procedure", "input", "dataset", "voltage_v", "discriminator"], _Name | float] = (
        Field(
            {},
            description="`procedure` for `calibrate`; `input` for `hold` and `release`;"
            " `dataset` with `voltage_v` or `discriminator` for `adjust`.",
        )
    )


class CommandHandler:
    def __init__(self, instrument: Instrument, clock: Clock, events: Events) -> None:
        self._instrument = instrument
        self._clock = clock
        self._events = events
        self._opened = self._quiet_until = clock.monotonic()
        self._unlogged = 0
        self._seen: dict[str, None] = {}
        self._turn = asyncio.Lock()
        self._standbys = 0

    async def answer(
        self, payload: bytes, *, source: str, max_age_s: float | None, retained: bool = False
    ) -> Flat:
        """The reply to a request. `max_age_s` is None only where requests cannot be stored on their way."""
        try:
            request = _parse(payload)
            if request.command not in STOPS:
                if retained:
                    raise HsrlError("a retained command runs only if it is an order to stop")
                if max_age_s is not None:
                    self._refuse_stale(request.time, max_age_s)
                self._refuse_replay(request.id)
            elif retained:  # the broker repeats it at each connection
                self._refuse_replay(f"{request.id} {request.time}")
        except HsrlError as error:
            self._log_refusal(f"from {source}: {error}")
            return self._reply(_id_in(payload), False, str(error))
        if retained or request.command not in REPORTS:
            note = f"request {request.id} from {source}{_RETAINED * retained}"
            self._events.note("command", request.command, note)
        try:
            return self._reply(request.id, True, await self._carry_out(request))
        except HsrlError as error:
            return self._reply(request.id, False, str(error))

    async def _carry_out(self, request: Request) -> str:
        """Commands take turns, but a standby and the reports of inputs never wait for a slow one."""
        arguments = {str(name): value for name, value in request.arguments.items()}
        self._standbys += request.command == "standby"
        if request.command in (*STOPS, *REPORTS):
            return await self._instrument.command(request.command, arguments)
        standbys = self._standbys
        async with self._turn:
            if self._standbys != standbys:
                raise HsrlError("a standby was ordered while this command waited for its turn")
            return await self._instrument.command(request.command, arguments)

    @property
    def input_topics(self) -> set[str]:
        """The MQTT topics of the outside inputs."""
        return self._instrument.input_topics

    def hear(self, topic: str, payload: bytes, *, retained: bool) -> None:
        text = payload[:LONGEST_REQUEST].decode("utf-8-sig", "replace")
        self._instrument.hear(topic, text, retained=retained)

    def _refuse_stale(self, sent: datetime, max_age_s: float) -> None:
        now = self._clock.now()
        age_s = (now - sent).total_seconds()
        if abs(age_s) > max_age_s:
            raise HsrlError(
                f"its time is {abs(age_s):.0f} s from the station's; the limit is {max_age_s:g} s"
            )
        # The ids that an earlier run has seen are forgotten, so nothing from its time may run.
        opened = now - timedelta(seconds=self._clock.monotonic() - self._opened)
        if sent < opened.replace(microsecond=0):
            raise HsrlError("it was sent before the service started")

    def _refuse_replay(self, request_id: str) -> None:
        if request_id in self._seen:
            raise HsrlError("this id has been used before")
        self._seen[request_id] = None
        if len(self._seen) > _REMEMBERED_IDS:
            del self._seen[next(iter(self._seen))]

    def _log_refusal(self, message: str) -> None:
        """A flood of bad requests must not become a flood in the log."""
        if self._clock.monotonic() < self._quiet_until:
            self._unlogged += 1
            return
        more = f" (and {self._unlogged} more since the last one logged)" if self._unlogged else ""
        self._events.note("command", "refused", message + more)
        self._quiet_until, self._unlogged = self._clock.monotonic() + _QUIET_S, 0

    def _reply(self, request_id: str | None, ok: bool, message: str) -> Flat:
        return {"id": request_id, "time": timestamp(self._clock.now()), "ok": ok, "message": message}


def _parse(payload: bytes) -> Request:
    if len(payload) > LONGEST_REQUEST:
        raise HsrlError(f"the request is longer than {LONGEST_REQUEST} bytes")
    try:
        return Request.model_validate_json(payload)
    except ValidationError as error:
        mistake = error.errors()[0]
        key = ".".join(map(str, mistake["loc"]))[:80]
        raise HsrlError(f"malformed request: {f'{key!r}: ' if key else ''}{mistake['msg']}") from None


def _id_in(payload: bytes) -> str | None:
    try:
        return _Identified.model_validate_json(payload[:LONGEST_REQUEST]).id
    except ValidationError:
        return None
