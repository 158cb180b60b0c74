"""A parameter is given a prior or fixed. This file checks and stores either."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor, nn
from torch.distributions import Beta, Distribution, MultivariateNormal

from torchfsv._utils import first_few
from torchfsv.distributions import (
    Prior,
    PriorVariable,
    arguments_of,
    cast_distribution,
    standard_normal,
)
from torchfsv.ops.internal import log_gig

PriorOrValue = Distribution | float | Tensor | np.ndarray | list | tuple | None
"""What a user may pass: a prior, fixed values, or None for the default prior."""


@dataclass(frozen=True)
class JointNormal:
    """A multivariate normal prior on each row of an (assets, columns) parameter."""

    mean: Tensor
    precision: Tensor

    @classmethod
    def of(cls, prior: MultivariateNormal, shape: tuple[int, int]) -> "JointNormal":
        if tuple(prior.loc.shape) not in (shape, shape[1:]):
            raise ValueError(
                f"the mean's prior has shape {tuple(prior.loc.shape)}, but needs {shape}"
            )
        precision = prior.scale_tril.detach().cpu().double().cholesky_inverse()
        return cls(prior.loc.detach().cpu().double().expand(shape), precision.expand(*shape, -1))

    def sample(self, generator: Generator) -> Tensor:
        root = torch.linalg.cholesky(self.precision).mT
        return self.mean + torch.linalg.solve(root, standard_normal(self.mean, generator))


@dataclass(frozen=True)
class Shrinkage:
    """A `NormalGamma` on the loadings over `unit`, which is (assets, factors)."""

    a: float
    c: float
    d: float
    by: str
    unit: Tensor

    def sample_variances(self, generator: Generator) -> Tensor:
        def log_gamma(shape: float, log_rate: Tensor) -> Tensor:
            key = int(torch.randint(2**53, (), generator=generator))
            zero = torch.zeros_like(log_rate)
            return log_gig(zero + shape, zero - math.inf, log_rate + math.log(2), key)

        groups = self.unit[:, :1] if self.by == "row" else self.unit[:1]
        shrinkage = log_gamma(self.c, torch.full_like(groups, math.log(self.d)))
        log_rate = (shrinkage + math.log(self.a / 2)).expand_as(self.unit)
        return log_gamma(self.a, log_rate).exp() * self.unit**2

    def sample(self, generator: Generator) -> Tensor:
        return self.sample_variances(generator).sqrt() * standard_normal(self.unit, generator)


ParameterSpec = Prior | JointNormal | Shrinkage | Tensor
"""What an engine sees: a prior, or fixed float64 values of the parameter's full shape."""

Ranges = Mapping[str, tuple[float, float]]
"""Where parameters may lie, for those that are bounded."""

RANGES: Ranges = {
    "phi": (-1, 1),
    "sigma": (0, math.inf),
    "nu": (2, math.inf),
    "rho": (-1, 1),
    "stay": (0, 1),
}


def _kind(name: str) -> str:
    return re.sub("^(factor|common|panic)_", "", name).removesuffix("2")


def _range(name: str, ranges: Ranges) -> tuple[float, float]:
    return ranges.get(_kind(name), (-math.inf, math.inf))


def _prior(
    name: str, distribution: Distribution, ranges: Ranges, shape: tuple[int, ...] = ()
) -> Prior:
    of: PriorVariable = "value"
    if name.endswith("sigma2"):
        of = "square"
    elif _kind(name) in ("phi", "rho") and isinstance(distribution, Beta):
        of = "unit interval"
    return Prior(name, distribution, *_range(name, ranges), of, shape)


def fixed_values(name: str, value: Any, ranges: Ranges = RANGES) -> Tensor:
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
    lower, upper = _range(name, ranges)
    closed = _kind(name) == "sigma"
    invalid = ~((values >= lower if closed else values > lower) & (values < upper))
    if invalid.any():
        raise ValueError(
            f"{name} must lie in {'[' if closed else '('}{lower:g}, {upper:g}), "
            f"not at {float(values[invalid][0]):g}"
            + (". With skew, the variance is finite only above 4" if lower == 4 else "")
        )
    return values


def store(
    module: nn.Module,
    attribute: str,
    spec: PriorOrValue,
    name: str | None = None,
    ranges: Ranges = RANGES,
) -> None:
    """Check a user's argument, and keep it on the module: fixed values become a buffer."""
    if isinstance(spec, Distribution):
        _prior(name or attribute, spec, ranges)
        setattr(module, attribute, cast_distribution(spec, None))
    elif spec is None:
        setattr(module, attribute, None)
    else:
        remember_rows(module, attribute, spec)
        module.register_buffer(attribute, fixed_values(name or attribute, spec, ranges))


def remember_rows(module: nn.Module, attribute: str, table: object) -> None:
    if isinstance(table, pd.Series | pd.DataFrame) and not isinstance(table.index, pd.RangeIndex):
        setattr(module, f"_{attribute}_rows", table.index)


def rows_of(module: nn.Module, attribute: str) -> pd.Index | None:
    return getattr(module, f"_{attribute}_rows", None)


def by_name(module: nn.Module, attribute: str, names: pd.Index) -> Any:
    """The attribute. If it was given with row labels, its rows for these names."""
    value, rows = getattr(module, attribute), rows_of(module, attribute)
    if rows is None or not isinstance(value, Tensor):
        return value
    if absent := [name for name in names if name not in rows]:
        raise ValueError(
            f"{type(module).__name__}'s {attribute} has no row for {first_few(absent)}. To match by "
            "position, pass an array"
        )
    return value.cpu()[torch.tensor(rows.get_indexer(names))]


def resolve(
    name: str, spec: Distribution | Tensor, shape: tuple[int, ...], ranges: Ranges = RANGES
) -> ParameterSpec:
    """The belief about a parameter of this shape."""
    given = tuple(spec.batch_shape if isinstance(spec, Distribution) else spec.shape)
    fits = all(size in (1, full) for size, full in zip(given[::-1], shape[::-1], strict=False))
    if len(given) > len(shape) or not fits:
        raise ValueError(f"{name} has shape {given}, but these returns need {shape}")
    if isinstance(spec, Distribution):
        return _prior(name, spec, ranges, shape)
    values = fixed_values(name, spec, ranges).expand(shape)
    return values.sqrt() if name.endswith("sigma2") else values


def describe(module: nn.Module, *names: str) -> list[str]:
    """`name=value` for each argument that was given. torch shows those that are modules."""
    specs = ((name, getattr(module, name)) for name in names)
    shown = ((name, x) for name, x in specs if x is not None and not isinstance(x, nn.Module))
    return [f"{name}={_text(spec)}" for name, spec in shown]


def _text(spec: object) -> str:
    if isinstance(spec, Tensor):
        return f"{spec.item():g}" if spec.numel() == 1 else f"<array {tuple(spec.shape)}>"
    if isinstance(spec, Distribution) and (arguments := arguments_of(spec)):
        # torch's own text leaves out the arguments of Beta, HalfNormal and others.
        texts = (f"{name}={_text(value)}" for name, value in arguments.items())
        return f"{type(spec).__name__}({', '.join(texts)})"
    return repr(spec.tolist() if isinstance(spec, pd.Index) else spec)
