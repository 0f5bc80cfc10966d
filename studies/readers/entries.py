"""Lines of indices and a value, as in Matrix Market. The careful parser defines them.

SciPy's `mmread` is the fastest, but ignores what follows a value: it reads 1.5D+02 as 1.5 and 1,5
as 1. So each line gets a NaN as an imaginary part, which it finds only after a whole value.
"""

import re
from collections.abc import Sequence

import numpy as np

from studies.readers import arrays
from studies.readers.errors import ReadError, quoted
from studies.readers.text import Lines, is_content, parse_number

_SEGMENT = 2**19  # entries for each call of SciPy: work for its threads, in bounded memory
_TRAILING_COMMENT = re.compile(r"\s[%#!].*")
_EXPECTED = ("one value", "a row and a value", "a row, a column and a value")

_Columns = Sequence[np.ndarray]


def tokens_of(line: str) -> list[str]:
    return _TRAILING_COMMENT.sub("", line).split()


def read(lines: Lines, bounds: tuple[int, ...], least: int, most: int = 0) -> list[np.ndarray]:
    """An array of 0-based indices for each bound, and the values, of `least` to `most` entries."""
    found, most = 0, most or least
    columns = [np.empty(0, dtype) for dtype in "i" * len(bounds) + "d"]
    while found < most and (start := next(lines, None)):
        for part in _Segment(lines, start, bounds, min(most - found, _SEGMENT)).parse():
            end = found + len(part[-1])
            for k, column in enumerate(columns):
                if end > len(column):  # Memory follows what the file holds, not what it claims.
                    columns[k] = np.empty(min(most, 64 * end), column.dtype)
                    columns[k][:found] = column[:found]
                columns[k][found:end] = part[k]
            found = end
    if found < least:
        cause = f"the file is truncated: it ends after {found:,} of {least:,} entries"
        raise ReadError(cause, lines.number)
    return [column[:found] for column in columns]


class _Segment:
    """Up to `count` entries. It is the file that SciPy reads, while its threads parse."""

    def __init__(
        self, lines: Lines, start: tuple[int, str], bounds: tuple[int, ...], count: int
    ) -> None:
        self.lines, self.bounds, self.count = lines, bounds, count
        self.blocks, self.room = [(start[0], f"{start[1]}\n".encode())], count
        sizes = "{} {} {}".format(*(*bounds, 1)[:2], count) if bounds else f"{count} 1"
        storage = "coordinate" if bounds else "array"
        self.header = f"%%MatrixMarket matrix {storage} complex general\n{sizes}\n".encode()

    def read(self, _size: int) -> bytes:
        width = len(self.bounds) + 1
        if not self.header:
            if not self.room:
                return b""
            # An entry has at least two characters for each number, so this takes none too many.
            self.blocks.append(self.lines.block(2 * width * (self.room - 1)))
        first, data = self.blocks[-1]
        count = self.lines.number + 1 - first
        filled = np.frombuffer(data, np.uint8) > ord(" ")
        # SciPy would find three numbers in "2 1.5". A NaN of the file's own could pass for ours.
        tokens = np.count_nonzero(filled[:-1] > filled[1:])
        if tokens != width * count or b"n" in data or b"N" in data:
            raise ValueError("not for SciPy")
        header, self.header, self.room = self.header, b"", self.room - count
        return header + data.replace(b"\n", b" nan\n")

    def parse(self) -> list[_Columns]:
        from scipy.io import mmread

        try:
            read = mmread(self, spmatrix=False)
            *indices, values = (*read.coords, read.data) if self.bounds else (read[:, 0],)
            if np.isnan(values.imag).all() and np.isfinite(values.real).all():
                return [(*indices, values.real)]
        except ReadError:
            raise
        except (ValueError, OverflowError):
            pass
        return [
            _parse_plain(data, self.bounds) or _parse_carefully(data.decode(), first, self.bounds)
            for first, data in self.blocks
        ]


def _parse_plain(data: bytes, bounds: tuple[int, ...]) -> _Columns | None:
    """None unless the lines are all valid entries. NumPy takes more spellings than SciPy."""
    if not data.isascii() or not data.decode().strip():
        return None
    try:
        lines = data.decode().replace("D", "e").replace("d", "e").split("\n")
        table = np.loadtxt(lines, comments=None, ndmin=2)
    except ValueError:
        return None
    if table.shape[1] != len(bounds) + 1 or not np.isfinite(table).all():
        return None
    indices = table[:, :-1]
    valid = (indices >= 1) & (indices <= bounds) & (indices == np.floor(indices))
    return (*indices.T - 1, table[:, -1]) if valid.all() else None


def _parse_carefully(text: str, first: int, bounds: tuple[int, ...]) -> _Columns:
    width = len(bounds) + 1
    entries = []
    for number, line in enumerate(text.split("\n"), first):
        if not is_content(line):
            continue
        if len(tokens := tokens_of(line)) != width:
            hint = "; is the file truncated?" if len(tokens) < width else ""
            cause = f"expected {_EXPECTED[width - 1]}, but found {quoted(line)}{hint}"
            raise ReadError(cause, number)
        *indices, value = (parse_number(token, number) for token in tokens)
        for k, index in enumerate(indices):
            name = ("row", "column")[k]
            if not index.is_integer():
                raise ReadError(f"the {name} index {quoted(tokens[k])} is not an integer", number)
            if not 1 <= index <= bounds[k]:
                raise arrays.out_of_range(name, int(index), bounds[k], number)
        entries.append([*(index - 1 for index in indices), value])
    return tuple(np.reshape(entries, (-1, width)).T)
