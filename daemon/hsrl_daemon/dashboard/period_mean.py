"""The mean profile over a period, with its uncertainty.

A mean with weights w has the random variance sum_ij w_i w_j r_ij s_i s_j / (sum w)^2, where s is each block's
random uncertainty and r the correlation of two blocks' errors. Systematic errors are the same from block to
block, so theirs is the weighted mean of the blocks' own and does not shrink.
"""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from hsrl_daemon.dashboard.products import ProductFolder
from hsrl_daemon.dashboard.thinning import PROFILE_FIELDS, ThinnedBlock, field_values
from hsrl_daemon.events import timestamp
from hsrl_processing.arrays import Floats
from hsrl_processing.errors import HsrlError
from hsrl_processing.flags import BlockQuality, FeatureClass
from hsrl_processing.plots.style import HEADLINE, SCALES, caveats, grade, measured_only
from hsrl_processing.retrieval.extinction.method import extinction_method
from hsrl_processing.settings.processing import Processing
from hsrl_processing.variables import VARIABLES

_PARTS = ("", "_uncertainty", "_uncertainty_random", "_uncertainty_systematic")
MEAN_SOURCES = (
    *(name + part for name in HEADLINE for part in _PARTS),
    *("feature_class", "quality", "block_quality"),
)
_POOLED = ("extinction", "lidar_ratio")
"""These are retrieved from several blocks together, so neighbouring blocks share their noise."""
_SAME_POINTING_DEG = 0.5


@dataclass(frozen=True, eq=False)
class Period:
    """Blocks on one range grid, in order of time."""

    time_s: Floats
    seconds: Floats
    zenith_deg: Floats
    range_m: Floats
    values: Mapping[str, NDArray[Any]]
    """Those of MEAN_SOURCES that are known, in SI units, along time and then range."""
    pooling_s: float
    """Blocks further apart than this share no data in their extinction. Infinite if that is not known."""
    notes: list[str]


def archived_period(folder: ProductFolder, site: str, start: datetime, end: datetime) -> Period:
    series = folder.read(site, start, end, MEAN_SOURCES)
    return Period(
        series.time.astype(np.int64) / 1000,
        series.seconds.astype(np.float64),
        series.zenith_deg,
        series.range_m,
        series.values,
        pooling_seconds(folder.configurations(site, start, end)),
        [],
    )


def thinned_period(blocks: Sequence[ThinnedBlock]) -> Period:
    """For a dashboard that has only what came over the broker. Blocks on another grid count as flagged."""
    sent = [block for block in blocks if not block.summary_only]
    if blocks and not sent:
        raise HsrlError("the station sent no profiles in this period, only summaries")
    notes = [
        "Made from the page's thinned values, which have three digits. With --data-dir the files are used."
    ]
    if unsent := len(blocks) - len(sent):
        notes.append(f"Blocks left out because only their summary was sent: {unsent}.")
    blocks = sent
    last = max(reversed(blocks), key=lambda block: block.about["grade"] != "flagged", default=None)
    height_m = 1000 * (last.first_km + last.step_km * np.arange(last.words.shape[1])) if last else np.empty(0)
    values: dict[str, NDArray[Any]] = {
        name: np.full((len(blocks), height_m.size), np.nan) for name in MEAN_SOURCES if name in PROFILE_FIELDS
    }
    flags = np.full(len(blocks), int(BlockQuality.NO_DATA))
    for row, block in enumerate(blocks):
        if (
            last
            and block.words.shape == last.words.shape
            and math.isclose(block.step_km, last.step_km, rel_tol=1e-3)
        ):
            flags[row] = block.about["block_quality"]
            for name, rows in values.items():
                rows[row] = field_values(block, name)
    return Period(
        np.array([block.time_ms / 1000 for block in blocks]),
        np.array([block.about["seconds"] for block in blocks]),
        np.zeros(len(blocks)),  # the grid is in height already
        height_m,
        values | {"block_quality": flags},
        math.inf,
        notes,
    )


@dataclass(frozen=True, eq=False)
class Mean:
    value: Floats
    random: Floats
    systematic: Floats
    """With the whole uncertainty of those blocks that do not state its parts."""
    blocks: NDArray[np.int64]
    """How many went into each bin."""

    @property
    def uncertainty(self) -> Floats:
        return np.hypot(self.random, self.systematic)


@dataclass(frozen=True, eq=False)
class MeanProfile:
    start: datetime
    end: datetime
    height_m: Floats
    """Above the lidar."""
    means: dict[str, Mean]
    blocks: int
    notes: list[str]

    def as_json(self) -> dict[str, Any]:
        """In the units of the plots, with NaN where there is no value."""
        fields = {}
        for name, mean in self.means.items():
            fields[name] = (mean.value * SCALES[name].factor).astype(np.float32)
            fields[f"{name}_uncertainty"] = (mean.uncertainty * SCALES[name].factor).astype(np.float32)
        about = {"start": 1000 * self.start.timestamp(), "end": 1000 * self.end.timestamp()}
        return about | {"blocks": self.blocks, "notes": self.notes, "km": self.height_m / 1000} | fields

    def as_csv(self, site: str) -> str:
        """In SI units, with an empty cell where there is no value."""
        columns: dict[str, NDArray[Any]] = {"height_m": self.height_m}
        for name, mean in self.means.items():
            parts = (mean.value, mean.uncertainty, mean.random, mean.systematic)
            columns |= {name + part: values for part, values in zip(_PARTS, parts, strict=True)}
            columns[f"{name}_blocks"] = mean.blocks
        units = ", ".join(f"{name} in {VARIABLES[name].units}" for name in self.means)
        remarks = [
            f"Mean of {self.blocks} blocks at {site!a}, {timestamp(self.start)} to {timestamp(self.end)}.",
            f"Heights are above the lidar. Uncertainties are one sigma. Units: {units}.",
            "Lidar ratio and depolarization are weighted by backscatter. Clear air counts as no extinction.",
            *self.notes,
        ]
        text = io.StringIO()
        text.writelines(f"# {remark}\n" for remark in remarks)
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(columns)
        for row in zip(*(values.tolist() for values in columns.values()), strict=True):
            writer.writerow(f"{value:.7g}" if math.isfinite(value) else "" for value in row)
        return text.getvalue()


def pooling_seconds(configurations: Iterable[str]) -> float:
    """The longest time over which products made with these settings (as JSON) pool their extinction."""
    spans = []
    for text in configurations:
        try:
            processing = Processing.model_validate(orjson.loads(text)["processing"])
        except (ValueError, KeyError, TypeError):
            return math.inf
        spans.append(extinction_method(processing).pooling_s(processing))
    return max(spans, default=math.inf)


def mean_profile(period: Period) -> MeanProfile:
    """Of the blocks that are not flagged. Raises HsrlError if there is none."""
    sound = np.array([grade(int(flags)) != "flagged" for flags in period.values["block_quality"]], bool)
    if not sound.any():
        raise HsrlError("every block of this period is flagged" if sound.size else "this period has no block")
    zenith_deg = period.zenith_deg[sound][-1]
    used = sound & (abs(period.zenith_deg - zenith_deg) <= _SAME_POINTING_DEG)
    values = measured_only({name: array[used] for name, array in period.values.items()})
    time_s, seconds = period.time_s[used], period.seconds[used]

    # Two running means of length T that lie t apart share the fraction 1 - t / T of their data.
    apart_s = abs(time_s[:, None] - time_s)
    shared = np.maximum(1 - apart_s / period.pooling_s, 0) if period.pooling_s else None
    means, unsplit = {}, False
    for name in HEADLINE:
        value, weight = values[name].astype(np.float64), seconds[:, None] * _weight(name, values)
        whole = values[f"{name}_uncertainty"]
        random, systematic = (values.get(name + part, np.full_like(whole, np.nan)) for part in _PARTS[2:])
        split = np.isfinite(random + systematic)
        unsplit |= bool((np.isfinite(value + whole) & ~split).any())
        random, systematic = np.where(split, random, 0.0), np.where(split, systematic, whole)
        if name == "extinction":
            # A layer that is there half of the time must count half, as it does in the backscatter.
            known = np.isfinite(value)
            clear = (values["feature_class"] == FeatureClass.CLEAR) & ~known & known.any(axis=0)
            clear &= np.isfinite(values["backscatter"])
            value, random, systematic = (np.where(clear, 0.0, each) for each in (value, random, systematic))
        means[name] = _weighted_mean(value, weight, random, systematic, shared if name in _POOLED else None)

    counts = {"flagged": int((~sound).sum()), "at another zenith angle": int((sound & ~used).sum())}
    notes = [f"Blocks left out as {reason}: {count}." for reason, count in counts.items() if count]
    if named := caveats(values["block_quality"]):
        notes.append(named)
    if unsplit:
        notes.append("The random part of some uncertainties is not known, so these do not average down.")
    elif math.isinf(period.pooling_s):
        notes.append("The pooling time is not known, so extinction and lidar ratio do not average down.")
    start_s, end_s = time_s[0] - seconds[0] / 2, time_s[-1] + seconds[-1] / 2
    return MeanProfile(
        datetime.fromtimestamp(start_s, UTC),
        datetime.fromtimestamp(end_s, UTC),
        period.range_m * math.cos(math.radians(zenith_deg)),
        means,
        int(used.sum()),
        notes + period.notes,
    )


def _weight(name: str, values: Mapping[str, NDArray[Any]]) -> Floats:
    """A ratio is weighted by its denominator, which makes its mean the ratio of the means."""
    backscatter = values["backscatter"].astype(np.float64)
    if name == "lidar_ratio":
        return backscatter
    if name == "particle_depolarization":
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.asarray(backscatter / (1 + values[name]))
    return np.ones_like(backscatter)


def _weighted_mean(
    value: Floats, weight: Floats, random: Floats, systematic: Floats, correlation: Floats | None
) -> Mean:
    """Along time. Without a `correlation` between blocks, their random errors are independent."""
    counted = np.isfinite(value) & np.isfinite(weight) & (weight > 0)
    weight = np.where(counted, weight, 0.0)
    total = weight.sum(axis=0)
    share = weight / np.where(total > 0, total, np.nan)
    value, random, systematic = (share * np.where(counted, each, 0.0) for each in (value, random, systematic))
    variance = (random * (random if correlation is None else correlation @ random)).sum(axis=0)
    return Mean(value.sum(axis=0), np.sqrt(variance), systematic.sum(axis=0), counted.sum(axis=0))
