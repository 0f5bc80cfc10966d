"""Output folders lose nothing: not to a kill, a full disk, another study or another process."""

import errno
import os
import random
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import studies
from studies.store.folders import JOURNAL, opened

LONG_STUDY = """problem = "poisson2d:24"
figure = []
sweep = {apply = "t5..t20:stochastic", seed = "0..15", rtol = 0, maxiter = 150, record_every = 10}
"""
SMALL = "sweep poisson2d:4 --left fp64,fp16 --out out"


def contents(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir() if path.is_file()}


def done_at_the_start(progress):
    return int(re.search(r"runs: (\d+)/", progress)[1])


def heed_ctrl_c():
    """A shell starts background jobs with Ctrl-C ignored, and that is inherited."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.fixture
def unbroken(cli):
    Path("s.toml").write_text(LONG_STUDY)
    cli("run s.toml --out unbroken")
    return contents("unbroken")


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
def test_real_kills_at_random_moments(cli, unbroken):
    rng, journal = random.Random(0), Path("out", JOURNAL)
    command = [sys.executable, "-m", "studies.cli", "run", "s.toml", "--out=out", "--jobs=1"]
    starts = []
    for stop in (signal.SIGKILL, signal.SIGINT, signal.SIGTERM, signal.SIGKILL):
        saved = set(journal.glob("*.npz"))
        with subprocess.Popen(
            command, stderr=subprocess.PIPE, text=True, preexec_fn=heed_ctrl_c
        ) as process:
            while process.poll() is None and set(journal.glob("*.npz")) <= saved:
                time.sleep(0.005)
            time.sleep(rng.uniform(0, 0.1))
            process.send_signal(stop)
            printed = process.communicate()[1]
        starts.append(done_at_the_start(printed))
        assert "Traceback" not in printed
        if len(starts) <= 2:  # On a very fast machine the later ones may come too late.
            assert process.returncode == (130 if stop == signal.SIGINT else -stop)
            with pytest.raises(ValueError, match="unfinished"):
                studies.load_results("out")
    assert 0 == starts[0] < starts[1] < starts[2]
    for part in sorted(journal.glob("*.npz"))[:1]:
        part.write_bytes(b"damaged")
    cli("run s.toml --out out")
    assert contents("out") == unbroken
    assert not journal.exists()


def test_a_disk_that_fills_up_at_any_write(cli, monkeypatch):
    Path("s.toml").write_text('problem = "random:5"\nfigure = []\nsweep.left = "t4..t9"')
    cli("run s.toml --out unbroken")
    room, sync = [0], os.fsync

    def sync_while_there_is_room(descriptor):
        room[0] -= 1
        if room[0] < 0:
            raise OSError(errno.ENOSPC, "No space left on device")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", sync_while_there_is_room)
    for writes in range(9):
        room[0] = writes
        assert "the same command goes on" in cli(f"run s.toml --out out{writes}", status=1).err
        room[0] = 100
        cli(f"run s.toml --out out{writes}")
        assert contents(f"out{writes}") == contents("unbroken")


def test_another_study_is_refused_and_the_users_files_are_never_touched(cli):
    Path("out").mkdir()
    mine = {"notes.txt": b"mine", "plot.png": b"mine too"}
    for name, content in mine.items():
        Path("out", name).write_bytes(content)
    cli(SMALL)
    before = contents("out")
    assert "holds a different study. Choose another" in cli(f"{SMALL} --rtol 0.1", status=2).err
    assert contents("out") == before
    Path("s.toml").write_text('problem = "poisson2d:3"\nfigure = []')
    cli("run s.toml --out out --overwrite")
    assert len(studies.load_results("out").table) == 1
    assert not Path("out/backward_error.png").exists()
    assert contents("out").items() >= mine.items()


@pytest.mark.parametrize(
    "name", ["results.csv", "study.toml", "report.html", "iterations_to_target.pdf"]
)
def test_a_users_file_with_one_of_our_names_is_not_replaced(cli, name):
    Path("out").mkdir()
    Path("out", name).write_text("mine")
    assert "in the way" in cli(f"{SMALL} --overwrite", status=2).err
    assert Path("out", name).read_text() == "mine"


def test_a_changed_matrix_is_refused(cli):
    np.save("k.npy", np.diag([1.0, 2]))
    cli("sweep k.npy --out out")
    np.save("k.npy", np.diag([1.0, 3]))
    assert re.search("have changed.*--overwrite", cli("sweep k.npy --out out", status=2).err)


def test_a_second_process_is_refused():
    with opened("out"):
        command = [sys.executable, "-m", "studies.cli", *SMALL.split()]
        done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 2 and "another process is writing" in done.stderr


def test_results_load_and_redraw_without_solving(cli, monkeypatch):
    axes = {"left": "fp64,fp16", "rtol": [None, 0.1], "variant": "split,saad", "bounds": True}
    table, histories = studies.sweep("strakos", **axes, histories=True, out="out")
    loaded = studies.load_results("out")
    pd.testing.assert_frame_equal(loaded.table, table, check_exact=True)
    np.testing.assert_equal(loaded.histories, histories)
    before = contents("out")
    for name in ("report.html", "iterations.png"):
        Path("out", name).unlink()
    monkeypatch.setattr("solvers.running.batch.advance", None)
    cli("report out")
    assert contents("out") == before
