"""Emulates a Thorlabs ITC4001 that drives the bench's seed laser."""

import math
import random
from collections.abc import Callable

from hsrl_drivers.clock import Clock
from hsrl_drivers.simulated.dbr import NOMINAL_C, NOMINAL_MA, DbrLaser
from hsrl_drivers.simulated.faults import LINK_FAULTS, Fault
from hsrl_drivers.simulated.scpi import ScpiEmulator, ScpiError, keyword, switch, within

_CURRENT_STEP_A = 16e-6
_THERMISTOR_NOISE_K = 1e-4
_UNITS = {"C": (1.0, 0.0), "F": (1.8, 32.0), "K": (1.0, 273.15)}
_SENSORS = ("AD590", "THLow", "THHigh", "PT100", "PT1000", "LM35", "LM335")
_PROTECTIONS = ("OFF", "PROTection", "ENABle")

_TRIPS = {
    Fault.INTERLOCK: ("OUTPut[1]:PROTection:INTLock", 4, (22, "Interlock circuit is open")),
    Fault.SENSOR: ("OUTPut2:PROTection:TRANsducer", 1024, (35, "Temperature sensor failure")),
    Fault.HEATER: ("OUTPut2:PROTection:CABLe", 4096, (36, "TEC cable connection failure")),
}


class Itc4001Emulator(ScpiEmulator):
    supported = LINK_FAULTS | {*_TRIPS, Fault.MODE_HOP}

    def __init__(self, laser: DbrLaser, clock: Clock, rng: random.Random, *, warm: bool) -> None:
        super().__init__("THORLABS,ITC4001,M00000001,1.8.0/2.0.3/1.6.0")
        self._laser = laser
        self._clock = clock
        self._rng = rng
        self.diode_on = self.tec_on = warm
        self.other_conditions = 0
        """Bits of `STAT:MEAS:COND?` that no fault of the bench sets."""
        self.numbers = {
            "current": NOMINAL_MA / 1000 if warm else 0.0,
            "current_limit": 0.2,
            "delay": 2.0,
            "tec_limit": 1.0,
            "setpoint": NOMINAL_C,
            "low": -55.0,
            "high": 150.0,
        }
        self.words = {"unit": "C", "sensor": "THL", "mode": "CURR", "tec_mode": "TEMP"}
        self.words["protection"] = "PROT" if warm else "OFF"
        self._diode_commands()
        self._tec_commands()
        self._status_commands()

    def respond(self, request: str) -> bytes:
        self._laser.advance()
        reply = super().respond(request)
        self._drive()
        return reply

    def power_cycle(self) -> None:
        self.diode_on = self.tec_on = False
        self.errors.clear()

    def inject(self, fault: Fault) -> None:
        self._laser.advance()
        if fault is Fault.MODE_HOP:
            self._laser.hop()
            return
        super().inject(fault)
        if fault in (Fault.SENSOR, Fault.HEATER):
            self.tec_on = False
            self.diode_on &= self.words["protection"] == "OFF"
        self.diode_on &= fault is not Fault.INTERLOCK
        self._drive()

    def _drive(self) -> None:
        laser, numbers = self._laser, self.numbers
        laser.held_at_c = numbers["setpoint"] if self.tec_on and self.words["tec_mode"] == "TEMP" else None
        amperes = round(numbers["current"] / _CURRENT_STEP_A) * _CURRENT_STEP_A
        laser.current_ma = 1000 * min(amperes, numbers["current_limit"])
        delayed = self._clock.monotonic() + numbers["delay"]
        laser.current_flows_at = min(laser.current_flows_at, delayed) if self.diode_on else math.inf

    def _diode_commands(self) -> None:
        self.handle("*RST", self._reset)
        self.setting("OUTPut[1][:STATe]", lambda: self.diode_on, self._switch_diode)
        self._number("OUTPut[1]:DELay", "delay", lambda: (0, 60))
        self._number("SOURce[1]:CURRent[:LEVel][:IMMediate][:AMPLitude]", "current", lambda: (0, 1))
        self._number("SOURce[1]:CURRent:LIMit[:AMPLitude]", "current_limit", lambda: (0, 1))
        self._word("SOURce[1]:FUNCtion:MODE", "mode", ("CURRent", "POWer"), self._refuse_with_diode_on)
        self._word("OUTPut[1]:PROTection:INTernal[:MODE]", "protection", _PROTECTIONS)
        self.query("MEASure[:SCALar]:CURRent[1]", lambda: self._laser.driven * self._laser.current_ma / 1000)

    def _tec_commands(self) -> None:
        numbers = self.numbers
        self.setting("OUTPut2[:STATe]", lambda: self.tec_on, self._switch_tec)
        self._number("SOURce2:CURRent:LIMit[:AMPLitude]", "tec_limit", lambda: (0, 8))
        self._number("SOURce2:TEMPerature[:SPOint]", "setpoint", lambda: (numbers["low"], numbers["high"]))
        self._number("SOURce2:TEMPerature:LIMit:LOW", "low", lambda: (-55, numbers["setpoint"]))
        self._number("SOURce2:TEMPerature:LIMit:HIGH", "high", lambda: (numbers["setpoint"], 150))
        modes = ("TEMPerature", "CURRent")
        self._word("SOURce2:FUNCtion[:MODE]", "tec_mode", modes, self._refuse_with_tec_on)
        self._word("SENSe3:TEMPerature:TRANsducer[:TYPE]", "sensor", _SENSORS, self._refuse_with_tec_on)
        self.setting(
            "UNIT:TEMPerature",
            lambda: {"C": "CEL", "F": "FAR", "K": "K"}[self.words["unit"]],
            lambda argument: self.words.update(unit=keyword(argument, *_UNITS)),
        )
        self.query("MEASure[:SCALar]:TEMPerature", self._temperature)

    def _status_commands(self) -> None:
        for fault, (header, _, _) in _TRIPS.items():
            self.query(f"{header}:TRIPped", lambda fault=fault: fault in self.faults)  # type: ignore[misc]
        self.query(
            "STATus:MEASurement:CONDition",
            lambda: (
                self.other_conditions
                | sum(bit for fault, (_, bit, _) in _TRIPS.items() if fault in self.faults)
            ),
        )
        self.query(
            "STATus:OPERation:CONDition",
            lambda: 512 * self.diode_on + 2048 * (self.diode_on and self._laser.driven) + 4096 * self.tec_on,
        )

    def _number(self, header: str, name: str, limits: Callable[[], tuple[float, float]]) -> None:
        def unit() -> tuple[float, float]:
            return _UNITS[self.words["unit"]] if "TEMPerature" in header else (1.0, 0.0)

        def read(argument: str) -> float:
            scale, zero = unit()
            return (within(argument, *limits()) if argument else self.numbers[name]) * scale + zero

        def write(argument: str) -> None:
            scale, zero = unit()
            self.numbers[name] = (within(argument, *(end * scale + zero for end in limits())) - zero) / scale

        self.setting(header, lambda: None, write)
        self.handle(f"{header}?", read)

    def _word(
        self, header: str, name: str, choices: tuple[str, ...], guard: Callable[[], None] = lambda: None
    ) -> None:
        def write(argument: str) -> None:
            guard()
            self.words[name] = keyword(argument, *choices)

        self.setting(header, lambda: self.words[name], write)

    def _temperature(self) -> float:
        if Fault.SENSOR in self.faults:
            return 9.9e37
        scale, zero = _UNITS[self.words["unit"]]
        return self._rng.gauss(self._laser.temperature_c, _THERMISTOR_NOISE_K) * scale + zero

    def _reset(self, _: str) -> None:
        self.diode_on = self.tec_on = False

    def _switch_diode(self, argument: str) -> None:
        if on := switch(argument):
            self._refuse_during(Fault.INTERLOCK)
            if self.words["protection"] != "OFF" and not self.tec_on:
                raise ScpiError(26, "LD temperature protection is active")
        self.diode_on = on

    def _switch_tec(self, argument: str) -> None:
        if on := switch(argument):
            self._refuse_during(Fault.SENSOR)
            self._refuse_during(Fault.HEATER)
        self.tec_on = on

    def _refuse_during(self, fault: Fault) -> None:
        if fault in self.faults:
            raise ScpiError(*_TRIPS[fault][2])

    def _refuse_with_diode_on(self) -> None:
        if self.diode_on:
            raise ScpiError(20, "Not permitted with LD output on")

    def _refuse_with_tec_on(self) -> None:
        if self.tec_on:
            raise ScpiError(30, "Not permitted with TEC output on")
