"""Brings the pipeline's state from an earlier format to the present one."""

from typing import Any

import numpy as np


def from_version_1(old: dict[str, Any]) -> dict[str, Any]:
    """Version 1 did not store the ranges of the overlap or the parameters of a layer, so they stand here."""

    def grid(bins: int, bin_width_m: float) -> dict[str, float]:
        return {
            "bins": bins,
            "bin_width_m": bin_width_m,
            "zenith_deg": old["zenith_deg"],
            "lidar_altitude_m": 0.0,
        }

    def row(stored: dict[str, Any]) -> dict[str, Any]:
        signals, range_m = stored["returns"], stored["returns"]["range_m"]
        ratio_sigma = np.hypot(signals["calibration_sigma"], signals["drift_sigma"])
        return {
            **stored,
            **signals,
            "grid": grid(range_m.size, float(range_m[0] * 2)),
            "ratio_sigma": ratio_sigma,
        }

    return {
        **old,
        "grid": grid(old["bins"], old["bin_width_m"]) if old["bins"] else None,
        "overlap": old["overlap"] and old["overlap"] | {"range_m": np.geomspace(25, 8000, 300)},
        "sky": {"settings": {}, "leaking": False, "gain_is_proven": False},
        "air": None,
        "tracks": [_gain_track(old["clear_air"])] if old["clear_air"] else [],
        "knot_spacing_m": 90.0,
        "predictors": ["crossed_share", "cloud_share", "backscatter_decades"],
        "neighbours": [
            {"number": block["slot"], "layers": block["layers"], "row": block["row"] and row(block["row"])}
            for block in old["history"]
        ],
    }


def _gain_track(samples: list[dict[str, float]]) -> dict[str, Any]:
    """Version 1 kept each block's factor on the molecular gain, from the range that was declared clear."""
    logarithms = np.log([sample["scale"] for sample in samples])
    return {
        "parameter": "molecular_gain",
        "evidence": "clean_air",
        "time_s": samples[-1]["time"],
        "value": float(np.median(logarithms)),
        "variance": float(max(logarithms.var(), samples[-1]["relative_sigma"] ** 2)),
        "bias": 0.015,
        "wander": 0.0,
    }
