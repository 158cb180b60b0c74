"""Unconstrained coordinates for the parameters of every component's process."""

import math
from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor, nn
from torch.distributions import Beta

from torchfsv.distributions import Prior
from torchfsv.models import Structure
from torchfsv.ops.internal import GAUSSIAN_NU, PROCESS_PARAMETERS, CoordinateTable

# Beyond this, float32 cannot tell phi from 1, or nu from 2.
_LIMIT = 13.0

# For each parameter, a value that suits daily returns, and how far x may stray from it. mu is
# relative to the log of the variance, which it lies below by Jensen's inequality.
_TYPICAL = ((-0.3, 0.1), (0.9, 0.3), (0.35, 0.2), (8.0, 0.3), (0.0, 0.3), (0.0, 0.1))


class Coordinates(nn.Module):
    """Maps a (parameters, components) matrix x to the rows of PROCESS_PARAMETERS that are needed.

    The columns are those of `Structure.groups`. Every entry has the form

        value = base + linear x + grow exp(x) + span sigmoid(x)

    where its prior's support leaves one of the last three terms, or none if it is fixed. So all
    are mapped at once. Values are in the user's units. `levels` has an entry for each column
    after the residuals'. It marks the factors whose mu is fixed in the model, but whose place in
    the matrix the family uses for the scale of their loadings.
    """

    table: Tensor
    """A stacked `CoordinateTable`."""
    varies: Tensor

    def __init__(self, structure: Structure, offset: Tensor, levels: Tensor) -> None:
        """`offset` is added to an unbounded mu, so that x is free of the data's units."""
        super().__init__()
        assets = len(structure.zeros)
        lower = offset.new_zeros(len(PROCESS_PARAMETERS), len(offset))
        lower[PROCESS_PARAMETERS.index("nu")] = GAUSSIAN_NU
        upper, rows = lower.clone(), 0
        self.priors: list[tuple[int, slice, Prior]] = []
        for (prefix, part), (row, name) in product(
            structure.legacy_groups.items(), enumerate(PROCESS_PARAMETERS)
        ):
            belief = structure.specs.get(prefix + name)
            if belief is None or not lower[row, part].numel():
                continue
            rows = max(rows, row + 1)
            if isinstance(belief, Prior):
                self.priors.append((row, part, belief))
            ends = (belief.lower, belief.upper) if isinstance(belief, Prior) else (belief, belief)
            for bound, end in zip((lower, upper), ends, strict=True):
                assert isinstance(end, Tensor)
                bound[row, part] = structure.stored(prefix + name, end.expand_as(bound[row, part]))
        self.lower, self.upper = lower.clone(), upper.clone()
        """The model's own bounds, with a row for every parameter."""
        self.names, lower, upper = PROCESS_PARAMETERS[:rows], lower[:rows], upper[:rows]
        lower[0, assets:][levels], upper[0, assets:][levels] = -math.inf, math.inf

        floor, ceiling = lower.isfinite(), upper.isfinite()
        self.free = lower < upper
        origin = torch.zeros_like(lower)
        origin[0] = offset
        span = (upper - lower).where(floor & ceiling, 0)
        # The log prior of x is a weighted sum of x, softplus(x), the value, and a square of it.
        # That holds the Jacobian and the usual priors. Any other prior is evaluated on its own.
        weights = torch.stack([(floor | ceiling) & self.free, -2 * (span > 0), 0 * span, 0 * span])
        centre, width = torch.zeros_like(span), torch.full_like(span, math.inf)
        self.constant = float(span[span > 0].log().sum())
        self._others = []
        for row, part, prior in self.priors:
            beta, constant = prior.distribution, torch.zeros_like(span[row, part])
            if (quadratic := prior.quadratic()) is not None:
                constant += quadratic.constant
                weights[2, row, part], weights[3, row, part] = quadratic.slope, -1
                centre[row, part], width[row, part] = quadratic.centre, quadratic.width
            elif prior.of == "unit interval" and type(beta).log_prob is Beta.log_prob:
                power = beta.concentration1 + beta.concentration0 - 2
                constant += prior.log_prob(constant) + power * math.log(2)
                weights[0, row, part] += beta.concentration1 - 1
                weights[1, row, part] -= power
            else:
                self._others.append((row, part, prior))
            self.constant += float(constant[self.free[row, part]].sum())

        table = CoordinateTable(
            lower.where(floor, upper.where(ceiling, origin)),
            ~floor & ~ceiling,
            floor.double() - ceiling.double(),
            span,
            torch.where((floor | ceiling) & ((lower != 0) | ceiling), _LIMIT, 80.0),
            centre,
            width,
            *(weights * self.free),
        )
        self.register_buffer("table", torch.stack([x.double() for x in table]), persistent=False)
        self.register_buffer("varies", self.free.double(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        return CoordinateTable(*self.table).value(x)

    def log_prior(self, x: Tensor, value: Tensor) -> Tensor:
        """The log density of each entry of x, whose image is `value`, less `self.constant`."""
        density = CoordinateTable(*self.table).log_prior(x, value)
        for (row, part, _), other in zip(self._others, self.other_priors(value), strict=True):
            density[..., row, part] += other
        return density

    def other_priors(self, value: Tensor) -> Iterator[Tensor]:
        """The terms of `log_prior` that the table does not hold."""
        for row, part, prior in self._others:
            # An entry that is pinned at 0 may lie outside the prior's support.
            varies = self.varies[row, part]
            inside = value[..., row, part].where(varies > 0, value[..., row, part].detach() + 1)
            yield prior.log_prob(inside).where(varies > 0, 0)

    def start(
        self, log_variance: Tensor, level_precision: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """An x that reconciles the priors with typical values and these log-variances.

        Also a factor, at most 1, for the size of steps from there: small where a prior is tight, or
        where a step in x is a long one in mu. `level_precision` is that of the factors' `levels`.
        """
        typical, trust = log_variance.new_tensor(_TYPICAL[: len(self.names)]).T[..., None]
        guess = typical.repeat(1, len(log_variance))
        guess[0] += log_variance
        if level_precision is not None:
            # A level that the loadings' prior holds stays where the loadings were estimated.
            guess[0, len(log_variance) - len(level_precision) :] -= typical[0] * (
                level_precision > 1e3
            )
        for row, part, prior in self.priors:
            guess[row, part] = guess[row, part].clamp(*prior.rough_range())
        base, linear, grow, span, *_ = self.table
        inside = (guess - base) / span
        share = inside.where((inside > 0) & (inside < 1), inside.clamp(0.02, 0.98))
        distance = (guess - base) * grow
        x = share.logit().where(span > 0, distance.where(distance > 0, 0.05).log())
        x = (guess - base).where(linear > 0, x).where(self.free, 0)

        step = torch.ones_like(x)
        step[0] = (1e-3 / (self(x + 1e-3) - self(x))[0].abs()).clamp(max=1)
        offsets = 12 * torch.linspace(-1, 1, 61, dtype=x.dtype).pow(3)[:, None, None]
        grid = x + step * offsets
        score = self.log_prior(grid, self(grid)) - (offsets / trust) ** 2 / 2
        best, position = score.nan_to_num(-math.inf, neginf=-math.inf).max(0, keepdim=True)
        for row, part, prior in self._others:
            if not best[0, row, part].isfinite().all():
                raise ValueError(
                    f"{prior.title} has no finite density near the data. To fix the parameter, "
                    "pass a number"
                )
        x = grid.gather(0, position)[0]
        near = x + 1e-3 * x.new_tensor([-1, 0, 1])[:, None, None]
        precision = self.log_prior(near, self(near)).diff(2, dim=0)[0].abs().nan_to_num() * 1e6
        if level_precision is not None:
            precision[0, len(log_variance) - len(level_precision) :] += level_precision
        return x, step.minimum(10 * precision.rsqrt())
