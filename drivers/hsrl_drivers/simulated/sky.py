"""What is in the air above the simulated lidar, and scenes scripted from a list of layers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Literal, Protocol

import numpy as np

from hsrl_drivers.simulated.air import Floats
from hsrl_drivers.simulated.texture import Texture

Kind = Literal["water_cloud", "ice_cloud", "dust", "marine", "urban_smoke"]
Varying = float | Callable[[float], float]
"""A number, or a function of the seconds since the scene's start."""

CLASS_CODES: dict[Kind, int] = {"water_cloud": 1, "ice_cloud": 2, "dust": 3, "marine": 4, "urban_smoke": 5}
"""As `feature_class` in a product file, where 0 is clear air."""

TYPICAL: dict[Kind, tuple[float, float]] = {
    "water_cloud": (18.5, 0.025),
    "ice_cloud": (25.0, 0.40),
    "dust": (48.0, 0.27),
    "marine": (22.0, 0.035),
    "urban_smoke": (58.0, 0.06),
}
"""Lidar ratio in sr and linear depolarization ratio."""

TYPICAL_RADIUS_UM: dict[Kind, float] = {"water_cloud": 8.0, "ice_cloud": 40.0, "dust": 2.0}
"""Equivalent-area radii. The other kinds are too small to diffract light into a lidar's view."""


@dataclass(frozen=True, eq=False)
class Particles:
    """One population at one instant, in the bins that it occupies."""

    kind: Kind
    bins: slice
    backscatter: Floats
    """Of both polarizations, in 1/(m sr)."""
    lidar_ratio: Floats | float
    depolarization: Floats | float
    radius_um: float | None = None
    """Left out: typical of the kind."""

    @property
    def radius_m(self) -> float:
        """Zero for particles that add no multiple scattering."""
        return 1e-6 * (TYPICAL_RADIUS_UM.get(self.kind, 0.0) if self.radius_um is None else self.radius_um)


class Sky(Protocol):
    def particles(self, unix_time: float, height_m: Floats) -> Iterator[Particles]:
        """Everything but molecules, on rising heights above the ground. A pure function of time."""


def ramp(x: Floats | float) -> Floats:
    """0 below 0, 1 above 1, and smooth in between."""
    part: Floats = np.minimum(np.maximum(x, 0.0), 1.0)
    return part * part * (3 - 2 * part)


def between(height_m: Floats, base_m: float, top_m: float) -> slice:
    return slice(*height_m.searchsorted((base_m, top_m)))


@dataclass(frozen=True)
class Layer:
    """A layer with soft edges, at half strength at `base_m` and `top_m`. Two that touch leave no gap."""

    kind: Kind
    base_m: Varying
    """At 0 the layer stands on the ground, at full strength."""
    top_m: Varying
    backscatter: Varying
    lidar_ratio: Varying | None = None
    """Left out: typical of the kind, as is the depolarization."""
    depolarization: Varying | None = None
    edge_m: float = 30.0
    texture: float = 0.0
    """The relative size of the backscatter's drifting structure."""
    lidar_ratio_top: Varying | None = None
    """Makes the lidar ratio change linearly from `lidar_ratio` at the base to this."""
    radius_um: float | None = None
    """Sets the multiple scattering, in a lidar that has it. Left out: typical of the kind."""


class Scene:
    """A sky of scripted layers. The default `start` is midnight at the simulated site."""

    def __init__(
        self, layers: Sequence[Layer], start: datetime = datetime(2025, 6, 1, 16, tzinfo=UTC), seed: int = 0
    ) -> None:
        self.layers = tuple(layers)
        self.start = start
        self._texture = Texture(seed)

    def particles(self, unix_time: float, height_m: Floats) -> Iterator[Particles]:
        seconds = unix_time - self.start.timestamp()

        def now(value: Varying | None, default: float = 0.0) -> float:
            return value(seconds) if callable(value) else default if value is None else value

        for number, layer in enumerate(self.layers):
            base, top, edge = now(layer.base_m), now(layer.top_m), max(layer.edge_m, 1e-3)
            if top <= base:
                continue
            bins = between(height_m, base - edge / 2, top + edge / 2)
            z = height_m[bins]
            shape = ramp((top - z) / edge + 0.5) * (ramp((z - base) / edge + 0.5) if base > 0 else 1.0)
            if layer.texture:
                shape *= np.exp(layer.texture * self._texture.field(number, seconds / 900, z / 300))
            typical_ratio, typical_depolarization = TYPICAL[layer.kind]
            ratio = now(layer.lidar_ratio, typical_ratio)
            yield Particles(
                layer.kind,
                bins,
                now(layer.backscatter) * shape,
                np.interp(z, (base, top), (ratio, now(layer.lidar_ratio_top, ratio))),
                now(layer.depolarization, typical_depolarization),
                layer.radius_um,
            )
