"""How large an input may be. Readers check what a header claims before they read the data."""

from studies.readers.errors import ReadError

MAX_ROWS = 20_000_000
MAX_ENTRIES = 200_000_000  # as stored, before a symmetric triangle is mirrored
MAX_DENSE_ROWS = 10_000
MAX_UNPACKED_BYTES = 4 * 2**30
MAX_ARCHIVE_MEMBERS = 10_000


def check_at_most(count: int, limit: int, what: str, line: int = 0) -> None:
    if count > limit:
        raise ReadError(f"too large: {count:,} {what}, and the limit is {limit:,}", line)


def check_entries(count: int, line: int = 0) -> None:
    check_at_most(count, MAX_ENTRIES, "stored entries", line)


def check_unpacked(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise ReadError(f"too large: it unpacks to over the limit of {MAX_UNPACKED_BYTES:,} bytes")
