"""What the topics carry: strict JSON, with null for what is missing and times in ISO 8601 UTC."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import orjson

from hsrl_daemon.events import Event, timestamp
from hsrl_processing.flags import flag_names
from hsrl_processing.product import Product
from hsrl_processing.variables import VARIABLES

_FLOAT_BYTES, _INTEGER_BYTES, _SCALARS_BYTES = 15, 4, 4000
"""In JSON, with the comma: the mean of a number, a flag, and all that does not depend on range."""


def encode(payload: Mapping[str, Any]) -> bytes:
    return orjson.dumps(payload, option=orjson.OPT_SERIALIZE_NUMPY)


def event(happened: Event) -> dict[str, Any]:
    return asdict(happened) | {"time": timestamp(happened.time)}


def summary(product: Product) -> dict[str, Any]:
    return {
        "id": product.block_id,
        "time": timestamp(product.time),
        "block_seconds": product.seconds,
        **{name: _as_stored(product, name)[()] for name, about in VARIABLES.items() if about.axis is None},
        "flags": ",".join(flag_names(product.block_quality)),
    }


def profile(product: Product, altitude_m: float, step: int = 1) -> dict[str, Any]:
    """With every `step`-th bin, from the first."""
    bins = {"range": slice(None, None, step), "layer": slice(None)}
    return {
        **summary(product),
        "altitude_m": altitude_m,
        "zenith_deg": product.zenith_deg,
        "range": np.ascontiguousarray(product.range_m[::step]),
        **{
            name: np.ascontiguousarray(_as_stored(product, name)[bins[about.axis]])
            for name, about in VARIABLES.items()
            if about.axis
        },
    }


def profile_bytes(bins: int) -> int:
    """About the size of a profile in which no value is missing."""
    types = [about.dtype for about in VARIABLES.values() if about.axis == "range"]
    per_bin = _FLOAT_BYTES + sum(_FLOAT_BYTES if dtype == "f4" else _INTEGER_BYTES for dtype in types)
    return _SCALARS_BYTES + bins * per_bin


def _as_stored(product: Product, name: str) -> np.ndarray:
    """In the product file's precision, so that a subscriber and a reader of the file see the same numbers."""
    with np.errstate(over="ignore"):
        return np.array(product.values[name], VARIABLES[name].dtype, order="C")
