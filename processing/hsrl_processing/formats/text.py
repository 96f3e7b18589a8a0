"""Text files in whatever encoding they were saved."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, BinaryIO

from hsrl_processing.errors import FormatError

MAX_FILE_BYTES = 512 * 2**20
"""The default limit. A larger input was given by mistake, and could exhaust the memory."""
HEAD_BYTES = 65536
"""Enough of a file to tell its kind."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_NOT_UTF_8 = re.compile("[\udc80-\udcff]+")
_END_OF_FILE_MARK = "\x1a"


@contextmanager
def open_input(path: Path, max_bytes: int = MAX_FILE_BYTES) -> Iterator[BinaryIO]:
    """Open a regular file that is neither empty nor oversized. The system's errors become FormatError."""
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise FormatError(path, "is a folder, not a file" if path.is_dir() else "is not a regular file")
        if size == 0:
            raise FormatError(path, "the file is empty")
        if size > max_bytes:
            raise FormatError(path, f"{size} bytes is more than the limit of {max_bytes / 2**20:g} MiB")
        with path.open("rb") as file:
            yield file
    except OSError as error:
        raise FormatError(path, f"cannot be read: {error.strerror or error}") from None


def read_text(path: Path, max_bytes: int = MAX_FILE_BYTES, *, first_bytes: int = -1) -> str:
    """The text of a file or of its `first_bytes`, with every kind of line end as a newline."""
    with open_input(path, max_bytes) as file:
        data = file.read(first_bytes)
    text = decode(data)
    if text is None and data.startswith(b"PK"):
        raise FormatError(path, "is a zip or a workbook; unpack it, or save the sheet as CSV")
    if text is None:
        raise FormatError(path, "is not text: it holds zero bytes or other control characters")
    if not text or text.isspace():
        raise FormatError(path, "the file is empty")
    return text


def decode(data: bytes) -> str | None:
    """Text from the whole or the start of a file; None for binary data.

    A byte that is not UTF-8 is taken as Windows-1252. Numbers and keywords are ASCII in every legacy code
    page, so the guess touches only names and comments.
    """
    encoding = _encoding(data)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeError:
        if encoding != "utf-8":
            return None
        text = data.decode(errors="surrogateescape")
        if _CONTROL.search(text):
            return None
        text = _NOT_UTF_8.sub(_as_windows_1252, text)
    text = text.rstrip(_END_OF_FILE_MARK)
    if _CONTROL.search(text):
        return None
    # A regular expression would take many times the text's memory.
    for ending in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(ending, "\n")
    return text.replace("\ufeff", "")


def _as_windows_1252(escaped: re.Match[str]) -> str:
    return escaped[0].encode(errors="surrogateescape").decode("cp1252", "replace")


def is_legacy(data: bytes) -> bool:
    """Whether `decode` has to guess at some of these bytes."""
    try:
        data.decode(_encoding(data))
    except UnicodeError:
        return True
    return False


def text_lines(file: IO[bytes], head: bytes) -> Iterator[str]:
    """The lines of a large file that starts with `head`. An overlong line comes in pieces."""
    with io.TextIOWrapper(file, _encoding(head), errors="replace") as text:
        while line := text.readline(HEAD_BYTES):
            yield line.lstrip("\ufeff")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # In unmarked UTF-16, every other byte of Latin text is zero.
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"
