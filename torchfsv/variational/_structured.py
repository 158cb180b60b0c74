"""The variational approximations of Gunawan, Kohn and Nott (2021), section 3.4.

The paths are those of the paper, (h - mu) / sigma. The loadings, and the factors unless they are
integrated out, lie in blocks:

    q1           a copula for the loadings, and one for each day's factors
    q2           a copula for each factor's loadings and values together
    q3           a copula for the loadings
    mean-field   a diagonal Gaussian for the loadings, and one for the factors
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfsv.inference import Problem
from torchfsv.ops import PathDraw, gaussian_likelihood
from torchfsv.ops.internal import PROCESS_ROW, standard_ar1
from torchfsv.variational._approximation import (
    FIRST_SD,
    TYPICAL_PRECISION,
    Approximation,
    mirrored,
)
from torchfsv.variational._batch import (
    AR1_PARAMETERS,
    Batch,
    Likelihood,
    ParameterBatch,
    PathBatch,
    ProcessValues,
    stack_draws,
)
from torchfsv.variational._conditional import ConditionalPaths
from torchfsv.variational._copula import YeoJohnsonCopula
from torchfsv.variational._diagonal import DiagonalGaussian, DiagonalPaths
from torchfsv.variational._start import Start

KINDS = ("q1", "q2", "q3", "mean-field")

# The rank of a copula that holds loadings.
_RANK = 4
# How many days before the new ones are much revised by them.
_REVISED_DAYS = 30


class _BlockDraws(NamedTuple):
    """A batch of draws from the blocks."""

    loadings: Tensor
    """(draws, assets, latent factors)"""
    factors: Tensor | None
    """(draws, days, latent factors), if they were drawn."""
    log_q: Tensor
    """The sum of the draws' log densities."""


class StructuredApproximation(Approximation):
    """One of `KINDS`. Gradients move every part of it."""

    anchored = False
    draws_per_step = 1
    numbers_per_cell = 160

    @classmethod
    def check(cls, problem: Problem, kind: str) -> None:
        super().check(problem, kind)
        if any(group.initial_variance is not None for group in problem.structure.groups):
            raise ValueError(f"the family {kind!r} has no initial_variance: use 'sites'")

    def _build(self, start: Start, unconstrained: Tensor, step: Tensor) -> None:
        self._days_ahead = 1 if self.joint.has_leverage else 0
        """Under leverage, a path goes on to the day after the last."""
        self._path_days = self.joint.days + self._days_ahead
        self.processes = self._first_processes(unconstrained, step)
        self.blocks: Any = nn.ModuleList(self._first_blocks(start))

    def _first_processes(
        self, unconstrained: Tensor, step: Tensor
    ) -> ConditionalPaths | DiagonalPaths:
        """Give the paths the precision that they have under the prior and typical data."""
        sd = FIRST_SD * step * self.joint.coordinates.free
        values = ProcessValues(*self.joint.coordinates(unconstrained))
        precision = 1 + values.phi**2 + TYPICAL_PRECISION * values.sigma**2
        if self.kind == "mean-field":
            return DiagonalPaths(unconstrained, sd, precision.rsqrt().expand(self._path_days, -1))
        processes = ConditionalPaths(unconstrained, self._path_days, sd=sd)
        processes.start_as_ar1(precision, values.phi)
        return processes

    def _first_blocks(self, start: Start) -> list[nn.Module]:
        """Return the blocks, with any factors at their conditional under the factor analysis."""
        joint = self.joint
        if not joint.latent_factors:
            return []
        loadings = joint.loadings_map.start
        loadings_sd = joint.loadings_map.sd
        h = pad(start.factor_analysis.variance.log(), (0, joint.latent_factors))
        conditional = gaussian_likelihood(start.residuals, loadings, h.expand(joint.days, -1))
        factors = conditional.factor_mean
        factor_sd = _marginal_sd(conditional.factor_root)

        if self.kind == "mean-field":
            return [DiagonalGaussian(loadings, loadings_sd), DiagonalGaussian(factors, factor_sd)]
        if self.kind == "q2":
            joined_sd = torch.cat([loadings_sd, factor_sd]).T
            return [YeoJohnsonCopula(torch.cat([loadings, factors]).T, _RANK, sd=joined_sd)]
        loadings_block = YeoJohnsonCopula(loadings.flatten(), _RANK, sd=loadings_sd.flatten())
        if self.kind == "q1":
            return [loadings_block, YeoJohnsonCopula(factors, rank=0, sd=factor_sd)]
        return [loadings_block]

    @property
    def parameter_count(self) -> int:
        return sum(block.parameter_count for block in (self.processes, *self.blocks))

    def modules(self) -> dict[str, nn.Module]:
        return super().modules() | {"_process": self.processes, "_blocks": self.blocks}

    def draw(self, purpose: str, count: int, *, moments: bool = False) -> Batch:
        """Draw the parameters and the blocks in mirrored pairs, and a path for each draw."""
        joint = self.joint
        integrated_factors = joint.latent_factors if self.kind == "q3" else 0
        *parameter_noise, path_noise, factor_noise = self._noise(
            purpose,
            *self._parameter_noise_shapes((count + 1) // 2, self.blocks),
            (count, self._path_days, joint.groups.size),
            joint.factor_noise_shape(count, integrated_factors),
        )
        if count > 1:
            parameter_noise = [mirrored(noise, count) for noise in parameter_noise]
        process_noise, coefficient_noise, *block_noise = parameter_noise

        pairs = zip(process_noise, path_noise, strict=True)
        process_draws = [self.processes(torch.cat(pair)) for pair in pairs]
        blocks = self._draw_blocks(block_noise, count)
        processes = stack_draws(process_draws)
        parameters = self._parameters_at(processes.parameters, blocks.loadings, coefficient_noise)
        paths = [
            self._log_variances(value, draw.path, draw.parameters if moments else None)
            for value, draw in zip(parameters.value, process_draws, strict=True)
        ]
        path, shock = stack_draws(paths)

        errors = joint.errors(parameters.coefficients)
        likelihood = self._likelihood(
            errors, blocks, path.path, value=parameters.value, shock=shock, noise=factor_noise
        )
        terms = [-blocks.log_q, likelihood.total.sum(), (path.log_ratio - processes.log_prob).sum()]
        elbo = self.elbo(parameters, terms)
        return Batch(elbo, parameters, PathBatch(path, shock, errors, likelihood))

    def learn(self, batch: Batch, is_kept: Tensor | None = None) -> None:
        """Do nothing, since the optimiser moves every part."""

    def centre(self) -> ParameterBatch:
        shapes = self._parameter_noise_shapes(1, self.blocks)
        return self._draw_parameters([self.joint.data.y.new_zeros(shape) for shape in shapes])

    def draw_posterior(self, count: int) -> tuple[ParameterBatch, Tensor]:
        loadings_blocks = self.blocks[:1]  # any other holds only factors
        *noise, end_noise = self._noise(
            "posterior",
            *self._parameter_noise_shapes(count, loadings_blocks),
            (count, 1 + self._days_ahead, self.joint.groups.size),
        )
        parameters = self._draw_parameters(noise)
        values = ProcessValues(*parameters.value.split(1, 1))
        end = self.processes.draw_last_days(parameters.unconstrained, end_noise)
        return parameters, values.mu - self.joint.data.log_unit + values.sigma * end

    def start_new_days(self, first: int) -> list[Tensor]:
        last_trained = first + self._days_ahead - 1
        path_mean = self.processes.extend_after(last_trained)
        if self.blocks and self.kind != "q3":
            self._start_new_factors(first)
        return [path_mean[max(last_trained - _REVISED_DAYS, 0) :]]

    @torch.no_grad()
    def _start_new_factors(self, first: int) -> None:
        """Start the factors from this day on at their Gaussian conditional, given all else."""
        joint = self.joint
        centre = self.centre()
        path_mean, _ = self.processes.path_moments(centre.unconstrained[0])
        path, _ = self._log_variances(centre.value[0], path_mean, None)
        conditional = gaussian_likelihood(
            joint.errors(centre.coefficients)[..., first:, :],
            pad(centre.loadings, (0, 0, 0, joint.observed_factors)),
            joint.groups.by_component(path.path)[None, first:],
        )
        block = self.blocks[-1]
        factors = block.start
        factor_sd = block.sd
        if self.kind == "q2":
            factors = factors.T[joint.assets :]
            factor_sd = factor_sd.T[joint.assets :]
        factors[first:] = conditional.factor_mean[0]
        factor_sd[first:] = _marginal_sd(conditional.factor_root[0])

    def _parameter_noise_shapes(self, count: int, blocks: Any) -> list[tuple[int, ...]]:
        """Return the shapes for the processes' parameters, the coefficients, and each block."""
        of_processes = self.joint.coordinates.free.shape
        of_coefficients = (0,) if self.means is None else self.means.start.shape
        shapes = [of_processes, of_coefficients, *(block.noise_shape for block in blocks)]
        return [(count, *shape) for shape in shapes]

    def _draw_parameters(self, noise: list[Tensor]) -> ParameterBatch:
        """Map noise of `_parameter_noise_shapes` to everything but the paths."""
        process_noise, coefficient_noise, *block_noise = noise
        unconstrained = self.processes.draw_parameters(process_noise)
        blocks = self._draw_blocks(block_noise, len(unconstrained))
        return self._parameters_at(unconstrained, blocks.loadings, coefficient_noise)

    def _parameters_at(
        self, unconstrained: Tensor, loadings: Tensor, coefficient_noise: Tensor
    ) -> ParameterBatch:
        coordinates = self.joint.coordinates
        value = coordinates(unconstrained)
        terms = [coordinates.log_prior(unconstrained, value).sum()]
        parameters = ParameterBatch(unconstrained, value, loadings, coefficients=None, terms=terms)
        return self._with_coefficients(parameters, coefficient_noise)

    def _draw_blocks(self, noise: list[Tensor], count: int) -> _BlockDraws:
        """Draw from as many of the blocks as `noise` has entries."""
        assets = self.joint.assets
        y = self.joint.data.y
        draws = [block(own) for block, own in zip(self.blocks, noise, strict=False)]
        log_q = sum((draw.log_prob.sum() for draw in draws), y.new_zeros(()))
        if not draws:
            return _BlockDraws(y.new_zeros(count, assets, 0), None, log_q)
        first, *others = draws
        if self.kind == "q2":
            loadings, factors = first.value.mT.tensor_split([assets], 1)
            return _BlockDraws(loadings, factors, log_q)
        loadings = first.value.view(count, assets, -1)
        return _BlockDraws(loadings, others[0].value if others else None, log_q)

    def _log_variances(
        self, value: Tensor, standard: Tensor, moments_given: Tensor | None
    ) -> tuple[PathDraw, Tensor | None]:
        """Return h = mu + sigma `standard` for one draw, and under leverage its shocks.

        The result's `log_ratio` holds the log prior alone. Its moments are those of q given the
        unconstrained parameters `moments_given`. Without those, h stands in for them.
        """
        days = self.joint.days
        ar1 = value[: len(AR1_PARAMETERS)] - self.joint.ar1_origin()
        h, log_prior = standard_ar1(ar1, standard)
        shock = None
        if self._days_ahead:
            h = h[:days]
            shock = standard[1:].addcmul(ar1[PROCESS_ROW["phi"]], standard[:-1], value=-1)
        if moments_given is None:
            return PathDraw(h, log_prior, mean=h, variance=h), shock
        values = ProcessValues(*ar1)
        standard_mean, standard_variance = self.processes.path_moments(moments_given)
        mean = values.mu + values.sigma * standard_mean[:days]
        variance = values.sigma**2 * standard_variance[:days]
        return PathDraw(h, log_prior, mean, variance), shock

    def _likelihood(
        self, errors: Tensor, blocks: _BlockDraws, h: Tensor, **given: Any
    ) -> Likelihood:
        """Return `LogJoint.likelihood`, in which factors that were drawn count as data."""
        if blocks.factors is None:
            return self.joint.likelihood(errors, blocks.loadings, h, **given)
        fitted = pad(blocks.factors @ blocks.loadings.mT, (0, self.joint.observed_factors))
        components = torch.cat([errors - fitted, blocks.factors], 2)
        no_loadings = blocks.loadings[..., :0]
        likelihood = self.joint.likelihood(components, no_loadings, h, **given)
        return likelihood._replace(factor_mean=blocks.factors)


def _marginal_sd(root: Tensor) -> Tensor:
    """Return each day's sds of the factors, from the R whose R'R is their covariance."""
    return root.square().sum(1).sqrt()
