"""What the panel filters know after a day, and how the next day changes it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv._utils import random_stream, require_memory, stream_key
from torchfsv.distributions import standard_normal
from torchfsv.filtering._parameter_draws import ParameterDraws
from torchfsv.inference import Solution, spaced_parameters
from torchfsv.ops import backend
from torchfsv.ops.internal import fast_filter, joint_filter

FILTERED_DRAWS = 128
_STATES_PER_SET = 8
_REGRESSION_DRAWS = 1000
_CPU = torch.device("cpu")


class Estimate(NamedTuple):
    """Log densities with their Monte Carlo errors, from `Forecast.log_prob`."""

    value: Tensor
    standard_error: Tensor


def log_mean(logs: Tensor) -> Estimate:
    """Of independent draws, given and returned as logs."""
    value = logs.logsumexp(0) - math.log(len(logs))
    return Estimate(value, (logs - value).exp().std(0) / math.sqrt(len(logs)))


class FilterStep(NamedTuple):
    state: "FilterState"
    log_density: Tensor
    """(sets): of the returns, and of any observed factors."""
    effective_draws: Tensor
    values: Tensor
    """(components, sets): the means of the residuals and the factors, in the sets' units."""


@dataclass(frozen=True)
class FilterState:
    """Log-variances are in the sets' units."""

    sets: ParameterDraws
    last: Tensor
    """(2, processes, sets): the mean and variance of the last day's log-variances."""
    next: Tensor
    """The same for the next day."""
    lags: Tensor
    """(sets, assets, lags), newest first."""
    day: int = 0
    """How many days have been filtered."""
    particles: Tensor | None = None
    """After the exact filter, (2, sets, processes, particles): for the last day and the next."""
    _scored: list[tuple[Any, Tensor, FilterStep]] = field(
        default_factory=list, init=False, repr=False
    )
    """The last day that `_fast` was asked for. A day is often scored and then taken in."""

    def mean(self, regressors: Tensor) -> Tensor:
        """(sets, assets): of the next day's returns, given the regressors that assets share."""
        slopes, lags = self.sets.coefficients.tensor_split([len(regressors)], 2)
        return slopes @ regressors + (lags * self.lags).sum(2)

    def log_density(self, errors: Tensor, step: int, seed: int) -> Tensor:
        """(sets): of returns less their means, `step` days ahead."""
        (mu, phi, sigma, *_), (mean, variance) = self.sets.parameters, self.next
        for _ in range(step - 1):
            mean, variance = mu + phi * (mean - mu), phi**2 * variance + sigma**2
        later = replace(self, next=torch.stack([mean, variance]), day=self.day + step - 1)
        return (self if step == 1 else later)._fast(errors, None, seed, _CPU).log_density

    def advance(
        self,
        returns: Tensor,
        regressors: Tensor,
        observed: Tensor | None,
        seed: int,
        particles: int | None = None,
        device: torch.device = _CPU,
    ) -> FilterStep:
        """Filters one day: exactly, if `particles` are given."""
        sets, mean = self.sets, self.mean(regressors)
        if particles is None:
            day = self._fast(returns - mean, observed, seed, device)
        else:
            day = self._exact(returns - mean, observed, seed, particles, device)
        lags = self.lags
        if lags.shape[2]:
            # Later days regress on a missing return's expected value.
            factors = (day.values * sets.size)[sets.assets :]
            value = returns.where(
                ~returns.isnan(), mean + torch.einsum("sik,ks->si", sets.loadings, factors)
            )
            lags = torch.cat([value[..., None], lags[..., :-1]], 2)
        return day._replace(state=replace(day.state, lags=lags, day=self.day + 1))

    def forecast_draws(self) -> dict[str, Tensor]:
        """The sets, with Gaussian beliefs about the next day, as `Forecast` takes them."""
        sets = self.sets
        draws = sets.draws | sets.scatter("h_last", self.last[0] + sets.log_unit)
        draws |= sets.scatter("h_next", self.next[0] + sets.log_unit) | {"lags": self.lags}
        return draws | sets.scatter("h_next_sd", self.next[1].sqrt())

    def draws(self, seed: int) -> dict[str, Tensor]:
        """As `Posterior.draws`: each set with several draws of its states."""
        sets, generator = self.sets, random_stream(seed, f"states {self.day}")
        if self.particles is None:
            # Each set's draws take one from each equally likely slice of its Gaussians.
            shape = (*self.last.shape[1:], _STATES_PER_SET)
            slices, within = torch.rand(2, *shape, generator=generator, dtype=torch.float64)
            noise = torch.special.ndtri((slices.argsort(2) + within) / _STATES_PER_SET)
            h = [x[0, ..., None] + x[1, ..., None].sqrt() * noise for x in (self.last, self.next)]
        else:
            stride = max(1, self.particles.shape[3] // (8 * _STATES_PER_SET))
            h = list(self.particles[..., ::stride].transpose(1, 2).double())
        fixed = sets.draws | ({"lags": self.lags} if self.lags.shape[2] else {})
        draws = {name: x.repeat_interleave(h[0].shape[2], 0) for name, x in fixed.items()}
        for name, x in zip(("h_last", "h_next"), h, strict=True):
            draws |= sets.scatter(name, x.flatten(1) + sets.log_unit)
        return {name: x[None].contiguous() for name, x in draws.items()}

    def _dtype(self) -> torch.dtype:
        """float32 has too few digits for an asset that the factors explain almost wholly."""
        sets, variance = self.sets, self.next[0, :, 0].exp()
        common = sets.design[..., 0].square() @ variance[sets.assets : sets.components]
        return (
            torch.float64 if (common > 1e3 * variance[: sets.components]).any() else torch.float32
        )

    def _fast(
        self, errors: Tensor, observed: Tensor | None, seed: int, device: torch.device
    ) -> FilterStep:
        if errors.requires_grad or (observed is not None and len(observed)):
            return self._filtered(errors, observed, seed, device)
        settings, returns = (seed, device, backend()), errors.nan_to_num(math.inf)
        for old_settings, old_returns, day in self._scored[:]:
            if old_settings == settings and torch.equal(old_returns, returns):
                return day
        day = self._filtered(errors, observed, seed, device)
        self._scored[:] = [(settings, returns, day)]
        return day

    def _filtered(
        self, errors: Tensor, observed: Tensor | None, seed: int, device: torch.device
    ) -> FilterStep:
        sets, dtype = self.sets, self._dtype()
        y, design = sets.day(errors, observed)
        # In a small panel the factors are less certain and less Gaussian, and draws are cheap.
        draws = (
            max(4, min(32, 128 // sets.components)) * 8
            if design.shape[1] + sets.common_volatility_assets
            else 1
        )
        y, parameters, design, belief = (
            x.to(device, dtype) for x in (y, sets.parameters, design, self.next)
        )
        noise = stream_key(seed, f"day {self.day}")
        outputs = fast_filter(
            y, parameters, design, belief, sets.common_volatility_assets, noise, draws
        )
        filtered, scores = (x.cpu().double() for x in outputs)
        seen = ~y[:, :1].isnan().cpu()
        density = scores[0] + (sets.log_constant * seen).sum(0) - self._log_size(errors, observed)
        state = replace(self, last=filtered[:2], next=filtered[2:4], particles=None)
        return FilterStep(
            state,
            density,
            scores[1] if draws > 1 else scores[1] * math.inf,
            filtered[4, : sets.components],
        )

    def _exact(
        self, errors: Tensor, observed: Tensor | None, seed: int, count: int, device: torch.device
    ) -> FilterStep:
        sets, dtype, count = self.sets, self._dtype(), -(-count // 16) * 16
        if self.particles is not None and self.particles.shape[3] == count:
            cloud = self.particles[1]
        else:
            what = f"Filtering {sets.assets:,} assets with {count:,} particles"
            require_memory(64 * count * self.next[0].numel(), what, "Lower particles")
            mean, variance = self.next.mT[..., None].expand(-1, -1, -1, count)
            cloud = mean + variance.sqrt() * standard_normal(
                mean, random_stream(seed, f"cloud {self.day}")
            )
        y, design = sets.day(errors, observed)
        y, parameters, design, cloud = (
            x.to(device, dtype) for x in (y, sets.parameters, design.permute(2, 0, 1), cloud)
        )
        noise = stream_key(seed, f"day {self.day}")
        *clouds, values, scores = joint_filter(
            y, parameters, design, cloud, sets.common_volatility_assets, noise
        )
        particles, scores = torch.stack(clouds).cpu(), scores.cpu().double()
        mean = particles.mean(3, keepdim=True)
        moments = torch.stack([mean[..., 0], (particles - mean).square_().mean(3)], 1).mT.double()
        state = replace(self, last=moments[0], next=moments[1], particles=particles)
        return FilterStep(
            state, scores[0] - self._log_size(errors, observed), scores[1], values.cpu().double()
        )

    def _log_size(self, errors: Tensor, observed: Tensor | None) -> Tensor:
        """The log of the units of what is observed."""
        seen = pad(~errors[0].isnan(), (0, 0 if observed is None else len(observed)), value=True)
        return self.sets.size[: len(seen), 0][seen].log().sum()


def chosen_sets(solution: Solution, count: int = FILTERED_DRAWS) -> tuple[ParameterDraws, Tensor]:
    """Evenly spaced draws of a fit, and their places among all of them."""
    draws, places = spaced_parameters(solution.draws, count)
    return ParameterDraws(draws, len(solution.labels["observed"])), places


def first_state(solution: Solution) -> FilterState:
    """The state on a fit's last day.

    A draw holds one value of each log-variance, and a filter needs their distribution given the
    parameters. That is taken to be Gaussian, by a regression within each chain.
    """
    (sets, places), (chains, count) = chosen_sets(solution), solution.draws["mu"].shape[:2]
    each = min(count, max(20, _REGRESSION_DRAWS // chains))
    sample = (torch.arange(chains)[:, None] * count + torch.arange(each) * count // each).flatten()
    chain, chosen = places // count, torch.cat([sample, places])
    wanted = ("mu", "phi", "sigma", "h_last", "h_next", "loadings")
    draws = {
        name: x.flatten(0, 1)[chosen] for name, x in solution.draws.items() if name.endswith(wanted)
    }
    if sets.factors:
        # The size of a factor's loadings trades against its log-variance.
        draws["factor_mu"] = (
            draws["factor_mu"] - draws["loadings"].square().sum(1).clamp(min=1e-300).log()
        )
    table = torch.stack([sets.gather(draws, name) for name in wanted[:5]], 2)
    means = table[:, : len(sample)].unflatten(1, (chains, each)).mean(2)
    centred = table - means[:, torch.cat([sample // count, chain])]
    products = centred[:, : len(sample)].mT @ centred[:, : len(sample)]
    ridge = 1e-6 * products.diagonal(dim1=1, dim2=2)[:, :3] + 1e-12
    slopes = torch.linalg.solve(products[:, :3, :3] + ridge.diag_embed(), products[:, :3, 3:])
    mean = means[:, chain, 3:] + centred[:, len(sample) :, :3] @ slopes
    squares = products.diagonal(dim1=1, dim2=2)[:, 3:] - (slopes * products[:, :3, 3:]).sum(1)
    spare = len(sample) - chains - 3
    variance = (squares.clamp(min=0) / max(spare, 1))[:, None].expand_as(mean)
    if spare < 8:
        mean, variance = table[:, len(sample) :, 3:], 0 * variance
    last, known = torch.stack([mean - sets.log_unit[..., None], variance]).unbind(3)

    mu, phi, sigma, *_ = sets.parameters
    ahead = torch.stack([mu + phi * (last[0] - mu), phi**2 * last[1] + sigma**2])
    for prefix, part in sets.groups.items():
        if prefix + "h_next" in draws:
            ahead[:, part] = known[:, part]
    lags = (
        solution.draws["lags"].flatten(0, 1)[places]
        if "lags" in solution.draws
        else sets.loadings[..., :0]
    )
    return FilterState(sets, last, ahead, lags)
