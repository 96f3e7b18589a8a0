"""How evidence becomes an estimate. Every parameter goes the same way.

Each source of evidence has a Kalman filter of its own, since each has a bias that no averaging removes. The
estimate is their weighted mean, as far as it departs significantly from the starting value.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from hsrl_processing.calibration.estimate import Estimate
from hsrl_processing.calibration.sky.parameters import Parameter

_SURPRISE_SIGMA = 2.5
"""Evidence this far from the expected value shows that the parameter moves faster than was thought."""
_WANDER_MEMORY = 0.7
"""The share of that extra variance which is still expected at the next observation."""
_WANDER_MARGIN = 1.5
"""Steps count as wander where their mean square exceeds this many times what noise explains."""
_TRANSITION_SIGMA = 0.75
"""The starting value is replaced gradually over this many sigmas, so that products do not flicker."""
_RARE_JUMP = 0.03
"""The share of a surprise that goes to a parameter that seldom jumps. It then follows within ten blocks."""
_MUCH_WORSE = 2.0
"""Evidence with this many times the bias of the present estimate is passed over, unless it contradicts
that estimate or the estimate is very old."""


class Observation(NamedTuple):
    """What one source shows of one parameter in one block."""

    value: float
    noise: float
    """The sigma that is independent from block to block."""
    bias: float
    """The sigma that other blocks share."""

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.value, math.hypot(self.noise, self.bias))


class Track(NamedTuple):
    """All that one source has shown of one parameter."""

    time_s: float
    """Of the latest observation that counted."""
    value: float
    variance: float
    """From noise and drift."""
    bias: float
    wander: float = 0.0
    """The variance of the parameter's change between observations, beyond its usual drift."""

    @classmethod
    def first(cls, observation: Observation, time_s: float) -> "Track":
        return cls(time_s, observation.value, observation.noise**2, observation.bias)

    def steady_variance_at(self, time_s: float, drift: float) -> float:
        """With the usual drift alone."""
        return self.variance + drift**2 * abs(time_s - self.time_s) / 3600

    def variance_at(self, time_s: float, drift: float) -> float:
        return self.steady_variance_at(time_s, drift) + (self.wander if time_s != self.time_s else 0.0)


def update(track: Track | None, observation: Observation, time_s: float, parameter: Parameter) -> Track:
    """One step of the Kalman filter, forwards or backwards in time."""
    if track is None:
        return Track.first(observation, time_s)
    steady = track.steady_variance_at(time_s, parameter.drift)
    expected = steady + observation.noise**2 + abs(observation.bias**2 - track.bias**2)
    squared = (observation.value - track.value) ** 2
    surprise = max(squared - _SURPRISE_SIGMA**2 * expected, 0.0)
    if not surprise and observation.bias > max(_MUCH_WORSE * track.bias, math.sqrt(steady) / _MUCH_WORSE):
        return track
    if parameter.jumps:
        wander = max(
            _WANDER_MEMORY * track.wander + (1 - _WANDER_MEMORY) * (squared - _WANDER_MARGIN * expected),
            surprise,
        )
    else:
        wander = _WANDER_MEMORY * track.wander + _RARE_JUMP * surprise
        observation = Observation(
            observation.value, math.sqrt(observation.noise**2 + surprise), observation.bias
        )
    return _merge(Track(time_s, track.value, steady + wander, track.bias, wander), observation)


def with_later(earlier: Track | None, later: Track, time_s: float, drift: float) -> Track:
    """Join the filter that ran forwards to `time_s` and the one that ran backwards to just after it."""
    if earlier is None:
        return later
    expected = (
        earlier.variance_at(time_s, drift)
        + later.variance_at(time_s, drift)
        + abs(earlier.bias**2 - later.bias**2)
    )
    # If they disagree, the parameter has changed after `time_s`.
    wander = max(
        earlier.wander - later.wander, (later.value - earlier.value) ** 2 - _WANDER_MARGIN * expected, 0.0
    )
    observation = Observation(later.value, math.sqrt(later.variance_at(time_s, drift) + wander), later.bias)
    return _merge(Track(time_s, earlier.value, earlier.variance_at(time_s, drift), earlier.bias), observation)


def combine(tracks: Sequence[Track], time_s: float, drift: float) -> tuple[Estimate, float]:
    """The weighted mean of the sources, and the variance that the time since their evidence adds.

    Sources that disagree make the mean less sure.
    """
    ageing = min(track.variance_at(time_s, drift) - track.variance for track in tracks)
    weights = [1 / (track.variance_at(time_s, drift) - ageing + track.bias**2) for track in tracks]
    mean = sum(weight * track.value for weight, track in zip(weights, tracks, strict=True)) / sum(weights)
    misfit = sum(weight * (track.value - mean) ** 2 for weight, track in zip(weights, tracks, strict=True))
    return Estimate(mean, math.sqrt(max(misfit, 1.0) / sum(weights))), ageing


def against_start(start: Estimate, evidence: Estimate, parameter: Parameter) -> Estimate:
    """Move from `start` to `evidence` as far as they differ significantly. A right start so stays exact."""
    departure = evidence.value - start.value
    sigmas = abs(departure) / evidence.uncertainty
    share = min(max((sigmas - parameter.significance) / _TRANSITION_SIGMA, 0.0), 1.0)
    # Poor evidence leaves the start as sure as it was.
    weight = start.uncertainty**2 / (start.uncertainty**2 + evidence.uncertainty**2)
    if parameter.includes_start:
        weight = 1.0
    if_kept = math.hypot(math.sqrt(weight) * evidence.uncertainty, weight * departure)
    return Estimate(start.value + share * departure, share * evidence.uncertainty + (1 - share) * if_kept)


def _merge(track: Track, observation: Observation) -> Track:
    """The bias that both share cannot tell them apart. The rest of it counts against the one that has it."""
    excess = observation.bias**2 - track.bias**2
    known, new = track.variance + max(-excess, 0.0), observation.noise**2 + max(excess, 0.0)
    gain = known / (known + new)
    return Track(
        time_s=track.time_s,
        value=track.value + gain * (observation.value - track.value),
        variance=(1 - gain) ** 2 * track.variance + gain**2 * observation.noise**2,
        bias=track.bias + gain * (observation.bias - track.bias),
        wander=track.wander,
    )
