"""A model's parameters as unconstrained vectors, one for each independent block of the model."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchfsv.distributions import Prior
from torchfsv.models import Structure

Values = dict[str, Tensor]
"""Parameters or states by their public names, each (draws, ...)."""

_LARGEST_EXPONENT = 300
# Limits on the start. The first keeps it off the ends of an interval, as a share of the length.
_INNER_SHARES = (0.02, 0.98)
_LARGEST_BOUNDED_SD = 1.5
_LARGEST_PULL_IN_SDS = 3


class Guess(NamedTuple):
    """A rough estimate of a parameter."""

    value: Tensor | float
    sd: Tensor | float
    """How far the data alone would let it stray."""


class Space:
    """The map from unconstrained points, (draws, blocks, size), to the parameters.

    An entry x becomes a value by the ends of its prior:

        lower + (upper - lower) sigmoid(x)    if it has both
        lower + exp(x), or upper - exp(x)     if it has one
        x                                     if it has neither

    Every block has the same entries. One that is fixed in a block, and free in others, is standard
    normal there and has no effect.
    """

    def __init__(self, structure: Structure, blocks: int) -> None:
        self._blocks = blocks
        self._shapes = {name: structure.shape(name) for name in structure.specs}
        self._widths = [math.prod(shape) // blocks for shape in self._shapes.values()]
        self._priors = {name: x for name, x in structure.specs.items() if isinstance(x, Prior)}

        # A table has a row for each block, and a column for each entry of each parameter.
        fixed = {
            name: structure.with_fixed(name, self._in_shape(name, torch.nan))
            for name in self._shapes
        }
        self._fixed = self._table(fixed)
        """The table of fixed values, with NaN where an entry is free."""
        self._columns = self._fixed.isnan().any(0).nonzero().flatten()
        """The columns that are free in some block. They make up a point."""
        self._is_free = self._fixed.isnan()[:, self._columns]
        self.size = len(self._columns)

        # A bounded entry's value is base + span sigmoid(x) + direction exp(x).
        lower = self._point({name: prior.lower for name, prior in self._priors.items()})
        upper = self._point({name: prior.upper for name, prior in self._priors.items()})
        has_lower = lower.isfinite()
        has_upper = upper.isfinite()
        self._is_bounded = has_lower | has_upper
        self._base = lower.where(has_lower, upper.where(has_upper, 0))
        self._span = (upper - lower).where(has_lower & has_upper, 0)
        self._direction = has_lower.double() - has_upper.double()

    def values(self, x: Tensor) -> Values:
        """Return all the parameters at the points `x`, with the fixed ones."""
        growth = x.clamp(max=_LARGEST_EXPONENT).exp()
        bounded = self._base + self._span * x.sigmoid() + self._direction * growth
        tables = self._fixed.repeat(len(x), 1, 1)
        tables[..., self._columns] = bounded.where(self._is_bounded, x)
        parts = tables.where(self._fixed.isnan(), self._fixed).split(self._widths, 2)
        named = zip(self._shapes.items(), parts, strict=True)
        return {name: part.reshape(len(x), *shape) for (name, shape), part in named}

    def log_prior(self, x: Tensor, values: Values) -> Tensor:
        """Return the log prior density of each entry of `x`, up to a constant.

        `values` are those at `x`. The density includes the log Jacobian, which is x for one end
        and x - 2 softplus(x) for two.
        """
        parts = []
        for name, value in values.items():
            prior = self._priors.get(name)
            # A fixed parameter only fills its columns, which no point has.
            part = value if prior is None else prior.log_prob(value.view(len(x), *prior.shape))
            parts.append(part.reshape(len(x), self._blocks, -1))
        log_density = torch.cat(parts, 2)[..., self._columns]
        log_jacobian = x * self._is_bounded - 2 * softplus(x) * (self._span > 0)
        return (log_density + log_jacobian).where(self._is_free, -x.square() / 2)

    def start(self, guesses: dict[str, Guess]) -> tuple[Tensor, Tensor]:
        """Return a mean and an sd, (blocks, size), that weigh the guesses against the priors."""
        plausible = {}
        for name, prior in self._priors.items():
            value = self._in_shape(name, guesses[name].value).view(prior.shape)
            plausible[name] = value.clamp(*prior.rough_range())
        sds = {name: guesses[name].sd for name in self._priors}
        x, sd = self._unconstrain(self._point(plausible), self._point(sds))
        return self._weigh_by_prior(x, sd)

    def _unconstrain(self, value: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """Map values to a point that is clear of the bounds, and sds by the delta method."""
        has_both_ends = self._span > 0
        share = ((value - self._base) / self._span).clamp(*_INNER_SHARES)
        distance = ((value - self._base) * self._direction).maximum(sd / 10)
        x = share.logit().where(has_both_ends, distance.log()).where(self._is_bounded, value)
        slope = (self._span * share * (1 - share)).where(has_both_ends, distance)
        x_sd = (sd / slope).clamp(max=_LARGEST_BOUNDED_SD).where(self._is_bounded, sd)
        return x.where(self._is_free, 0), x_sd.where(self._is_free, 1)

    def _weigh_by_prior(self, x: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """Return the mean and sd of N(x, sd²) times a Gaussian approximation of the prior.

        Finite differences give the log prior's slope g and its curvature -c, in units of sd. The
        product has the mean x + sd g / (1 + c) and the variance sd² / (1 + c).
        """
        nearby = x + sd * x.new_tensor([-0.5, 0, 0.5])[:, None, None]
        below, middle, above = self.log_prior(nearby, self.values(nearby))
        slope = _zero_unless_finite(above - below)
        curvature = 4 * _zero_unless_finite(2 * middle - below - above).relu()
        shrinkage = 1 / (1 + curvature)
        pull = (shrinkage * slope).clamp(-_LARGEST_PULL_IN_SDS, _LARGEST_PULL_IN_SDS)
        return x + sd * pull, sd * shrinkage.sqrt()

    def _in_shape(self, name: str, value: Tensor | float) -> Tensor:
        """Return a value in the parameter's shape. A constant mean's prior lacks its last axis."""
        x = torch.as_tensor(value, dtype=torch.float64, device="cpu")
        shape = self._shapes[name]
        return x.reshape(shape) if x.numel() == math.prod(shape) else x.expand(shape).contiguous()

    def _table(self, values: Mapping[str, Tensor | float]) -> Tensor:
        """Lay one value of each parameter out as a table, with NaN for those that are left out."""
        parts = (self._in_shape(name, values.get(name, torch.nan)) for name in self._shapes)
        return torch.cat([part.reshape(self._blocks, -1) for part in parts], 1)

    def _point(self, values: Mapping[str, Tensor | float]) -> Tensor:
        """Lay one value of each free parameter out as a point is, (blocks, size)."""
        return self._table(values)[:, self._columns]


def _zero_unless_finite(x: Tensor) -> Tensor:
    return x.nan_to_num(nan=0, posinf=0, neginf=0)
