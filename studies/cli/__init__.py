"""The `emufloat` command. Commands import what they need as they run, so that --help is quick."""

import errno
import logging
import os
import sys
import warnings

from studies.cli.commands import app
from studies.cli.display import complain, note

_BAD_PATHS = (FileNotFoundError, IsADirectoryError, NotADirectoryError, PermissionError)
_GO_ON = "For a study, the same command goes on from the runs that were saved."


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        note(record.getMessage())


def main() -> None:
    """Exit with 0 if the work ran, 2 for bad input, 1 for any other trouble, and 130 on Ctrl-C."""
    os.environ["MPLBACKEND"] = "Agg"
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    logging.getLogger("emufloat").handlers = [_Notes()]
    warnings.showwarning = lambda message, *_, **__: note(str(message))
    try:
        app(prog_name="emufloat")
    except SystemExit as end:
        if end.code == 130:
            note(f"interrupted. {_GO_ON}")
        raise
    except ValueError as error:
        complain(str(error), status=2)
    except OSError as error:
        text = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        if isinstance(error, _BAD_PATHS) or error.errno == errno.ENAMETOOLONG:
            complain(text, status=2)
        complain(f"{text}. {_GO_ON}", status=1)
    except MemoryError:
        complain(
            "out of memory: lower EMUFLOAT_MEMORY_GB or --jobs, or raise --record-every", status=1
        )
