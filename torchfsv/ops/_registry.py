"""Registers a kernel as a torch operator.

An operator's module chooses between the registered function and its twin with `has_kernel`.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from torchfsv.ops._backend import launch

# `torch.library.custom_op` would be shorter, but its first call imports the compiler stack, which
# takes longer than a whole fit.
_LIBRARY = torch.library.Library("torchfsv", "DEF")

Outputs = tuple[Tensor, ...]
"""An operator's results, in the order of its schema."""

TWINS: dict[str, Callable[..., Outputs]] = {}
"""Each operator's twin, which gives its first outputs. An adjoint has none: autograd stands in."""

ARGUMENT_NAMES: dict[str, list[str]] = {}
"""The names of each operator's arguments, in the order of its schema."""

_DIRECT = ContextVar("direct", default=False)
"""Whether this thread is inside `undispatched`."""


@contextmanager
def undispatched() -> Iterator[None]:
    """Send operators straight to their kernels, inside a `with` block.

    Torch's dispatcher would take a tenth of a fit. This is for the package's own loops: a tracer
    or a fake tensor would not see the calls.
    """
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

    Args:
        schema: Torch's schema, with the tensors before the numbers. Without `kernel`, it must give
            each argument and result the name that it has in csrc/bindings.
        allocate: Maps the arguments to empty outputs. It doubles as the fake implementation.
        kernel: Maps the arguments to the outputs. By default, the extension's function of the
            operator's name fills those of `allocate`.
        twin: The same in plain torch, or None for an adjoint.
        setup: Saves what `backward` needs, as `setup_context` of `torch.library.register_autograd`.
        backward: Gives the arguments' gradients. Without it, the operator is not differentiable.
    """
    name = schema.partition("(")[0]
    parsed = torch.parse_schema(schema)
    ARGUMENT_NAMES[name] = [x.name for x in parsed.arguments]
    if twin is not None:
        TWINS[name] = twin
    run = kernel or _launcher(parsed, allocate)

    _LIBRARY.define(schema)
    for key in ("CPU", "CUDA"):
        _LIBRARY.impl(name, run, key)
    qualified = f"torchfsv::{name}"
    torch.library.register_fake(qualified, allocate, lib=_LIBRARY)
    if backward is None:
        _LIBRARY.impl(name, torch.library.fallthrough_kernel, "Autograd")
        differentiable = None
    else:
        assert setup is not None
        torch.library.register_autograd(qualified, backward, setup_context=setup, lib=_LIBRARY)
        differentiable = _with_autograd(parsed, run, setup, backward)
    operator = getattr(torch.ops.torchfsv, name).default

    def call(*arguments: Any) -> Outputs:
        if torch.compiler.is_compiling() or not _DIRECT.get():
            return operator(*arguments)
        if not torch.is_grad_enabled():
            return tuple(run(*arguments))
        if differentiable is not None:
            return differentiable(*arguments)
        with torch.no_grad():
            return tuple(run(*arguments))

    return call


def _launcher(
    schema: torch.FunctionSchema, allocate: Callable[..., Sequence[Tensor]]
) -> Callable[..., Sequence[Tensor]]:
    """Return a function that allocates the outputs, and has the extension fill them."""
    name = schema.name
    tensor_names = [x.name for x in schema.arguments if isinstance(x.type, torch.TensorType)]
    tensor_count = len(tensor_names)
    number_names = [x.name for x in schema.arguments[tensor_count:]]
    output_names = [x.name for x in schema.returns]

    def fill(*arguments: Any) -> Sequence[Tensor]:
        outputs = allocate(*arguments)
        launch(
            name,
            dict(zip(tensor_names, arguments[:tensor_count], strict=True)),
            dict(zip(output_names, outputs, strict=True)),
            dict(zip(number_names, arguments[tensor_count:], strict=True)),
        )
        return outputs

    return fill


def _with_autograd(
    schema: torch.FunctionSchema,
    run: Callable[..., Sequence[Tensor]],
    setup: Callable[..., None],
    backward: Callable[..., Any],
) -> Callable[..., Outputs]:
    """Return `run` as a differentiable function that does not pass through the dispatcher."""
    returns_list = isinstance(schema.returns[0].type, torch.ListType)

    class Direct(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, *arguments: Any) -> Outputs:
            outputs = tuple(run(*arguments))
            setup(ctx, arguments, outputs)
            return outputs

        @staticmethod
        def backward(ctx: Any, *gradients: Tensor) -> Any:
            if returns_list:
                return backward(ctx, list(gradients))
            return backward(ctx, *gradients)

    return Direct.apply


def empty(like: Tensor, count: int) -> Outputs:
    """Return `count` contiguous, uninitialised tensors with the shape and type of `like`."""
    return tuple(like.new_empty(like.shape) for _ in range(count))
