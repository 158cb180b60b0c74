"""The Gaussian-sites approximation.

Each log-variance path is its AR(1) prior times one Gaussian site a day:

    q(h | theta) ∝ p(h | theta) prod_t exp(shift_t h_t - precision_t h_t² / 2)

The sites take no gradient. They move towards the likelihood's slope and curvature at each draw.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfsv.ops import PathDraw, draw_path
from torchfsv.ops.internal import PROCESS_ROW, draw_processes, path_end, step_sites
from torchfsv.variational._approximation import (
    FIRST_SD,
    TYPICAL_PRECISION,
    Approximation,
    mirrored,
)
from torchfsv.variational._batch import (
    Batch,
    ParameterBatch,
    PathBatch,
    ProcessValues,
    stack_draws,
)
from torchfsv.variational._gaussians import BlockGaussian, LowRankGaussian
from torchfsv.variational._skew_leverage_likelihood import ShockScores, SkewLeverageLikelihood
from torchfsv.variational._start import Start
from torchfsv.variational._transitions import Hints, Transitions, step_hints

SITES = "sites"
"""The value of `VB.family` that chooses this approximation."""


def checked_rate(rate: float) -> float:
    if not 0 <= rate <= 1:
        raise ValueError(f"rate must be between 0 and 1, not {rate}")
    return float(rate)


class SiteRates(NamedTuple):
    """The rates of a step, as scalars on the sites' device, so that the device can cancel it."""

    old_days: Tensor
    new_days: Tensor
    """It is read only after `start_new_days`."""


class SitesApproximation(Approximation):
    """Gaussians for the parameters, and sites for the paths given them."""

    anchored = True
    draws_per_step = 2  # a mirrored pair does the work of two steps, and shares their overhead
    numbers_per_cell = 64

    rate = 0.1
    """The share of the way to their target that the sites move at each draw."""

    def _build(self, start: Start, unconstrained: Tensor, step: Tensor) -> None:
        """Make the Gaussians of the processes' parameters and of the loadings, then the sites."""
        joint = self.joint
        self.processes = BlockGaussian(unconstrained, FIRST_SD * step, joint.coordinates.free, step)
        scaling = joint.loadings_map
        basis = scaling.start / (2 * start.day_counts.max().sqrt())
        self.loadings = LowRankGaussian(scaling.start, scaling.sd, basis, start.data_sd)
        self.constant += self.processes.constant + self.loadings.constant

        coefficient_count = 0 if self.means is None else self.means.start.numel()
        self.noise_size = unconstrained.numel() + coefficient_count + scaling.start.numel()
        """How many standard normals a draw of the parameters takes."""
        has_initial_variance = any(group.initial_variance is not None for group in joint.groups)
        self._uses_transitions = joint.has_leverage or has_initial_variance
        """Whether the paths are `Transitions`, which also draw the day after the last."""
        self._first_new_day: int | None = None
        self._first_new_call = 0
        self._build_sites(unconstrained)

    def _build_sites(self, unconstrained: Tensor) -> None:
        """Give each observed day a typical site, centred on its process's first mu."""
        joint = self.joint
        seen = pad(~joint.data.y.isnan(), (0, joint.latent_factors), value=True)
        precision = TYPICAL_PRECISION * joint.groups.by_process(seen.double()).contiguous()
        mu = ProcessValues(*joint.coordinates(unconstrained)).mu
        hinted_days = joint.days if self._uses_transitions else 0
        self.buffers["precision"] = precision
        self.buffers["shift"] = precision * (mu - joint.data.log_unit)
        self.buffers["hints"] = mu.new_zeros(len(Hints._fields), hinted_days, joint.groups.size)

    @property
    def shift(self) -> Tensor:
        """(days, processes). A step may replace the tensor, and so with `precision` and `hints`."""
        return self.buffers["shift"]

    @property
    def precision(self) -> Tensor:
        """(days, processes)"""
        return self.buffers["precision"]

    @property
    def hints(self) -> Tensor:
        """Stacked `Hints`, with no days unless the paths are `Transitions`."""
        return self.buffers["hints"]

    @property
    def parameter_count(self) -> int:
        paths = self.shift.numel() + self.precision.numel()
        if self.joint.has_leverage:
            paths += self.hints.numel()
        return paths + self.processes.parameter_count + self.loadings.parameter_count

    def modules(self) -> dict[str, nn.Module]:
        return super().modules() | {"_process": self.processes, "_columns": self.loadings}

    def extra_state(self) -> dict[str, Any]:
        return super().extra_state() | {"rate": self.rate}

    def load_extra_state(self, state: dict[str, Any]) -> None:
        super().load_extra_state(state)
        self.rate = checked_rate(state["rate"])

    def draw(self, purpose: str, count: int, *, moments: bool = False) -> Batch:
        """Draw the parameters in mirrored pairs, then a path for each. The moments come free."""
        joint = self.joint
        path_days = joint.days + 1 if self._uses_transitions else joint.days
        parameter_noise, path_noise, factor_noise = self._noise(
            purpose,
            ((count + 1) // 2, self.noise_size),
            (count, path_days, joint.groups.size),
            joint.factor_noise_shape(count, joint.latent_factors),
        )
        parameters = self.draw_parameters(mirrored(parameter_noise, count))
        path, shock = self._draw_paths(parameters.value, path_noise)
        errors = joint.errors(parameters.coefficients)
        likelihood = joint.likelihood(
            errors,
            parameters.loadings,
            path.path,
            value=parameters.value,
            shock=shock,
            noise=factor_noise,
        )
        elbo = self.elbo(parameters, [likelihood.total.sum(), path.log_ratio.sum()])
        return Batch(elbo, parameters, PathBatch(path, shock, errors, likelihood))

    def draw_parameters(self, noise: Tensor) -> ParameterBatch:
        """Map standard normal noise, (draws, `noise_size`), to everything but the paths."""
        joint = self.joint
        table_shape = self.processes.loc.shape
        process_noise, weight_noise = noise.tensor_split([table_shape.numel()], 1)
        unconstrained, value, prior_and_volume = draw_processes(
            self.processes.block, joint.coordinates.table, process_noise.unflatten(1, table_shape)
        )
        terms = [prior_and_volume, *joint.coordinates.other_priors(value)]

        by_asset = weight_noise.unflatten(1, (joint.assets, weight_noise.shape[1] // joint.assets))
        loadings_noise, coefficient_noise = by_asset.tensor_split([joint.latent_factors], 2)
        if joint.latent_factors:
            loadings, log_volume = self.loadings(loadings_noise)
            terms.append(log_volume)
        else:
            loadings = loadings_noise  # it has no columns

        sums = [term.sum() for term in terms]
        parameters = ParameterBatch(unconstrained, value, loadings, coefficients=None, terms=sums)
        return self._with_coefficients(parameters, coefficient_noise)

    def centre(self) -> ParameterBatch:
        return self.draw_parameters(self.joint.data.y.new_zeros(1, self.noise_size))

    def draw_posterior(self, count: int) -> tuple[ParameterBatch, Tensor]:
        end_days = 2 if self._uses_transitions else 1
        sizes = [self.noise_size, end_days * self.joint.groups.size]
        (noise,) = self._noise("posterior", (count, sum(sizes)))
        parameter_noise, end_noise = noise.split(sizes, 1)
        end_noise = end_noise.unflatten(1, (end_days, self.joint.groups.size))
        parameters = self.draw_parameters(parameter_noise)
        if self._uses_transitions:
            chain = self._transitions(parameters.value)
            return parameters, chain.end(self.shift, self.precision, self.hints, end_noise)
        values = ProcessValues(*parameters.value.permute(1, 2, 0))  # each is (processes, draws)
        mu = values.mu - self.joint.data.log_unit[:, None]
        mean, variance = path_end(mu, values.phi, values.sigma, self.shift, self.precision)
        return parameters, mean.T[:, None] + variance.T[:, None].sqrt() * end_noise

    def start_new_days(self, first: int) -> list[Tensor]:
        self.shift[first:] = 0
        self.precision[first:] = 0
        self._first_new_day = first
        self._first_new_call = self.calls + 1
        return []

    @torch.no_grad()
    def learn(self, batch: Batch, is_kept: Tensor | None = None) -> None:
        rates = self.shift.new_empty(len(SiteRates._fields))
        self.write_rates(SiteRates(*rates))
        if is_kept is not None:
            rates = rates.where(is_kept, 0)
        site_rates = SiteRates(*rates)
        likelihood = batch.paths.likelihood
        slope = self.joint.groups.by_process(likelihood.slope)
        curvature = self.joint.groups.by_process(likelihood.curvature)
        if isinstance(likelihood, SkewLeverageLikelihood) and likelihood.shock_scores is not None:
            slope = self._move_hints(batch, likelihood.shock_scores, slope, site_rates)
        self.move_sites(batch.paths.path, slope, curvature, site_rates)

    def write_rates(self, rates: SiteRates) -> None:
        """Fill in the rates for the latest call's draws."""
        rates.old_days.fill_(self.rate)
        if self._first_new_day is not None:
            earlier_draws = self.draws_per_step * (self.calls - self._first_new_call)
            # At this rate the new sites, which start from nothing, average their targets.
            rates.new_days.fill_(max(self.rate, 2 / (earlier_draws + 3)))

    def move_sites(
        self,
        path: PathDraw,
        slope: Tensor,
        curvature: Tensor,
        rates: SiteRates,
        *,
        overwrite: bool = False,
    ) -> None:
        """Take a step for each draw. The likelihood's scores are (draws, days, processes).

        Without `overwrite` the sites become new tensors, since autograd may yet need the old ones.
        """
        new = slice(self._first_new_day, None)
        new_sites = None
        if self._first_new_day is not None:
            new_sites = step_sites(
                self.shift[new],
                self.precision[new],
                PathDraw(*(entry[:, new] for entry in path)),
                slope[:, new],
                curvature[:, new],
                rates.new_days,
            )
        shift, precision = step_sites(
            self.shift, self.precision, path, slope, curvature, rates.old_days, overwrite=overwrite
        )
        if new_sites is not None:
            shift[new], precision[new] = new_sites
        self.buffers["shift"] = shift
        self.buffers["precision"] = precision

    def _move_hints(
        self, batch: Batch, scores: ShockScores, slope: Tensor, rates: SiteRates
    ) -> Tensor:
        """Take a step for each draw, and return the part of `slope` that is left to the sites."""
        shock = batch.paths.shock
        assert shock is not None
        rate_by_day = rates.old_days.repeat(self.joint.days, 1)
        if self._first_new_day is not None:
            rate_by_day[self._first_new_day :] = rates.new_days
        hints = self.hints
        slope = slope.clone()
        no_returns = (0, self.joint.offset_count)
        for draw, rho in enumerate(batch.parameters.value[:, PROCESS_ROW["rho"]]):
            hints, hinted_slope = step_hints(
                hints,
                rho=rho,
                path=PathDraw(*(entry[draw] for entry in batch.paths.path)),
                shock=shock[draw],
                scores=ShockScores(*(pad(entry[draw], no_returns) for entry in scores)),
                rate=rate_by_day,
            )
            slope[draw] -= hinted_slope
        # As with the sites, a rate of 0 keeps out scores that are NaN.
        self.buffers["hints"] = hints.where(rate_by_day > 0, self.hints)
        return slope

    def _draw_paths(self, value: Tensor, noise: Tensor) -> tuple[PathDraw, Tensor | None]:
        """Draw the paths given the processes' table, and under leverage their shocks."""
        if self._uses_transitions:
            draws = [
                self._transitions(table).draw(self.shift, self.precision, self.hints, own_noise)
                for table, own_noise in zip(value, noise, strict=True)
            ]
            path, shock = stack_draws(draws)
            return path, shock if self.joint.has_leverage else None
        values = ProcessValues(*value.unbind(1))
        mu = values.mu - self.joint.data.log_unit
        return draw_path(mu, values.phi, values.sigma, self.shift, self.precision, noise), None

    def _transitions(self, value: Tensor) -> Transitions:
        values = ProcessValues(*value.unbind(-2))
        return Transitions(
            mu=values.mu - self.joint.data.log_unit,
            phi=values.phi,
            sigma=values.sigma,
            rho=torch.zeros_like(values.mu) if values.rho is None else values.rho,
            initial_variance=self.joint.data.initial_variance,
        )
