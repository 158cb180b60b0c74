"""Registers a kernel as a torch operator."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfsv.ops._backend import launch

# `torch.library.custom_op` would be shorter, but its first call imports the compiler stack, which
# takes longer than a whole fit.
_LIBRARY = torch.library.Library("torchfsv", "DEF")

Outputs = tuple[Tensor, ...]

TWINS: dict[str, Callable[..., Outputs]] = {}
"""By operator. A twin gives the first outputs. An adjoint has none, as autograd stands in."""

# A training step frees and allocates the same large outputs. glibc hands them back to the system
# each time, and the page faults cost more than the kernels, until it has seen one larger block
# freed. This is that block; it is never touched.
torch.empty(31 << 20, dtype=torch.uint8, device="cpu")


def define(
    schema: str,
    allocate: Callable[..., Sequence[Tensor]],
    kernel: Callable[..., Outputs] | None = None,
    *,
    twin: Callable[..., Outputs] | None,
    setup: Callable[..., None] | None = None,
    backward: Callable[..., Any] | None = None,
) -> Callable[..., Outputs]:
    """Define `torch.ops.torchfsv.<name>`, and return it.

    `allocate` maps the arguments to empty outputs, and doubles as the fake implementation. By
    default the extension's function of the same name fills them. Without `backward`, the operator
    is not differentiable.
    """
    name = schema.partition("(")[0]
    if twin is not None:
        TWINS[name] = twin

    def fill(*arguments: Any) -> Sequence[Tensor]:
        outputs = allocate(*arguments)
        tensors = [x for x in arguments if isinstance(x, Tensor)]
        launch(name, tensors, outputs, arguments[len(tensors) :])
        return outputs

    _LIBRARY.define(schema)
    for key in ("CPU", "CUDA"):
        _LIBRARY.impl(name, kernel or fill, key)
    qualified = f"torchfsv::{name}"
    torch.library.register_fake(qualified, allocate, lib=_LIBRARY)
    if backward is None:
        _LIBRARY.impl(name, torch.library.fallthrough_kernel, "Autograd")
    else:
        torch.library.register_autograd(qualified, backward, setup_context=setup, lib=_LIBRARY)
    return getattr(torch.ops.torchfsv, name).default


def empty(like: Tensor, count: int) -> Outputs:
    """Contiguous, uninitialised tensors of the same shape."""
    return tuple(like.new_empty(like.shape) for _ in range(count))
