"""One transient recorder: finding out what it is, setting it up, and decoding its memories."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hsrl_drivers.device import DeviceError
from hsrl_drivers.digitizer import Readout
from hsrl_drivers.licel.link import CommandLink
from hsrl_drivers.licel.settings import LicelSettings, Recorder

SHOT_OFFSET = 2
"""A recorder counts two more shots than it has summed."""

_RANGE_CODES = {500: 0, 100: 1, 20: 2}
WIDEST_RANGE_MV = max(_RANGE_CODES)
_POWER_UP_SHOT_LIMIT = 4096
_NARROW_SUM_BITS = 24
"""The width of an analog sum in all recorders but the 16-bit ones."""
_HAS_DIVIDER = 0x40
_WIDE_BIN_M = 10.0
"""Below 15 MHz sampling, Licel's C driver asks for the high word of the counts at any number of shots."""
_TYPE = r"ADC Bits (\d+) PC Bits (\d+) FIFOLength (\d+)(?: binwidth (\d+\.?\d*)(?: \S+ \S+ \S+ (\w+))?)?"

Words = NDArray[np.uint32]


class Memories(NamedTuple):
    """What was read from one recorder."""

    shots: int
    words: Mapping[str, Words]


@dataclass(frozen=True)
class RecorderType:
    """The defaults are those that Licel's clients assume for a recorder that is too old to say."""

    adc_bits: int = 12
    """Zero for a recorder that only counts photons."""
    counter_bits: int = 4
    memory_bins: int = 16384
    bin_width_m: float = 7.5
    capabilities: int = 0


def analog_sums(adc_bits: int, lsw: Words, msw: Words, phm: Words | None) -> tuple[Words, NDArray[np.bool_]]:
    """Join the words of a sum, and take the clip flag from among them."""
    if adc_bits != 16:
        return (lsw | (msw & 0xFF) << 16).astype(np.uint32), msw & 0x100 != 0
    sums = lsw | (msw & 0xFFF) << 16 | (msw >> 13) << 28
    if phm is not None:
        sums |= (phm & 0x100) << 23
    return sums.astype(np.uint32), msw & 0x1000 != 0


@dataclass(frozen=True)
class Layout:
    """Which memories hold a recorder's sums, and what their words mean."""

    recorder: Recorder
    kind: RecorderType
    bin_width_m: float

    @property
    def most_shots(self) -> int:
        """The most that can be summed without an overflow."""
        narrow = self.recorder.analog and self.kind.adc_bits != 16
        return (1 << _NARROW_SUM_BITS - self.kind.adc_bits if narrow else 65534) - SHOT_OFFSET

    def memories(self, shots: int) -> list[str]:
        recorder, kind, cycles = self.recorder, self.kind, shots + SHOT_OFFSET
        if not kind.adc_bits:
            return ["LSW", "MSW"]
        most_counts = (cycles << kind.counter_bits) * self.bin_width_m / kind.bin_width_m
        # Bit 15 of the counts is a clip flag on some models: read it so only where no count can reach it.
        many_counts = recorder.photon and (most_counts >= 1 << 15 or self.bin_width_m > _WIDE_BIN_M)
        large_sums = recorder.analog and cycles << kind.adc_bits >= 1 << 31
        return (
            ["LSW", "MSW"] * recorder.analog
            + ["PC"] * recorder.photon
            + ["PHM"] * (many_counts or large_sums)
        )

    def within_full_scale(self, read: Memories) -> bool:
        if not self.recorder.analog:
            return True
        return int(self._analog(read)[0].max()) <= read.shots + SHOT_OFFSET << self.kind.adc_bits

    def readouts(self, read: Memories, voltage_v: float) -> list[Readout]:
        recorder, readouts = self.recorder, []
        for mode, dataset in recorder.datasets.items():
            analog = mode == "analog"
            sums, clipped = self._analog(read) if analog else self._counts(read)
            readouts.append(
                Readout(
                    dataset,
                    mode,
                    sums,
                    read.shots,
                    self.bin_width_m,
                    adc_bits=self.kind.adc_bits if analog else 0,
                    input_range_mv=float(recorder.range_mv) if analog else 0.0,
                    discriminator=0.0 if analog else recorder.discriminator * 25 / 63,
                    pmt_voltage_v=voltage_v,
                    clipped=clipped,
                    wavelength_nm=recorder.wavelength_nm,
                    polarization=recorder.polarization,
                )
            )
        return readouts

    def _analog(self, read: Memories) -> tuple[Words, NDArray[np.bool_]]:
        return analog_sums(self.kind.adc_bits, read.words["LSW"], read.words["MSW"], read.words.get("PHM"))

    def _counts(self, read: Memories) -> tuple[Words, NDArray[np.bool_] | None]:
        if not self.kind.adc_bits:
            return self._analog(read)
        low, high = read.words["PC"], read.words.get("PHM")
        if high is None:
            return (low & 0x7FFF).astype(np.uint32), low >= 0x8000
        return (low | (high & 0xFF) << 16).astype(np.uint32), None


async def select(link: CommandLink, *addresses: int) -> None:
    await link.ask(f"SELECT {','.join(map(str, addresses))}", "(?i)executed")


async def set_up(
    link: CommandLink, recorder: Recorder, settings: LicelSettings, warn: Callable[[str], None]
) -> Layout:
    """Set everything that another program may have changed, as far as this recorder has it."""
    name = f"{link.name}: recorder {recorder.address}"
    await select(link, recorder.address)
    if not await link.offer("STAT?", "Shots"):
        raise DeviceError(f"{link.name}: no recorder answers at address {recorder.address}")
    reply = await link.offer("TRTYPE?", _TYPE)
    layout = Layout(recorder, _identify(name, recorder, reply, warn), settings.bin_width_m)
    _check(name, layout, settings)
    await _set_bin_width(name, link, layout, answers_type=bool(reply))
    if recorder.analog:
        await link.ask(f"RANGE {_RANGE_CODES[recorder.range_mv]}", f"set to -{recorder.range_mv}mV")
    if recorder.photon:
        await link.ask("THRESHOLD 0", "Damping")
        await link.ask(f"DISC {recorder.discriminator}", "set to")
    if settings.pretrigger:
        await link.ask("PRETRIG 1", "executed")
    elif reply:
        await link.offer("PRETRIG 0", "executed")
    if reply:
        await link.offer("BLOCK OFF", "BLOCK executed")
    limit = max(settings.shots + SHOT_OFFSET, _POWER_UP_SHOT_LIMIT)
    if not await link.offer(f"SETMAXSHOTS {limit}", "SETMAXSHOTS executed") and limit > _POWER_UP_SHOT_LIMIT:
        await link.ask("LIMIT 64K", "LIMIT executed")
    return layout


def _identify(
    name: str, recorder: Recorder, reply: re.Match[str] | None, warn: Callable[[str], None]
) -> RecorderType:
    """From the recorder's answer to `TRTYPE?` and from the site file, which must agree."""

    def settle(key: str, stated: float | None, reported: float | None, usual: float) -> float:
        if reported is None:
            if stated is None:
                warn(
                    f"{name} does not report its {key}, so {usual:g} is assumed. "
                    f"Look up its model, and state {key} in its table of digitizer.recorders"
                )
            return stated or usual
        if stated is not None and not math.isclose(stated, reported, rel_tol=1e-3):
            raise DeviceError(f"{name} reports {key} = {reported:g}, but the site file states {stated:g}")
        return reported

    old = RecorderType()
    if recorder.counting_only:
        bits = 0
    else:
        bits = int(settle("adc_bits", recorder.adc_bits, int(reply[1]) if reply else None, old.adc_bits))
    reported_width = float(reply[4] or 0) if reply else 0
    width = settle("bin_width_m", recorder.bin_width_m, reported_width or None, old.bin_width_m)
    if reply is None:
        return RecorderType(adc_bits=bits, bin_width_m=width)
    return RecorderType(bits, int(reply[2]), int(reply[3]), width, _capabilities(reply[5] or ""))


def _capabilities(word: str) -> int:
    """The base of HWCAP is unconfirmed. Read as decimal, a hexadecimal one never gains the divider's bit."""
    try:
        return int(word, 10 if word.isdigit() else 16)
    except ValueError:
        return 0


def _check(name: str, layout: Layout, settings: LicelSettings) -> None:
    kind = layout.kind
    if layout.recorder.analog and kind.adc_bits not in (12, 14, 16):
        raise DeviceError(f"{name} has {kind.adc_bits} ADC bits; expected 12, 14 or 16, or analog = false")
    if settings.shots > layout.most_shots:
        raise DeviceError(
            f"{name} has 24-bit sums, which overflow; expected at most {layout.most_shots} digitizer.shots"
        )
    if settings.bins >= kind.memory_bins:
        raise DeviceError(f"{name} holds {kind.memory_bins - 1} bins, fewer than digitizer.bins")


async def _set_bin_width(name: str, link: CommandLink, layout: Layout, *, answers_type: bool) -> None:
    """A recorder without a divider may accept `FREQDIV` and ignore it, so its capability bit decides."""
    own_m, divides = layout.kind.bin_width_m, bool(layout.kind.capabilities & _HAS_DIVIDER)
    exponent = round(math.log2(layout.bin_width_m / own_m))
    if not (
        0 <= exponent <= 7 * divides and math.isclose(own_m * 2**exponent, layout.bin_width_m, rel_tol=1e-3)
    ):
        raise DeviceError(
            f"{name} has bins of {own_m:g} m{'' if divides else ' and no frequency divider'}, "
            f"so it cannot give digitizer.bin_width_m = {layout.bin_width_m:g}"
        )
    if answers_type:
        send = link.ask if divides else link.offer
        await send(f"FREQDIV {exponent} 0", rf"^\S+ +{exponent}\b(?!.*unknown)")
