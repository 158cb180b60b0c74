"""Chooses between the kernels and their twins, and hands tensors to the extension."""

import ctypes
import functools
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.dlpack import to_dlpack

from torchfsv._utils import FallbackWarning, raise_thresholds, warn

try:
    import torchfsv._C as extension
except ModuleNotFoundError as error:
    raise ImportError(
        f"the compiled part of torchfsv is missing from {Path(__file__).parents[1]}. If that is a "
        "source checkout, run `pip install -e .` in it, or start Python in another directory"
    ) from error

# This runs on import because no later place would do the same. Fits, updates, forecasts from a
# loaded fit and a user's own calls of the operators all need the allocator to reuse large arrays,
# and importing `ops` is the one step that they share. It only frees a block, and sets no option.
raise_thresholds()

_TWIN = "torch"
_chosen: str | None = None
_target_settings: dict[str, Any] = {}
"""The attributes that `gpu_on_host` gives to the target of each call."""


class Launch(NamedTuple):
    """One launch of a kernel, with the grid that it has on a GPU."""

    kernel: str
    """Its name in csrc/core/kernels.hpp."""
    blocks: int
    threads_per_block: int
    threads_per_task: int
    threads: int
    """In all, without those that only pad the last block."""
    ended_at: float
    """The reading of `time.perf_counter` when the launch returned."""


def backends() -> tuple[str, ...]:
    """Return the CPU backends of this machine, fastest first.

    Returns:
        Its vector instruction sets, then `"scalar"` (the code of the CUDA kernels, run on the
        host), then `"torch"` (the twins).
    """
    return (*extension.instruction_sets(), _TWIN)


def backend() -> str:
    """Return the backend in use.

    Returns:
        That of the innermost `use_backend`, or else `TORCHFSV_BACKEND`, or else the fastest.

    Raises:
        ValueError: If `TORCHFSV_BACKEND` is read, and is not one of `backends()`.
    """
    return _chosen or _default()


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Run the operators on one backend, in every thread, inside a `with` block.

    Args:
        name: One of `backends()`.

    Returns:
        A context manager, which restores the previous backend on exit.

    Raises:
        ValueError: On entry, if this machine has no such backend.
    """
    global _chosen
    previous = _chosen
    _chosen = _checked(name, "the backend")
    try:
        yield
    finally:
        _chosen = previous


def can_run_gpu_on_host() -> bool:
    """Return whether this platform has what `gpu_on_host` needs."""
    return bool(extension.WITH_HOST_BLOCKS)


@contextmanager
def gpu_on_host(order: int = 1) -> Iterator[list[Launch]]:
    """Run kernels on CPU tensors as a GPU would, inside a `with` block. It is very slow.

    The grid has a GPU's blocks, barriers, shuffles and shared memory: see csrc/cpu/block.hpp.

    Args:
        order: Seeds the order in which the blocks and their threads run. Its negative reverses
            that order. With 0 the backend is kept, and only the launches of "scalar" are listed.

    Returns:
        A context manager, which yields a list that gains each launch.
    """
    launches: list[Launch] = []

    def observe(*counts: Any) -> None:
        launches.append(Launch._make([*counts, time.perf_counter()]))

    _target_settings.update(block_order=order, observe=observe)
    try:
        yield launches
    finally:
        _target_settings.clear()


@functools.cache
def _default() -> str:
    return _checked(os.environ.get("TORCHFSV_BACKEND") or backends()[0], "TORCHFSV_BACKEND")


def _checked(name: str, what: str) -> str:
    if name not in backends():
        raise ValueError(f"{what} must be one of {', '.join(backends())} here, not {name!r}")
    return name


def has_kernel(device: torch.device) -> bool:
    """Return whether to run a kernel, and not its twin. Warn of a twin that was not asked for."""
    if backend() == _TWIN:
        return False
    if device.type in ("cpu", "meta") or (device.type == "cuda" and extension.WITH_CUDA):
        return True
    remedy = " Reinstall with nvcc on the path to get them." if device.type == "cuda" else ""
    warn(
        f"this build has no kernels for {device.type} tensors, so the much slower plain-torch "
        f"twins are running.{remedy}",
        FallbackWarning,
    )
    return False


@functools.cache
def _parallel_for() -> int:
    """Return the address of the C entry to torch's thread pool, or 0."""
    for path in (Path(torch.__file__).parent / "lib").glob("libtorch_cpu.*"):
        function = getattr(ctypes.CDLL(str(path)), "torch_parallel_for", None)
        if function is not None:
            return ctypes.cast(function, ctypes.c_void_p).value or 0
    warn("torch's thread pool was not found, so the kernels run on one thread", FallbackWarning)
    return 0


def built_with_cuda() -> bool:
    """Return whether the extension holds the CUDA kernels."""
    return bool(extension.WITH_CUDA)


def cuda_architectures() -> str:
    """Return what the CUDA kernels were built for, in CMake's notation, such as "80-real 90"."""
    return str(extension.CUDA_ARCHITECTURES)


def uses_torch_threads() -> bool:
    """Return whether the kernels found torch's thread pool. If not, they run on one thread."""
    return bool(_parallel_for())


def launch(
    name: str,
    inputs: Mapping[str, Tensor],
    outputs: Mapping[str, Tensor],
    numbers: Mapping[str, float] | None = None,
) -> None:
    """Run the extension's function `name`, whose arguments are named in csrc/bindings.

    Args:
        name: The function.
        inputs: The arrays that it only reads. They may have any strides.
        outputs: The arrays that it fills, or updates in place. They must be contiguous. The first
            input, or without inputs the first output, sets the call's dtype and device.
        numbers: Its sizes, flags and other scalars, which are all passed as doubles.

    Raises:
        ValueError: If a name is missing or unknown, or an array has the wrong shape, dtype or
            device. Nothing has been written then.
    """
    first = next(iter((inputs or outputs).values()))

    def allocate(count: int) -> Any:
        # torch's allocator orders reuse by stream, so this may be released before the kernel ends.
        return to_dlpack(first.new_empty(count))

    stream = torch.cuda.current_stream(first.device).cuda_stream if first.is_cuda else 0
    instruction_set = backend()
    if instruction_set == _TWIN:
        # Samplers have no twins, so they run on the fastest kernels when the twins are chosen.
        instruction_set = backends()[0]
    threads = torch.get_num_threads()
    target = extension.Target(instruction_set, threads, _parallel_for(), stream, allocate)
    for setting, value in _target_settings.items():
        setattr(target, setting, value)
    arrays = {key: to_dlpack(x.contiguous()) for key, x in inputs.items()}
    for key, x in outputs.items():
        if key in arrays:
            raise ValueError(f"{name} was given {key!r} as both an input and an output")
        arrays[key] = to_dlpack(x)
    function = getattr(extension, name)
    if first.is_cuda and torch.cuda.device_count() > 1:
        # The launcher would switch cards too, but switching back would start CUDA on an idle one.
        with torch.cuda.device(first.device):
            function(target, arrays, dict(numbers or {}))
    else:
        function(target, arrays, dict(numbers or {}))
