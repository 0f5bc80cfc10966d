"""Finding a source's local file, and fetching matrices of the SuiteSparse Matrix Collection."""

import os
import re
import tempfile
from pathlib import Path

import platformdirs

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
    if not (text := os.fspath(source)):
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


def _cached(source: str) -> Path:
    if not (match := _GROUP_AND_NAME.fullmatch(source[len(PREFIX) :].strip())):
        raise ReadError("expected suitesparse:GROUP/NAME, such as suitesparse:HB/nos4")
    group, name = match.groups()
    cache = os.environ.get("EMUFLOAT_CACHE") or platformdirs.user_cache_dir("emufloat")
    target = Path(os.path.expanduser(cache), "suitesparse", group, f"{name}.tar.gz")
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


def _download(url: str, partial: Path, target: Path) -> None:
    import requests

    by_hand = f"or download the file elsewhere and save it as {target}"
    try:
        with requests.get(url, stream=True, timeout=TIMEOUT_SECONDS) as reply:
            reply.raise_for_status()
            with partial.open("wb") as file:
                for chunk in reply.iter_content(2**16):
                    limits.check_unpacked(file.tell() + len(chunk))  # A reply may never end.
                    file.write(chunk)
    except ReadError:
        raise
    except requests.HTTPError as error:
        cause = f"{url} answered with HTTP status {reply.status_code}; try later, {by_hand}"
        if reply.status_code == 404:
            cause = f"the collection has no such matrix ({url} was not found); "
            cause += "check the group and the name, and their letter case"
        raise ReadError(cause) from error
    except requests.exceptions.SSLError as error:
        raise ReadError(f"no secure connection to {url}; check certificates, {by_hand}") from error
    except (requests.ConnectionError, requests.Timeout) as error:
        why = "timed out" if "timed out" in str(error) else "failed"
        cause = f"it is not in the cache, and the connection to {url} {why}: are you offline?"
        raise ReadError(f"{cause} Connect and try again, {by_hand}") from error
    except ValueError as error:
        raise ReadError(f"cannot fetch {url} ({error}); check EMUFLOAT_SUITESPARSE_URL") from error
    except requests.RequestException as error:
        raise ReadError(f"the download of {url} broke off; try again, {by_hand}") from error


def _check_archive(path: Path, url: str) -> None:
    """A login page or half a download must not stay in the cache."""
    with path.open("rb") as file, inside(f"the reply from {url}"):
        # A server that labels the archive as gzip-encoded has it unpacked on the way.
        stream = streams.decompressed(file) or file
        if not archives.is_tar(streams.peek(stream)):
            raise ReadError("it is not a tar archive; a proxy or a login page may have answered")
        with damaged("tar archive"):
            list(archives.tar_members(stream))
        streams.drain(stream)
