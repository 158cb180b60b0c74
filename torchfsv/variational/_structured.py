"""The variational families of Gunawan, Kohn and Nott (2021), section 3.4."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfsv._utils import one_of
from torchfsv.inference import Problem
from torchfsv.models import Model
from torchfsv.ops import PathDraw, gaussian_likelihood
from torchfsv.ops.internal import standard_ar1
from torchfsv.variational._conditional import ConditionalGaussian
from torchfsv.variational._copula import YeoJohnsonCopula
from torchfsv.variational._diagonal import DiagonalGaussian, DiagonalPaths
from torchfsv.variational._family import Batch, Family, Parameters, PathBatch, stack_draws

KINDS = ("q1", "q2", "q3", "mean-field")
_RANK = 4
# How many days before the new ones are much revised by them.
_REVISED = 30
# A day's typical information about its log-variance.
_PRECISION = 0.3


class StructuredFamily(Family):
    """A family of Gunawan, Kohn and Nott (2021). It is called and trained as `GaussianSites` is.

    Args:
        family: in all but `"mean-field"`, each process and its path are a `ConditionalGaussian`.
            `"q1"` has a `YeoJohnsonCopula` for the loadings and one for the factors. `"q2"` has one
            for each factor together with its loadings. `"q3"` integrates the factors out.
            `"mean-field"` is a Gaussian with a diagonal covariance.
    """

    _anchored, _NUMBERS_PER_CELL = False, 160

    def __init__(
        self,
        model: Model,
        returns: Any,
        family: str = "q3",
        *,
        seed: int | None = None,
        covariates: Any = None,
        observed_factors: Any = None,
    ) -> None:
        self._kind = one_of("family", family, KINDS)
        super().__init__(model, returns, seed, covariates, observed_factors)

    @property
    def parameter_count(self) -> int:
        return sum(block.parameter_count for block in (self._process, *self._blocks))

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if problem.structure.initial_variance:
            raise ValueError(f"the family {self._kind!r} has no initial_variance: use 'sites'")

    def _build(self, x: Tensor, step: Tensor, count: Tensor, residuals: Tensor) -> None:
        """The paths are those of the paper: (h - mu) / sigma."""
        days, sd = len(self.y) + self._has("rho"), 0.1 * step * self._coordinates.free
        _, phi, sigma, *_ = self._coordinates(x)
        # The factor of a long path's precision, under the prior and typical data.
        middle = 1 + phi**2 + _PRECISION * sigma**2
        diagonal = ((middle + (middle**2 - 4 * phi**2).sqrt()) / 2).sqrt()
        self._process: ConditionalGaussian | DiagonalPaths
        if self._kind == "mean-field":
            self._process = DiagonalPaths(x, sd, middle.rsqrt().expand(days, -1))
        else:
            self._process = ConditionalGaussian(x, days, sd=sd)
            weights = self._process.weights.data[:, :, 0]
            weights[:, 1], weights[:, 2] = diagonal.log(), -phi / diagonal
            weights[-1, 1] = (diagonal**2 - phi**2).log() / 2

        loadings, spread = self._loadings.start, self._loadings.sd
        self._blocks: Any = nn.ModuleList()
        if not loadings.shape[1]:
            return
        h = pad(self._static.variance.log(), (0, loadings.shape[1])).expand(len(self.y), -1)
        first = gaussian_likelihood(residuals, loadings, h)
        f, f_sd = first.factor_mean, first.factor_root.square().sum(1).sqrt()
        if self._kind == "q2":
            both, both_sd = torch.cat([loadings, f]).T, torch.cat([spread, f_sd]).T
            self._blocks.append(YeoJohnsonCopula(both, _RANK, sd=both_sd))
        elif self._kind == "mean-field":
            self._blocks.extend([DiagonalGaussian(loadings, spread), DiagonalGaussian(f, f_sd)])
        else:
            self._blocks.append(YeoJohnsonCopula(loadings.flatten(), _RANK, sd=spread.flatten()))
            self._blocks.extend([YeoJohnsonCopula(f, 0, sd=f_sd)] if self._kind == "q1" else [])

    def _draw(self, purpose: str, count: int, moments: bool) -> Batch:
        rows, processes = self._process.noise_shape
        integrated = self._loadings.start.shape[1] * (self._kind == "q3")
        *halves, path_noise, factor_noise = self._noise(
            purpose,
            *self._noise_shapes((count + 1) // 2),
            (count, rows - len(self._coordinates.names), processes),
            self._factor_noise(count, integrated),
        )
        outer, means, *linear = (torch.cat([x, -x])[:count] if count > 1 else x for x in halves)
        draws = [self._process(torch.cat(pair)) for pair in zip(outer, path_noise, strict=True)]
        loadings, factors, log_q = self._linear(linear, count)
        drawn = stack_draws(draws)
        parameters = self._parameters_at(drawn.parameters, loadings, means)
        path, shock = stack_draws(
            [
                self._path(value, x.path, x.parameters if moments else None)
                for value, x in zip(parameters.value, draws, strict=True)
            ]
        )
        z = y = self._errors(self._known_mean(), parameters.coefficients)
        if factors is not None:
            fitted = pad(factors @ loadings.mT, (0, y.shape[-1] - loadings.shape[1]))
            z, loadings = torch.cat([y - fitted, factors], 2), loadings[..., :0]
        likelihood = self._likelihood(z, loadings, path.path, parameters.value, shock, factor_noise)
        if factors is not None:
            likelihood = likelihood._replace(factor_mean=factors)
        terms = [-log_q, likelihood.total.sum(), (path.log_ratio - drawn.log_prob).sum()]
        elbo = self._bound(parameters, terms)
        return Batch(elbo, parameters, PathBatch(path, shock, y, likelihood))

    def _path(
        self, value: Tensor, x: Tensor, given: Tensor | None
    ) -> tuple[PathDraw, Tensor | None]:
        """`log_ratio` holds the prior alone. The moments are those `given` these coordinates."""
        process, days = value[:3] - pad(self.offset[None], (0, 0, 0, 2)), len(self.y)
        (h, log_prior), shock = standard_ar1(process, x), None
        if len(x) > days:
            h, shock = h[:days], x[1:].addcmul(process[1], x[:-1], value=-1)
        mean = variance = h
        if given is not None:
            (level, _, sigma), (mean, variance) = process, self._process._moments(given)
            mean, variance = level + sigma * mean[:days], sigma**2 * variance[:days]
        return PathDraw(h, log_prior, mean, variance), shock

    def _noise_shapes(self, count: int) -> list[tuple[int, ...]]:
        means = (0,) if self._means is None else self._means.start.shape
        blocks = (block.noise_shape for block in self._blocks)
        return [(count, *shape) for shape in (self._coordinates.free.shape, means, *blocks)]

    def _linear(self, noise: list[Tensor], count: int) -> tuple[Tensor, Tensor | None, Tensor]:
        """Draws of the loadings and of any factors, and the sum of their log densities."""
        assets, factors = self._loadings.start.shape
        draws = [block(x) for block, x in zip(self._blocks, noise, strict=False)]
        log_q = sum((x.log_prob.sum() for x in draws), self.y.new_zeros(()))
        if not factors:
            return self.y.new_zeros(count, assets, 0), None, log_q
        if self._kind == "q2":
            loadings, f = draws[0].value.mT.tensor_split([assets], 1)
            return loadings, f, log_q
        return draws[0].value.view(count, assets, -1), draws[1].value if draws[1:] else None, log_q

    def _parameters_at(self, x: Tensor, loadings: Tensor, noise: Tensor) -> Parameters:
        value = self._coordinates(x)
        prior = self._coordinates.log_prior(x, value).sum()
        return self._with_means(x, value, loadings, noise, [prior])

    def _parameters_from(self, noise: list[Tensor]) -> Parameters:
        centre, gap = self._process._outer(noise[0])
        return self._parameters_at(centre - gap, self._linear(noise[2:], len(gap))[0], noise[1])

    def _centre(self) -> Parameters:
        return self._parameters_from([self.y.new_zeros(shape) for shape in self._noise_shapes(1)])

    def _final(self, count: int) -> tuple[Parameters, Tensor]:
        # Only the first block holds loadings.
        end = count, 1 + self._has("rho"), len(self.offset)
        *noise, end_noise = self._noise("posterior", *self._noise_shapes(count)[:3], end)
        parameters = self._parameters_from(noise)
        mu, _, sigma, *_ = parameters.value.split(1, 1)
        return parameters, mu - self.offset + sigma * self._process._end(parameters.x, end_noise)

    def _continue(self, days: int) -> list[Tensor]:
        recent = self._extend_paths(days + self._has("rho") - 1)
        self._place_factors(days)
        return [recent]

    def _extend_paths(self, last: int) -> Tensor:
        """The new days start as the last old one, which takes on the form of the day before it."""
        if isinstance(self._process, ConditionalGaussian):
            weights = self._process.weights.data
            end = weights[last].clone()
            weights[last:-1], weights[-1] = weights[last - 1].clone(), end
            weights[last:, 0, 0] = end[0, 0]
            return weights[max(last - _REVISED, 0) :, 0, 0]
        for x in self._process.path.parameters():
            x.data[last + 1 :] = x.data[last]
        return self._process.path.shift.data[max(last - _REVISED, 0) :]

    @torch.no_grad()
    def _place_factors(self, first: int) -> None:
        """Starts the factors from this day on at their Gaussian conditional, given all else."""
        if self._kind == "q3" or not self._blocks:
            return
        x, value, loadings, coefficients, _ = self._centre()
        h = self._path(value[0], self._process._moments(x[0])[0], None)[0].path
        y, assets = self._errors(self._known_mean(), coefficients), loadings.shape[1]
        loadings = pad(loadings, (0, 0, 0, y.shape[-1] - assets))
        found = gaussian_likelihood(
            y[..., first:, :], loadings, self._by_component(h)[None, first:]
        )
        block = self._blocks[-1]
        start, sd = (x.T[assets:] if self._kind == "q2" else x for x in (block.start, block.sd))
        start[first:] = found.factor_mean[0]
        sd[first:] = found.factor_root[0].square().sum(1).sqrt()
