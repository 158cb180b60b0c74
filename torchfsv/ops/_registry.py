"""Registers a kernel as a torch operator."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from torchfsv._utils import raise_thresholds
from torchfsv.ops._backend import launch

# `torch.library.custom_op` would be shorter, but its first call imports the compiler stack, which
# takes longer than a whole fit.
_LIBRARY = torch.library.Library("torchfsv", "DEF")

Outputs = tuple[Tensor, ...]

TWINS: dict[str, Callable[..., Outputs]] = {}
"""By operator. A twin gives the first outputs. An adjoint has none, as autograd stands in."""

_DIRECT = ContextVar("direct", default=False)

raise_thresholds()


@contextmanager
def undispatched() -> Iterator[None]:
    """Operators go straight to their kernels, past torch's dispatcher, which would take a tenth of
    a fit. It is for the package's own loops: a tracer or a fake tensor would not see the calls."""
    token = _DIRECT.set(True)
    try:
        yield
    finally:
        _DIRECT.reset(token)


def define(
    schema: str,
    allocate: Callable[..., Sequence[Tensor]],
    kernel: Callable[..., Outputs] | None = None,
    *,
    twin: Callable[..., Outputs] | None,
    setup: Callable[..., None] | None = None,
    backward: Callable[..., Any] | None = None,
) -> Callable[..., Outputs]:
    """Define `torch.ops.torchfsv.<name>`, and return a function that calls it.

    `allocate` maps the arguments to empty outputs, and doubles as the fake implementation. By
    default the extension's function of the same name fills them, and the schema must then give
    each argument and result the name that it has in csrc/bindings, with the tensors first. Without
    `backward`, the operator is not differentiable.
    """
    name = schema.partition("(")[0]
    parsed = torch._C.parse_schema(schema)
    tensor_names = [x.name for x in parsed.arguments if isinstance(x.type, torch.TensorType)]
    number_names = [x.name for x in parsed.arguments[len(tensor_names) :]]
    output_names = [x.name for x in parsed.returns]
    returns_list = isinstance(parsed.returns[0].type, torch.ListType)
    if twin is not None:
        TWINS[name] = twin

    def fill(*arguments: Any) -> Sequence[Tensor]:
        outputs = allocate(*arguments)
        launch(
            name,
            dict(zip(tensor_names, arguments, strict=False)),
            dict(zip(output_names, outputs, strict=True)),
            dict(zip(number_names, arguments[len(tensor_names) :], strict=True)),
        )
        return outputs

    run = kernel or fill
    _LIBRARY.define(schema)
    for key in ("CPU", "CUDA"):
        _LIBRARY.impl(name, run, key)
    qualified = f"torchfsv::{name}"
    torch.library.register_fake(qualified, allocate, lib=_LIBRARY)
    if backward is None:
        _LIBRARY.impl(name, torch.library.fallthrough_kernel, "Autograd")
    else:
        torch.library.register_autograd(qualified, backward, setup_context=setup, lib=_LIBRARY)
    operator = getattr(torch.ops.torchfsv, name).default

    class Direct(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *arguments: Any) -> Outputs:
            outputs = tuple(run(*arguments))
            assert setup is not None
            setup(ctx, arguments, outputs)
            return outputs

        @staticmethod
        def backward(ctx: Any, *gradients: Tensor) -> Any:
            assert backward is not None
            return backward(ctx, *([list(gradients)] if returns_list else gradients))

    def call(*arguments: Any) -> Outputs:
        if torch.compiler.is_compiling() or not _DIRECT.get():
            return operator(*arguments)
        if not torch.is_grad_enabled():
            return tuple(run(*arguments))
        if backward is not None:
            return Direct.apply(*arguments)
        with torch.no_grad():
            return tuple(run(*arguments))

    return call


def empty(like: Tensor, count: int) -> Outputs:
    """Contiguous, uninitialised tensors of the same shape."""
    return tuple(like.new_empty(like.shape) for _ in range(count))
