"""Matrix Market files.

SciPy's `mmread` stops at the first character that it does not expect and keeps what it has: it
reads 1.5D+02 as 1.5 and 1,5 as 1. NumPy's `loadtxt` is strict and correctly rounded, so it does
the bulk of the work here.
"""

import re
from collections.abc import Iterator
from itertools import chain
from typing import IO, NamedTuple

import numpy as np
from scipy import sparse

from studies.readers import arrays
from studies.readers.arrays import Contents, Want
from studies.readers.errors import ReadError, quoted
from studies.readers.text import is_content, line_blocks, parse_count, parse_number

BANNER = re.compile(r"^[^\S\n]*%+[^\S\n]*matrix ?market[^\S\n]+(?=matrix|vector)", re.I | re.M)

_EXAMPLE = "'%%MatrixMarket matrix coordinate real symmetric'"
_TRAILING_COMMENT = re.compile(r"\s[%#!].*")

_Blocks = Iterator[tuple[int, list[str]]]


class _Banner(NamedTuple):
    coordinate: bool
    symmetric: bool


class _Header(NamedTuple):
    shape: tuple[int, int]
    bounds: tuple[int, ...]  # the largest value of each index on a line; none in array storage
    symmetric: bool
    entries: int


def read(stream: IO[bytes], want: Want) -> Contents:
    header, blocks = _read_header(line_blocks(stream), want)
    table = _read_entries(blocks, header)
    if not header.bounds:
        return Contents(_dense(table[:, 0], header))
    rows, columns = (table[:, k].astype(np.int32) - 1 for k in (0, 1))
    stored = arrays.from_triplets(rows, columns, table[:, 2], header.shape)
    return Contents(arrays.mirror(stored) if header.symmetric else stored)


def _read_header(blocks: _Blocks, want: Want) -> tuple[_Header, _Blocks]:
    banner = None
    for first, lines in blocks:
        for number, line in enumerate(lines, first):
            if banner is None and (match := BANNER.match(line)):
                banner = _parse_banner(line[match.end() :], number)
            elif is_content(line):
                if banner is None:
                    raise ReadError(f"expected a Matrix Market banner such as {_EXAMPLE}", number)
                rest = (number + 1, lines[number + 1 - first :])
                return _parse_sizes(line, number, banner, want), chain([rest], blocks)
    raise ReadError("the file is truncated: it ends before the line that gives the size")


def _parse_banner(text: str, line: int) -> _Banner:
    words = text.lower().split()
    if "complex" in words:
        raise ReadError(arrays.COMPLEX, line)
    if "pattern" in words:
        raise ReadError(arrays.PATTERN, line)
    if "skew-symmetric" in words:
        raise ReadError(arrays.SKEW, line)
    choices = [
        ("matrix",),
        ("coordinate", "array"),
        ("real", "integer", "double", "unsigned-integer"),
        ("general", "symmetric", "hermitian"),
    ]
    if len(words) < len(choices):
        raise ReadError(f"the banner is incomplete; a whole one is {_EXAMPLE}", line)
    for word, allowed in zip(words, choices, strict=False):
        if word not in allowed:
            expected = " or ".join(allowed[:2])
            raise ReadError(f"the banner has {quoted(word)} in place of {expected}", line)
    return _Banner(coordinate=words[1] == "coordinate", symmetric=words[3] != "general")


def _parse_sizes(text: str, line: int, banner: _Banner, want: Want) -> _Header:
    tokens = _tokens(text)
    if len(tokens) != (3 if banner.coordinate else 2):
        expected = "rows, columns and entries" if banner.coordinate else "rows and columns"
        raise ReadError(f"expected the numbers of {expected}, but found {quoted(text)}", line)
    rows, columns, *entries = (parse_count(token, line) for token in tokens)
    shape = want.check((rows, columns), entries[0] if entries else None, line)
    if banner.symmetric and rows != columns:
        raise ReadError(f"the matrix is marked symmetric but is {rows} × {columns}", line)
    if entries:
        return _Header(shape, shape, banner.symmetric, entries[0])
    count = rows * (rows + 1) // 2 if banner.symmetric else rows * columns
    return _Header(shape, (), banner.symmetric, count)


def _tokens(line: str) -> list[str]:
    return _TRAILING_COMMENT.sub("", line).split()


def _read_entries(blocks: _Blocks, header: _Header) -> np.ndarray:
    """A row per entry. Memory grows with what the file holds, not with what it claims."""
    # A symmetric array may be listed in full.
    most = header.entries if header.bounds else header.shape[0] * header.shape[1]
    tables = [np.empty((0, len(header.bounds) + 1))]
    found, last = 0, None
    for first, lines in blocks:
        table = _parse_clean(lines, header.bounds)
        if table is None or found + len(table) > most:
            table = _parse_carefully(lines, first, header, room=most - found)
        tables.append(table)
        found, last = found + len(table), first + len(lines) - 1
    if found < header.entries:
        raise ReadError(
            f"the file is truncated: it ends after {found:,} of {header.entries:,} entries", last
        )
    if found not in (header.entries, most):
        raise ReadError(f"found {found:,} values, but one triangle has {header.entries:,}", last)
    return np.concatenate(tables)


def _parse_clean(lines: list[str], bounds: tuple[int, ...]) -> np.ndarray | None:
    """The fast path: None unless the lines are all plain, valid entries."""
    text = "\n".join(lines)
    if not text.strip() or not text.isascii():
        return None
    if "D" in text or "d" in text:
        lines = text.replace("D", "e").replace("d", "e").split("\n")
    try:
        table = np.loadtxt(lines, comments=None, ndmin=2)
    except ValueError:
        return None
    if table.shape[1] != len(bounds) + 1 or not np.isfinite(table).all():
        return None
    indices = table[:, :-1]
    valid = (indices >= 1) & (indices <= bounds) & (indices == np.floor(indices))
    return table if valid.all() else None


def _parse_carefully(lines: list[str], first: int, header: _Header, room: int) -> np.ndarray:
    width = len(header.bounds) + 1
    entries: list[list[float]] = []
    for number, line in enumerate(lines, first):
        if not is_content(line):
            continue
        if len(entries) == room:
            raise ReadError(
                f"found {quoted(line)} after the {header.entries:,} declared entries",
                number,
            )
        tokens = _tokens(line)
        if len(tokens) != width:
            expected = "a row, a column and a value" if header.bounds else "one value"
            hint = "; is the file truncated?" if len(tokens) < width else ""
            raise ReadError(f"expected {expected}, but found {quoted(line)}{hint}", number)
        entry = [parse_number(token, number) for token in tokens]
        for k, bound in enumerate(header.bounds):
            name = ("row", "column")[k]
            if not entry[k].is_integer():
                raise ReadError(f"the {name} index {quoted(tokens[k])} is not an integer", number)
            if not 1 <= entry[k] <= bound:
                raise arrays.out_of_range(name, int(entry[k]), bound, number)
        entries.append(entry)
    return np.array(entries).reshape(-1, width)


def _dense(values: np.ndarray, header: _Header) -> np.ndarray:
    rows, columns = header.shape
    if len(values) == rows * columns:
        matrix = np.ascontiguousarray(values.reshape(columns, rows).T)
        if header.symmetric and not np.array_equal(matrix, matrix.T):
            return arrays.mirror(sparse.csr_array(matrix)).toarray()
        return matrix
    matrix = np.empty(header.shape)
    start = 0
    for j in range(rows):
        matrix[j:, j] = matrix[j, j:] = values[start : start + rows - j]
        start += rows - j
    return matrix
