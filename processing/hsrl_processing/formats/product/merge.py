"""Joining product files.

CF wants one range grid and rising times in a file. Blocks that cannot share one, because the grid changed or
a stepping clock gave two of them the same time, go to further parts: `day.nc`, `day_part2.nc` and so on.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby
from pathlib import Path

from hsrl_processing.formats.product.file import ProductFile, writing_products
from hsrl_processing.formats.product.layout import Layout, is_blank


@dataclass
class Part:
    """The plan of one file: for each time, the file and row that hold the block now."""

    layout: Layout
    blocks: dict[float, tuple[Path, int]] = field(default_factory=dict)
    blank: bool = True
    """No block holds a measurement yet, so the range grid is still open."""

    def take(self, source: ProductFile, row: int) -> bool:
        """Add the block if it fits."""
        time_s, blank = float(source.time_s[row]), is_blank(source.cell("block_quality", row))
        if time_s in self.blocks or not self.layout.admits(source.layout, blank=blank or self.blank):
            return False
        if self.blank and not blank:
            self.layout, self.blank = source.layout.with_variables_of(self.layout), False
        elif self.layout.variables != source.layout.variables:
            self.layout = self.layout.with_variables_of(source.layout)
        self.blocks[time_s] = (source.path, row)
        return True

    @property
    def sources(self) -> set[Path]:
        return {path for path, _ in self.blocks.values()}

    def write(self, path: Path) -> None:
        in_order = (self.blocks[time_s] for time_s in sorted(self.blocks))
        with writing_products(path, self.layout) as writer:
            for source_path, blocks in groupby(in_order, lambda block: block[0]):
                with ProductFile(source_path) as source:
                    for _, row in blocks:
                        writer.copy(source, row)


def distribute(source: ProductFile, parts: list[Part]) -> None:
    """Give each block of `source` to the first part that it fits, adding parts as needed."""
    for row in range(len(source)):
        if not any(part.take(source, row) for part in parts):
            parts.append(Part(source.layout))
            parts[-1].take(source, row)


def part_path(first: Path, number: int) -> Path:
    """Parts count from 1."""
    return first if number == 1 else first.with_stem(f"{first.stem}_part{number}")


def existing_parts(first: Path, neighbours: Iterable[Path]) -> list[Path]:
    """Those of the `neighbours` that are parts of `first`, in order."""
    pattern = re.compile(rf"{re.escape(first.stem)}(?:_part(\d+))?{re.escape(first.suffix)}")
    numbered = {int(match[1] or 1): path for path in neighbours if (match := pattern.fullmatch(path.name))}
    return [numbered[number] for number in sorted(numbered)]
