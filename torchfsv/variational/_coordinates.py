"""Unconstrained coordinates for the parameters of every component's process."""

import math

import torch
from torch import Tensor, nn
from torch.distributions import Beta
from torch.nn.functional import softplus

from torchfsv.distributions._prior import Prior
from torchfsv.models._model import PROCESS_PARAMETERS, Structure
from torchfsv.ops._student import GAUSSIAN_NU

# Beyond this, float32 cannot tell phi from 1, or nu from 2.
_LIMIT = 13.0

# For each parameter, a value that suits daily returns, and how far x may stray from it. mu is
# relative to the log of the variance, which it lies below by Jensen's inequality.
_TYPICAL = ((-0.3, 0.1), (0.9, 0.3), (0.35, 0.2), (8.0, 0.3))


class Coordinates(nn.Module):
    """Maps a (parameters, components) matrix x to mu, phi, sigma and, with t tails, nu.

    The components are the residuals, then the factors. Every entry has the form

        value = base + linear x + grow exp(x) + span sigmoid(x)

    where its prior's support leaves one of the last three terms, or none if it is fixed. So all
    are mapped at once. Values are in the user's units. `levels` marks the factors whose mu is fixed
    in the model, but whose place in the matrix the family uses for the scale of their loadings.
    """

    base: Tensor
    linear: Tensor
    grow: Tensor
    span: Tensor
    limit: Tensor
    weights: Tensor
    centre: Tensor
    width: Tensor

    def __init__(self, structure: Structure, offset: Tensor, levels: Tensor) -> None:
        """`offset` is added to an unbounded mu, so that x is free of the data's units."""
        super().__init__()
        assets, factors = structure.zeros.shape
        heavy = "nu" in structure.beliefs or (factors > 0 and "factor_nu" in structure.beliefs)
        self.names = PROCESS_PARAMETERS[: 4 if heavy else 3]
        lower = offset.new_full((len(self.names), assets + factors), GAUSSIAN_NU)
        upper = lower.clone()
        self._priors: list[tuple[int, slice, Prior]] = []
        groups = {"": slice(0, assets)} | ({"factor_": slice(assets, None)} if factors else {})
        for prefix, part in groups.items():
            for row, name in enumerate(self.names):
                belief = structure.beliefs.get(prefix + name)
                if isinstance(belief, Prior):
                    lower[row, part], upper[row, part] = belief.lower, belief.upper
                    self._priors.append((row, part, belief))
                elif belief is not None:
                    lower[row, part] = upper[row, part] = belief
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
        for row, part, prior in self._priors:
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
            self.constant += float(constant.sum())

        for name, value in {
            "base": lower.where(floor, upper.where(ceiling, origin)),
            "linear": ~floor & ~ceiling,
            "grow": floor.double() - ceiling.double(),
            "span": span,
            "limit": torch.where(floor | ceiling, _LIMIT, 80.0),
            "weights": weights,
            "centre": centre,
            "width": width,
        }.items():
            self.register_buffer(name, value.double(), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        x = x.clamp(-self.limit, self.limit)
        value = torch.addcmul(self.base, self.linear, x)
        return value.addcmul(self.grow, x.exp()).addcmul(self.span, x.sigmoid())

    def log_prior(self, x: Tensor, value: Tensor) -> Tensor:
        """The log density of each entry of x, whose image is `value`, less `self.constant`."""
        standard = (value - self.centre) / self.width
        terms = torch.stack([x, softplus(x), value, standard * standard], -3)
        density = (self.weights * terms).sum(-3)
        for row, part, prior in self._others:
            density[..., row, part] += prior.log_prob(value[..., row, part])
        return density

    def start(self, log_variance: Tensor) -> Tensor:
        """The x that best reconciles the priors with typical values and these log-variances."""
        typical, trust = log_variance.new_tensor(_TYPICAL[: len(self.names)]).T[..., None]
        guess = typical.repeat(1, len(log_variance))
        guess[0] += log_variance
        share = ((guess - self.base) / self.span).clamp(0.02, 0.98)
        x = ((guess - self.base) * self.grow).clamp(min=0.05).log()
        x = share.logit().where(self.span > 0, x)
        x = (guess - self.base).where(self.linear > 0, x).where(self.free, 0)
        steps = 12 * torch.linspace(-1, 1, 61, dtype=x.dtype).pow(3)[:, None, None]
        grid = x + steps
        score = self.log_prior(grid, self(grid)) - (steps / trust) ** 2 / 2
        best, position = score.nan_to_num(-math.inf, neginf=-math.inf).max(0, keepdim=True)
        for row, part, prior in self._others:
            if not best[0, row, part].isfinite().all():
                raise ValueError(
                    f"{prior.title} has no finite density near the data. To fix the parameter, "
                    "pass a number"
                )
        return grid.gather(0, position)[0]
