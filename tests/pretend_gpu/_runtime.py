"""Stands in for `torch.cuda`: the devices, their streams, and which of each is current."""

import itertools
from contextlib import contextmanager

import torch

from pretend_gpu._memory import is_gpu

_DEVICE_COUNT = 2


class Stream:
    """A queue of one device. Its work is done at once, so there is never any to order."""

    def __init__(self, device, handle, record):
        self.device = device
        self.cuda_stream = handle
        self._record = record

    def synchronize(self):
        self._record.add_wait("synchronize", self.device)

    def wait_stream(self, other):
        """Do nothing: this orders two streams, and does not block the host."""


class Runtime:
    """The state that CUDA keeps for a thread.

    No stream has the default stream's handle, 0. So code that ignores the current stream is caught.
    """

    def __init__(self, record):
        self._record = record
        self._handles = itertools.count(1)
        self._current_index = 0
        self._current_streams = [self.new_stream(index) for index in range(_DEVICE_COUNT)]

    def replacements(self):
        """Return the attributes of `torch.cuda` to replace, by name."""
        return {
            "is_available": lambda: True,
            "device_count": lambda: _DEVICE_COUNT,
            "get_device_name": lambda device=None: "Pretend GPU",
            "is_current_stream_capturing": lambda: False,
            "current_device": lambda: self._current_index,
            "device": self.use_device,
            "Stream": self.new_stream,
            "current_stream": self.current_stream,
            "stream": self.use_stream,
            "synchronize": lambda device=None: self.current_stream(device).synchronize(),
            # The devices draw from the CPU's global generator.
            "default_generators": (torch.default_generator,) * _DEVICE_COUNT,
            "get_rng_state": lambda device="cuda": torch.get_rng_state(),
            "set_rng_state": lambda state, device="cuda": torch.set_rng_state(state),
        }

    def resolve(self, device):
        """Return a device in full. `None`, and "cuda" without an index, mean the current GPU."""
        if device is None or isinstance(device, int):
            device = torch.device("cuda", device)
        device = torch.device(device)
        if not is_gpu(device):
            return device
        if device.index is None:
            return torch.device("cuda", self._current_index)
        if device.index >= _DEVICE_COUNT:
            raise RuntimeError("CUDA error: invalid device ordinal")
        return device

    def new_stream(self, device=None):
        return Stream(self.resolve(device), next(self._handles), self._record)

    def current_stream(self, device=None):
        device = self.resolve(device)
        if not is_gpu(device):
            raise ValueError(f"Expected a cuda device, but got: {device}")
        return self._current_streams[device.index]

    @contextmanager
    def use_device(self, device):
        previous = self._current_index
        self._current_index = self.resolve(device).index
        try:
            yield
        finally:
            self._current_index = previous

    @contextmanager
    def use_stream(self, stream):
        index = stream.device.index
        previous = self._current_streams[index]
        self._current_streams[index] = stream
        try:
            with self.use_device(index):
                yield
        finally:
            self._current_streams[index] = previous
