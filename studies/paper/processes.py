"""Makes calls side by side in processes, for work such as drawing, which holds the GIL."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

T = TypeVar("T")


def _become_a_helper() -> None:
    def end_with_the_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)  # An orphan would keep its folder locked.

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    # The parent alone hears Ctrl-C, and says when kernels are being compiled.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    logging.getLogger("emufloat").disabled = True


def side_by_side(
    calls: Mapping[str, Callable[[], T]], processes: int
) -> Generator[tuple[str, T], None, None]:
    """Each call's name and result, in any order. This process is one of the `processes`."""
    if processes == 1:
        yield from ((name, call()) for name, call in calls.items())
        return
    pool = ProcessPoolExecutor(
        processes - 1, multiprocessing.get_context("spawn"), _become_a_helper
    )
    try:
        # Helpers work from the front of the queue, and this process from its back.
        futures = {name: pool.submit(call) for name, call in calls.items()}
        for name, future in reversed(futures.items()):
            yield name, calls[name]() if future.cancel() else future.result()
    except BrokenProcessPool:
        raise ChildProcessError("a helper process was killed; --jobs 1 needs less memory") from None
    finally:
        pool.shutdown(cancel_futures=True)
