"""Bytes to text, and text to numbers."""

import io
import math
import re
from collections.abc import Iterator
from typing import IO

import numpy as np

from studies.readers.errors import ReadError, quoted
from studies.readers.streams import peek

BLOCK_CHARACTERS = 2**18
COMMENT_MARKS = ("%", "#", "!", "//", "```")

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_WIDE_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_BOM = "\ufeff"
_DOS_END_OF_FILE = "\x1a"
# Bytes that are not UTF-8 come as surrogates. Every code page agrees on digits and punctuation.
_AS_WINDOWS_1252 = dict(enumerate(bytes(range(128, 256)).decode("cp1252", "replace"), 0xDC80))
_STRAY_BYTES = re.compile("[\udc80-\udcff]+")

# Python's float() also takes "1_000" and digits of other scripts, so the form is checked first.
NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?", re.ASCII)
# Fortran drops the letter to make room for a three-digit exponent.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
NOT_FINITE = re.compile(r"[+-]?(?:nan(?:\(\w*\))?|inf|infinity|∞)", re.IGNORECASE)


def decode_text(data: bytes) -> str:
    """Decode a file whose words matter, with every line ending turned into LF.

    UTF-8, UTF-16 and UTF-32 are recognised with or without a byte-order mark. A legacy code page
    does not tell its name, so outside comments it passes only where the Latin ones agree.

    >>> decode_text("a\\r\\nb".encode("utf-16"))
    'a\\nb'
    """
    text = _Decoder(io.BytesIO(data)).lines(len(data))
    for number, line in enumerate(text.split("\n"), 1):
        for run in _STRAY_BYTES.findall(re.sub(r"^\s*#.*|#[^\"']*$", "", line)):
            stray = run.encode(errors="surrogateescape")
            readings = {stray.decode(page, "replace") for page in ("cp1250", "cp1252", "cp1254")}
            if len(readings) > 1 or len(stray) > 2:  # Long runs are words of other scripts.
                cause = "this text is not UTF-8, and its code page is unknown; save it as UTF-8"
                raise ReadError(cause, number)
    return text.translate(_AS_WINDOWS_1252)


def preview(head: bytes) -> str:
    """The text of a file's first bytes, which may stop in the middle of a character."""
    return _Decoder(io.BytesIO(head), "ignore").lines(len(head)).translate(_AS_WINDOWS_1252)


def _wide_encoding(sample: bytes) -> str | None:
    for encoding in _WIDE_ENCODINGS:
        if sample.startswith(_BOM.encode(encoding)):
            return encoding
    # Without a mark, the right encoding is the one in which the text is mostly ASCII.
    for encoding in _WIDE_ENCODINGS if b"\0" in sample else ():
        text = sample.decode(encoding, "replace")
        if 2 * len(re.findall(r"[ -~\t\r\n]", text)) > len(text):
            return encoding
    return None


class _Decoder(io.TextIOWrapper):
    def __init__(self, stream: IO[bytes], errors: str = "strict") -> None:
        wide = _wide_encoding(peek(stream, 4096))
        super().__init__(stream, wide or "utf-8", errors if wide else "surrogateescape")

    def lines(self, size: int) -> str:
        """So many characters, and the rest of the line."""
        try:
            return (self.read(size) + self.readline()).lstrip(_BOM).removesuffix(_DOS_END_OF_FILE)
        except UnicodeDecodeError as error:
            cause = f"the {error.encoding.upper()} text is truncated or damaged ({error.reason})"
            raise ReadError(cause) from None

    def close(self) -> None:
        """The stream is its owner's, who may yet read on to a checksum."""


class Lines(Iterator[tuple[int, str]]):
    """A file's numbered lines that are neither blank nor comments. It is never held all at once."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._decoder, self._held = _Decoder(stream), io.StringIO()
        self.number = 0  # of the last line that was taken

    def _fetch(self, size: int) -> str:
        while (text := self._decoder.lines(size)).isspace():
            self.number += text.count("\n")
        if "\0" in text:
            raise ReadError("it has NUL bytes, so it is damaged or in an unknown binary format")
        return text if text.isascii() else text.translate(_AS_WINDOWS_1252)

    def with_comments(self) -> Iterator[tuple[int, str]]:
        while True:
            for line in self._held:
                self.number += 1
                yield self.number, line.removesuffix("\n")
            if not (text := self._fetch(BLOCK_CHARACTERS)):
                return
            self._held = io.StringIO(text)

    def __next__(self) -> tuple[int, str]:
        return next(numbered for numbered in self.with_comments() if is_content(numbered[1]))

    def require(self, what: str) -> tuple[int, str]:
        for numbered in self:
            return numbered
        raise ReadError(f"the file is truncated: it ends before the {what}")

    def place(self) -> tuple[int, io.StringIO, int, int]:
        return self._decoder.tell(), self._held, self._held.tell(), self.number

    def go_back(self, place: tuple[int, io.StringIO, int, int]) -> None:
        cookie, self._held, offset, self.number = place
        self._decoder.seek(cookie)
        self._held.seek(offset)

    def block(self, size: int) -> tuple[int, bytes]:
        """Whole lines of any kind, as UTF-8, the last of which starts within `size` characters."""
        size = min(size, BLOCK_CHARACTERS)
        text = self._held.read(size) + self._held.readline() or self._fetch(size)
        first, data = self.number + 1, (text if text[-1:] in "\n" else f"{text}\n").encode()
        self.number += int(np.count_nonzero(np.frombuffer(data, np.uint8) == ord("\n")))
        return first, data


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
