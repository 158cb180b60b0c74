"""What the pretend GPUs were asked to do, and by which line."""

import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

import torchfsv

_PACKAGE = Path(torchfsv.__file__).parent
# Every kernel is launched through these files, so their lines would not tell launches apart.
_LAUNCHERS = ("ops/_backend.py", "ops/_registry.py")


class WaitError(AssertionError):
    """The host waited for a GPU inside `no_waits`."""


class Event(NamedTuple):
    """A launch or a wait."""

    name: str
    device: torch.device
    source: str
    """The innermost line of the package, such as "ops/_path.py:54", or "" if it had no part."""


class Record:
    """The events on the pretend GPUs, in order.

    Attributes:
        operators: The launches of torch's operators. Views and bare allocations launch nothing.
        kernels: The launches of the package's kernels.
        waits: The calls that block the host until a GPU has caught up.
    """

    def __init__(self):
        self.operators = []
        self.kernels = []
        self.waits = []
        self._allows_waits = True

    def clear(self):
        """Forget the events so far."""
        self.operators.clear()
        self.kernels.clear()
        self.waits.clear()

    @contextmanager
    def no_waits(self):
        """Make every wait raise a `WaitError`, inside a `with` block."""
        previous = self._allows_waits
        self._allows_waits = False
        try:
            yield
        finally:
            self._allows_waits = previous

    def add_operator(self, name, device):
        self.operators.append(Event(name, device, _source_line()))

    def add_kernel(self, name, device):
        self.kernels.append(Event(name, device, _source_line()))

    def add_wait(self, name, device):
        event = Event(name, device, _source_line())
        self.waits.append(event)
        if not self._allows_waits:
            raise WaitError(f"{name} waits for {device} at {event.source or 'the caller'}")

    def add_copy(self, source, target, non_blocking):
        """Record a copy between devices. It blocks if it involves the host, unless told not to."""
        gpu = target if target.type == "cuda" else source
        self.add_operator("copy", gpu)
        if source.type != target.type and not non_blocking:
            self.add_wait(f"copy to {target.type}", gpu)


def _source_line():
    frame = sys._getframe()
    while frame is not None:
        path = _path_in_package(frame.f_code.co_filename)
        if path is not None and path not in _LAUNCHERS:
            return f"{path}:{frame.f_lineno}"
        frame = frame.f_back
    return ""


@cache
def _path_in_package(filename):
    path = Path(filename)
    return path.relative_to(_PACKAGE).as_posix() if path.is_relative_to(_PACKAGE) else None
