"""Sweeps on a real Dask cluster of local processes."""

import socket
import threading
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster

import studies
from tests.systems import problem

AXES = {"apply": "t5..t12:stochastic,fp16", "seed": "0..11", "rtol": 0, "maxiter": 150}


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        yield client


def test_an_address_gives_the_local_bytes_and_workers_need_no_file(cli, client, monkeypatch):
    np.save("k.npy", problem("poisson2d:5").A.toarray())
    line = "sweep k.npy strakos --left fp16,bf16:stochastic --seed 0..2 --bounds --maxiter 900"
    cli(f"{line} --out local")
    monkeypatch.setattr(
        "solvers.running.batch.advance", None
    )  # So nothing can run in this process.
    cli(f"{line} --out remote --scheduler {client.scheduler.address}")
    for name in ("results.csv", "histories.npz"):
        assert Path("remote", name).read_bytes() == Path("local", name).read_bytes()


def test_a_worker_is_killed_on_the_way(client):
    killed = []

    def kill_a_busy_worker():
        deadline = time.monotonic() + 60
        while not killed and time.monotonic() < deadline:
            for worker, keys in client.processing().items():
                if not killed and any("perform" in str(key) for key in keys):
                    killed.append(worker)
                    nannies = client.cluster.workers.values()
                    psutil.Process(
                        next(n.pid for n in nannies if n.worker_address == worker)
                    ).kill()

    killer = threading.Thread(target=kill_a_busy_worker)
    killer.start()
    remote = studies.sweep("poisson2d:20", **AXES, scheduler=client)
    killer.join()
    assert killed and killed[0] not in client.nthreads()
    assert remote.to_csv() == studies.sweep("poisson2d:20", **AXES).to_csv()


def test_an_unreachable_scheduler(cli):
    with socket.socket() as ours:  # Bound but not listening, so no one else can answer.
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        error = cli(f"sweep strakos --out out --scheduler {address}", status=2).err
    assert f"cannot reach a Dask scheduler at {address}" in error
    assert not Path("out").exists()
