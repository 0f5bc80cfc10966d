"""Compilation, with a cache that is never stale and never required."""

import contextlib
import hashlib
import logging
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, NullCache

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _source_digest(file: str) -> str:
    """A hash of all the source that is compiled into a function: numba looks at one file."""
    engine, digest = Path(__file__).parent, hashlib.sha256()
    for path in [Path(file), engine.parent / "specs.py", *sorted(engine.rglob("*.py"))]:
        digest.update(path.read_bytes())
    return digest.hexdigest()


@cache
def _announce_once() -> None:
    logging.getLogger("emufloat").warning(
        "emufloat is compiling its kernels (under half a minute); later runs use the cache."
    )


class _NoCache(NullCache):
    def load_overload(self, signature: Any, context: Any) -> None:
        _announce_once()


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file._source_stamp = _source_digest(function.__code__.co_filename)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            loaded = super().load_overload(signature, context)
        except Exception:  # A damaged cache is only a miss.
            loaded = None
            with contextlib.suppress(OSError):
                self.flush()
        if loaded is None:
            _announce_once()
        return loaded

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(Exception):  # So is a full disk.
            super().save_overload(signature, data)


def _refusing(function: Function) -> Function:
    """Stands in for a kernel when numba is switched off, so that all else still works."""

    @wraps(function)
    def refuse(*arguments: Any) -> None:
        raise ValueError(
            "NUMBA_DISABLE_JIT is set, but emufloat's kernels exist only as compiled code: "
            "unset it, or set it to 0"
        )

    return cast(Function, refuse)


def _cached(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return _refusing(function)
    dispatcher = numba.njit(function, nogil=True, error_model="numpy", **options)
    try:
        dispatcher._cache = _Cache(function)
    except (RuntimeError, OSError):  # No folder is writable.
        dispatcher._cache = _NoCache()
    return cast(Function, dispatcher)


def compiled(function: Function) -> Function:
    """Compile a function that allocates nothing, and so needs no reference counts."""
    return _cached(function, _nrt=False)


def allocating(function: Function) -> Function:
    """Compile a function that makes arrays."""
    return _cached(function)


def _uncached(function: Function, **options: Any) -> Function:
    options |= {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(Function, numba.njit(function, error_model="numpy", **options))


def internal(function: Function) -> Function:
    """Compile a function that only compiled code calls; it is cached within its callers."""
    return _uncached(function)


def inlined(function: Function) -> Function:
    """Like `internal`, for a function that costs less than passing its many arrays would."""
    return _uncached(function, forceinline=True)


def merged(function: Function) -> Function:
    """Like `inlined`, for a function with one caller: its callees are then optimised once less."""
    return _uncached(function, inline="always")
