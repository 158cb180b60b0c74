"""An importance distribution for a model's parameters, fitted to posterior draws."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.distributions import MultivariateNormal
from torch.nn.functional import logsigmoid

from torchfsv.distributions import Prior, standard_normal
from torchfsv.inference import Problem
from torchfsv.mcmc import Alignment, SweepInputs
from torchfsv.models import JointNormal, ParameterSpec, ScaledColumns

_DEGREES_OF_FREEDOM = 12
# A draw that lies on a bound is taken to be this far from it, so that its log is finite.
_LEAST_DISTANCE = 1e-300
# Beyond this size of its coordinate, a bounded value could round to its bound.
_LARGEST_COORDINATE = 30


class Proposals(NamedTuple):
    """Draws from the importance distribution."""

    draws: dict[str, Tensor]
    """Each parameter's values, (draws, ...), named as in `Posterior.draws`."""
    log_ratio: Tensor
    """(draws): the log of the prior over the proposal density; -inf for a draw with no weight."""


def propose(
    problem: Problem, posterior_draws: dict[str, Tensor], count: int, generator: Generator
) -> Proposals:
    """Draw from a multivariate t that is fitted to the posterior in unconstrained coordinates."""
    fitted = {name: posterior_draws[name].flatten(0, 1) for name in problem.structure.specs}
    parameters = {
        name: _UnconstrainedParameter(spec, fitted[name])
        for name, spec in problem.structure.specs.items()
    }
    points = [parameter.points for parameter in parameters.values()]
    coordinates, log_proposal = _draw_multivariate_t(torch.cat(points, 1), count, generator)

    draws = {}
    log_ratio = -log_proposal
    parts = coordinates.split([part.shape[1] for part in points], 1)
    for (name, parameter), part in zip(parameters.items(), parts, strict=True):
        draws[name], log_prior = parameter.constrain(part)
        log_ratio += log_prior

    spread_prior = problem.structure.spread_prior
    if spread_prior is not None:
        for group in problem.structure.groups:
            phi = draws[group.key("phi")] * spread_prior.covered[group.columns]
            log_ratio += spread_prior.log_correction(phi, draws[group.key("sigma")]).sum(1)

    if len(problem.structure.factor_names):
        log_ratio += _log_relabellings(
            problem,
            draws["loadings"],
            reference=fitted["loadings"].mean(0),
            free=parameters["loadings"].free,
        )
    return Proposals(draws, log_ratio)


def _log_relabellings(
    problem: Problem, loadings: Tensor, *, reference: Tensor, free: Tensor
) -> Tensor:
    """Return the log of how many times each draw of the loadings counts, (draws).

    Relabelling the factors copies the posterior many times, and the t covers the copy around
    `reference`. So a draw that is nearer to another copy gets no weight, and the rest count once
    for each copy. `free`, (assets, factors), marks the loadings that vary in the fit.
    """
    factors = free.shape[1]
    inputs = SweepInputs(problem)
    inputs.free[:, :factors] &= free  # "auto" leaves its zeros to the fit
    alignment = Alignment(inputs, enabled=True)
    scale = problem.scale[:, None]
    order, sign = alignment.match(loadings / scale, reference / scale)
    in_own_copy = ((order == torch.arange(factors, device=order.device)) & (sign > 0)).all(1)
    return loadings.new_tensor(alignment.log_copies).where(in_own_copy, -math.inf)


class _UnconstrainedParameter:
    """One parameter's free entries x, as coordinates u on the whole real line.

    u = log(x - lower) - log(upper - x), without the term of a bound that is infinite. An entry with
    no bounds has u = x.
    """

    def __init__(self, spec: ParameterSpec, draws: Tensor) -> None:
        self._spec = spec
        self._first_draw = draws[0]
        self.free = (draws != draws[0]).any(0)
        """Which entries vary between the draws. The others keep the first draw's values."""
        self._prior_shape: tuple[int, ...] = self._first_draw.shape
        lower: Tensor | float = -math.inf
        upper: Tensor | float = math.inf
        if isinstance(spec, Prior):
            self._prior_shape = spec.shape or self._prior_shape
            lower = spec.lower
            upper = spec.upper
        self._lower = self._free_entries(lower)
        self._upper = self._free_entries(upper)
        self._has_lower = self._lower.isfinite()
        self._has_upper = self._upper.isfinite()
        self._bounded = self._has_lower | self._has_upper
        self.points = self._unconstrain(draws[:, self.free])
        """(draws, free entries): the coordinates of the given draws."""

    def constrain(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return the whole parameter at each row of `u`, and the log prior density of that row."""
        x, log_slopes = self._free_values(u)
        values = self._first_draw.expand(len(u), *self._first_draw.shape).clone()
        values[:, self.free] = x
        log_density = log_slopes.sum(1)
        if isinstance(self._spec, JointNormal):
            normal = MultivariateNormal(self._spec.mean, precision_matrix=self._spec.precision)
            log_density += normal.log_prob(values).sum(1)
        elif isinstance(self._spec, ScaledColumns):
            log_density += self._spec.log_prob(values, self.free)
        elif isinstance(self._spec, Prior):
            by_entry = self._spec.log_prob(values.reshape(len(u), *self._prior_shape))
            log_density += by_entry.view_as(values)[:, self.free].sum(1)
        return values, log_density

    def _unconstrain(self, x: Tensor) -> Tensor:
        log_above = (x - self._lower).clamp(min=_LEAST_DISTANCE).log()
        log_below = (self._upper - x).clamp(min=_LEAST_DISTANCE).log()
        u = log_above.where(self._has_lower, 0) - log_below.where(self._has_upper, 0)
        return u.where(self._bounded, x)

    def _free_values(self, u: Tensor) -> tuple[Tensor, Tensor]:
        """Return x and log(dx / du), both in the shape of `u`."""
        u = u.clamp(-_LARGEST_COORDINATE, _LARGEST_COORDINATE).where(self._bounded, u)

        x = (self._lower + u.exp()).where(self._has_lower, u)
        log_slope = u.where(self._has_lower, 0)

        x = (self._upper - (-u).exp()).where(self._has_upper, x)
        log_slope = (-u).where(self._has_upper, log_slope)

        has_both = self._has_lower & self._has_upper
        width = self._upper - self._lower
        x = (self._lower + width * u.sigmoid()).where(has_both, x)
        log_slope = (width.log() + logsigmoid(u) + logsigmoid(-u)).where(has_both, log_slope)
        return x, log_slope

    def _free_entries(self, bound: Tensor | float) -> Tensor:
        whole = torch.as_tensor(bound, dtype=torch.float64, device="cpu").expand(self._prior_shape)
        return whole.reshape(self._first_draw.shape)[self.free]


def _draw_multivariate_t(points: Tensor, count: int, generator: Generator) -> tuple[Tensor, Tensor]:
    """Return draws, (count, size), of a t around the points, and their log densities.

    Its scale is the points' covariance, shrunk toward the diagonal so that few points will do.
    """
    size = points.shape[1]
    centre = points.mean(0)
    covariance = (points - centre).T @ (points - centre) / len(points)
    shrinkage = size / (size + len(points))
    root = torch.linalg.cholesky(covariance.lerp(covariance.diag().diag(), shrinkage))

    gamma_shape = centre.new_full((count, 1), _DEGREES_OF_FREEDOM / 2)
    normal = standard_normal(centre.expand(count, -1), generator)
    z = normal * (gamma_shape / torch._standard_gamma(gamma_shape, generator)).sqrt()
    return centre + z @ root.T, _standard_t_log_density(z) - root.diagonal().log().sum()


def _standard_t_log_density(z: Tensor) -> Tensor:
    """Return the log density of each row of `z` under a multivariate t with the identity as scale.

    With n columns, it is a constant less (nu + n) / 2 log(1 + z'z / nu).
    """
    nu = _DEGREES_OF_FREEDOM
    size = z.shape[1]
    power = (nu + size) / 2
    constant = math.lgamma(power) - math.lgamma(nu / 2) - size / 2 * math.log(nu * math.pi)
    return constant - power * (z.square().sum(1) / nu).log1p()
