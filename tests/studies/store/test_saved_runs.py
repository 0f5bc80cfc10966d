import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from tests.systems import problem


@pytest.mark.parametrize(
    ("flags", "shown"),
    [
        ("--left fp16 --right fp16", "line 'left' in fp16, computing s, index "),
        ("--working fp16:stochastic:ftz --seed 7 --precond ssor", "fp16:stochastic:ftz, computing"),
        (
            "--line matvec=e2m1 --precond none",
            "storing A for line 'matvec' in e2m1, entry (0, 0): round(4.0) = inf",
        ),
        ("--left bf16 --scaling --refinements 1 --variant saad --line factor=fp16", "attained"),
    ],
)
def test_a_replay_needs_no_other_file(cli, flags, shown):
    scipy.io.mmwrite("k.mtx", problem("poisson2d:9").A)
    first = cli(f"solve k.mtx {flags} --save run.npz").out
    Path("k.mtx").unlink()
    again = cli("replay run.npz").out
    assert again.startswith(first) and shown in again and "same bits" in again


@pytest.fixture
def saved(cli):
    cli("solve strakos --left fp16 --save run.npz")
    with np.load("run.npz", allow_pickle=False) as archive:
        return dict(archive)


def with_header(arrays, **changes):
    header = json.loads(arrays["header"].tobytes()) | changes
    return arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)}


def test_one_bit_of_difference_gives_status_1(cli, saved):
    saved["saved_x"].view(np.int64)[3] ^= 1
    np.savez("run.npz", **saved)
    assert "the last iterate differs" in cli("replay run.npz", status=1).err


def test_damage_gives_status_2(cli, saved):
    whole = Path("run.npz").read_bytes()
    middle = len(whole) // 2
    for content in (b"", b"text", whole[:middle], whole[:middle] + b"????" + whole[middle + 4 :]):
        Path("run.npz").write_bytes(content)
        assert "damaged" in cli("replay run.npz", status=2).err
    for arrays, message in [
        ({key: value for key, value in saved.items() if key != "b"}, "lacks 'b'"),
        (saved | {"A_indices": saved["A_indices"] + 1000}, "damaged"),
        (saved | {"b": np.array([print], dtype=object)}, "damaged"),
        (with_header(saved, precision={"left": "fp61"}), "damaged"),
        (with_header(saved, format_version=99), "upgrade emufloat"),
    ]:
        np.savez("run.npz", **arrays)
        assert message in cli("replay run.npz", status=2).err
