"""A parameter is given a prior or fixed. This file checks and stores either."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Beta, Distribution

from torchfsv.distributions._prior import Of, Prior, arguments_of

Spec = Distribution | float | Tensor | np.ndarray | list | tuple | None
"""What a user may pass: a prior, fixed values, or None for the default prior."""

Belief = Prior | Tensor
"""What an engine sees: a prior, or fixed float64 values of the parameter's full shape."""

_RANGES = {"phi": (-1.0, 1.0), "sigma": (0.0, math.inf), "nu": (2.0, math.inf)}


def _kind(name: str) -> str:
    return name.removeprefix("factor_").removesuffix("2")


def _prior(name: str, distribution: Distribution) -> Prior:
    of: Of = "value"
    if name.endswith("sigma2"):
        of = "square"
    elif _kind(name) == "phi" and isinstance(distribution, Beta):
        of = "unit interval"
    return Prior(name, distribution, *_RANGES.get(_kind(name), (-math.inf, math.inf)), of)


def fixed_values(name: str, value: Any) -> Tensor:
    """The value as a float64 tensor, if the parameter can take it."""
    try:
        if isinstance(value, bool | str):
            raise TypeError
        array = value.detach().cpu() if isinstance(value, Tensor) else np.array(value, dtype=float)
        values = torch.as_tensor(array, dtype=torch.float64).clone()
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a torch or Pyro distribution, a number or an array, not {value!r}"
        ) from None
    lower, upper = _RANGES.get(_kind(name), (-math.inf, math.inf))
    closed = _kind(name) == "sigma"
    invalid = ~((values >= lower if closed else values > lower) & (values < upper))
    if invalid.any():
        raise ValueError(
            f"{name} must lie in {'[' if closed else '('}{lower:g}, {upper:g}), "
            f"not at {float(values[invalid][0]):g}"
        )
    return values


def store(module: nn.Module, attribute: str, spec: Spec, name: str | None = None) -> None:
    """Check a user's argument, and keep it on the module: fixed values become a buffer."""
    if isinstance(spec, Distribution):
        _prior(name or attribute, spec)
    if spec is None or isinstance(spec, Distribution):
        setattr(module, attribute, spec)
    else:
        module.register_buffer(attribute, fixed_values(name or attribute, spec))


def resolve(name: str, spec: Distribution | Tensor, shape: tuple[int, ...]) -> Belief:
    """The belief about a parameter of this shape."""
    given = tuple(spec.batch_shape if isinstance(spec, Distribution) else spec.shape)
    fits = all(size in (1, full) for size, full in zip(given[::-1], shape[::-1], strict=False))
    if len(given) > len(shape) or not fits:
        raise ValueError(f"{name} has shape {given}, but these returns need {shape}")
    if isinstance(spec, Distribution):
        return _prior(name, spec)
    values = fixed_values(name, spec).expand(shape)
    return values.sqrt() if name.endswith("sigma2") else values


def describe(module: nn.Module, *names: str) -> list[str]:
    """`name=value` for each argument that was given."""
    specs = ((name, getattr(module, name)) for name in names)
    return [f"{name}={_text(spec)}" for name, spec in specs if spec is not None]


def _text(spec: object) -> str:
    if isinstance(spec, Tensor):
        return f"{spec.item():g}" if spec.numel() == 1 else f"<array {tuple(spec.shape)}>"
    if isinstance(spec, Distribution) and (arguments := arguments_of(spec)):
        # torch's own text leaves out the arguments of Beta, HalfNormal and others.
        texts = (f"{name}={_text(value)}" for name, value in arguments.items())
        return f"{type(spec).__name__}({', '.join(texts)})"
    return repr(spec)
