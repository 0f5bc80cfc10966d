"""A user's own file or folder may have the name of one of our packages."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import studies


def python(*arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(studies.__file__).parents[1])}
    command = [sys.executable, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=environment)


@pytest.mark.parametrize("file", ["solvers.py", "solvers/__init__.py", "emufloat.py"])
@pytest.mark.parametrize("code", ["import studies", "import {0}, studies"])
def test_the_message_names_the_users_file(file, code):
    Path(file).parent.mkdir(exist_ok=True)
    Path(file).write_text("")
    culprit = Path(file.split("/")[0]).absolute()
    said = python("-c", code.format(culprit.stem)).stderr
    assert said.count("Traceback") == 1
    assert said.splitlines()[-1].startswith(f"ImportError: {culprit} hides emufloat's package")


def test_a_script_may_be_that_file_itself():
    Path("solvers.py").write_text("import studies")
    assert "solvers.py hides" in python("solvers.py").stderr


def test_a_plain_folder_hides_nothing_and_looking_imports_nothing():
    Path("solvers").mkdir()
    done = python("-c", "import studies, sys; print({'numba', 'solvers'} & set(sys.modules))")
    assert done.stdout == "set()\n"
