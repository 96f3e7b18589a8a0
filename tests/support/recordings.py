"""The files that an operator records by hand for each calibration, from a simulated lidar."""

from dataclasses import replace

import numpy as np

from hsrl_drivers.simulated.lidar import Beam
from hsrl_processing.formats.licel import licel_name, write_licel
from hsrl_processing.settings.instrument import Site
from tests.support import simulated

SITE = Site(name="newcomer", latitude=30.0, longitude=122.1, altitude_m=20)
SCAN_GHZ = (3.7, 3.2, 2.7, 2.3, 1.9, 1.5, *np.arange(1.2, -2, -0.15).round(2), -2.2, -2.6, -3, -3.4, -3.8)


class Recorder:
    """Each recording follows the one before it in time, and goes into a subfolder."""

    def __init__(self, lidar, start, folder):
        self.lidar, self.time, self.folder = lidar, start, folder

    def record(self, name, count=1, shots=1200, change=None, **beam):
        """`change` may spoil each profile. Keywords describe the `Beam`."""
        (self.folder / name).mkdir(parents=True, exist_ok=True)
        profiles = simulated.profiles(self.lidar, self.time, count, shots, beam=Beam(**beam))
        for profile in map(change or (lambda profile: profile), profiles):
            write_licel(self.folder / name / licel_name(profile), profile, SITE)
        self.time = profiles[-1].stop
        return self.folder / name

    def dark(self):
        return self.record("dark", 2, 6000, emitting=0)

    def iodine_scan(self, steps_ghz=SCAN_GHZ):
        for ghz in steps_ghz:
            self.record(f"scan/{ghz + 0.0:g}", 4 if abs(ghz) < 0.01 else 1, 600, frequency_ghz=ghz)
        return self.folder / "scan"

    def depolarization(self, angles=(45, -45)):
        for name, self.lidar.rotator_deg in zip(("+45", "-45"), angles, strict=True):
            self.record(f"depolarization/{name}")
        self.lidar.rotator_deg = 0.0
        return self.folder / "depolarization"

    def telecover(self, **changes):
        """Keywords give a sector the function that spoils its profiles."""
        for sector in ("north", "east", "south", "west", "north2"):
            self.lidar.cover = sector.rstrip("2")
            self.record(f"telecover/{sector}", 1, 600, changes.get(sector))
        self.lidar.cover = "none"
        return self.folder / "telecover"


def dimmed(factor):
    """Multiplies the light in each bin by `factor(range_m)`."""

    def change(profile):
        traces = []
        for trace in profile.traces:
            baseline = np.median(trace.sums[-100:])
            share = factor(np.arange(trace.sums.size) * trace.bin_width_m)
            traces.append(replace(trace, sums=(baseline + share * (trace.sums - baseline)).astype(np.uint32)))
        return replace(profile, traces=tuple(traces))

    return change
