"""Text tables of which a few rows may be damaged."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.errors import FormatError
from hsrl_processing.formats.skipped import skip_parts, warn
from hsrl_processing.formats.table import Table, TableColumn
from hsrl_processing.formats.table.columns import MOST_DAMAGED
from hsrl_processing.formats.table.times import parse_time, read_times


def reported(table: Table) -> Table:
    """The table, after saying which of its rows the reader left out."""
    for note in table.notes:
        warn(f"{table.path}: {note}", {"row": table.damaged_rows})
    return table


def table_times(table: Table) -> Floats:
    """Seconds since 1970, from a column of dates with times, or from one of each. NaN if a row has none."""
    dates = table.require("datetime", "date_time", "timestamp", "date", "time")
    clock = table.find("time") if dates.name == "date" else None
    try:
        time_s = np.array([time.timestamp() if time else np.nan for time in read_times(dates, clock)])
        cause = "the date is blank"
    except FormatError as error:
        time_s, cause = np.array(list(_row_by_row(dates, clock))), error.cause
        if np.isnan(time_s).all() or np.isnan(time_s).sum() > max(1, MOST_DAMAGED * time_s.size):
            raise
    skip_parts(table.path, int(np.isnan(time_s).sum()), "row", cause)
    return time_s


def _row_by_row(dates: TableColumn, clock: TableColumn | None) -> Iterable[float]:
    for cells in zip(dates.cells, *([clock.cells] if clock else []), strict=True):
        second = np.nan
        with suppress(ValueError):
            second = parse_time(" ".join(cells)).timestamp()
        yield second
