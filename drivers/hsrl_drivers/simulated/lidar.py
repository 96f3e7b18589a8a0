"""The forward model: from a sky to what the recorders sum, and to the truth behind it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hsrl_drivers.digitizer import Readout
from hsrl_drivers.simulated import air
from hsrl_drivers.simulated.air import Floats
from hsrl_drivers.simulated.diffraction import added_depolarization, enhancement
from hsrl_drivers.simulated.flaws import Flaws
from hsrl_drivers.simulated.iodine import cell_transmission
from hsrl_drivers.simulated.receiver import (
    DETECTORS,
    MAIN_TELESCOPE,
    QUADRANTS,
    WIDE_TELESCOPE,
    WORKING_VOLTAGE_V,
    Telescope,
    delayed,
    pmt_tail,
)
from hsrl_drivers.simulated.site_file import site_sections
from hsrl_drivers.simulated.sky import CLASS_CODES, Sky
from hsrl_drivers.simulated.texture import Texture

REPETITION_HZ = 10.0

_PHOTON_J = 6.62607e-34 * 299_792_458 / air.WAVELENGTH_M
_SHIFT_GHZ = np.linspace(-5, 5, 201)
_LINE_HEIGHTS_M = np.linspace(0, 30_000, 31)
_TILTS = (0.085e-3, 0.115e-3)
_STRAY_TAIL_PHOTONS_PER_J = np.array([1.6e6, 1.0e6, 0.2e6])
"""Of the outgoing pulse, scattered into the main telescope in the first bins."""
_STRAY_PEAK_PHOTONS_PER_J = {"normal": 2.4e6, "clipping": 1e8, "absent": 0.0}
"""In one bin of the parallel channel, where a normal peak is 24 mV."""
_STRAY_WIDTH_BINS = 0.9
"""The peak's standard deviation, which the recorder's bandwidth sets."""
_STRAY_DEPOLARIZATION, _STRAY_WIDE_SHARE = 0.5, 0.08
"""Light from the window and the walls is depolarized, and the small telescope gets little of it."""
_GAIN_PERIOD_S = 4 * 3600.0
_ROTATOR_ERROR_DEG = 1.5
_FAINTEST_FEATURE = 0.02
"""Particles with less than this share of the molecular backscatter count as clear air."""


def _nominal_filter(offset_ghz: Floats) -> Floats:
    """The warm cell as this laser would scan it: its unseeded light puts a floor under the rejection."""
    return cell_transmission(offset_ghz) + 7e-5


@dataclass(frozen=True)
class Beam:
    """The laser and the iodine filter. The default is on the line, with the cell at its temperature."""

    emitting: float = 1.0
    """The share of the shots that send light into the sky."""
    frequency_ghz: float = 0.0
    """From line 1109, as is the argument of `filter_transmission`."""
    filter_transmission: Callable[[Floats], Floats] = _nominal_filter
    leakage: float | None = None
    """What the filter passes of the particles' return, if not its transmission at `frequency_ghz`."""


@dataclass(frozen=True, eq=False)
class Truth:
    """What a perfect retrieval would find. Names and units are those of a product file."""

    range_m: Floats
    backscatter: Floats
    extinction: Floats
    lidar_ratio: Floats
    """NaN without particles, as is the depolarization."""
    particle_depolarization: Floats
    scattering_ratio: Floats
    feature_class: NDArray[np.int8]
    """Of the kind that backscatters most."""
    overlap: Floats
    transmission: Floats
    """Two-way, of particles and molecules."""
    aerosol_optical_depth: float
    """From the ground up, without clouds."""


class Lidar:
    """The instrument of Wang et al. (2020) under a sky, pointing up. Seeded, and a pure function of time.

    `overlap_drift` scales the slow wander of the beam's direction. `rotator_deg` turns the received light's
    plane of polarization. `cover` is `none`, `all`, or the one quadrant of the main telescope that is left
    open: `north`, `east`, `south` or `west`. The sky is sampled every `time_step_s`.
    """

    def __init__(
        self,
        sky: Sky,
        seed: int = 0,
        bins: int = 4000,
        bin_width_m: float = 7.5,
        overlap_drift: float = 1.0,
        energy_mj: float = 200.0,
        *,
        flaws: Flaws | None = None,
        repetition_hz: float = REPETITION_HZ,
        time_step_s: float = 10.0,
    ) -> None:
        self.flaws = flaws = flaws or Flaws()
        self.detectors = tuple(
            replace(each, dead_time_ns=each.dead_time_ns * (1 + flaws.dead_time_error)) for each in DETECTORS
        )
        self.repetition_hz = repetition_hz
        self.sky = sky
        self.seed = seed
        self.bin_width_m = bin_width_m
        self.range_m: Floats = (np.arange(bins) + 0.5) * bin_width_m
        self.rotator_deg = 0.0
        self.cover = "none"
        self._overlap_drift = overlap_drift
        self._time_step_s = time_step_s
        self._energy_j = energy_mj / 1000
        self._wander = Texture(seed + 1).wander
        self._air_backscatter, self._air_extinction = air.molecular_optics(
            self.range_m, flaws.sounding_error_k
        )
        self._lines = air.cabannes_lines(_LINE_HEIGHTS_M, _SHIFT_GHZ * 1e9, flaws.sounding_error_k)
        self._overlaps = [MAIN_TELESCOPE.overlap(self.range_m, tilt) for tilt in _TILTS]
        self._wide_overlap = WIDE_TELESCOPE.overlap(self.range_m, 0.0)
        if flaws.wide_overlap_lag_m:
            self._wide_overlap *= -np.expm1(-self.range_m / flaws.wide_overlap_lag_m)
        decay = 0.01 ** (self.range_m / flaws.differential_overlap_range_m)
        self._differential_overlap = 1 + flaws.differential_overlap * decay

    def readouts(
        self, start: datetime, shots: int = 100, photon: bool = False, beam: Beam | None = None
    ) -> tuple[Readout, ...]:
        """What four 16-bit recorders sum from `start` on, without a wire in between."""
        electrons = self.photoelectrons(start.timestamp(), shots / self.repetition_hz, beam or Beam())
        rng = np.random.default_rng([self.seed, abs(round(start.timestamp() * 1000))])
        common: dict[str, Any] = {
            "shots": shots,
            "bin_width_m": self.bin_width_m,
            "pmt_voltage_v": WORKING_VOLTAGE_V,
        }
        readouts = []
        for n, detector in enumerate(self.detectors):
            light = (electrons[n], self.range_m, shots, rng)
            range_mv = float(detector.range_mv)
            sums, clipped = detector.analog(
                *light, voltage_v=WORKING_VOLTAGE_V, range_mv=range_mv, adc_bits=16
            )
            readouts.append(
                Readout(
                    f"BT{n}", "analog", sums, adc_bits=16, input_range_mv=range_mv, clipped=clipped, **common
                )
            )
            if photon:
                counts = detector.counts(*light, voltage_v=WORKING_VOLTAGE_V, discriminator=8)
                readouts.append(Readout(f"BC{n}", "photon", counts, discriminator=8 * 25 / 63, **common))
        return tuple(readouts)

    def photoelectrons(self, unix_time: float, seconds: float, beam: Beam) -> Floats:
        """The mean of one shot in each recorded bin over `seconds`, one row for each of DETECTORS."""
        molecular = self._lines @ beam.filter_transmission(beam.frequency_ghz + _SHIFT_GHZ)
        passed = np.interp(self.range_m, _LINE_HEIGHTS_M, molecular)
        leaked, broadband = beam.filter_transmission(np.array([beam.frequency_ghz, 8.0]))
        leaked = leaked if beam.leakage is None else beam.leakage
        photons: Floats = np.zeros((len(DETECTORS), self.range_m.size))
        if beam.emitting:
            # Off the line all light passes already, so a leak adds nothing there.
            leaked += self.flaws.filter_leak * (1 - leaked / broadband)
            instants = self._instants(unix_time, seconds)
            for t in instants:
                photons += self._returns(t, passed, leaked)
            for row, delay in zip(photons, self.flaws.delays_bins, strict=True):
                row[:] = delayed(row, self.flaws.zero_bin + delay)
            photons += sum(map(self._pulse_j, instants)) * self._outgoing_pulse(leaked)
            photons *= beam.emitting / len(instants)
            if self.flaws.pmt_tail:
                photons += self.flaws.pmt_tail * pmt_tail(photons, self.range_m)
        main, wide = (self._daylight(unix_time, scope) for scope in (MAIN_TELESCOPE, WIDE_TELESCOPE))
        photons += np.array([[main], [main], [main * broadband], [wide]])
        if self.cover != "none":
            photons *= [[0.25], [0.25], [0.25], [1.0]] if self.cover in QUADRANTS else 0.0
        efficiencies = np.array([detector.efficiency for detector in DETECTORS])
        photons *= (efficiencies * self.gains(unix_time + seconds / 2))[:, None]
        return photons

    def truth(self, start: datetime, seconds: float = 0.0) -> Truth:
        """At an instant, or the mean over the `seconds` after it."""
        instants = self._instants(start.timestamp(), seconds)
        by_class = np.zeros((max(CLASS_CODES.values()) + 1, self.range_m.size))
        by_class[0] = _FAINTEST_FEATURE * self._air_backscatter
        extinction, perpendicular, overlap, transmission = np.zeros((4, self.range_m.size))
        optical_depth, share = 0.0, 1 / len(instants)
        for t in instants:
            now = np.zeros(self.range_m.size)
            for part in self.sky.particles(t, self.range_m):
                now[part.bins] += part.backscatter * part.lidar_ratio
                by_class[CLASS_CODES[part.kind], part.bins] += share * part.backscatter
                perpendicular[part.bins] += share * part.backscatter * (1 - 1 / (1 + part.depolarization))
                if not part.kind.endswith("cloud"):
                    optical_depth += share * self.bin_width_m * np.sum(part.backscatter * part.lidar_ratio)
            extinction += share * now
            overlap += share * self._overlap(t)
            transmission += share * self._transmission(now)
        backscatter = by_class[1:].sum(axis=0)
        present = np.where(backscatter > 0, backscatter, np.nan)
        return Truth(
            range_m=self.range_m,
            backscatter=backscatter,
            extinction=extinction,
            lidar_ratio=extinction / present,
            particle_depolarization=perpendicular / (present - perpendicular),
            scattering_ratio=1 + backscatter / self._air_backscatter,
            feature_class=by_class.argmax(axis=0).astype(np.int8),
            overlap=overlap,
            transmission=transmission,
            aerosol_optical_depth=float(optical_depth),
        )

    def gains(self, unix_time: float) -> Floats:
        """Each channel's true gain over the one in the site file, in the order of DETECTORS."""
        flaws = self.flaws
        swing = math.sin(2 * math.pi * (unix_time / _GAIN_PERIOD_S + self._wander(3, 0)))
        molecular = flaws.molecular_gain_error + flaws.molecular_gain_drift * swing
        molecular += flaws.molecular_gain_wander * self._wander(4, unix_time / 120)
        return np.array([1, 1 + flaws.perpendicular_gain_error, 1 + molecular, 1])

    def site_sections(self, folder: str | Path, *, scan: bool = True, photon: bool = False) -> dict[str, Any]:
        """The site file's science sections, which know nothing of the errors. Its tables go into `folder`.

        Without `scan` the filter is given as two constants. With `photon` the channels are the counters.
        """
        return site_sections(Path(folder), self.flaws, Beam().filter_transmission, scan=scan, photon=photon)

    def _returns(self, t: float, passed: Floats, leaked: float) -> Floats:
        """Photons of one pulse: N = N0 A O(r) dr / r^2 x backscatter x exp(-2 tau), by channel."""
        parts = list(self.sky.particles(t, self.range_m))
        multiple = np.ones((2, self.range_m.size))
        if self.flaws.multiple_scattering:
            multiple = enhancement(parts, self.range_m, (MAIN_TELESCOPE, WIDE_TELESCOPE))
        # Each polarization has one row for each telescope.
        parallel, perpendicular = np.zeros((2, *multiple.shape))
        extinction = np.zeros(self.range_m.size)
        for part in parts:
            depolarization = part.depolarization
            if part.kind == "water_cloud":
                at_base = multiple[:, max(part.bins.start - 1, 0), None]
                depolarization = depolarization + added_depolarization(multiple[:, part.bins] / at_base)
            parallel[:, part.bins] += part.backscatter / (1 + depolarization)
            perpendicular[:, part.bins] += part.backscatter * (1 - 1 / (1 + depolarization))
            extinction[part.bins] += part.backscatter * part.lidar_ratio
        air_parallel = self._air_backscatter / (1 + air.MOLECULAR_DEPOLARIZATION)
        particles = self._split(parallel[0], perpendicular[0])
        molecules = self._split(air_parallel, self._air_backscatter - air_parallel)
        photons = np.array(
            [
                *(particles + molecules),
                (leaked * particles[0] + passed * molecules[0]) * self._differential_overlap,
                parallel[1] + air_parallel,
            ]
        )
        photons *= self._pulse_j(t) / _PHOTON_J * self.bin_width_m / self.range_m**2
        photons *= self._transmission(extinction)
        photons[:3] *= MAIN_TELESCOPE.area * self._overlap(t) * multiple[0]
        photons[3] *= WIDE_TELESCOPE.area * self._wide_overlap * multiple[1]
        if self.cover in QUADRANTS:  # `photoelectrons` takes a quarter of all light
            photons[:3] *= 4 * MAIN_TELESCOPE.quadrant_share(self.range_m, sum(_TILTS) / 2, self.cover)
        return photons

    def _split(self, parallel: Floats | float, perpendicular: Floats | float) -> Floats:
        """The light in the main telescope's two arms, after the rotator and the beam splitter."""
        turned = math.sin(math.radians(self.rotator_deg + _ROTATOR_ERROR_DEG)) ** 2 if self.rotator_deg else 0
        moved = turned * (parallel - perpendicular)
        parallel, perpendicular = parallel - moved, perpendicular + moved
        crossed = self.flaws.cross_talk_to_perpendicular * parallel
        crossed = crossed - self.flaws.cross_talk_to_parallel * perpendicular
        return np.array([parallel - crossed, perpendicular + crossed])

    def _outgoing_pulse(self, leaked: float) -> Floats:
        """Stray photons for each joule, by channel and recorded bin."""
        kind, size = self.flaws.outgoing_pulse, self.range_m.size
        arrivals = self.flaws.zero_bin + np.array(self.flaws.delays_bins)
        if kind == "tail":
            shape = np.append(_STRAY_TAIL_PHOTONS_PER_J, np.zeros(size))[:size]
            shapes = np.array([delayed(shape, arrival) for arrival in arrivals])
            (parallel, perpendicular), wide = self._split(1.0, 0.0), 0.0
        else:
            from_peak = np.arange(size) + 0.5 - arrivals[:, None]
            shapes = _STRAY_PEAK_PHOTONS_PER_J[kind] * np.exp(-0.5 * (from_peak / _STRAY_WIDTH_BINS) ** 2)
            (parallel, perpendicular), wide = self._split(1.0, _STRAY_DEPOLARIZATION), _STRAY_WIDE_SHARE
        shapes *= np.array([[parallel], [perpendicular], [leaked * parallel], [wide]])
        return shapes

    def _pulse_j(self, t: float) -> float:
        return self._energy_j * (1 + 0.015 * self._wander(0, t / 900) + 0.002 * self._wander(1, t / 7))

    def _instants(self, unix_time: float, seconds: float) -> list[float]:
        """The centres of equal steps of about `time_step_s`."""
        steps = max(1, round(seconds / self._time_step_s))
        return [unix_time + seconds * (step + 0.5) / steps for step in range(steps)]

    def _transmission(self, particle_extinction: Floats) -> Floats:
        depth: Floats = (particle_extinction + self._air_extinction) * self.bin_width_m
        return np.asarray(np.exp(depth - 2 * depth.cumsum()))

    def _overlap(self, t: float) -> Floats:
        """The beam's direction follows the day's warmth, and wanders."""
        drift = 0.2 * math.sin(2 * math.pi * (air.solar_hour(t) - 9) / 24) + 0.1 * self._wander(2, t / 14_400)
        share = min(max(0.5 + self._overlap_drift * drift, 0.0), 1.0)
        return (1 - share) * self._overlaps[0] + share * self._overlaps[1]

    def _daylight(self, t: float, telescope: Telescope) -> float:
        """Photons of one polarization in one bin."""
        solid_angle = math.pi * (telescope.field_of_view / 2) ** 2
        watts = air.zenith_radiance(t) / 2 * telescope.area * solid_angle * telescope.bandwidth_nm
        return watts / _PHOTON_J * self.bin_width_m / 1.5e8
