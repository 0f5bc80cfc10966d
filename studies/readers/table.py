"""Dense tables of numbers: CSV, and text separated by tabs or spaces."""

import re
from array import array
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO

import numpy as np

from studies.readers import limits, table_layout
from studies.readers.arrays import Contents, Want
from studies.readers.errors import ReadError, quoted
from studies.readers.text import is_content, line_blocks, parse_number

_HEAD_LINES = 50
_EMPTY_CELL = "a cell is empty; write 0 for a zero"
_MAYBE_THOUSANDS = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
_THOUSANDS = re.compile(r"[+\-−]?\d{1,3}(?:[.,'’\s]\d{3})+(?:[.,]\d+)?")
_SPREADSHEET_ERROR = re.compile(r"\s*#(?:N/A\b|NV\b|[A-Z/0]+[!?]|#+\s*$)")
_TRAILING_COMMENT = re.compile(r"\s+[%#]\s.*")
_PLAIN_CHARACTERS = re.compile(r"[0-9eE+\-.]*")


class _Numbers:
    """Parses cells, and makes sure that the whole file has one meaning for "." and ","."""

    def __init__(self, delimiter: str) -> None:
        # Semicolons come from locales that write decimal commas and group thousands with points.
        self.usual_mark = "," if delimiter == ";" else "."
        self.mark: str | None = None
        self.example = ("", 0)
        self.certain = False

    def parse(self, cells: list[str], line: int) -> list[float]:
        if self.certain or self.mark is None:
            text = "".join(cells)
            if self.mark == "," and "." not in text:
                values = _parse_plain([cell.replace(",", ".") for cell in cells])
            else:
                values = _parse_plain(cells) if self.mark == "." or "." not in text else None
            if values is not None:
                return values
        return [self._parse_cell(cell, line) for cell in cells]

    def _parse_cell(self, cell: str, line: int) -> float:
        if not cell:
            raise ReadError(_EMPTY_CELL, line)
        if _THOUSANDS.fullmatch(cell) and not re.fullmatch(r"\D?\d+[.,]\d+", cell):
            raise ReadError(f"{quoted(cell)} has a thousands separator; save without them", line)
        decimal_comma = re.fullmatch(r"[+\-−]?\d*,\d+(?:[eEdD][+\-−]?\d+)?", cell)
        value = parse_number(cell.replace(",", ".") if decimal_comma else cell, line)
        if decimal_comma or "." in cell:
            mark = "," if decimal_comma else "."
            if self.mark is None:
                self.mark, self.example = mark, (cell, line)
            elif mark != self.mark:
                raise ReadError(
                    f"{quoted(cell)} and {quoted(self.example[0])} (line {self.example[1]}) differ "
                    "in their decimal mark; use one, and no thousands separators",
                    line,
                )
            self.certain |= mark == self.usual_mark or not _MAYBE_THOUSANDS.fullmatch(cell)
        return value

    def check_unambiguous(self) -> None:
        if self.mark and not self.certain:
            cell, line = self.example
            raise ReadError(
                f"{quoted(cell)} is ambiguous: {self.mark!r} may mark decimals or thousands; "
                "save with commas between cells, decimal points and no thousands separators",
                line,
            )


def _parse_plain(cells: list[str]) -> list[float] | None:
    """The fast path: None unless every cell is a plain finite number."""
    if not _PLAIN_CHARACTERS.fullmatch("".join(cells)):
        return None
    try:
        values = list(map(float, cells))
    except ValueError:
        return None
    return values if max(map(abs, values)) < np.inf else None


def read(stream: IO[bytes], want: Want) -> Contents:
    lines = _table_lines(stream)
    head = list(islice(lines, _HEAD_LINES))
    if not head:
        raise ReadError("the file is empty, but for blank lines and comments")
    layout = table_layout.detect(head, vector=not want.square)
    numbers = _Numbers(layout.delimiter)
    values = array("d")
    rows = width = first = 0
    for number, line in chain(head[layout.headings :], lines):
        cells = table_layout.split(line, layout.delimiter)
        if not cells:
            continue
        if any(cells[: layout.margin]):
            raise ReadError("this row starts further left than the rows above it", number)
        cells = cells[layout.margin + layout.labelled :] or [""]
        if not rows:
            width, first = len(cells), number
        rows += 1
        _check_size(rows, width, want, number)
        values.extend(numbers.parse(cells, number))
        if len(cells) != width:
            hint = "; is the file truncated?" if len(cells) < width else ""
            raise ReadError(
                f"this row has {len(cells)} values, but line {first} has {width}{hint}", number
            )
    numbers.check_unambiguous()
    table = np.frombuffer(values).reshape(rows, width)
    # pandas heads unnamed columns 0, 1, 2, ...; no definite matrix or factor starts with a zero.
    one_row_over = rows == (width + 1 if want.square else 2) and width > 1
    if one_row_over and np.array_equal(table[0], np.arange(width)):
        table = table[1:]
    _check_shape(table.shape, want, layout.delimiter)
    return Contents(table)


def _table_lines(stream: IO[bytes]) -> Iterator[tuple[int, str]]:
    for first, lines in line_blocks(stream):
        for number, line in enumerate(lines, first):
            if line.startswith("# type: sparse"):
                raise ReadError("this is Octave's sparse text format; use save -v7", number)
            if line == '""':  # how CSV writers tell a missing value from a blank line
                raise ReadError(_EMPTY_CELL, number)
            if _SPREADSHEET_ERROR.match(line) and line.strip("# \t"):
                raise ReadError(f"{quoted(line)} starts with an error, not a number", number)
            if is_content(line) and line.strip(" \t,;|\xa0"):
                has_comment = "#" in line or "%" in line
                yield number, _TRAILING_COMMENT.sub("", line) if has_comment else line


def _check_size(rows: int, width: int, want: Want, line: int) -> None:
    """A table declares no size, so it is checked as it grows. One row may yet be a header."""
    if want.square:
        size = max(rows - (rows == width + 1), width)
        limits.check_at_most(size, limits.MAX_DENSE_ROWS, "rows or columns in dense storage", line)
    elif max(rows, width) > limits.MAX_ROWS or rows * width > limits.MAX_ENTRIES:
        want.check((rows, width), line=line)


def _check_shape(shape: tuple[int, ...], want: Want, delimiter: str) -> None:
    try:
        want.check(shape)
    except ReadError as error:
        if want.square and shape[1] == 3:
            error.cause += "; a list of (row, column, value) needs a Matrix Market header"
        elif not want.square and shape[1] == 2 and delimiter == ",":
            error.cause += "; if its commas are decimal commas, write them as points"
        raise
