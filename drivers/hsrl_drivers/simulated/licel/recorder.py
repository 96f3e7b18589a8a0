"""One transient recorder: its settings, its sums, and the words in which they are read."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from hsrl_drivers.simulated.air import Floats
from hsrl_drivers.simulated.receiver import Detector

MEMORY_BINS = 16384
ANALOG_MEMORIES = ("LSW", "MSW")
PHOTON_MEMORIES = ("PC", "PHO")
MEMORIES = (*ANALOG_MEMORIES, *PHOTON_MEMORIES, "PHM")

_PRETRIGGER_BINS = 128


@dataclass(frozen=True, eq=False)
class Sums:
    adc_bits: int
    analog: NDArray[np.uint32]
    clipped: NDArray[np.bool_]
    counts: NDArray[np.uint32]

    def words(self, memory: str, count: int) -> bytes:
        """Little-endian, after one junk word."""
        analog, counts = self.analog[: count - 1], self.counts[: count - 1]
        clipped = self.clipped[: count - 1].astype(np.uint32)
        words: NDArray[np.integer]
        if not self.adc_bits:
            analog, counts = counts, np.zeros_like(counts)
        if memory == "LSW":
            words = analog
        elif memory == "MSW" and self.adc_bits != 16:
            words = analog >> 16 & 0xFF | clipped << 8
        elif memory == "MSW":
            words = analog >> 16 & 0xFFF | clipped << 12 | (analog >> 28 & 7) << 13
        elif memory == "PHM":
            words = counts >> 16 & 0xFF | analog >> 31 << 8
        else:
            words = counts
        return b"\xff\xff" + words.astype("<u2").tobytes()


@dataclass
class Recorder:
    """As at power-up. A 12-bit one is of the old kind, which lacks the newer commands.

    One with no ADC bits only counts photons, and holds the counts where the others hold the analog sum.
    """

    detector: Detector
    adc_bits: int
    capabilities: int = 0x58
    """Pretrigger, trigger blocking and the frequency divider."""
    range_mv: int = 500
    discriminator: int = 0
    high_threshold: bool = False
    pretrigger: bool = False
    divider_exponent: int = 0
    count_limit: int = 4096
    count: int = 0
    """Two more than the shots in the sum."""
    armed: bool = False
    stopping: bool = False
    memory: Sums | None = field(default=None, repr=False)

    def trigger(self, shots: int) -> None:
        if self.armed and shots:
            self.count = min(self.count + (1 if self.stopping else shots), self.count_limit)
            self.armed = not self.stopping and self.count < self.count_limit
            self.memory = None

    def run(self, action: str) -> None:
        """START, CONTINUE, SINGLE, STOP or CLEAR."""
        if action in ("START", "CLEAR"):
            self.count, self.memory = 0, None
        if action in ("START", "CONTINUE", "SINGLE"):
            self.armed = True
        self.stopping = action in ("STOP", "SINGLE")

    def sum(
        self,
        electrons: Floats,
        bin_width_m: float,
        bins: int,
        shots: int,
        voltage_v: float,
        rng: np.random.Generator,
        *,
        photon: bool = True,
    ) -> Sums:
        """Beyond the forward model's last bin, and before the trigger, there is only that bin's light."""
        merged, before = 1 << self.divider_exponent, _PRETRIGGER_BINS * self.pretrigger
        light = np.full(before * merged + max(bins * merged, electrons.size), electrons[-1])
        light[before * merged :][: electrons.size] = electrons
        light = light[: bins * merged].reshape(bins, merged).sum(axis=1)
        range_m = (np.arange(bins) + 0.5) * bin_width_m * merged
        analog = counts = np.zeros(bins, np.uint32)
        clipped = np.zeros(bins, np.bool_)
        if shots and self.adc_bits:
            analog, clipped = self.detector.analog(
                light,
                range_m,
                shots,
                rng,
                voltage_v=voltage_v,
                range_mv=self.range_mv,
                adc_bits=self.adc_bits,
            )
        if shots and photon:
            level = self.discriminator * (4 if self.high_threshold else 1)
            counts = self.detector.counts(
                light, range_m, shots, rng, voltage_v=voltage_v, discriminator=level
            )
        return Sums(self.adc_bits, analog, clipped, counts)
