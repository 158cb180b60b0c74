"""Runs a subcommand, and turns every mistake and warning into one line."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module

from torchfsv._utils import FSVWarning
from torchfsv.cli._arguments import parser
from torchfsv.cli._output import one_line, tell

_MISTAKES = (ImportError, OSError, ValueError, TypeError, KeyError, FloatingPointError, MemoryError)

# A shell reports a process that a signal ended as 128 plus the signal's number.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, by default the process's arguments, and return its exit status."""
    arguments = parser().parse_args(argv)
    _configure_stdout(arguments)
    try:
        status = _run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except _MISTAKES as error:
        tell(f"torchfsv: error: {one_line(_explanation(error))}")
        return 1
    except KeyboardInterrupt as interrupt:
        detail = f": {interrupt}" if interrupt.args else ""
        tell(f"torchfsv: stopped{detail}")
        return _INTERRUPTED
    return status


def _configure_stdout(arguments: Namespace) -> None:
    """Write CSV and JSON in UTF-8, and escape whatever else the terminal cannot show."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = "utf-8" if getattr(arguments, "format", None) else None
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


def _run(arguments: Namespace) -> int:
    """Import the subcommand and run it. One that returns no status has succeeded."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", FSVWarning)
        warnings.showwarning = _show_warning
        subcommand = import_module(f"torchfsv.cli._{arguments.command}")
        status = subcommand.run(arguments)
    return 0 if status is None else status


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    tell(f"torchfsv: warning: {one_line(message)}")


def _explanation(error: Exception) -> str:
    """Return an error's message, followed by its notes."""
    if isinstance(error, OSError) and error.filename:
        text = f"{error.filename}: {error.strerror}"
    elif isinstance(error, KeyError):
        text = str(error.args[0])  # `str(error)` would put it in quotes
    else:
        text = str(error) or "out of memory"
    return ". ".join([text, *getattr(error, "__notes__", [])])
