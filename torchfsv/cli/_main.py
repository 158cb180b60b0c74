"""Runs a command, and turns every mistake into one line. Its imports wait until it runs."""

import io
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence

from torchfsv._utils import FSVWarning
from torchfsv.cli._arguments import parser

_MISTAKES = (ImportError, OSError, ValueError, TypeError, KeyError, FloatingPointError, MemoryError)
_OPTIONS = "values|column|assets|decimal|encoding|sheet|method|covariates|observed_factors|factors"


def one_line(message: object) -> str:
    """With Python's arguments spelled as the command's options."""
    text = " ".join(str(message).split())
    text = text.replace("dayfirst=True", "--dayfirst").replace("dayfirst=False", "--monthfirst")

    def option(match: re.Match[str]) -> str:
        return f"--{match[1].replace('_', '-')} {match[2] or match[3] or ''}".rstrip()

    return re.sub(rf"\b({_OPTIONS})=(?:'(\w+)'|('.'|\d+)|\.\.\.)", option, text)


def _run(arguments: Namespace) -> int:
    if arguments.command == "doctor":
        from torchfsv.cli._doctor import doctor

        return 0 if doctor() else 1
    if arguments.command == "demo":
        from torchfsv.cli._demo import demo

        demo(arguments.output, arguments.seed)
    elif arguments.command == "inspect":
        from torchfsv.cli._inspect import inspect

        inspect(arguments)
    elif arguments.command == "report":
        from torchfsv.cli._report import report

        report(arguments)
    else:
        from torchfsv.cli import _commands

        getattr(_commands, arguments.command)(arguments)
    return 0


def _show(message: Warning | str, *_: object, **__: object) -> None:
    print(f"torchfsv: warning: {one_line(message)}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = "utf-8" if getattr(arguments, "format", None) else None
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", FSVWarning)
            warnings.showwarning = _show
            status = _run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # as under `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except _MISTAKES as error:
        text = error.args[0] if isinstance(error, KeyError) else str(error) or "out of memory"
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}"
        notes = getattr(error, "__notes__", [])
        print(f"torchfsv: error: {one_line('. '.join([str(text), *notes]))}", file=sys.stderr)
        return 1
    except KeyboardInterrupt as interrupt:
        print(f"torchfsv: stopped{f': {interrupt}' if interrupt.args else ''}", file=sys.stderr)
        return 130
    return status
