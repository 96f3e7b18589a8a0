"""Dates and times in a table's cells, also after a spreadsheet has rewritten them."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np

from hsrl_processing.arrays import Floats
from hsrl_processing.formats.table.columns import TableColumn

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SERIAL_EPOCH = datetime(1899, 12, 30, tzinfo=UTC)
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})([-/.: ])(\d\d?|[a-z]{3,9})(?:\2|, )(\d{1,4})(?!\d)[ t,_]*(.*)")
_CLOCK = re.compile(
    r"(\d\d?)(?::(\d\d)(?::(\d\d(?:\.\d*)?))?)? ?(?:([ap])m)? ?(?:z|utc|gmt|([-+]\d\d):?(\d\d)?)?"
)


def has_dates(column: TableColumn) -> bool:
    return _serial_days(column) is not None or any(
        _DATE.fullmatch(cell.lower()) for cell in column.cells[:10]
    )


def read_times(dates: TableColumn, clock: TableColumn | None = None) -> list[datetime | None]:
    """A time for each row, in UTC unless the cell gives an offset; None for a blank cell."""
    if (days := _serial_days(dates)) is not None and clock is None:
        return [_SERIAL_EPOCH + timedelta(seconds=round(86400 * day)) for day in days]
    texts = (
        [f"{day} {time}" for day, time in zip(dates.cells, clock.cells, strict=True)]
        if clock
        else dates.cells
    )
    day_first = _day_first(dates)
    times: dict[str, datetime] = {}
    for row, (day, text) in enumerate(zip(dates.cells, texts, strict=True)):
        if day and text not in times:
            try:
                times[text] = parse_time(text, day_first)
            except ValueError as error:
                raise dates.error(row, f"{clock.cells[row] + ' ' if clock else ''}{error}") from None
    return [times.get(text) for text in texts]


def _serial_days(column: TableColumn) -> Floats | None:
    """A spreadsheet's days since 1899. Seconds of the day are of that size too, but grow from row to row."""
    if len(column.cells) < 2 or not all(re.fullmatch(r"[2-7]\d{4}([.,]\d+)?", cell) for cell in column.cells):
        return None
    days = np.array([float(cell.replace(",", ".")) for cell in column.cells])
    return days if np.median(np.abs(np.diff(days))) < 0.01 else None


def parse_time(text: str, day_first: bool | None = None) -> datetime:
    """Raises ValueError with words that can follow the text."""
    fields = _DATE.fullmatch(text.strip().lower())
    clock = _CLOCK.fullmatch(fields[5] or "0") if fields else None
    if fields is None or clock is None:
        raise ValueError("is no time; write it as 2024-03-25 12:00")
    year, month, day = _date(fields[1], fields[2], fields[3], fields[4], day_first)
    hour = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
    offset = timedelta(hours=int(clock[5] or 0), minutes=int((clock[5] or "+")[0] + (clock[6] or "0")))
    if not 1900 <= year <= 2200:
        raise ValueError("is no time: the year is out of range")
    try:
        time = datetime(year, month, day, hour, int(clock[2] or 0), tzinfo=UTC)
    except ValueError as error:
        raise ValueError(f"is no time: {error}") from None
    return time + timedelta(seconds=float(clock[3] or 0)) - offset


def _date(
    first: str, separator: str, second: str, third: str, day_first: bool | None
) -> tuple[int, int, int]:
    one, two = (MONTHS.index(word[:3]) + 1 if word[:3] in MONTHS else word for word in (first, second))
    if not f"{one}{two}".isdecimal():
        raise ValueError("is no time: the month is unknown")
    if len(first) == 4 and first.isdecimal():
        return int(one), int(two), int(third)
    if len(third) != 4:
        raise ValueError("has no four-digit year; write it as 2024-03-25 12:00")
    if first.isalpha() or second.isalpha():
        day_first = second.isalpha()
    elif separator in ".:" or int(one) > 12 or one == two:
        day_first = True
    elif day_first is None and int(two) <= 12:
        raise ValueError("may have the day or the month first; write it as 2024-03-25 12:00")
    return (int(third), int(two), int(one)) if day_first else (int(third), int(one), int(two))


def _day_first(dates: TableColumn) -> bool | None:
    """What the column's unambiguous dates show."""
    for cell in dict.fromkeys(dates.cells):
        if (fields := re.match(r"(\d\d?)[-/ ](\d\d?)[-/ ]", cell)) and max(map(int, fields.groups())) > 12:
            return int(fields[1]) > 12
    return True if dates.unit.startswith("dd") else None
