"""A parameter is given a prior or fixed. This file checks and stores either."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Generator, Tensor, nn
from torch.distributions import Beta, Distribution, MultivariateNormal

from torchfsv._utils import first_few
from torchfsv.distributions import (
    REAL,
    Domain,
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
    """(assets, columns)"""
    precision: Tensor
    """(assets, columns, columns)"""

    @classmethod
    def of(cls, prior: MultivariateNormal, shape: tuple[int, int]) -> "JointNormal":
        """Read a user's prior, which is for one row or for each row of that shape."""
        if tuple(prior.loc.shape) not in (shape, shape[1:]):
            raise ValueError(
                f"the mean's prior has shape {tuple(prior.loc.shape)}, but needs {shape}"
            )
        mean = prior.loc.detach().cpu().double()
        precision = prior.scale_tril.detach().cpu().double().cholesky_inverse()
        return cls(mean.expand(shape), precision.expand(*shape, -1))

    def sample(self, generator: Generator) -> Tensor:
        """Draw the whole parameter."""
        root = torch.linalg.cholesky(self.precision).mT
        return self.mean + torch.linalg.solve(root, standard_normal(self.mean, generator))


@dataclass(frozen=True)
class Shrinkage:
    """A `NormalGamma` prior on the loadings divided by `unit`, which is (assets, factors).

    loading / unit ~ Normal(0, variance v)    v ~ Gamma(a, rate a g / 2)    g ~ Gamma(c, rate d)
    """

    a: float
    c: float
    d: float
    by: str
    unit: Tensor

    def sample_variances(self, generator: Generator) -> Tensor:
        """Draw each loading's variance, v unit², in the squared units of the loadings."""
        one_for_each_g = self.unit[:, :1] if self.by == "row" else self.unit[:1]
        log_d = torch.full_like(one_for_each_g, math.log(self.d))
        log_g = _draw_log_gamma(self.c, log_d, generator)
        log_rate = (log_g + math.log(self.a / 2)).expand_as(self.unit)
        return _draw_log_gamma(self.a, log_rate, generator).exp() * self.unit**2

    def sample(self, generator: Generator) -> Tensor:
        """Draw the loadings."""
        return self.sample_variances(generator).sqrt() * standard_normal(self.unit, generator)


@dataclass(frozen=True)
class ScaledColumns:
    """A `FactorScales` prior on the loadings divided by `unit`, which is (assets, factors).

        loading / unit ~ Normal(0, variance v)    v ~ InverseGamma(shape, rate)

    Each column from `first` on has one v of its own. In the columns before it, v is 1.
    """

    shape: float
    rate: float
    first: int
    unit: Tensor

    def sample(self, generator: Generator) -> Tensor:
        """Draw the loadings."""
        log_rate = torch.full_like(self.unit[0], math.log(self.rate))
        sd = (-_draw_log_gamma(self.shape, log_rate, generator) / 2).exp()
        sd[: self.first] = 1
        return sd * self.unit * standard_normal(self.unit, generator)

    def log_prob(self, loadings: Tensor, free: Tensor) -> Tensor:
        """Return the log density of the `free` entries of loadings, (..., assets, factors)."""
        squares = (loadings * free / self.unit).square().sum(-2)
        return self.log_kernel(squares, free.sum(0)).sum(-1) + self.log_constant(free)

    def log_kernel(self, squares: Tensor, entries: Tensor) -> Tensor:
        """Return each column's log density less its constant, with v integrated out.

        A column has `entries` free values of loading / unit, and `squares` is the sum of their
        squares, (..., factors). The result is -(shape + entries / 2) log(rate + squares / 2), which
        is a multivariate t's, or -squares / 2 where v is 1.
        """
        kernel = -(self.shape + entries / 2) * (self.rate + squares / 2).log()
        return self._in_scaled_columns(kernel, -squares / 2)

    def expected_precision(self, squares: Tensor, entries: Tensor) -> Tensor:
        """Return E(1 / v) given each column. It is -2 times the slope of `log_kernel`."""
        precision = (self.shape + entries / 2) / (self.rate + squares / 2)
        return self._in_scaled_columns(precision, torch.ones_like(precision))

    def log_constant(self, free: Tensor) -> float:
        """Return the part of `log_prob` that does not depend on the loadings."""
        of_normals = -(self.unit[free].log() + math.log(2 * math.pi) / 2).sum()
        entries = free[:, self.first :].double().sum(0)
        of_prior = self.shape * math.log(self.rate) - math.lgamma(self.shape)
        of_scales = (of_prior + torch.lgamma(self.shape + entries / 2)).sum()
        return float(of_normals + of_scales)

    def _in_scaled_columns(self, scaled: Tensor, other: Tensor) -> Tensor:
        """Return `scaled` from column `first` on, and `other` before it."""
        if self.first == 0:
            return scaled
        return torch.cat([other[..., : self.first], scaled[..., self.first :]], -1)


def _draw_log_gamma(shape: float, log_rate: Tensor, generator: Generator) -> Tensor:
    """Draw the log of a gamma variable, which stays finite where a small shape would underflow."""
    key = int(torch.randint(2**53, (), generator=generator, device="cpu"))
    zero = torch.zeros_like(log_rate)
    return log_gig(zero + shape, zero - math.inf, log_rate + math.log(2), key)


ParameterSpec = Prior | JointNormal | ScaledColumns | Shrinkage | Tensor
"""What an engine sees: a prior, or fixed float64 values of the parameter's full shape."""


def fixed_values(name: str, value: Any, domain: Domain = REAL) -> Tensor:
    """Return the value as a new float64 tensor. Raise if the parameter cannot take it."""
    try:
        if isinstance(value, bool | str):
            raise TypeError
        array = value.detach().cpu() if isinstance(value, Tensor) else np.array(value, dtype=float)
        values = torch.as_tensor(array, dtype=torch.float64, device="cpu").clone()
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must be a torch or Pyro distribution, a number or an array, not {value!r}"
        ) from None
    above = values >= domain.lower if domain.includes_lower else values > domain.lower
    invalid = ~(above & (values < domain.upper))
    if invalid.any():
        bracket = "[" if domain.includes_lower else "("
        interval = f"{bracket}{domain.lower:g}, {domain.upper:g})"
        message = f"{name} must lie in {interval}, not at {float(values[invalid][0]):g}"
        raise ValueError(f"{message}. {domain.reason}" if domain.reason else message)
    return values


def resolve(
    name: str, given: Distribution | Tensor, shape: tuple[int, ...], domain: Domain = REAL
) -> ParameterSpec:
    """Return the spec of a parameter of this shape, from a prior or values that broadcast to it."""
    given_shape = tuple(given.batch_shape if isinstance(given, Distribution) else given.shape)
    last_axes = zip(reversed(given_shape), reversed(shape), strict=False)
    if len(given_shape) > len(shape) or any(size not in (1, full) for size, full in last_axes):
        raise ValueError(f"{name} has shape {given_shape}, but these returns need {shape}")
    if isinstance(given, Distribution):
        return _truncated_prior(name, given, domain, shape)
    values = fixed_values(name, given, domain).expand(shape)
    return values.sqrt() if domain.squared else values


def store(
    module: nn.Module,
    attribute: str,
    given: PriorOrValue,
    *,
    name: str | None = None,
    domain: Domain = REAL,
) -> None:
    """Check a user's argument, and keep it on the module. Fixed values become a buffer.

    Errors call the parameter `name`, or else `attribute`.
    """
    name = name or attribute
    if isinstance(given, Distribution):
        _truncated_prior(name, given, domain)  # raises if the prior cannot serve
        setattr(module, attribute, cast_distribution(given, None))
    elif given is None:
        setattr(module, attribute, None)
    else:
        remember_rows(module, attribute, given)
        module.register_buffer(attribute, fixed_values(name, given, domain))


def _truncated_prior(
    name: str, distribution: Distribution, domain: Domain, shape: tuple[int, ...] = ()
) -> Prior:
    variable: PriorVariable = "value"
    if domain.squared:
        variable = "square"
    elif domain.rescales_beta and isinstance(distribution, Beta):
        variable = "unit interval"
    return Prior(name, distribution, domain.lower, domain.upper, variable, shape)


def remember_rows(module: nn.Module, attribute: str, table: object) -> None:
    """Keep the row labels of an argument that has them, so that `by_name` can match its rows."""
    if isinstance(table, pd.Series | pd.DataFrame) and not isinstance(table.index, pd.RangeIndex):
        setattr(module, f"_{attribute}_rows", table.index)


def rows_of(module: nn.Module, attribute: str) -> pd.Index | None:
    """Return the row labels that the argument was given with, if any."""
    return getattr(module, f"_{attribute}_rows", None)


def by_name(module: nn.Module, attribute: str, names: pd.Index) -> Any:
    """Return the attribute. If it was given with row labels, return its rows for these names."""
    value = getattr(module, attribute)
    rows = rows_of(module, attribute)
    if rows is None or not isinstance(value, Tensor):
        return value
    if absent := [name for name in names if name not in rows]:
        raise ValueError(
            f"{type(module).__name__}'s {attribute} has no row for {first_few(absent)}. "
            "To match by position, pass an array"
        )
    return value.cpu()[torch.tensor(rows.get_indexer(names), device="cpu")]


def describe(module: nn.Module, *names: str) -> list[str]:
    """Return `name=value` for each argument that was given. torch shows those that are modules."""
    texts = []
    for name in names:
        value = getattr(module, name)
        if value is not None and not isinstance(value, nn.Module):
            texts.append(f"{name}={_text(value)}")
    return texts


def _text(value: object) -> str:
    if isinstance(value, Tensor):
        return f"{value.item():g}" if value.numel() == 1 else f"<array {tuple(value.shape)}>"
    if isinstance(value, Distribution) and (arguments := arguments_of(value)):
        # torch's own text leaves out the arguments of Beta, HalfNormal and others.
        texts = (f"{name}={_text(argument)}" for name, argument in arguments.items())
        return f"{type(value).__name__}({', '.join(texts)})"
    return repr(value.tolist() if isinstance(value, pd.Index) else value)
