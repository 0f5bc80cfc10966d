"""Bytes to text, and text to numbers."""

import codecs
import math
import re
from collections.abc import Iterator
from typing import IO

from studies.readers.errors import ReadError, quoted

BLOCK_BYTES = 2**18
COMMENT_MARKS = ("%", "#", "!", "//")

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_BOM = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
_STRAY_BYTE = re.compile("[\udc80-\udcff]")

# Python's float() also takes "1_000" and digits of other scripts, so the form is checked first.
NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
# Fortran drops the letter to make room for a three-digit exponent.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
NOT_FINITE = re.compile(r"[+-]?(?:nan(?:\(\w*\))?|inf|infinity|∞)", re.IGNORECASE)


def decode_text(data: bytes) -> str:
    """Decode a user's text file, with every line ending turned into LF.

    UTF-8, UTF-16 and UTF-32 are recognised with or without a byte-order mark. Anything else is
    taken for Windows-1252: every legacy code page agrees with it on digits and punctuation.

    >>> decode_text("a\\r\\nb".encode("utf-16"))
    'a\\nb'
    """
    try:
        encoding = _wide_encoding(data)
        text = data.decode(encoding) if encoding else _decode_narrow(data)
    except UnicodeDecodeError as error:
        raise _undecodable(error) from None
    return _normalise(text)


def preview(head: bytes) -> str:
    """The text of a file's first bytes, which may stop in the middle of a character."""
    encoding = _wide_encoding(head)
    return _normalise(head.decode(encoding, "ignore") if encoding else _decode_narrow(head))


def _wide_encoding(data: bytes) -> str | None:
    for encoding in _WIDE_ENCODINGS:
        if data.startswith(_BOM.encode(encoding)):
            return encoding
    sample = data[:4096]
    if b"\0" in sample:
        # Without a mark, the right encoding is the one in which the text is mostly ASCII.
        for encoding in _WIDE_ENCODINGS:
            text = sample.decode(encoding, "replace")
            plain = sum(" " <= char <= "~" or char in "\t\r\n" for char in text)
            if 2 * plain > len(text):
                return encoding
    return None


def _decode_narrow(data: bytes) -> str:
    data = data.removeprefix(codecs.BOM_UTF8)
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        # A stray byte in UTF-8 text must not garble its other characters.
        text = data.decode("utf-8", "surrogateescape")
        stray = len(_STRAY_BYTE.findall(text))
        if len(data) - len(text) < stray:
            return data.decode("cp1252", "replace")
        return _STRAY_BYTE.sub(
            lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), text
        )


def _normalise(text: str) -> str:
    text = text.lstrip(_BOM).removesuffix(_DOS_END_OF_FILE)
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _undecodable(error: UnicodeDecodeError) -> ReadError:
    return ReadError(f"the {error.encoding.upper()} text is truncated or damaged ({error.reason})")


def _blocks(stream: IO[bytes]) -> Iterator[str]:
    """What `decode_text` gives, in pieces of whole lines, so that no file is held all at once."""
    chunk = stream.read(max(BLOCK_BYTES, 4096))
    encoding = _wide_encoding(chunk)
    # Latin-1 carries narrow bytes unchanged until there are whole lines to decode.
    decoder = codecs.getincrementaldecoder(encoding or "latin-1")()
    pending: list[str] = []
    while chunk:
        following = stream.read(BLOCK_BYTES)
        try:
            text = decoder.decode(chunk, final=not following)
        except UnicodeDecodeError as error:
            raise _undecodable(error) from None
        if "\0" in text:
            raise ReadError("it has NUL bytes, so it is damaged or in an unknown binary format")
        # A CR at the very end may be the first half of a CRLF.
        cut = max(text.rfind("\n"), text.rfind("\r", 0, -1)) + 1 if following else len(text)
        if cut or not following:
            block = "".join([*pending, text[:cut]])
            pending = []
            yield _normalise(block if encoding else _decode_narrow(block.encode("latin-1")))
        pending.append(text[cut:])
        chunk = following


def line_blocks(stream: IO[bytes]) -> Iterator[tuple[int, list[str]]]:
    """Runs of consecutive lines, each with the number of its first line."""
    first = 1
    for block in _blocks(stream):
        if block.strip():
            yield first, block.removesuffix("\n").split("\n")
        first += block.count("\n")


def content_lines(stream: IO[bytes]) -> Iterator[tuple[int, str]]:
    """The numbered lines that are neither blank nor comments."""
    for first, lines in line_blocks(stream):
        for number, line in enumerate(lines, first):
            if is_content(line):
                yield number, line


def is_content(line: str) -> bool:
    line = line.lstrip()
    return bool(line) and not line.startswith(COMMENT_MARKS)


def parse_number(token: str, line: int) -> float:
    """The finite float64 nearest to a decimal number in C's or Fortran's spelling."""
    plain = token.replace("\N{MINUS SIGN}", "-")
    if NUMBER.fullmatch(plain):
        value = float(plain.replace("D", "e").replace("d", "e"))
    elif parts := _BARE_EXPONENT.fullmatch(plain):
        value = float(f"{parts[1]}e{parts[2]}")
    elif NOT_FINITE.fullmatch(plain):
        kind = "NaN" if "nan" in plain.lower() else "infinite"
        raise ReadError(f"a value is {kind}; every value must be finite", line)
    elif re.search(r"[\d.][ij]\)?$", plain):
        raise ReadError(f"{quoted(token)} is complex; only real values are supported", line)
    elif NUMBER.fullmatch(plain.replace(",", "")):
        raise ReadError(f"{quoted(token)} has a comma; write numbers as in 1234.5", line)
    else:
        raise ReadError(f"{quoted(token)} is not a number", line)
    if math.isinf(value):
        raise ReadError(f"the value {quoted(token)} is beyond the range of float64", line)
    return value


def parse_count(token: str, line: int) -> int:
    """A size or an index, which numeric exporters may write as 3.0e+00."""
    value = parse_number(token, line)
    if not 0 <= value < 2**63 or not value.is_integer():
        raise ReadError(f"{quoted(token)} is not a valid size or index", line)
    return int(value)
