"""An importance distribution for a model's parameters, fitted to posterior draws."""

import math

import torch
from torch import Generator, Tensor
from torch.distributions import MultivariateNormal
from torch.nn.functional import logsigmoid

from torchfsv.distributions import Prior, standard_normal
from torchfsv.inference import Problem
from torchfsv.mcmc import Alignment, SweepInputs
from torchfsv.models import JointNormal

_DEGREES = 12


class _Block:
    """One parameter's free entries, on the whole real line."""

    def __init__(self, belief: object, draws: Tensor) -> None:
        self._belief, self._fixed = belief, draws[0]
        self.free = (draws != draws[0]).any(0)
        ends = (belief.lower, belief.upper) if isinstance(belief, Prior) else (-math.inf, math.inf)
        self._lower, self._upper = (self._entries(end) for end in ends)
        self._floor, self._ceiling = self._lower.isfinite(), self._upper.isfinite()
        x = draws[:, self.free]
        above, below = ((d.clamp(min=1e-300)).log() for d in (x - self._lower, self._upper - x))
        bounded = above.where(self._floor, 0) - below.where(self._ceiling, 0)
        self.points = bounded.where(self._floor | self._ceiling, x)

    def __call__(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """The parameter's values, and the log prior density of `u`."""
        both, span = self._floor & self._ceiling, self._upper - self._lower
        u = u.clamp(-30, 30).where(self._floor | self._ceiling, u)
        x, slope = u, torch.zeros_like(u)
        for chosen, value, log_slope in (
            (self._floor, self._lower + u.exp(), u),
            (self._ceiling, self._upper - (-u).exp(), -u),
            (both, self._lower + span * u.sigmoid(), span.log() + logsigmoid(u) + logsigmoid(-u)),
        ):
            x, slope = value.where(chosen, x), log_slope.where(chosen, slope)
        values = self._fixed.expand(len(u), *self._fixed.shape).clone()
        values[:, self.free] = x
        density = slope.sum(1)
        if isinstance(prior := self._belief, JointNormal):
            law = MultivariateNormal(prior.mean, precision_matrix=prior.precision)
            density += law.log_prob(values).sum(1)
        elif isinstance(prior, Prior):
            each = prior.log_prob(values.reshape(len(u), *self._shape())).view_as(values)
            density += each[:, self.free].sum(1)
        return values, density

    def _shape(self) -> tuple[int, ...]:
        return getattr(self._belief, "shape", ()) or self._fixed.shape

    def _entries(self, value: Tensor | float) -> Tensor:
        whole = torch.as_tensor(value, dtype=torch.float64).expand(self._shape())
        return whole.reshape(self._fixed.shape)[self.free]


def propose(
    problem: Problem, posterior: dict[str, Tensor], count: int, generator: Generator
) -> tuple[dict[str, Tensor], Tensor]:
    """Draws from a multivariate t, and the log of each one's prior over its proposal density.

    Relabelling the factors copies the posterior many times, and the t covers one copy. So a draw
    that is nearer to another copy gets no weight, and the rest count once for each copy.
    """
    beliefs = problem.structure.specs
    draws = {name: posterior[name].flatten(0, 1) for name in beliefs}
    blocks = {name: _Block(beliefs[name], x) for name, x in draws.items()}
    u, log_proposal = _student(torch.cat([x.points for x in blocks.values()], 1), count, generator)
    values, log_ratio = {}, -log_proposal
    parts = u.split([block.points.shape[1] for block in blocks.values()], 1)
    for (name, block), part in zip(blocks.items(), parts, strict=True):
        values[name], log_prior = block(part)
        log_ratio += log_prior
    if factors := problem.structure.zeros.shape[1]:
        design = SweepInputs(problem)
        design.free[:, :factors] &= blocks["loadings"].free  # "auto" leaves its zeros to the fit
        alignment, scale = Alignment(design, True), problem.scale[:, None]
        reference = draws["loadings"].mean(0) / scale
        order, sign = alignment.match(values["loadings"] / scale, reference)
        inside = ((order == torch.arange(order.shape[1])) & (sign > 0)).all(1)
        log_ratio = (log_ratio + alignment.log_copies).where(inside, -math.inf)
    return values, log_ratio


def _student(points: Tensor, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Draws of a t whose scale is the points' covariance, and their log densities."""
    size, centre = points.shape[1], points.mean(0)
    covariance = (points - centre).T @ (points - centre) / len(points)
    lower = torch.linalg.cholesky(
        covariance.lerp(covariance.diag().diag(), size / (size + len(points)))
    )
    half = centre.new_full((count, 1), _DEGREES / 2)
    z = standard_normal(centre.expand(count, -1), generator)
    z = z * (half / torch._standard_gamma(half, generator)).sqrt()
    power = (_DEGREES + size) / 2
    constant = (
        math.lgamma(power) - math.lgamma(_DEGREES / 2) - size / 2 * math.log(_DEGREES * math.pi)
    )
    density = constant - power * (z.square().sum(1) / _DEGREES).log1p()
    return centre + z @ lower.T, density - lower.diagonal().log().sum()
