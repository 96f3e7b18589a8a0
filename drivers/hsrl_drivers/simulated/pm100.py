"""Emulates a Thorlabs PM100D power meter."""

import math
import random
from collections.abc import Callable

from hsrl_drivers.simulated.faults import LINK_FAULTS, Fault
from hsrl_drivers.simulated.scpi import ScpiEmulator, keyword, switch, within

_DARK_NOISE_W = 1e-8


class Pm100Emulator(ScpiEmulator):
    supported = LINK_FAULTS | {Fault.SENSOR}
    noise = 7e-4
    """Of one reading, relative. Two meters give a ratio that is good to 0.1 %."""
    sample_s = 0.003
    """By the account of several public drivers."""
    highest_range_w = 0.5

    def __init__(self, serial_number: str, power_w: Callable[[], float], rng: random.Random) -> None:
        super().__init__(f"Thorlabs,PM100D,{serial_number},2.8.1")
        self._power_w = power_w
        self._rng = rng
        self.stored: dict[str, float | str] = {"wavelength": 635.0, "unit": "W", "averages": 1}
        self.stored |= {"auto_range": True, "range": self.highest_range_w, "low_bandwidth": False}
        self._stored("SENSe:POWer[:DC]:RANGe:AUTO", "auto_range", switch)
        self._stored(
            "SENSe:POWer[:DC]:RANGe[:UPPer]", "range", lambda value: within(value, 0, self.highest_range_w)
        )
        self._stored("INPut[:PDIode]:FILTer[:LPASs][:STATe]", "low_bandwidth", switch)
        self._samples = 0
        self._stored("SENSe:CORRection:WAVelength", "wavelength", lambda value: within(value, 190, 25000))
        self._stored("SENSe:POWer[:DC]:UNIT", "unit", lambda value: keyword(value, "W", "DBM"))
        self._stored("SENSe:AVERage[:COUNt]", "averages", lambda value: round(within(value, 1, 10000)))
        self.query("MEASure[:SCALar][:POWer]", self._reading)

    def respond(self, request: str) -> bytes:
        self._samples = 0
        return super().respond(request)

    def seconds_taken(self, request: str, reply: bytes) -> float:
        return super().seconds_taken(request, reply) + self._samples * self.sample_s

    def power_cycle(self) -> None:
        self.errors.clear()

    def _stored(self, header: str, name: str, parse: Callable[[str], float | str]) -> None:
        self.setting(
            header, lambda: self.stored[name], lambda value: self.stored.update({name: parse(value)})
        )

    def _reading(self) -> float:
        self._samples += int(self.stored["averages"])
        watts = self._power_w() * self._rng.gauss(1, self.noise) + self._rng.gauss(0, _DARK_NOISE_W)
        range_w = self.highest_range_w if self.stored["auto_range"] else float(self.stored["range"])
        if Fault.SENSOR in self.faults or watts > range_w:
            return 9.9e37
        return watts if self.stored["unit"] == "W" else 10 * math.log10(abs(watts) / 1e-3)
