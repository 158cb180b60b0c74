"""Unconstrained coordinates for the parameters of every process."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Beta

from torchfsv.distributions import Prior
from torchfsv.models import RESIDUAL, Structure
from torchfsv.ops.internal import ABSENT_VALUES, PROCESS_PARAMETERS, PROCESS_ROW, CoordinateTable

_MU = PROCESS_ROW["mu"]
# Beyond this x, float32 cannot tell phi from 1, or nu from 2.
_LIMIT_NEAR_BOUND = 13.0
# Beyond this x, exp(x) overflows float32.
_LIMIT = 80.0
# The step of the finite differences in x.
_DELTA = 1e-3


class _Typical(NamedTuple):
    value: float
    """A value that suits daily returns."""
    sd: float
    """How far the start may stray from it, in x."""


_TYPICAL = {
    # mu is relative to the log of the variance, which it lies below by Jensen's inequality.
    "mu": _Typical(-0.3, 0.1),
    "phi": _Typical(0.9, 0.3),
    "sigma": _Typical(0.35, 0.2),
    "nu": _Typical(8.0, 0.3),
    "rho": _Typical(0.0, 0.3),
    "skew": _Typical(0.0, 0.1),
}


class PlacedPrior(NamedTuple):
    """The prior of one parameter of one group, and where its entries lie in the matrix."""

    row: int
    columns: slice
    prior: Prior


class Coordinates(nn.Module):
    """Maps a (parameters, processes) matrix x to the rows of `ProcessRows` that a model needs.

    The columns are those of `Structure.groups`. Every entry has the form

        value = base + linear x + grow exp(x) + span sigmoid(x)

    where its prior's support leaves one of the last three terms, or none if it is fixed. So all
    are mapped at once. Values are in the user's units.
    """

    table: Tensor
    """A stacked `CoordinateTable`."""
    varies: Tensor
    """`free`, as numbers on the module's device."""

    def __init__(self, structure: Structure, log_unit: Tensor, carries_scale: Tensor) -> None:
        """Build the map.

        Args:
            structure: gives the priors and the fixed values.
            log_unit: (processes). It is added to an unbounded mu, so that x has no units.
            carries_scale: a boolean for each column after the residuals'. It marks the factors
                whose mu is fixed in the model, but whose entry a family uses as a level: the scale
                of their loadings.
        """
        super().__init__()
        self.priors = _placed_priors(structure)
        self.names = _needed_rows(structure)
        self.lower, self.upper = _bounds(structure, log_unit)
        """The model's own bounds, with a row for every parameter. They meet where it is fixed."""

        lower = self.lower[: len(self.names)].clone()
        upper = self.upper[: len(self.names)].clone()
        after_residuals = slice(structure.groups[RESIDUAL].size, None)
        lower[_MU, after_residuals][carries_scale] = -math.inf
        upper[_MU, after_residuals][carries_scale] = math.inf
        self.free = lower < upper

        table = _table_of_bounds(lower, upper, log_unit)
        self.constant = float(table.span[table.span > 0].log().sum())
        """The part of the log prior of x that `log_prior` leaves out."""
        self.untabulated: list[PlacedPrior] = []
        """The priors that the table has no form for, and that are evaluated on their own."""
        for placed in self.priors:
            self._tabulate(placed, table)
        for weight in (table.of_x, table.of_softplus, table.of_value, table.of_square):
            weight *= self.free
        self.register_buffer("table", torch.stack(table), persistent=False)
        self.register_buffer("varies", self.free.double(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        """Return the values at x."""
        return CoordinateTable(*self.table).value(x)

    def log_prior(self, x: Tensor, value: Tensor) -> Tensor:
        """Return the log density of each entry of x, whose image is `value`, less `constant`."""
        density = CoordinateTable(*self.table).log_prior(x, value)
        for placed, term in zip(self.untabulated, self.other_priors(value), strict=True):
            density[..., placed.row, placed.columns] += term
        return density

    def other_priors(self, value: Tensor) -> Iterator[Tensor]:
        """Yield the terms of `log_prior` that the table does not hold."""
        for row, columns, prior in self.untabulated:
            # An entry that is pinned at 0 may lie outside the prior's support.
            varies = self.varies[row, columns] > 0
            inside = value[..., row, columns].where(varies, value[..., row, columns].detach() + 1)
            yield prior.log_prob(inside).where(varies, 0)

    def start(
        self, log_variance: Tensor, level_precision: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Reconcile the priors with typical values and with a first guess of the log-variances.

        Args:
            log_variance: (processes), in the user's units.
            level_precision: how tightly the loadings' prior holds each level. It has the entries
                of `carries_scale`.

        Returns:
            x, and a factor of at most 1 for the size of steps from there. The factor is small where
            a prior is tight, or where a step in x is a long one in mu.
        """
        x = self._inverse(self._typical_values(log_variance, level_precision))
        step = torch.ones_like(x)
        mu_change = (self(x + _DELTA) - self(x))[_MU].abs()
        step[_MU] = (_DELTA / mu_change).clamp(max=1)
        x = self._toward_priors(x, step)
        precision = self._prior_precision(x)
        if level_precision is not None:
            precision[_MU, len(log_variance) - len(level_precision) :] += level_precision
        return x, step.minimum(10 * precision.rsqrt())

    def _tabulate(self, placed: PlacedPrior, table: CoordinateTable) -> None:
        """Add a prior's log density to the table's weights, if it has one of their forms."""
        prior = placed.prior
        entries = (placed.row, placed.columns)
        constant = torch.zeros_like(table.span[entries])
        quadratic = prior.quadratic()
        if quadratic is not None:
            constant += quadratic.constant
            table.of_value[entries] = quadratic.slope
            table.of_square[entries] = -1
            table.centre[entries] = quadratic.centre
            table.width[entries] = quadratic.width
        elif prior.of == "unit interval" and type(prior.distribution).log_prob is Beta.log_prob:
            # With u = sigmoid(x), log(u^(a - 1) (1 - u)^(b - 1)) = (a - 1) x - power softplus(x).
            beta = prior.distribution
            power = beta.concentration1 + beta.concentration0 - 2
            constant += prior.log_prob(constant) + power * math.log(2)
            table.of_x[entries] += beta.concentration1 - 1
            table.of_softplus[entries] -= power
        else:
            self.untabulated.append(placed)
        self.constant += float(constant[self.free[entries]].sum())

    def _typical_values(self, log_variance: Tensor, level_precision: Tensor | None) -> Tensor:
        """Return values that suit daily returns, moved to where the priors have their mass."""
        typical = log_variance.new_tensor([[_TYPICAL[name].value] for name in self.names])
        values = typical.repeat(1, len(log_variance))
        values[_MU] += log_variance
        if level_precision is not None:
            # A level that the loadings' prior holds stays where the loadings were estimated.
            held = level_precision > 1e3
            values[_MU, len(log_variance) - len(held) :] -= typical[_MU].where(held, 0)
        for row, columns, prior in self.priors:
            values[row, columns] = values[row, columns].clamp(*prior.rough_range())
        return values

    def _inverse(self, values: Tensor) -> Tensor:
        """Return the x of these values. One that is out of bounds is moved a little way inside."""
        table = CoordinateTable(*self.table)
        excess = values - table.base
        share = excess / table.span
        share = share.where((share > 0) & (share < 1), share.clamp(0.02, 0.98))
        distance = excess * table.grow
        one_sided = distance.where(distance > 0, 0.05).log()
        bounded = share.logit().where(table.span > 0, one_sided)
        return excess.where(table.linear > 0, bounded).where(self.free, 0)

    def _toward_priors(self, x: Tensor, step: Tensor) -> Tensor:
        """Return each entry's best point on a grid, by its prior times a Gaussian around x."""
        sd = x.new_tensor([[_TYPICAL[name].sd] for name in self.names])
        evenly_spaced = torch.linspace(-1, 1, 61, dtype=x.dtype, device=x.device)
        distances = 12 * evenly_spaced.pow(3)[:, None, None]
        grid = x + step * distances
        score = self.log_prior(grid, self(grid)) - (distances / sd) ** 2 / 2
        best, position = score.nan_to_num(-math.inf, neginf=-math.inf).max(0)
        for row, columns, prior in self.untabulated:
            if not best[row, columns].isfinite().all():
                raise ValueError(
                    f"{prior.title} has no finite density near the data. To fix the parameter, "
                    "pass a number"
                )
        return grid.gather(0, position[None])[0]

    def _prior_precision(self, x: Tensor) -> Tensor:
        """Return the size of the log prior's second derivative at x."""
        near = x + _DELTA * x.new_tensor([-1, 0, 1])[:, None, None]
        second_difference = self.log_prior(near, self(near)).diff(2, dim=0)[0]
        return second_difference.abs().nan_to_num() * (1 / _DELTA) ** 2


def _needed_rows(structure: Structure) -> tuple[str, ...]:
    """Return the names of the rows, up to the last one that some process has."""
    used = [name for group in structure.groups if group.size for name in group.parameters]
    return PROCESS_PARAMETERS[: 1 + max(PROCESS_ROW[name] for name in used)]


def _placed_priors(structure: Structure) -> list[PlacedPrior]:
    placed = []
    for group in structure.groups:
        for name in group.parameters:
            spec = structure.specs[group.key(name)]
            if group.size and isinstance(spec, Prior):
                placed.append(PlacedPrior(PROCESS_ROW[name], group.columns, spec))
    return placed


def _bounds(structure: Structure, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return the ends of each entry's support, as (all parameters, processes)."""
    lower = like.new_zeros(len(PROCESS_PARAMETERS), structure.groups.size)
    for name, value in ABSENT_VALUES.items():
        lower[PROCESS_ROW[name]] = value
    upper = lower.clone()
    for group in structure.groups:
        for name in group.parameters:
            key = group.key(name)
            spec = structure.specs[key]
            assert isinstance(spec, Prior | Tensor)
            low = spec.lower if isinstance(spec, Prior) else spec
            high = spec.upper if isinstance(spec, Prior) else spec
            lower[PROCESS_ROW[name], group.columns] = structure.stored(key, low.expand(group.size))
            upper[PROCESS_ROW[name], group.columns] = structure.stored(key, high.expand(group.size))
    return lower, upper


def _table_of_bounds(lower: Tensor, upper: Tensor, log_unit: Tensor) -> CoordinateTable:
    """Return the map onto these bounds. Its log prior is so far the Jacobian's alone.

    The log Jacobian is x with one bound, and x - 2 softplus(x) + log span with two.
    """
    has_lower = lower.isfinite()
    has_upper = upper.isfinite()
    bounded = has_lower | has_upper
    origin = torch.zeros_like(lower)
    origin[_MU] = log_unit
    span = (upper - lower).where(has_lower & has_upper, 0)
    # Floats are dense near 0, so a lower bound there loses no digits.
    loses_digits = bounded & ((lower != 0) | has_upper)
    return CoordinateTable(
        base=lower.where(has_lower, upper.where(has_upper, origin)),
        linear=(~bounded).double(),
        grow=has_lower.double() - has_upper.double(),
        span=span,
        limit=torch.where(loses_digits, _LIMIT_NEAR_BOUND, _LIMIT).double(),
        centre=torch.zeros_like(span),
        width=torch.full_like(span, math.inf),
        of_x=(bounded & (lower < upper)).double(),
        of_softplus=torch.where(span > 0, -2, 0).double(),
        of_value=torch.zeros_like(span),
        of_square=torch.zeros_like(span),
    )
