"""The ways in which a real lidar differs from what its site file says."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args

OutgoingPulse = Literal["tail", "normal", "clipping", "absent"]


def _flaw(lowest: float, highest: float, description: str, default: float = 0.0) -> Any:
    return field(default=default, metadata={"ge": lowest, "le": highest, "description": description})


@dataclass(frozen=True, kw_only=True)
class Flaws:
    """The default is a flawless lidar. Errors are fractions: 0.03 means 3 % more than the site file says."""

    molecular_gain_error: float = _flaw(-0.5, 0.5, "Constant error of the molecular channel's gain.")
    molecular_gain_drift: float = _flaw(0, 0.2, "Amplitude of that gain's swing, whose period is four hours.")
    molecular_gain_wander: float = _flaw(0, 0.05, "Size of its random change over two minutes.")
    perpendicular_gain_error: float = _flaw(-0.5, 0.5, "Constant error of the perpendicular channel's gain.")
    filter_leak: float = _flaw(
        0, 0.5, "Share of the particles' return that passes the filter, beyond the scan."
    )
    cross_talk_to_perpendicular: float = _flaw(0, 0.5, "Share of the parallel light in the other channel.")
    cross_talk_to_parallel: float = _flaw(0, 0.5, "Share of the perpendicular light in the other channel.")
    parallel_delay_bins: float = _flaw(-5, 5, "How late the parallel channel is recorded.")
    perpendicular_delay_bins: float = _flaw(-5, 5, "How late the perpendicular channel is recorded.")
    molecular_delay_bins: float = _flaw(-5, 5, "How late the molecular channel is recorded.")
    wide_fov_delay_bins: float = _flaw(-5, 5, "How late the wide channel is recorded.")
    differential_overlap: float = _flaw(
        -0.5, 0.5, "Excess of the molecular channel's overlap over the parallel channel's, at the ground."
    )
    differential_overlap_range_m: float = _flaw(
        100, 10_000, "Range at which that excess has decayed to a hundredth.", default=2000.0
    )
    wide_overlap_lag_m: float = _flaw(
        0, 1000, "Multiplies the wide channel's overlap by 1 - exp(-range / this)."
    )
    pmt_tail: float = _flaw(0, 0.1, "Share of each PMT's charge that comes again as a tail of 10 us.")
    dead_time_error: float = _flaw(-1, 1, "Error of the photon counters' dead time of 3.7 ns.")
    sounding_error_k: float = _flaw(
        -20,
        20,
        "How much warmer than the sounding the air is at the ground and at 12 km, and colder at 6 km.",
    )
    multiple_scattering: bool = field(
        default=False, metadata={"description": "Ice, droplets and dust diffract light that stays in view."}
    )
    zero_bin: int = _flaw(0, 100, "Number of bins that are recorded before the pulse leaves.", default=0)
    outgoing_pulse: OutgoingPulse = field(
        default="tail",
        metadata={
            "description": "Its stray light: only a `tail` in the first three bins, a `normal` peak at range"
            " zero, a peak that is `clipping`, or `absent`."
        },
    )

    def __post_init__(self) -> None:
        if self.outgoing_pulse not in (kinds := get_args(OutgoingPulse)):
            raise ValueError(f"outgoing_pulse is {self.outgoing_pulse!r}; expected one of {', '.join(kinds)}")
        for flaw in fields(self):
            value, limits = getattr(self, flaw.name), flaw.metadata
            if "ge" in limits and not limits["ge"] <= value <= limits["le"]:
                raise ValueError(f"{flaw.name} is {value}; expected {limits['ge']} to {limits['le']}")

    @property
    def delays_bins(self) -> tuple[float, ...]:
        """In the order of the detectors."""
        return (
            self.parallel_delay_bins,
            self.perpendicular_delay_bins,
            self.molecular_delay_bins,
            self.wide_fov_delay_bins,
        )
