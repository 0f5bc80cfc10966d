"""The one error that the readers raise."""

from collections.abc import Iterator
from contextlib import contextmanager


class ReadError(ValueError):
    """A file cannot be read. The message names the file, the cause and, if known, the line."""

    def __init__(self, cause: str, line: int = 0) -> None:
        super().__init__(cause)
        self.cause = cause
        self.line = line
        self.places: list[str] = []  # outermost first: a file, a member of it, a variable in that

    def __str__(self) -> str:
        where = ", ".join(self.places + ([f"line {self.line}"] if self.line else []))
        return f"{where}: {self.cause}" if where else self.cause


@contextmanager
def inside(place: str) -> Iterator[None]:
    """Name `place` in any ReadError raised within, so that parsers need not know their file."""
    try:
        yield
    except ReadError as error:
        error.places.insert(0, place)
        raise


@contextmanager
def damaged(what: str) -> Iterator[None]:
    """Report the failure of a library's decoder: on bad bytes they raise almost any exception."""
    try:
        yield
    except (ReadError, MemoryError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:160] or type(error).__name__
        raise ReadError(f"the {what} is truncated or damaged ({detail})") from error


def quoted(text: str) -> str:
    """A piece of the user's file, short enough for a message."""
    text = text.strip()
    return repr(text if len(text) <= 40 else text[:37] + "...")
