"""Stands between `launch` and the extension, which sees only CPU memory."""

from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch.utils.dlpack import to_dlpack

from pretend_gpu._memory import device_of, is_gpu
from torchfsv.ops import _backend


class _Array(NamedTuple):
    capsule: Any
    device: torch.device


class _Target:
    """The arguments of the extension's `Target`, and any attributes that are set on it later."""

    def __init__(self, *arguments):
        self.arguments = arguments


def kernel_patches(record, runtime):
    """Return a context manager in which the package's launches are checked and recorded."""
    extension = _Extension(_backend.extension, record, runtime)
    return patch.multiple(_backend, extension=extension, to_dlpack=_export)


def _export(tensor):
    return _Array(to_dlpack(tensor), device_of(tensor))


class _Extension:
    """The extension, as if it were built with CUDA."""

    WITH_CUDA = True
    Target = _Target

    def __init__(self, extension, record, runtime):
        self._extension = extension
        self._record = record
        self._runtime = runtime

    def __getattr__(self, name):
        attribute = getattr(self._extension, name)
        return partial(self._call, name) if callable(attribute) else attribute

    def _call(self, name, *arguments):
        if arguments and isinstance(arguments[0], _Target):
            return self._launch(name, *arguments)
        return getattr(self._extension, name)(*arguments)

    def _launch(self, name, target, arrays, numbers):
        device = next(iter(arrays.values())).device
        settings = dict(vars(target))
        *cpu_arguments, stream, allocate_array = settings.pop("arguments")

        def capsule(key, array):
            if array.device != device:
                raise ValueError(f"{key} is not on the first argument's device, in {name}")
            return array.capsule

        def allocate(count):
            return capsule("the workspace", allocate_array(count))

        capsules = {key: capsule(key, array) for key, array in arrays.items()}
        if is_gpu(device):
            if stream != self._runtime.current_stream(device).cuda_stream:
                raise AssertionError(f"{name} was not launched on the current stream of {device}")
            self._record.add_kernel(name, device)
        on_host = self._extension.Target(*cpu_arguments, 0, allocate)
        for setting, value in settings.items():
            setattr(on_host, setting, value)
        return getattr(self._extension, name)(on_host, capsules, numbers)
