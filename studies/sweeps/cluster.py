"""Performs tasks on a Dask cluster. Workers get the set-up over the network, once each."""

import contextlib
import pickle
import uuid
import warnings
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import emufloat
from studies.sweeps.plan import Record, Setup
from studies.sweeps.threads import fit_to_memory
from studies.sweeps.workloads import Task, Workload, perform

_CONNECT_SECONDS = 5


@contextlib.contextmanager
def connected(scheduler: Any) -> Iterator[Any]:
    """The user's client, or one of our own for an address; None stays None."""
    if not isinstance(scheduler, str):
        if scheduler is not None and not hasattr(scheduler, "scheduler_info"):
            raise ValueError(f"scheduler must be an address or a dask Client, not {scheduler!r}")
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "a scheduler needs Dask: in the clone, run pip install '.[cluster]'"
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"cannot reach a Dask scheduler at {scheduler}: {error}. "
            "Check the address (tcp://HOST:PORT), and that `dask scheduler` runs there"
        ) from None
    with client:
        yield client


def _perform_remotely(workload: Workload, task: Task, version: str) -> list[Record]:
    if version != emufloat.__version__:
        raise ValueError(f"a worker has emufloat {emufloat.__version__}; install {version} there")
    fit_to_memory({task.setup: workload}, [task], 1)
    return list(perform(workload, task))


def perform_on_cluster(
    client: Any, workloads: dict[Setup, Workload], tasks: Sequence[Task]
) -> Generator[Record | None, None, None]:
    from distributed import KilledWorker, wait
    from distributed.comm import CommClosedError

    # Unlike scattered data, the result of a task can be made again if every worker dies.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        shared = {
            setup: client.submit(
                pickle.loads, pickle.dumps(workloads[setup]), key=f"problem-{uuid.uuid4()}"
            )
            for setup in dict.fromkeys(task.setup for task in tasks)
        }
    pending = {
        client.submit(_perform_remotely, shared[task.setup], task, emufloat.__version__, pure=False)
        for task in tasks
    }
    try:
        while pending:
            with contextlib.suppress(TimeoutError):
                wait(pending, timeout=0.5, return_when="FIRST_COMPLETED")
            for future in [future for future in pending if future.done()]:
                yield from future.result()
                pending.remove(future)
            yield None
    except (KilledWorker, CancelledError, CommClosedError) as error:
        raise ConnectionError(f"the Dask cluster failed: {error}") from None
    except ModuleNotFoundError as error:
        raise ValueError(f"the Dask workers need emufloat installed: {error}") from None
    finally:
        for future in [*pending, *shared.values()]:
            future.release()
