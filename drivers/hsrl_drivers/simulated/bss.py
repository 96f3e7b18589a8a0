"""Emulates a Big Sky BSS power supply and its Nd:YAG laser. It keeps firing when the host goes away."""

import math
import re
from enum import StrEnum

from hsrl_drivers.clock import Clock
from hsrl_drivers.simulated.dbr import ROOM_C
from hsrl_drivers.simulated.faults import LINK_FAULTS, Fault
from hsrl_drivers.simulated.server import Emulator

SERIAL_NUMBER = 62

_COOLANT_C, _COLDEST_C, _COOLANT_LAG_S = 35.0, 28.0, 120.0
_COOLING_DOWN_S = 7200.0

# For each stored setting: its lowest and highest value, and its reply.
_SETTINGS = {
    "V": (500, 1800, "voltage  {:4d} V"),
    "W": (100, 999, "delay    {:3d} uS"),
    "QSW": (0, 999, "QS wait :   {:3d}"),
    "QOF": (0, 1, "QS at run     {}"),
    "ROF": (0, 1, "shutt. at run {}"),
    "ECH": (0, 1, "echo on"),
}


class Button(StrEnum):
    """How a person stops the laser at its panel, each with the serial command that does the same."""

    CLOSE_SHUTTER = "R0"
    STOP_Q_SWITCH = "SQ"
    STOP_LAMP = "S"
    SHUT_DOWN = "P0"


class BssEmulator(Emulator):
    terminator = b"\r\n"
    bytes_per_s = 960
    supported = LINK_FAULTS | {Fault.INTERLOCK}

    def __init__(self, clock: Clock, *, warm: bool, repetition_hz: float) -> None:
        super().__init__()
        self._clock = clock
        self._time = clock.monotonic()
        self.repetition_hz = repetition_hz
        self.flow_delay_s = 2.0
        self.firmware = "SPECTRA-SY 3.68"
        self.stored = {"V": 1000, "W": 150, "QSW": 20, "QOF": 0, "ROF": 0, "ECH": 1}
        self.coolant_c = _COOLANT_C if warm else ROOM_C
        self.lamp_shots = self.emitted_shots = 0.0
        self.shutter_open = False
        self._powered = True
        self._pump_since = self._lamp_since = self._q_switch_from = math.inf
        self._simmer = False
        self._sampled = dict.fromkeys(("IF1", "IF2", "IQ"), "00 00 00 00")

    @property
    def pumping(self) -> bool:
        return self._pump_since < math.inf

    @property
    def lamp_firing(self) -> bool:
        return self._lamp_since < math.inf

    @property
    def emitting(self) -> bool:
        return self.shutter_open and self.q_switching

    @property
    def q_switching(self) -> bool:
        return self._clock.monotonic() >= self._q_switch_from

    @property
    def _hold_off_ends(self) -> float:
        return self._lamp_since + self.stored["QSW"] / self.repetition_hz

    def advance(self) -> None:
        before, self._time = self._time, self._clock.monotonic()
        self.lamp_shots += self.lamp_firing * (self._time - before) * self.repetition_hz
        lasing_s = max(self._time - max(before, self._q_switch_from), 0.0)
        self.emitted_shots += self.shutter_open * lasing_s * self.repetition_hz
        target, lag_s = (_COOLANT_C, _COOLANT_LAG_S) if self.pumping else (ROOM_C, _COOLING_DOWN_S)
        self.coolant_c = target + (self.coolant_c - target) * math.exp((before - self._time) / lag_s)

    def inject(self, fault: Fault) -> None:
        self.advance()
        super().inject(fault)
        if fault is Fault.INTERLOCK:
            self._stop_lamp()

    def power_cycle(self) -> None:
        self._stop_lamp()
        self._pump_since = math.inf
        self.stored["ECH"] = 1

    def press(self, button: Button) -> None:
        self.advance()
        self._obey(button)

    def turn_key(self, *, on: bool) -> None:
        """The key switch, the emergency stop and the mains act alike. The host's port stays open."""
        self.advance()
        self._powered = on
        if not on:
            self.power_cycle()

    def respond(self, request: str) -> bytes:
        self.advance()
        if not self._powered:
            return b""
        addressed = re.fullmatch(rf"(?:>|\${SERIAL_NUMBER:03d})(\S*)", request)
        reply = addressed and self._obey(addressed[1])
        return b"\r\n" + reply.ljust(15).encode() if reply and self.stored["ECH"] else b""

    def _obey(self, command: str) -> str | None:
        if (setting := re.fullmatch(r"([A-Z]+)(\d*)", command)) and setting[1] in _SETTINGS:
            low, high, reply = _SETTINGS[setting[1]]
            if setting[2] and low <= int(setting[2]) <= high:
                self.stored[setting[1]] = int(setting[2])
            return reply.format(self.stored[setting[1]])
        if command in ("IF", *self._sampled):
            return self._interlock_flags("IF1" if command == "IF" else command)
        if command in ("P", "P0", "P1"):
            return self._pump(command)
        if command in ("R", "R0", "R1"):
            self.shutter_open = {"R0": False, "R1": True}.get(command, self.shutter_open)
            return f"shutter {'opened' if self.shutter_open else 'closed'}"
        if command in ("", "A", "M", "S", "PQ", "SQ"):
            return self._operate(command) or self._state()
        return self._readings().get(command)

    def _operate(self, command: str) -> str | None:
        """The reason for refusing, if there is one."""
        if command == "A":
            return self._start_lamp()
        if command == "PQ":
            return self._start_q_switch()
        if command == "SQ":
            self._q_switch_from = math.inf
        if command in ("S", "M"):
            self._stop_lamp()
            self._simmer = command == "M"
        return None

    def _state(self) -> str:
        if self.lamp_firing:
            return "fire auto  qs" if self.q_switching else "fire auto"
        return "simmer" if self._simmer else "standby"

    def _pump(self, command: str) -> str:
        if command == "P1":
            self._pump_since = min(self._pump_since, self._time)
        if command == "P0":
            self._pump_since = math.inf
            self._stop_lamp()
        return f"CG pump       {self.pumping:d}"

    def _refusals(self) -> dict[str, bool]:
        return {
            "water flow": self._time < self._pump_since + self.flow_delay_s,
            "I/O connector": Fault.INTERLOCK in self.faults,
            f"tp CG < {_COLDEST_C:.0f} d": self.coolant_c < _COLDEST_C,
        }

    def _start_lamp(self) -> str | None:
        refusal = next((reason for reason, present in self._refusals().items() if present), None)
        if not refusal and not self.lamp_firing:
            self._lamp_since, self._simmer = self._time, True
            self.shutter_open |= bool(self.stored["ROF"])
            self._q_switch_from = self._hold_off_ends if self.stored["QOF"] else math.inf
        return refusal

    def _start_q_switch(self) -> str | None:
        if not self.shutter_open:
            return "shutter closed"
        if self._time < self._hold_off_ends:
            return "wait for QS"
        self._q_switch_from = min(self._q_switch_from, self._time)
        return None

    def _stop_lamp(self) -> None:
        self._lamp_since = self._q_switch_from = math.inf
        self._simmer = self.shutter_open = False

    def _interlock_flags(self, group: str) -> str:
        """Each read gives the sample that the previous read took."""
        no_flow, external, cold = map(int, self._refusals().values())
        holding_off = int(self.lamp_firing and self._time < self._hold_off_ends)
        present = {
            "IF1": f"{no_flow}0 00 0{external} 00",
            "IF2": f"00 00 0{cold} 00",
            "IQ": f"{holding_off}{cold} 00 00 {int(not self.shutter_open)}0",
        }
        flags, self._sampled[group] = self._sampled[group], present[group]
        return f"{'IQS' if group == 'IQ' else group} {flags}"

    def _readings(self) -> dict[str, str]:
        tripped = int(any(self._refusals().values()))
        return {
            "WOR": f"I {tripped} F {2 * self.lamp_firing} S {self._simmer:d} Q {2 * self.q_switching}",
            "X": self.firmware,
            "SN": f"S/Number    {SERIAL_NUMBER:03d}",
            "F": f"freq.  {self.repetition_hz:5.2f} Hz",
            "CG": f"temp. CG {self.coolant_c:2.0f} d",
            "C": f"ct LP {int(self.lamp_shots):09d}",
            "CQ": f"ct QS {int(self.emitted_shots):09d}",
            "IHG": "IHG           0",
        }
