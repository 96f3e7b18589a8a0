"""One block, thinned for the screen and packed for the browser.

Thinning keeps every n-th bin and averages nothing, so each value shown is one that the product holds, with
its own uncertainty, class and flags. Values travel as 16-bit floats (three digits) in the units of the plots.
"""

import json
import math
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hsrl_daemon.dashboard.messages import number
from hsrl_processing.arrays import Floats
from hsrl_processing.flags import BlockQuality, FeatureClass
from hsrl_processing.plots.style import FALLBACK, HEADLINE, SCALES, grade, measured_only

TOP_KM = 20.0
PROFILE_BINS = 1400
CURTAIN_BINS = 700

_CODES = {"feature_class": FeatureClass.NO_SIGNAL, "quality": 0}
"""The integer fields, and what stands for them where a block has none."""
_SCALARS = ("aerosol_optical_depth", "cloud_base_altitude", "boundary_layer_height", "block_quality")
PANELS = (*HEADLINE, "attenuated_backscatter", "volume_depolarization")
"""The quantities that the page can show against time and height."""
CURTAIN_FIELDS = (*PANELS, *_CODES)
PROFILE_FIELDS = (*CURTAIN_FIELDS, "overlap", *(f"{name}_uncertainty" for name in (*HEADLINE, "overlap")))
SOURCES = (*PROFILE_FIELDS, *_SCALARS, "shots", *FALLBACK.values())
"""The variables from which a thinned block is made."""


@dataclass(frozen=True, eq=False)
class ThinnedBlock:
    time_ms: int
    """The block's centre, from 1970."""
    about: dict[str, Any]
    """The block's single numbers, as the page reads them."""
    first_km: float
    step_km: float
    words: NDArray[np.uint16]
    """[field of PROFILE_FIELDS, height]"""
    shots: int
    """A block that is made again with late files has more."""
    summary_only: bool = False
    """Its profiles have not come, and the archive may supply them."""


def thin_block(time_ms: int, block: Mapping[str, Any]) -> ThinnedBlock:
    """From a `profile` payload, or a product laid out like one. Raises ValueError or TypeError."""
    seconds = number(block.get("block_seconds"))
    if seconds is None or not 0 < seconds <= 86400:
        raise ValueError("block_seconds: expected a duration")
    quality = int(number(block.get("block_quality")) or 0) & 0x7FFFFFFF
    if quality & BlockQuality.ELASTIC_FALLBACK:
        block = {**block, **{name: block.get(elastic) for name, elastic in FALLBACK.items()}}
    first_km, step_km, bins = _grid(block)
    count = min(bins, math.ceil((TOP_KM - first_km) / step_km))
    stride = _stride(count, PROFILE_BINS)
    fields = measured_only(
        {name: _values(name, block.get(name), bins)[:count:stride] for name in PROFILE_FIELDS}
    )
    words = np.stack([_words(name, values) for name, values in fields.items()])
    about = {
        "time": time_ms,
        "seconds": seconds,
        "block_quality": quality,
        "grade": grade(quality),
        "optical_depth": number(block.get("aerosol_optical_depth")),
        "cloud_base_km": _above_km(block.get("cloud_base_altitude"), block.get("altitude_m")),
        "boundary_layer_km": _above_km(block.get("boundary_layer_height"), 0),
    }
    shots = int(number(block.get("shots")) or 0)
    return ThinnedBlock(time_ms, about, first_km, step_km * stride, words, shots)


def pack(thinned: Sequence[ThinnedBlock], fields: Sequence[str], max_bins: int, **header: Any) -> bytes:
    """A JSON header after its length (uint32), then each block's [field, height] uint16. Little-endian."""
    blocks, parts = [], []
    for block in thinned:
        stride = _stride(block.words.shape[1], max_bins)
        words = block.words[[PROFILE_FIELDS.index(name) for name in fields], ::stride]
        grid = {"first_km": block.first_km, "step_km": block.step_km * stride, "bins": words.shape[1]}
        blocks.append(block.about | grid)
        parts.append(words.astype("<u2").tobytes())
    text = json.dumps({**header, "fields": fields, "blocks": blocks}).encode()
    text += b" " * (len(text) % 2)
    return b"".join([struct.pack("<I", len(text)), text, *parts])


def _stride(bins: int, max_bins: int) -> int:
    return max(1, math.ceil(bins / max_bins))


def _grid(block: Mapping[str, Any]) -> tuple[float, float, int]:
    """The first height and the step, in km, and the number of bins. A block from an outage may have none."""
    range_km = np.asarray(block.get("range"), float) / 1000
    if range_km.ndim != 1 or not np.all(np.abs(range_km) < 1e4):
        raise ValueError("range: expected a list of distances")
    if not range_km.size:
        return 0.0, 1.0, 0
    height_km = range_km * math.cos(math.radians(number(block.get("zenith_deg")) or 0))
    step_km = float(height_km[-1] - height_km[0]) / max(1, height_km.size - 1)
    if step_km < 1e-6 or height_km[0] >= TOP_KM or not np.allclose(np.diff(height_km), step_km, rtol=0.01):
        raise ValueError("range: expected even, rising steps from the ground")
    return float(height_km[0]), step_km, height_km.size


def _values(name: str, given: object, bins: int) -> Floats:
    values = np.full(bins, np.nan) if given is None else np.asarray(given, float)
    if values.shape != (bins,):
        raise ValueError(f"{name}: expected one value for each range")
    if name in _CODES:
        return np.where((values >= 0) & (values <= 0xFFFF), values, _CODES[name])
    return values


def _words(name: str, values: Floats) -> NDArray[np.uint16]:
    if name in _CODES:
        return values.astype(np.uint16)
    with np.errstate(over="ignore"):
        halves: NDArray[np.float16] = (values * SCALES[name.removesuffix("_uncertainty")].factor).astype(
            np.float16
        )
    return halves.view(np.uint16)


def field_values(block: ThinnedBlock, name: str) -> Floats:
    """One of PROFILE_FIELDS, in SI units again."""
    words = block.words[PROFILE_FIELDS.index(name)]
    if name in _CODES:
        return np.asarray(words, np.float64)
    shown = words.view(np.float16).astype(np.float64)
    return np.asarray(shown / SCALES[name.removesuffix("_uncertainty")].factor, np.float64)


def _above_km(altitude_m: object, ground_m: object) -> float | None:
    top, ground = number(altitude_m), number(ground_m)
    return None if top is None or ground is None else (top - ground) / 1000
