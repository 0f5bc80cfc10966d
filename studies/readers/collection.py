"""Finding a source's local file, and fetching matrices of the SuiteSparse Matrix Collection."""

import os
import re
import tarfile
import tempfile
from pathlib import Path
from typing import IO

from studies.readers import archives, limits, streams
from studies.readers.errors import ReadError, damaged, inside

PREFIX = "suitesparse:"
DEFAULT_URL = "https://sparse.tamu.edu"
TIMEOUT_SECONDS = 30.0  # to connect, and between two pieces of the reply

# Neither part can start with a dot or hold a separator, so neither can lead out of the cache.
_PART = r"([A-Za-z0-9][A-Za-z0-9_.+-]{0,99})"
_GROUP_AND_NAME = re.compile(f"{_PART}/{_PART}")


def locate(source: str | Path) -> Path:
    """The local file for a path, or for ``suitesparse:GROUP/NAME``, which is downloaded once.

    The environment variables EMUFLOAT_CACHE and EMUFLOAT_SUITESPARSE_URL name another cache
    folder and a mirror.
    """
    if not isinstance(source, str | os.PathLike):
        raise ReadError(f"expected the path of a file, not {type(source).__name__}")
    text = os.fspath(source)
    if not text:
        raise ReadError("the path of the file is empty")
    with inside(text):
        if text.lower().startswith(PREFIX):
            return _cached(Path(text).as_posix() if isinstance(source, Path) else text)
        return _existing(text)


def _existing(text: str) -> Path:
    path = Path(os.path.expanduser(text))
    try:
        if path.is_dir():
            raise ReadError("this is a directory, not a file")
        path.stat()
    except FileNotFoundError:
        hint = "; download it first, or use suitesparse:GROUP/NAME" if "://" in text else ""
        raise ReadError(f"no such file{hint}") from None
    except (OSError, ValueError) as error:
        raise ReadError(f"cannot be read ({getattr(error, 'strerror', None) or error})") from error
    return path


def _cache_folder() -> Path:
    if folder := os.environ.get("EMUFLOAT_CACHE"):
        return Path(os.path.expanduser(folder))
    import pooch

    return Path(pooch.os_cache("emufloat"))


def _cached(source: str) -> Path:
    match = _GROUP_AND_NAME.fullmatch(source[len(PREFIX) :].strip())
    if match is None:
        raise ReadError("expected suitesparse:GROUP/NAME, such as suitesparse:HB/nos4")
    group, name = match.groups()
    target = _cache_folder() / "suitesparse" / group / f"{name}.tar.gz"
    mirror = os.environ.get("EMUFLOAT_SUITESPARSE_URL") or DEFAULT_URL
    try:
        if not target.is_file():
            target.parent.mkdir(parents=True, exist_ok=True)
            # Only a whole, checked archive gets the final name, whatever else is running.
            with tempfile.TemporaryDirectory(dir=target.parent, prefix=".partial-") as folder:
                partial = Path(folder) / target.name
                url = f"{mirror.rstrip('/')}/MM/{group}/{name}.tar.gz"
                _download(url, partial, target)
                _check_archive(partial, url)
                partial.replace(target)
    except OSError as error:
        raise ReadError(
            f"cannot write to the cache folder {target.parent} ({error.strerror or error}); "
            "set EMUFLOAT_CACHE to another folder"
        ) from error
    return target


class _BoundedFile:
    """Stops a reply that never ends from filling the disk."""

    def __init__(self, file: IO[bytes]) -> None:
        self.file, self.flush = file, file.flush

    def write(self, data: bytes) -> None:
        limits.check_unpacked(self.file.tell() + len(data))
        self.file.write(data)


def _download(url: str, partial: Path, target: Path) -> None:
    import pooch
    import requests

    download = pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS, chunk_size=2**16)
    by_hand = f"or download the file elsewhere and save it as {target}"
    try:
        with partial.open("wb") as file:
            download(url, _BoundedFile(file), None)
    except ReadError:
        raise
    except requests.HTTPError as error:
        status = getattr(error.response, "status_code", None)
        if status == 404:
            raise ReadError(
                f"the collection has no such matrix ({url} was not found); "
                "check the group and the name, and their letter case"
            ) from error
        raise ReadError(
            f"{url} answered with HTTP status {status}; try later, {by_hand}"
        ) from error
    except requests.exceptions.SSLError as error:
        raise ReadError(f"no secure connection to {url}; check certificates, {by_hand}") from error
    except (requests.ConnectionError, requests.Timeout) as error:
        why = "timed out" if "timed out" in str(error) else "failed"
        raise ReadError(
            f"it is not in the cache, and the connection to {url} {why}: are you offline? "
            f"Connect and try again, {by_hand}"
        ) from error
    except ValueError as error:
        raise ReadError(f"cannot fetch {url} ({error}); check EMUFLOAT_SUITESPARSE_URL") from error
    except requests.RequestException as error:
        raise ReadError(f"the download of {url} broke off; try again, {by_hand}") from error


def _check_archive(path: Path, url: str) -> None:
    """A login page or half a download must not stay in the cache."""
    with path.open("rb") as file, inside(f"the reply from {url}"):
        head = file.read(512)
        file.seek(0)
        # A server that labels the archive as gzip-encoded has it unpacked on the way.
        stream = streams.decompressed(file, head) or file
        if not archives.is_tar(stream.read(512)):
            raise ReadError("it is not a tar archive; a proxy or a login page may have answered")
        stream.seek(0)
        with damaged("tar archive"), tarfile.open(fileobj=stream, mode="r:") as archive:
            for _ in archives.tar_members(archive):
                pass
        streams.drain(stream)
