"""What the panel filters know after a day, and how the next day changes it."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfsv._utils import random_stream, stream_key
from torchfsv.distributions import standard_uniform
from torchfsv.filtering._parameter_draws import ParameterDraws
from torchfsv.filtering._rows import Clouds, GaussianBelief
from torchfsv.filtering._steps import (
    PARTICLE_MULTIPLE,
    DayUpdate,
    draw_cloud,
    exact_step,
    fast_step,
)
from torchfsv.ops import backend

# About how many draws of the states `FilterState.draws` gives for each draw of the parameters.
_STATES_FROM_BELIEFS = 8
_STATES_FROM_PARTICLES = 64
_CPU = torch.device("cpu")


class FilterStep(NamedTuple):
    """The result of `FilterState.advance`."""

    state: "FilterState"
    log_density: Tensor
    """(draws): of the returns, and of any observed factors."""
    effective_draws: Tensor
    """(draws)"""
    component_means: Tensor
    """(components, draws): the means of the residuals and of the factors, in kernel units."""


class _CachedDay(NamedTuple):
    settings: tuple[int, torch.device, str]
    """The seed, the device and the backend."""
    errors: Tensor
    """With infinity for NaN, so that equal days compare equal."""
    update: DayUpdate


@dataclass(frozen=True)
class FilterState:
    """The filters of all parameter draws, after a day. Log-variances are in kernel units."""

    parameters: ParameterDraws
    last: Tensor
    """A packed `GaussianBelief` about the last day's log-variances, (2, processes, draws)."""
    next: Tensor
    """The same for the next day."""
    lags: Tensor
    """(draws, assets, lags): the latest returns, newest first."""
    day: int = 0
    """How many days have been filtered."""
    particles: Tensor | None = None
    """After the exact filter, its packed `Clouds`, (2, draws, processes, particles)."""
    _cache: list[_CachedDay] = field(default_factory=list, init=False, repr=False)
    """At most one day: the last that the fast filter was asked for. A day is often scored and then
    taken in."""

    def mean(self, regressors: Tensor) -> Tensor:
        """Return the next day's expected returns, (draws, assets).

        `regressors` are those that all assets share, which leaves out the lags.
        """
        slopes, lag_slopes = self.parameters.coefficients.tensor_split([len(regressors)], 2)
        return slopes @ regressors + (lag_slopes * self.lags).sum(2)

    def log_density(self, errors: Tensor, step: int, seed: int) -> Tensor:
        """Return the log density, (draws), of returns less their means, `step` days ahead.

        `errors` is (draws, assets). The fast filter scores them, whichever filter came before.
        """
        if step == 1:
            return self._fast_update(errors, None, seed, _CPU).log_density
        belief = GaussianBelief(*self.next)
        for _ in range(step - 1):
            belief = GaussianBelief(*self.parameters.process.predict(belief.mean, belief.variance))
        key = day_key(seed, self.day + step - 1)
        update = fast_step(self.parameters, torch.stack(belief), errors, None, key=key, device=_CPU)
        return update.log_density

    def advance(
        self,
        returns: Tensor,
        regressors: Tensor,
        observed: Tensor | None,
        seed: int,
        particles: int | None = None,
        device: torch.device = _CPU,
    ) -> FilterStep:
        """Filter a day's returns, (assets): by the exact filter if `particles` are given."""
        mean = self.mean(regressors)
        errors = returns - mean
        if particles is None:
            update = self._fast_update(errors, observed, seed, device)
        else:
            cloud = self._next_cloud(particles, seed)
            key = day_key(seed, self.day)
            update = exact_step(
                self.parameters, self.next, errors, observed, cloud=cloud, key=key, device=device
            )
        state = FilterState(
            self.parameters,
            last=update.last,
            next=update.next,
            lags=self._next_lags(returns, mean, update.component_means),
            day=self.day + 1,
            particles=update.particles,
        )
        return FilterStep(state, update.log_density, update.effective_draws, update.component_means)

    def forecast_draws(self) -> dict[str, Tensor]:
        """Return the draws that a `Forecast` takes: the parameters, with the Gaussian beliefs."""
        parameters = self.parameters
        last = GaussianBelief(*self.last)
        ahead = GaussianBelief(*self.next)
        return {
            **parameters.draws,
            **parameters.scatter("h_last", last.mean + parameters.log_unit),
            **parameters.scatter("h_next", ahead.mean + parameters.log_unit),
            "lags": self.lags,
            **parameters.scatter("h_next_sd", ahead.variance.sqrt()),
        }

    def draws(self, seed: int) -> dict[str, Tensor]:
        """Return `Posterior.draws`: one chain, with several states for each parameter draw."""
        parameters = self.parameters
        if self.particles is None:
            h_last, h_next = self._draw_from_beliefs(random_stream(seed, f"states {self.day}"))
        else:
            stride = max(1, self.particles.shape[3] // _STATES_FROM_PARTICLES)
            h_last, h_next = self.particles[..., ::stride].transpose(1, 2).double()

        repeated = dict(parameters.draws)
        if self.lags.shape[2]:
            repeated["lags"] = self.lags
        draws = {name: x.repeat_interleave(h_last.shape[2], 0) for name, x in repeated.items()}
        draws |= parameters.scatter("h_last", h_last.flatten(1) + parameters.log_unit)
        draws |= parameters.scatter("h_next", h_next.flatten(1) + parameters.log_unit)
        return {name: x[None].contiguous() for name, x in draws.items()}

    def _draw_from_beliefs(self, generator: Generator) -> tuple[Tensor, Tensor]:
        """Draw the last and the next day's log-variances, each (processes, draws, states).

        The states are stratified: one comes from each equally likely slice of a Gaussian.
        """
        shape = (*self.last.shape[1:], _STATES_FROM_BELIEFS)
        shuffle, within = standard_uniform((2, *shape), generator, torch.float64)
        noise = torch.special.ndtri((shuffle.argsort(2) + within) / _STATES_FROM_BELIEFS)

        def draw(packed: Tensor) -> Tensor:
            belief = GaussianBelief(*packed[..., None])
            return belief.mean + belief.variance.sqrt() * noise

        return draw(self.last), draw(self.next)

    def _fast_update(
        self, errors: Tensor, observed: Tensor | None, seed: int, device: torch.device
    ) -> DayUpdate:
        """Return the fast filter's update for the next day, from the cache if it is there."""

        def compute() -> DayUpdate:
            key = day_key(seed, self.day)
            return fast_step(self.parameters, self.next, errors, observed, key=key, device=device)

        if errors.requires_grad or (observed is not None and len(observed)):
            return compute()
        settings = (seed, device, backend())
        comparable = errors.nan_to_num(math.inf)
        for cached in self._cache.copy():
            if cached.settings == settings and torch.equal(cached.errors, comparable):
                return cached.update
        update = compute()
        self._cache[:] = [_CachedDay(settings, comparable, update)]
        return update

    def _next_cloud(self, particles: int, seed: int) -> Tensor:
        """Return the next day's particles: those held if they are as many, or else new ones."""
        count = math.ceil(particles / PARTICLE_MULTIPLE) * PARTICLE_MULTIPLE
        if self.particles is not None and self.particles.shape[3] == count:
            return Clouds(*self.particles).next
        return draw_cloud(
            self.parameters, self.next, count, random_stream(seed, f"cloud {self.day}")
        )

    def _next_lags(self, returns: Tensor, mean: Tensor, component_means: Tensor) -> Tensor:
        """Return the lags after a day. Later days regress on a missing return's expected value."""
        if not self.lags.shape[2]:
            return self.lags
        parameters = self.parameters
        factors = (component_means * parameters.unit)[parameters.factor_rows]
        expected = mean + torch.einsum("sik,ks->si", parameters.loadings, factors)
        newest = returns.where(~returns.isnan(), expected)
        return torch.cat([newest[..., None], self.lags[..., :-1]], 2)


def day_key(seed: int, day: int) -> int:
    """Return the key of a kernel's noise on a day. Days count from 0, the first after the fit."""
    return stream_key(seed, f"day {day}")
