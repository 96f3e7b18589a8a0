"""Licel's text export: the same header, then a column of mV or MHz for each dataset."""

import math
import re
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from hsrl_processing.formats.licel.header import LicelDataset, parse_header
from hsrl_processing.formats.licel.record import LicelRecord, Sums, count_value
from hsrl_processing.formats.table import TableColumn, parse_table


def parse_text_export(text: str, path: Path, zone: ZoneInfo) -> LicelRecord:
    lines = text.split("\n")
    # A spreadsheet pads the header's lines to the width of the table.
    filled = ((number, line.rstrip(",; \t")) for number, line in enumerate(lines) if line.strip(",; \t"))
    header = parse_header((line for _, line in filled), zone)
    body = next(filled, None)
    if body is None:
        raise ValueError("the file is cut short: no data follow its header")
    datasets = [dataset for dataset in header.datasets if dataset.active]
    # The titles hold numbers and blanks, so they are left out. The reader of tables wants two columns.
    first = body[0] + bool(re.search(r"[a-z]{4}", body[1], re.IGNORECASE))
    rows = [f"{line.strip()}\t0" if len(datasets) == 1 and line.strip() else line for line in lines[first:]]
    columns = parse_table("\n" * first + "\n".join(rows), path).columns
    if len(columns) != len(datasets) + (len(datasets) == 1):
        raise ValueError(f"the header lists {len(datasets)} datasets, but {len(columns)} columns follow")
    longest = max((dataset.bins for dataset in datasets), default=0)
    if len(columns[0].cells) != longest:
        raise ValueError(f"the header claims {longest} bins, but {len(columns[0].cells)} rows follow")
    return LicelRecord(header, {d: _sums(d, column) for d, column in zip(datasets, columns, strict=False)})


def _sums(dataset: LicelDataset, column: TableColumn) -> Sums:
    """The recorder's integers again, as nearly as the printed digits give them."""
    per_count = count_value(dataset)
    with np.errstate(over="ignore"):
        counts = np.rint(column.numbers()[: dataset.bins] / (1 if math.isnan(per_count) else per_count))
    impossible = ~((counts >= 0) & (counts < 2**32))
    if dataset.mode in ("analog", "photon") and impossible.any():
        raise column.error(int(impossible.argmax()), "is no raw value; export the data without corrections")
    return np.where(impossible, 0, counts).astype(np.uint32)
