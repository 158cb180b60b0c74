"""The sites of `pyro_model`, and its likelihood."""

from dataclasses import replace
from typing import Any, ClassVar

import pyro
import torch
from pyro import distributions as dist
from torch import Size, Tensor, nn
from torch.distributions import constraints
from torch.nn.functional import pad

from torchfsv._utils import random_stream, resolve_seed
from torchfsv.distributions import Prior, StudentErrors
from torchfsv.inference import Problem, StandardisedRegression, analyse_factors
from torchfsv.models import JointNormal, Shrinkage, checked_prediction, predict, process_of
from torchfsv.ops import gaussian_likelihood
from torchfsv.ops.internal import recur


class FreeEntries(dist.TorchDistribution):
    """A `Prior`, on the vector of the entries that are not restricted."""

    arg_constraints: ClassVar[dict[str, Any]] = {}

    def __init__(self, prior: Prior, free: Tensor) -> None:
        self._prior, self._free = prior, free.reshape(prior.shape)
        self._inside = prior.sample(random_stream(0, "inside"))
        lower, upper = (x.expand(prior.shape)[self._free] for x in (prior.lower, prior.upper))
        self._support = {
            (False, False): constraints.real,
            (True, False): constraints.greater_than(lower),
            (False, True): constraints.less_than(upper),
            (True, True): constraints.interval(lower, upper),
        }[bool(lower.isfinite().all()), bool(upper.isfinite().all())]
        super().__init__(event_shape=lower.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.independent(self._support, 1)

    def sample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        generator = random_stream(resolve_seed(None), "prior")
        draws = [self._prior.sample(generator) for _ in range(Size(sample_shape).numel())]
        return torch.stack(draws)[:, self._free].view(*sample_shape, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        whole = self._inside.repeat(*value.shape[:-1], *[1] * self._free.dim())
        whole[..., self._free] = value.double()
        return self._prior.log_prob(whole)[..., self._free].sum(-1)


class Program:
    """The paths are made of standard normal shocks, and the latent factors are integrated out."""

    def __init__(self, problem: Problem, network: nn.Module | None) -> None:
        structure, layout = problem.structure, StandardisedRegression(problem)
        if structure.inclusion:
            raise ValueError(
                "a SpikeSlab prior has no density for Pyro to use: fit it with method='mcmc'"
            )
        start, residuals, _ = layout.least_squares()
        if structure.pattern == "auto":
            zeros = analyse_factors(residuals, structure, problem.scale).zeros
            structure = replace(structure, zeros=pad(zeros, (layout.observed, 0)))
        y, lags = layout.without_gaps(start)
        self._problem, self._structure, self._network = problem, structure, network
        self._y, self._lags = y * problem.scale, lags[:, :-1] * problem.scale
        self._free = {
            name: structure.stored(name, torch.full(structure.shape(name), torch.nan)).isnan()
            for name, belief in structure.specs.items()
            if not isinstance(belief, Tensor)
        }
        self._priors = {
            name: FreeEntries(belief, self._free[name])
            for name, belief in structure.specs.items()
            if isinstance(belief, Prior)
        }

    def __call__(self, mean: Tensor | None = None) -> dict[str, Tensor]:
        values = {name: self._parameter(name) for name in self._structure.specs}
        y, observed = self._errors(values, mean), self._problem.observed
        days = {prefix: self._process(values, prefix) for prefix in self._structure.legacy_groups}
        centre, h = days[""]
        if "common_" in days:
            centre, h = centre * (values["common_h"] / 2).exp(), h + values["common_h"]
        y, loadings = y - centre, y.new_zeros(y.shape[1], 0)
        if "factor_" in days:
            known, (centre, factor_h) = observed.shape[1], days["factor_"]
            y = y - torch.cat([observed, centre[:, known:]], 1) @ values["loadings"].T
            y, h = torch.cat([y, observed - centre[:, :known]], 1), torch.cat([h, factor_h], 1)
            loadings = pad(values["loadings"][:, known:], (0, 0, 0, known))
        pyro.factor("returns", gaussian_likelihood(y, loadings, h).total)
        return values

    def _parameter(self, name: str) -> Tensor:
        structure, belief = self._structure, self._structure.specs[name]
        fixed = structure.with_fixed(name, self._y.new_zeros(structure.shape(name)))
        if isinstance(belief, Tensor) or not (free := self._free[name]).any():
            return fixed
        if isinstance(belief, JointNormal):
            rows = dist.MultivariateNormal(belief.mean, precision_matrix=belief.precision)
            return pyro.sample(name, rows.to_event())
        prior = _shrunk(belief, free) if isinstance(belief, Shrinkage) else self._priors[name]
        if free.all() and free.dim() == 1:
            return _single(name, prior)
        return pyro.deterministic(name, fixed.masked_scatter(free, _single(f"free_{name}", prior)))

    def _errors(self, values: dict[str, Tensor], mean: Tensor | None) -> Tensor:
        y, covariates = self._y, self._problem.covariates
        if mean is not None:
            y = y - checked_prediction("mean", mean, *y.shape)
        if self._network is not None:
            y = y - predict(pyro.module("mean", self._network), covariates, y.shape[1])
        if "coefficients" in values:
            shared = self._structure.terms.shared(covariates)
            slopes, lags = values["coefficients"].tensor_split([shared.shape[1]], 1)
            y = y - shared @ slopes.T
            for slope, earlier in zip(lags.T, self._lags, strict=True):
                y = y - slope * earlier
        return y

    def _process(self, values: dict[str, Tensor], prefix: str) -> tuple[Tensor, Tensor]:
        """The components' means and log-variances, given all sites. The path joins `values`."""
        process, days = process_of(values, prefix), len(self._y)
        mu, phi, sigma, rho = (getattr(process, x) for x in ("mu", "phi", "sigma", "rho"))
        zeros = mu.new_zeros(days + (rho is not None), len(mu))
        if not len(mu):
            return zeros[:days], zeros[:days]
        shocks = _single(prefix + "shocks", dist.Normal(zeros, 1).to_event())
        if (initial := self._structure.initial_variance.get(prefix)) is None:
            first = sigma * (1 - phi**2).rsqrt()
        else:
            first = (phi**2 * initial + sigma**2).clamp(min=1e-300).sqrt()
        steps = torch.cat([first * shocks[:1], sigma * shocks[1:days]])
        h = values[prefix + "h"] = pyro.deterministic(
            prefix + "h", mu + recur(steps, phi.expand(days, -1))
        )
        centre = zeros[:days]
        if isinstance(errors := process.errors, StudentErrors):
            mixing = dist.Gamma(errors.mixing_shape, errors.mixing_rate).expand(h.shape).to_event()
            centre, variance = errors.given_mixing(h, _single(prefix + "mixing", mixing))
            h = variance.log()
        if rho is not None:
            centre, h = centre + (h / 2).exp() * rho * shocks[1:], h + (1 - rho**2).log()
        return centre, h


def _single(name: str, distribution: dist.TorchDistribution) -> Tensor:
    value = pyro.sample(name, distribution)
    if value.shape != distribution.event_shape:
        raise ValueError(
            "pyro_model takes one draw at a time, so it cannot run inside a plate. Turn off "
            "vectorize_particles or parallel"
        )
    return value


def _shrunk(prior: Shrinkage, free: Tensor) -> dist.TorchDistribution:
    groups = prior.unit[:, :1] if prior.by == "row" else prior.unit[:1]
    shrinkage = _single("shrinkage", dist.Gamma(prior.c + 0 * groups, prior.d).to_event())
    rate = (prior.a / 2 * shrinkage).expand_as(free)[free]
    variance = _single("loading_variances", dist.Gamma(prior.a, rate).to_event())
    return dist.Normal(0, variance.sqrt() * prior.unit[free]).to_event()
