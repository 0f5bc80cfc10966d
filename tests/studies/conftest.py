import sys
import warnings
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest

from studies.cli import main


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def cli(monkeypatch, capsys):
    """Run a command line in this process, require its exit status, and give what it printed."""

    def run(line, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["emufloat", *line.split(), *map(str, more)])
        with warnings.catch_warnings(), pytest.raises(SystemExit) as end:
            warnings.simplefilter("always", UserWarning)
            main()
        out, err = capsys.readouterr()
        assert (end.value.code or 0) == status, err
        return SimpleNamespace(out=out, err=err)

    return run
