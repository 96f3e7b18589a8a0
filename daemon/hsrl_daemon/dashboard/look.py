"""The style of the plots, as the page reads it."""

from dataclasses import asdict
from typing import Any

import numpy as np
from matplotlib import colormaps

from hsrl_daemon.dashboard.thinning import PANELS
from hsrl_daemon.dashboard.trends import TRENDS
from hsrl_processing.flags import BlockQuality, FeatureClass, Quality
from hsrl_processing.inspection.traces import CLOSE_UP_BINS, REFERENCE_RANGE_M
from hsrl_processing.plots import style


def look() -> dict[str, Any]:
    return {
        "scales": {name: asdict(style.SCALES[name]) | {"colours": _colours(name)} for name in PANELS},
        "headline": style.HEADLINE,
        "reference_km": [metres / 1000 for metres in REFERENCE_RANGE_M],
        "close_up_bins": CLOSE_UP_BINS,
        "classes": [
            {"code": code, "label": label, "colour": colour}
            for code, (label, colour) in style.CLASSES.items()
        ],
        "clear": FeatureClass.CLEAR,
        "no_signal": FeatureClass.NO_SIGNAL,
        "grades": {
            name: {"label": label, "colour": colour} for name, (label, colour) in style.GRADES.items()
        },
        "quality": {str(flag.name).lower(): flag for flag in Quality},
        "block_quality": {str(flag.name).lower(): flag for flag in BlockQuality},
        "trends": {name: asdict(trend) for name, trend in TRENDS.items()},
        "colours": {
            "ink": style.INK,
            "line": style.LINE,
            "flagged": style.FLAGGED,
            "cloud_base": style.CLOUD_BASE,
        },
    }


def _colours(name: str) -> list[str]:
    rgba = colormaps[style.SCALES[name].colour_map](np.arange(256), bytes=True)
    return ["#" + bytes(colour[:3]).hex() for colour in rgba]
