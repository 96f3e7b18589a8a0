"""Emulates a Lake Shore 335 that heats an iodine cell: the body on A and 1, the cold finger on B and 2."""

import random
from dataclasses import dataclass

from hsrl_drivers.clock import Clock
from hsrl_drivers.simulated.dbr import ROOM_C
from hsrl_drivers.simulated.faults import LINK_FAULTS, Fault
from hsrl_drivers.simulated.server import Emulator

BODY_C, FINGER_C = 45.0, 31.0

_ZERO_C = 273.15
_STEP_S = 1.0
_BODY_TO_FINGER = 0.15
_SENSOR_NOISE_K = 0.002
_EXECUTION_ERROR, _COMMAND_ERROR, _POWER_ON = 16, 32, 128
_CLOSED_LOOP = 1

_Limits = dict[str, list[tuple[float, float]]]

# The lowest and highest value of each parameter of the commands that store something.
_OUTPUT_SETTINGS: _Limits = {
    "SETP": [(-_ZERO_C, 1500)],
    "RANGE": [(0, 3)],
    "PID": [(0.1, 1000), (0.1, 1000), (0, 200)],
    "OUTMODE": [(0, 5), (0, 2), (0, 1)],
}
_INPUT_SETTINGS: _Limits = {"TLIMIT": [(0, 2999)], "INTYPE": [(0, 4), (0, 1), (0, 8), (0, 1), (1, 3)]}
_WHOLE_NUMBERS = ("RANGE", "OUTMODE", "INTYPE")


@dataclass
class ThermalZone:
    """A first-order thermal mass with its sensor, its heater and their PI loop."""

    lag_s: float
    full_power_k: float
    """How far the heater's medium range can hold it above its surroundings."""
    temperature_c: float
    stored: dict[str, list[float]]
    percent: float = 0.0
    integral: float = 0.0

    @property
    def zero_c(self) -> float:
        """Zero Celsius in the preferred units of the input, which are those of the setpoint."""
        return 0.0 if self.stored["INTYPE"][-1] == 2 else _ZERO_C

    def step(self, surroundings_c: float) -> None:
        [heater_range], (gain, reset, _) = self.stored["RANGE"], self.stored["PID"]
        if heater_range and self.stored["OUTMODE"][0] == _CLOSED_LOOP and self.stored["OUTMODE"][1]:
            error = self.stored["SETP"][0] - self.zero_c - self.temperature_c
            wanted = gain * error + self.integral
            self.percent = min(max(wanted, 0.0), 100.0)
            if wanted == self.percent:
                self.integral += gain * reset / 1000 * error * _STEP_S
        else:
            self.percent = self.integral = 0.0
        heating_k = self.full_power_k * 10 ** (heater_range - 2) * self.percent / 100
        self.temperature_c += (surroundings_c + heating_k - self.temperature_c) * _STEP_S / self.lag_s


def _zone(number: int, lag_s: float, full_power_k: float, held_at_c: float | None) -> ThermalZone:
    stored: dict[str, list[float]] = {
        "SETP": [held_at_c + _ZERO_C if held_at_c else 0.0],
        "RANGE": [2 if held_at_c else 0],
        "PID": [50, 20, 0],
        "OUTMODE": [_CLOSED_LOOP, number, 0],
        "TLIMIT": [0],
        "INTYPE": [2, 0, 2, 1, 1],
    }
    return ThermalZone(lag_s, full_power_k, held_at_c or ROOM_C, stored)


class LakeShore335Emulator(Emulator):
    supported = LINK_FAULTS | {Fault.SENSOR, Fault.HEATER}
    bytes_per_s = 5760

    def __init__(self, clock: Clock, rng: random.Random, *, warm: bool) -> None:
        super().__init__()
        self._clock = clock
        self._rng = rng
        self._time = clock.monotonic()
        self._events = _POWER_ON
        self.body = _zone(1, 1500, 45, BODY_C if warm else None)
        self.finger = _zone(2, 400, 20, FINGER_C if warm else None)
        self.failing = self.finger
        """The zone that sensor and heater faults strike."""
        if warm:
            self.body.integral = 100 * (BODY_C - ROOM_C) / self.body.full_power_k
            self.finger.integral = 100 * (FINGER_C - self._around_finger_c) / self.finger.full_power_k

    @property
    def _around_finger_c(self) -> float:
        return ROOM_C + _BODY_TO_FINGER * (self.body.temperature_c - ROOM_C)

    def advance(self) -> None:
        now = self._clock.monotonic()
        while self._time + _STEP_S <= now:
            self._time += _STEP_S
            self._trip()
            self.body.step(ROOM_C)
            self.finger.step(self._around_finger_c)

    def inject(self, fault: Fault) -> None:
        self.advance()
        super().inject(fault)
        self._trip()

    def clear(self, fault: Fault) -> None:
        self.advance()
        super().clear(fault)

    def power_cycle(self) -> None:
        self._events = _POWER_ON
        for zone in (self.body, self.finger):
            if not zone.stored["OUTMODE"][2]:
                zone.stored["RANGE"] = [0]

    def respond(self, request: str) -> bytes:
        self.advance()
        answers = []
        for command in filter(None, (part.strip(": ") for part in request[:255].upper().split(";"))):
            word, _, parameters = command.partition(" ")
            try:
                answers.append(self._obey(word, [parameter.strip() for parameter in parameters.split(",")]))
            except KeyError:
                self._events |= _COMMAND_ERROR
            except ValueError:
                self._events |= _EXECUTION_ERROR
        self._trip()
        return (";".join(filter(None, answers)) + "\r\n").encode() if any(answers) else b""

    def _trip(self) -> None:
        zones = (self.body, self.finger)
        if Fault.SENSOR in self.faults or Fault.HEATER in self.faults:
            self.failing.stored["RANGE"] = [0]
        if any(0 < zone.stored["TLIMIT"][0] < zone.temperature_c + _ZERO_C for zone in zones):
            for zone in zones:
                zone.stored["RANGE"] = [0]

    def _obey(self, word: str, parameters: list[str]) -> str:
        if word in ("*ESR?", "*CLS"):
            events, self._events = self._events, 0
            return f"{events:03d}" if word == "*ESR?" else ""
        fixed = {"*IDN?": "LSCI,MODEL335,335A12T/#######,1.2", "*OPC?": "1", "*TST?": "0", "EMUL": ""}
        if word in fixed:
            return fixed[word]
        name = word.removesuffix("?")
        is_output = name in (*_OUTPUT_SETTINGS, "HTR", "HTRST")
        zone = dict(zip("12" if is_output else "AB", (self.body, self.finger), strict=True))[parameters[0]]
        if name not in zone.stored:
            return self._reading(word, zone)
        if word.endswith("?"):
            form = ".0f" if name in _WHOLE_NUMBERS else "+.3f"
            return ",".join(format(value, form) for value in zone.stored[name])
        values = zone.stored[name].copy()
        for n, (low, high) in enumerate((_OUTPUT_SETTINGS | _INPUT_SETTINGS)[name][: len(parameters) - 1]):
            values[n] = float(parameters[n + 1] or values[n])
            if not low <= values[n] <= high:
                raise ValueError(word)
        zone.stored[name] = values
        return ""

    def _reading(self, word: str, zone: ThermalZone) -> str:
        faults = self.faults if zone is self.failing else set()
        celsius = -_ZERO_C if Fault.SENSOR in faults else self._rng.gauss(zone.temperature_c, _SENSOR_NOISE_K)
        return {
            "KRDG?": f"{celsius + _ZERO_C:+.3f}",
            "CRDG?": f"{celsius:+.3f}",
            "RDGST?": "128" if Fault.SENSOR in faults else "000",
            "HTR?": f"{zone.percent:+06.1f}",
            "HTRST?": "1" if Fault.HEATER in faults else "0",
        }[word]
