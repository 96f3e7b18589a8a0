"""Big Sky Laser (Quantel) BSS power supply of a flashlamp-pumped, Q-switched Nd:YAG."""

import math
import re
from contextlib import suppress

from pydantic import Field

from hsrl_drivers.clock import Clock
from hsrl_drivers.device import DeviceError, DeviceSettings
from hsrl_drivers.laser import LaserStatus, Part
from hsrl_drivers.link import Link, Timeout
from hsrl_drivers.serial_port import SerialAddress, SerialPort

_STATUS_WORD = r"I (\d) \w (\d) \w \d Q (\d)"
_SHUTTER = r"shutter (opened|closed)"
_PUMP = r"CG pump ([01])"
_FLAGS = r" ([01]{2}) ([01]{2}) ([01]{2}) ([01]{2})"
_ANY_WORDS = r"([ -~]+)"
_EXTERNAL_TRIGGER = 4

_NO_FLOW, _TOO_COLD = "no coolant flow", "coolant too cold"
_INTERLOCKS = {
    "IF1": {
        0: _NO_FLOW,
        2: "coolant level low",
        3: "lamp connector off",
        4: "auxiliary connector off",
        5: "external interlock open",
        6: "cover open",
    },
    "IF2": {2: "capacitor failed to charge", 3: "simmer failed", 5: _TOO_COLD},
}
_FLOW_SECONDS = 10.0
_SLOW_READING_SECONDS = 60.0


class BssSettings(DeviceSettings):
    port: SerialAddress
    serial_number: int | None = Field(
        None, ge=0, le=999, description="Addresses one supply on a shared line. Left out: whichever listens."
    )
    timeout_s: Timeout = 2.0


class Bss:
    """Lamp voltage, repetition rate, delays and trigger modes stay as they are stored in the supply."""

    Settings = BssSettings

    def __init__(self, settings: BssSettings, clock: Clock) -> None:
        self._clock = clock
        self._prefix = ">" if settings.serial_number is None else f"${settings.serial_number:03d}"
        self._port = SerialPort(
            settings.port,
            baud=9600,
            framing="8N1",
            terminator="\r\n",
            reply=rb"\r\n([^\r\n]{15})",
            timeout_s=settings.timeout_s,
        )
        self._link = Link(
            "BSS laser",
            self._port,
            clock,
            identify=f"{self._prefix}X",
            is_identity=lambda reply: reply.startswith(("SPECTRA-SY", "SPECTRA-SC")),
            timeout_s=settings.timeout_s,
            gap_s=0.05,
        )
        self._flow_due = self._slow_readings_due = -math.inf
        self._slow_readings: tuple[float | None, int | None] = (None, None)
        self._on: set[Part] | None = None
        """As last read, with the changes that the supply has confirmed since."""
        self._switched_on: set[Part] = set()

    def share_port(self) -> None:
        """Open the port even if another process has it. Only for stopping the laser past a hung service."""
        self._link.exclusive = self._port.exclusive = False

    async def connect(self) -> str:
        await self._link.open()
        firmware = await self._link.identity()
        [serial_number] = await self._ask("SN", r"S/Number (\d+)")
        return f"{firmware.strip()}, serial number {serial_number}"

    async def close(self) -> None:
        await self._link.close()

    async def status(self) -> LaserStatus:
        tripped, lamp, q_switch = map(int, await self._ask("WOR", _STATUS_WORD))
        firing = lamp % _EXTERNAL_TRIGGER > 0
        shutter_open = await self._ask("R", _SHUTTER) == ["opened"]
        cooling = firing or await self._ask("P", _PUMP) == ["1"]
        interlock = await self._interlock(cooling) if tripped else ""
        if self._clock.monotonic() >= self._slow_readings_due:
            self._slow_readings = await self._coolant_and_shots()
            self._slow_readings_due = self._clock.monotonic() + _SLOW_READING_SECONDS
        q_switching = q_switch % _EXTERNAL_TRIGGER > 0
        if q_switch == _EXTERNAL_TRIGGER:  # it then reports itself as stopped even while it runs
            q_switching = firing and (shutter_open if self._on is None else Part.Q_SWITCH in self._on)
        switched_on, self._switched_on = frozenset(self._switched_on), set()
        status = LaserStatus(
            cooling, firing, q_switching, shutter_open, interlock, *self._slow_readings, switched_on
        )
        self._on = set(status.parts_on)
        return status

    async def start(self, *, emit: bool) -> str:
        if self._on is None:
            await self.status()
        if not emit:
            self._switching_off(Part.SHUTTER, Part.Q_SWITCH)
            await self._ask("R0", _SHUTTER)
            await self._ask("SQ", _ANY_WORDS)
        if self._is_off(Part.PUMP):
            self._flow_due = math.inf  # stays so if the reply is lost, until `_interlock` sets it
            if await self._ask("P1", _PUMP) == ["1"]:
                self._confirmed_on(Part.PUMP)
            self._flow_due = self._clock.monotonic() + _FLOW_SECONDS
            return "coolant flow"
        if self._is_off(Part.LAMP):
            # With either of these stored, starting the lamp alone could send light out.
            await self._ask("QOF0", r"QS at run (0)")
            await self._ask("ROF0", r"shutt\. at run (0)")
            [state] = await self._ask("A", _ANY_WORDS)
            if not state.startswith("fire"):
                return f"the lamp, refused with '{state}'"
            self._confirmed_on(Part.LAMP)
        if emit and self._is_off(Part.SHUTTER):
            if await self._ask("R1", _SHUTTER) != ["opened"]:
                return "the shutter to open"
            self._confirmed_on(Part.SHUTTER)
        if emit and self._is_off(Part.Q_SWITCH):
            [state] = await self._ask("PQ", _ANY_WORDS)
            if not (state.startswith("fire") and "qs" in state.lower()):
                return f"the Q-switch, refused with '{state}'"
            self._confirmed_on(Part.Q_SWITCH)
        return ""

    async def stop(self) -> None:
        await self._link.open()
        self._switching_off(*Part)
        answering = True
        for command in ("R0", "SQ", "S"):
            if answering:
                try:
                    await self._ask(command, _ANY_WORDS)
                    continue
                except DeviceError:
                    answering = False
            with suppress(DeviceError):
                await self._link.send_regardless(self._prefix + command)
        if not (await self.status()).stopped:
            raise self._link.error("it did not stop when told to")
        self._switching_off(Part.PUMP)
        await self._ask("P0", _PUMP)

    def _is_off(self, part: Part) -> bool:
        return part not in (self._on or ())

    def _confirmed_on(self, part: Part) -> None:
        self._on = {*(self._on or ()), part}
        self._switched_on.add(part)

    def _switching_off(self, *parts: Part) -> None:
        self._on = (self._on or set()).difference(parts)
        self._switched_on.difference_update(parts)

    async def _coolant_and_shots(self) -> tuple[float | None, int | None]:
        """Only for the record, so a wording that we do not know is a missing value and no failure."""
        [coolant], [shots] = await self._ask("CG", _ANY_WORDS), await self._ask("C", _ANY_WORDS)
        celsius = None
        if reading := re.fullmatch(r"temp\. CG ?(\d+) ?([dF])", coolant):
            celsius = float(reading[1]) if reading[2] == "d" else round((int(reading[1]) - 32) / 1.8, 1)
        count = re.fullmatch(r"ct LP (\d+)", shots)
        return celsius, int(count[1]) if count else None

    async def _interlock(self, cooling: bool) -> str:
        """What has tripped. Coolant that is yet to flow or to warm up is only a reason to wait."""
        causes = []
        for group, meanings in _INTERLOCKS.items():
            await self._ask(group, r"IF[12.]?" + _FLAGS)  # gives the sample taken at the previous read
            flags = "".join(await self._ask(group, r"IF[12.]?" + _FLAGS))
            causes += [meanings.get(n, f"{group} flag {n + 1}") for n, on in enumerate(flags) if on == "1"]
        now = self._clock.monotonic()
        self._flow_due = min(self._flow_due, now + _FLOW_SECONDS)
        expected = {_TOO_COLD} if cooling and now > self._flow_due else {_TOO_COLD, _NO_FLOW}
        return ", ".join(cause for cause in causes if cause not in expected)

    async def _ask(self, command: str, pattern: str) -> list[str]:
        """The groups of `pattern` in the reply. Blanks count as one, since the columns are unconfirmed."""

        def parse(reply: str) -> list[str]:
            if not (found := re.fullmatch(pattern, " ".join(reply.split()), re.IGNORECASE)):
                raise ValueError(reply)
            return list(found.groups())

        return await self._link.ask(self._prefix + command, parse)
