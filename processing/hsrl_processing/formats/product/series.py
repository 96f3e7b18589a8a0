"""Chosen variables over a span of time, from any number of product files."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError, HsrlError
from hsrl_processing.formats.product.file import ProductFile
from hsrl_processing.product import blank_values
from hsrl_processing.settings.instrument import Site
from hsrl_processing.variables import VARIABLES


@dataclass(frozen=True, eq=False)
class ProductSeries:
    site: Site | None
    """None if there is no block."""
    time: NDArray[np.datetime64]
    """The centres of the blocks, UTC, strictly rising. Gaps are not filled."""
    seconds: NDArray[np.int64]
    zenith_deg: Floats
    block_ids: list[str]
    range_m: Floats
    values: dict[str, NDArray[Any]]
    """Along time, then along the variable's own axis. Missing where a file lacks the variable."""

    def __len__(self) -> int:
        return len(self.time)

    @property
    def altitude_m(self) -> Floats:
        """Of each bin above sea level, by time and range."""
        height_m = np.outer(np.cos(np.radians(self.zenith_deg)), self.range_m)
        return height_m + (self.site.altitude_m if self.site else np.nan)


def read_products(
    paths: str | Path | Iterable[str | Path],
    start: datetime | None = None,
    end: datetime | None = None,
    names: Iterable[str] | None = None,
    on_damage: Callable[[FormatError], None] | None = None,
) -> ProductSeries:
    """The blocks whose centres lie from `start` up to `end`, from one product file or several.

    If the files have different range grids, the series has the finest of them, continued to the greatest
    range of any. Each of its bins takes the value of a file's bin that covers it. Of blocks with the same
    time, the one with the most shots is given. A damaged file raises `FormatError`; if `on_damage` is given,
    it is called with that error instead, and the file is left out.
    """
    chosen = list(VARIABLES if names is None else names)
    if unknown := [name for name in chosen if name not in VARIABLES]:
        raise HsrlError(f"no product variable is called {unknown[0]}; there are {', '.join(VARIABLES)}")
    span_s = (start.timestamp() if start else -np.inf, end.timestamp() if end else np.inf)
    parts = []
    for path in map(Path, [paths] if isinstance(paths, str | Path) else paths):
        try:
            parts.append(_read_part(path, span_s, list(dict.fromkeys([*chosen, "shots"]))))
        except FormatError as error:
            if on_damage is None:
                raise
            on_damage(error)
    return _join([part for part in parts if len(part)], chosen)


def _read_part(path: Path, span_s: tuple[float, float], names: list[str]) -> ProductSeries:
    with ProductFile(path) as file:
        rows = slice(*map(int, np.searchsorted(file.time_s, span_s)))
        return ProductSeries(
            file.layout.site,
            np.round(file.time_s[rows] * 1000).astype("datetime64[ms]"),
            file.seconds[rows],
            file.read("zenith_angle", rows),
            file.block_ids[rows],
            file.layout.range_m,
            {name: file.read(name, rows) for name in names if name in file.layout.variables},
        )


def _join(parts: list[ProductSeries], names: list[str]) -> ProductSeries:
    def column(kind: str, arrays: Iterable[NDArray[Any]]) -> NDArray[Any]:
        return np.concatenate([np.empty(0, kind), *arrays])

    time = column("datetime64[ms]", (part.time for part in parts))
    order = np.lexsort((-column("i8", (part.values["shots"] for part in parts)), time))
    kept = order[np.unique(time[order], return_index=True)[1]]
    measured = [part for part in parts if part.values["shots"].any()] or parts
    newest = max(measured, key=lambda part: (part.time[-1], part.values["shots"][-1]), default=None)
    range_m = _common_grid([part.range_m for part in measured])
    block_ids = [block_id for part in parts for block_id in part.block_ids]
    return ProductSeries(
        newest.site if newest else None,
        time[kept],
        column("i8", (part.seconds for part in parts))[kept],
        column("f8", (part.zenith_deg for part in parts))[kept],
        [block_ids[row] for row in kept],
        range_m,
        {name: _stack(parts, name, range_m)[kept] for name in names},
    )


def _common_grid(grids: list[Floats]) -> Floats:
    """The finest grid, continued to the end of the one that reaches furthest."""
    spaced = [grid for grid in grids if grid.size > 1]
    if not spaced:
        return max(grids, key=len, default=np.empty(0))
    finest = min(spaced, key=lambda grid: (grid[1] - grid[0], -grid.size))
    width_m = finest[1] - finest[0]
    end_m = max(grid[-1] + (grid[1] - grid[0]) / 2 for grid in spaced)
    further = np.arange(1, np.ceil((end_m - finest[-1]) / width_m))
    return np.concatenate([finest, finest[-1] + width_m * further])


def _stack(parts: list[ProductSeries], name: str, range_m: Floats) -> NDArray[Any]:
    stacked = np.repeat(blank_values(range_m.size)[name][None], sum(map(len, parts)), axis=0)
    first = 0
    for part in parts:
        rows = stacked[first : (first := first + len(part))]
        if name not in part.values:
            continue
        if VARIABLES[name].axis != "range" or np.array_equal(part.range_m, range_m):
            rows[...] = part.values[name]
        elif part.range_m.size > 1:
            width_m = part.range_m[1] - part.range_m[0]
            nearest = np.round((range_m - part.range_m[0]) / width_m).astype(int)
            inside = (nearest >= 0) & (nearest < part.range_m.size)
            rows[:, inside] = part.values[name][:, nearest[inside]]
    return stacked
