"""Two pretend GPUs, so that the package's GPU path is tested on machines that have none.

    with pretend_gpu() as gpu:
        x = torch.ones(3, device="cuda")
        with gpu.no_waits():
            y = fsv.ops.some_operator(x)
    assert gpu.kernels

A tensor on `cuda:0` or `cuda:1` holds CPU memory, and the CPU's code computes with it. CUDA's rules
about devices are enforced, and each launch and each wait is recorded.

It cannot see the CUDA code itself, races between streams, other threads and processes, or an
operator that CUDA lacks. It has no CUDA generators and no graphs.
"""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch

from pretend_gpu._functions import FunctionMode
from pretend_gpu._kernels import kernel_patches
from pretend_gpu._operators import OperatorMode
from pretend_gpu._record import Event, Record, WaitError
from pretend_gpu._runtime import Runtime

__all__ = ["Event", "Record", "WaitError", "pretend_gpu"]


@contextmanager
def pretend_gpu():
    """Provide the devices inside a `with` block, and yield the `Record` of their work."""
    record = Record()
    runtime = Runtime(record)
    functions = FunctionMode(record, runtime)
    with ExitStack() as stack:
        stack.enter_context(patch.multiple(torch.cuda, **runtime.replacements()))
        stack.enter_context(kernel_patches(record, runtime))
        stack.enter_context(functions.kept_in_backward_passes())
        stack.enter_context(functions)
        stack.enter_context(OperatorMode(record, functions))
        yield record
