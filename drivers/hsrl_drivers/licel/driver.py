"""Licel transient recorders and PMT high voltage, behind one Ethernet controller."""

import asyncio
import logging
import re
from collections.abc import AsyncGenerator, Iterable
from contextlib import suppress
from typing import Literal

from hsrl_drivers.clock import Clock
from hsrl_drivers.device import DeviceError
from hsrl_drivers.digitizer import Frame
from hsrl_drivers.licel.high_voltage import HighVoltage
from hsrl_drivers.licel.link import CommandLink, RefusedError, Stream, UnreachableError
from hsrl_drivers.licel.poll import Poll
from hsrl_drivers.licel.push import GarbledError, Push, PushStream
from hsrl_drivers.licel.recorder import WIDEST_RANGE_MV, Layout, Memories, set_up
from hsrl_drivers.licel.settings import LicelSettings, Recorder
from hsrl_drivers.licel.timeline import Span

_GOODBYE_REAL_S = 1.0

_log = logging.getLogger("hsrl.licel")


class LicelDigitizer:
    Settings = LicelSettings

    def __init__(self, settings: LicelSettings, clock: Clock) -> None:
        self._configured = settings
        self._settings = settings
        """Those in force: the configured ones, with what was adjusted since."""
        self._clock = clock
        self._name = f"Licel controller at {settings.host}:{settings.port}"
        self._high_voltage = HighVoltage(self._name, self._ask_beside_frames, settings.ramp_v_per_s, clock)
        self._commands: CommandLink | None = None
        self._push_port: Stream | None = None
        self._linking = asyncio.Lock()
        self._byte_order: Literal["little", "big"] = "little"
        self._fitted: set[str] = set()
        self._changed = asyncio.Event()
        self._has_delivered = False
        self.warnings: list[str] = []

    @property
    def frame_seconds(self) -> float:
        return self._settings.shots / self._settings.repetition_hz

    async def connect(self) -> str:
        """Asks no recorder and no voltage module, so that a broken one cannot bar the way to the others."""
        async with self._linking:
            return await self._connect()

    async def close(self) -> None:
        async with self._linking:
            await self._leave()

    async def frames(self) -> AsyncGenerator[Frame, None]:
        try:
            while True:
                layouts = await self._set_up()
                transfer = await self._start(layouts)
                while summed := await self._unless_changed(transfer):
                    self._has_delivered = True
                    yield self._frame(layouts, *summed)
        except GarbledError as error:
            if not self._has_delivered:
                self._fall_back_to_polling(error)
            raise
        finally:
            self._close_push_port()

    async def rehearse(self) -> list[str]:
        layouts = await self._set_up()
        transfer = await self._start(layouts)
        troubles = [await self._high_voltage.trouble(*each) for each in self._settings.pmt_voltages.items()]
        if isinstance(transfer, Poll):
            await self._link.ask("MSTOP", "MSTOP executed")
            for layout in layouts:
                await transfer.read(layout, 0)
        return [*self.warnings, *filter(None, troubles)]

    async def raise_voltages(self) -> None:
        await self._high_voltage.ramp(self._settings.pmt_voltages)

    async def lower_voltages(self) -> None:
        """Each module is tried whatever the others do. A link that is missing or breaks is made anew."""
        self._high_voltage.end_ramp()
        failures = []
        async with self._linking:
            was_closed = self._commands is None
            try:
                for pmt in self._settings.pmt_voltages:
                    if not (self._commands and self._commands.is_open):
                        await self._connect()
                    try:
                        await self._high_voltage.set(pmt, 0)
                    except DeviceError as error:
                        failures.append(f"PMT {pmt} was not lowered: {error}")
            finally:
                if was_closed:
                    await self._leave()
        if failures:
            others = len(failures) < len(self._settings.pmt_voltages)
            raise DeviceError("; ".join(failures + ["the other PMTs were set to 0 V"] * others))

    async def voltages(self) -> dict[str, float]:
        for pmt in self._settings.pmt_voltages:
            await self._high_voltage.read(pmt)
        return {f"pmt_{pmt}_voltage_v": volts for pmt, volts in self._high_voltage.volts.items()}

    def set_frame_seconds(self, seconds: float | None) -> None:
        shots = self._configured.shots
        if seconds is not None:
            shots = min(max(round(seconds * self._settings.repetition_hz), 1), shots)
        self._adjust(shots=shots)

    async def set_voltage(self, dataset: str, volts: float) -> None:
        pmt, limit = self._recorder(dataset).pmt, self._settings.max_voltage_v
        if pmt is None or limit is None:
            raise DeviceError(f"{dataset}: its recorder has no `pmt`, so its voltage is set by hand")
        if not 0 <= volts <= limit:
            raise DeviceError(f"{dataset}: expected from 0 V to max_voltage_v = {limit} V, not {volts:g} V")
        await self._adjust_recorders(
            each.model_copy(update={"voltage_v": round(volts)}) if each.pmt == pmt else each
            for each in self._settings.recorders
        )

    async def set_discriminator(self, dataset: str, level: int) -> None:
        recorder = self._recorder(dataset)
        if not recorder.photon:
            raise DeviceError(f"{dataset}: its recorder counts no photons, so it has no discriminator")
        if level not in range(64):
            raise DeviceError(f"{dataset}: expected a discriminator level from 0 to 63, not {level}")
        await self._adjust_recorders(
            each.model_copy(update={"discriminator": int(level)}) if each is recorder else each
            for each in self._settings.recorders
        )

    def set_widest_range(self, dataset: str, *, widest: bool) -> None:
        recorder = self._recorder(dataset)
        configured = next(each for each in self._configured.recorders if each.address == recorder.address)
        changed = recorder.model_copy(update={"range_mv": WIDEST_RANGE_MV if widest else configured.range_mv})
        self._adjust(
            recorders=tuple(changed if each is recorder else each for each in self._settings.recorders)
        )

    async def restore_settings(self) -> None:
        await self._adjust_recorders(self._configured.recorders)

    def _recorder(self, dataset: str) -> Recorder:
        recorders = {name: each for each in self._settings.recorders for name in each.datasets.values()}
        if dataset not in recorders:
            raise DeviceError(f"{dataset} is not recorded; expected one of {', '.join(recorders)}")
        return recorders[dataset]

    async def _adjust_recorders(self, recorders: Iterable[Recorder]) -> None:
        before = self._settings.pmt_voltages
        self._adjust(recorders=tuple(recorders))
        if self._high_voltage.raised and self._settings.pmt_voltages != before:
            await self.raise_voltages()
            self._changed.set()  # the sum under way has seen the ramp

    def _adjust(self, **keys: object) -> None:
        """The sum under way is dropped, and the recorders are set up again."""
        before, self._settings = self._settings, self._settings.model_copy(update=keys)
        if self._settings != before:
            self._changed.set()

    async def _set_up(self) -> list[Layout]:
        link = self._link
        if "TR" not in self._fitted:
            raise DeviceError(f"{self._name}: has no transient recorders")
        if self._settings.pmt_voltages and not self._fitted & {"PMT", "PMTSPI"}:
            raise DeviceError(f"{self._name}: has no PMT high voltage; leave out `pmt` and `voltage_v`")
        self._changed.clear()
        settings = self._settings
        await link.offer("SLAVE", "SLAVE executed")
        await self.voltages()
        return [await set_up(link, recorder, settings, self._warn) for recorder in settings.recorders]

    async def _start(self, layouts: list[Layout]) -> Push | Poll:
        link, settings = self._link, self._settings
        if settings.transfer == "push":
            self._push_port = self._push_port or await self._open(1)
            stream = PushStream(settings, layouts, self._byte_order)
            push = Push(link, self._push_port, stream, settings, self._clock)
            try:
                await push.start()
                return push
            except RefusedError as refusal:
                self._fall_back_to_polling(refusal)
        poll = Poll(link, layouts, settings, self._clock)
        await poll.start()
        return poll

    async def _unless_changed(self, transfer: Push | Poll) -> tuple[Span, list[Memories]] | None:
        summing, change = asyncio.create_task(transfer.next_sum()), asyncio.create_task(self._changed.wait())
        try:
            await asyncio.wait([summing, change], return_when=asyncio.FIRST_COMPLETED)
            return None if self._changed.is_set() else summing.result()
        finally:
            summing.cancel()
            change.cancel()
            await asyncio.gather(summing, change, return_exceptions=True)

    def _frame(self, layouts: list[Layout], span: Span, memories: list[Memories]) -> Frame:
        readouts = []
        for layout, read in zip(layouts, memories, strict=True):
            pmt = layout.recorder.pmt
            readouts += layout.readouts(read, 0.0 if pmt is None else self._high_voltage.volts[pmt])
        return Frame(span.began, span.ended, tuple(readouts), span.duty_cycle)

    async def _ask_beside_frames(self, command: str, expected: str) -> re.Match[str]:
        """A controller in push mode ignores some commands, and which ones is unconfirmed."""
        try:
            return await self._link.ask(command, expected)
        except RefusedError as refusal:
            if "PUSH" not in str(refusal).removeprefix(self._name):
                raise
            self._fall_back_to_polling(refusal)
        await self._link.offer("SLAVE", "SLAVE executed")
        return await self._link.ask(command, expected)

    def _fall_back_to_polling(self, cause: DeviceError) -> None:
        self._warn(f'{cause}. The recorders are polled instead: set digitizer.transfer = "poll"')
        self._adjust(transfer="poll")

    def _warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            _log.warning(message)

    @property
    def _link(self) -> CommandLink:
        if self._commands is None:
            raise DeviceError(f"{self._name}: not connected")
        return self._commands

    async def _connect(self) -> str:
        await self._leave()
        try:
            identity = await self._take_over()
            if self._settings.identity not in identity:
                raise DeviceError(
                    f"{self._name}: answers as {identity!r}; expected {self._settings.identity!r}"
                )
            await self._link.offer("SLAVE", "SLAVE executed")  # the last host may have left it pushing
            self._fitted = set((await self._link.ask("CAP?", r"CAP\W*(.*)"))[1].split())
        except BaseException:
            await self._hang_up()
            raise
        self._byte_order = "big" if "ColdFireEthernet" in identity else "little"
        return identity

    async def _leave(self) -> None:
        """End push mode first, in which the controller would ignore the next program's commands."""
        try:
            with suppress(DeviceError, TimeoutError):
                async with asyncio.timeout(_GOODBYE_REAL_S):
                    await self._link.offer("SLAVE", "SLAVE executed")
        finally:
            await self._hang_up()

    async def _hang_up(self) -> None:
        if self._commands:
            self._commands.close()
        self._commands = None
        self._close_push_port()
        await asyncio.sleep(0)  # the loop closes the sockets

    def _close_push_port(self) -> None:
        if self._push_port:
            self._push_port.close()
        self._push_port = None

    async def _open(self, port_offset: int) -> Stream:
        settings = self._settings
        return await Stream.open(self._name, settings.host, settings.port + port_offset, settings.timeout_s)

    async def _identify(self) -> str:
        self._commands = CommandLink(self._name, await self._open(0), self._settings.timeout_s)
        return (await self._commands.ask("*IDN?", r"^[ -~]+ [ -~]+$"))[0]

    async def _take_over(self) -> str:
        """The controller serves one client. If it ignores us, it may still hold a crashed host's link."""
        try:
            return await self._identify()
        except UnreachableError:
            raise
        except DeviceError as error:
            await self._hang_up()
            try:
                kill = await self._open(2)
            except DeviceError:
                raise error from None
        try:
            kill.transport.write(f"KILL SOCKETS {self._password()}\r\n".encode())
            await kill.wait(min(self._settings.timeout_s, 1.0))
        finally:
            kill.close()
        return await self._identify()

    def _password(self) -> str:
        if self._settings.password_file is None:
            return "Administrator"
        try:
            return self._settings.password_file.read_text("utf-8-sig", "replace").strip()
        except OSError as error:
            raise DeviceError(f"digitizer.password_file: {error}") from None
