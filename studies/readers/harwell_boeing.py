"""Harwell-Boeing and Rutherford-Boeing files. SciPy reads only the unsymmetric ones."""

import re
from array import array
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from studies.readers import arrays
from studies.readers.arrays import Array, Contents, Want
from studies.readers.errors import ReadError, quoted
from studies.readers.text import content_lines, is_content, parse_count, parse_number

_CARD_COUNTS = re.compile(r"\s*\d+(?:\s+\d+){3,4}\s*")
_TYPE_AND_SIZES = re.compile(r"\s*([rcpiq][suhzr][ae])((?:\s+\d+){3,4})\s*", re.IGNORECASE)
_FORMAT = re.compile(
    r"\((?:(?P<scale>[+-]?\d{1,2})P,?)?(?P<repeat>[1-9]\d{0,3})?(?:\((?:\dX,)?)?"
    r"(?P<letter>I|ES|[EDFG])(?P<width>[1-9]\d{0,2})(?:\.(?P<decimals>\d{1,3})(?:E\d)?)?\)?\)"
)
_EXPONENT = re.compile(r"[\d.][EeDd]?[+-]\d+$|[EeDd]\d+$")
_WHOLE_EXPONENT = re.compile(r"[\d.][EeDd]?[+-]\d{2,}$")
_SIGN_AFTER_EXPONENT = re.compile(r"([EeDd][+-]\d+)(?=[+-])")
_BLANK_FOR_PLUS = re.compile(r"(?<=[EeDd]) (?=\d)")

_Lines = Iterator[tuple[int, str]]


class _Format(NamedTuple):
    """A Fortran format such as (1P,4E20.12)."""

    repeat: int
    letter: str
    width: int
    decimals: int
    scale: int


def recognises(text: str) -> bool:
    lines = [line for line in text.split("\n") if is_content(line)]
    return any(_TYPE_AND_SIZES.fullmatch(line) for line in lines[1:3])


def read(stream: IO[bytes], want: Want) -> Contents:
    lines = content_lines(stream)
    cards, (number, sizes) = _skip_title(lines)
    kind = sizes[1].lower()
    _check_kind(kind, number)
    rows, columns, entries = (parse_count(token, number) for token in sizes[2].split()[:3])
    shape = want.check((rows, columns), entries, number)

    has_rhs = len(cards) == 5 and cards[4].strip("0") != ""
    formats = _parse_formats(*_next(lines, "Fortran formats"))
    rhs_header = _next(lines, "header of the right-hand side") if has_rhs else None

    matrix = _read_columns(lines, formats, shape, entries)
    if kind[1] in "sh":
        matrix = arrays.mirror(matrix)
    if rhs_header is None:
        for number, line in lines:
            raise ReadError(f"found {quoted(line)} after the last declared entry", number)
    elif want is Want.SYSTEM:
        return Contents(matrix, _read_rhs(lines, rhs_header, formats, rows))
    return Contents(matrix)


def _next(lines: _Lines, what: str) -> tuple[int, str]:
    for numbered in lines:
        return numbered
    raise ReadError(f"the file is truncated: it ends before the {what}")


def _skip_title(lines: _Lines) -> tuple[list[str], tuple[int, re.Match[str]]]:
    """The card counts and the line after them. The title may be blank, or look like a comment."""
    previous = ""
    for _ in range(3):
        number, line = _next(lines, "end of the Harwell-Boeing header")
        if (sizes := _TYPE_AND_SIZES.fullmatch(line)) and _CARD_COUNTS.fullmatch(previous):
            return previous.split(), (number, sizes)
        previous = line
    raise ReadError(
        "expected a Harwell-Boeing header: a title, the line counts, then a type and sizes "
        "such as 'RSA 48 48 224 0'",
        number,
    )


def _check_kind(kind: str, line: int) -> None:
    if kind[0] == "c":
        raise ReadError(arrays.COMPLEX, line)
    if kind[0] in "pq":
        raise ReadError(arrays.PATTERN, line)
    if kind[1] == "z":
        raise ReadError(arrays.SKEW, line)
    if kind[2] == "e":
        raise ReadError("the matrix is stored as unassembled elements; assemble it first", line)


def _parse_formats(number: int, line: str) -> list[_Format]:
    text = "".join(line.upper().split())
    found = list(_FORMAT.finditer(text))
    if len(found) < 3 or not text.startswith("".join(match[0] for match in found)):
        raise ReadError(
            f"expected Fortran formats such as '(16I5) (16I5) (4E20.12)', not {quoted(line)}",
            number,
        )
    return [
        _Format(
            int(match["repeat"] or 1),
            match["letter"],
            int(match["width"]),
            int(match["decimals"] or 0),
            int(match["scale"] or 0),
        )
        for match in found
    ]


def _split(line: str, form: _Format, expected: int) -> list[str]:
    """Split at blanks, since writers often miss their declared widths, unless fields touch."""
    line = _BLANK_FOR_PLUS.sub("+", line).rstrip()
    tokens = line.split()
    if len(tokens) < expected:
        tokens = _SIGN_AFTER_EXPONENT.sub(r"\1 ", line).split()
    if len(tokens) >= expected:
        return tokens
    # Fields are flush right, so counting from the end survives a change of indentation.
    line = line.lstrip()
    ends = range(len(line), 0, -form.width)
    fields = [line[max(end - form.width, 0) : end].strip() for end in reversed(ends)]
    whole = all(len(field.split()) == 1 for field in fields)
    return fields if whole and expected <= len(fields) <= form.repeat else tokens


def _fields(
    lines: _Lines, form: _Format, count: int, what: str, more_follow: bool = False
) -> Iterator[tuple[int, str]]:
    left, number = count, None
    while left > 0:
        try:
            number, line = next(lines)
        except StopIteration:
            raise ReadError(
                f"the file is truncated: it ends after {count - left:,} of {count:,} {what}", number
            ) from None
        fields = _split(line, form, min(left, form.repeat))
        if len(fields) > left and not more_follow:
            raise ReadError(f"found more than the {count:,} {what} that are declared", number)
        for field in fields[:left]:
            yield number, field
        left -= len(fields)


def _read_indices(lines: _Lines, form: _Format, count: int, name: str, bound: int) -> np.ndarray:
    """1-based integers in the file, 0-based in the result."""
    indices = array("q")
    for number, field in _fields(lines, form, count, f"{name} indices"):
        if not (field.isascii() and field.removeprefix("+").isdigit() and len(field) < 20):
            raise ReadError(f"expected a {name} index, but found {quoted(field)}", number)
        index = int(field)
        if not 1 <= index <= bound:
            raise arrays.out_of_range(name, index, bound, number)
        indices.append(index - 1)
    return np.array(indices, dtype=np.int64)


def _read_values(lines: _Lines, form: _Format, count: int, more_follow: bool = False) -> np.ndarray:
    values = array("d")
    before = last = ""
    number = None
    for number, field in _fields(lines, form, count, "values", more_follow):
        values.append(_parse_value(field, form, number))
        before, last = last, field
    # What is left of a number that was cut short is usually still a number.
    if form.letter in "ED" and _WHOLE_EXPONENT.search(before) and not _WHOLE_EXPONENT.search(last):
        raise ReadError(f"the file is truncated in its last value, {quoted(last)}", number)
    return np.array(values, dtype=np.float64)


def _parse_value(field: str, form: _Format, line: int) -> float:
    value = parse_number(field, line)
    if value == 0 or form.letter == "I":
        return value
    unscaled = form.scale != 0 and not _EXPONENT.search(field)
    if (form.decimals and "." not in field) or (unscaled and form.letter != "F"):
        raise ReadError(
            f"{quoted(field)} is ambiguous or truncated: Fortran would rescale it by its format; "
            "write it with a decimal point and an exponent",
            line,
        )
    return parse_number(f"{field}e{-form.scale}", line) if unscaled else value


def _read_columns(
    lines: _Lines, formats: list[_Format], shape: tuple[int, int], entries: int
) -> Array:
    pointers = _read_indices(lines, formats[0], shape[1] + 1, "column pointer", entries + 1)
    if pointers[-1] != entries:
        raise ReadError(f"the columns hold {pointers[-1]:,} entries, not the declared {entries:,}")
    rows = _read_indices(lines, formats[1], entries, "row", shape[0])
    return arrays.from_columns(pointers, rows, _read_values(lines, formats[2], entries), shape)


def _read_rhs(
    lines: _Lines, header: tuple[int, str], formats: list[_Format], rows: int
) -> Array | None:
    number, line = header
    match = re.fullmatch(r"\s*([FM])[A-Z ]{0,2}\s+(\d+)(?:\s+(\d+))?\s*", line.upper())
    if match is None or len(formats) < 4:
        raise ReadError("the right-hand side has no valid type, count and format", number)
    count, entries = parse_count(match[2], number), parse_count(match[3] or "0", number)
    if count == 0:
        return None
    if match[1] == "F":
        return _read_values(lines, formats[3], rows, more_follow=True)[:, np.newaxis]
    shape = Want.COLUMNS.check((rows, count), entries, number)
    return _read_columns(lines, [formats[0], formats[1], formats[3]], shape, entries)
