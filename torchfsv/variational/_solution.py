"""Turns a trained family into draws and daily moments, in the user's units."""

import copy
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchfsv._utils import require_memory, whole_number
from torchfsv.inference import Problem, Solution
from torchfsv.models import FACTOR, VARIABLES, network_of
from torchfsv.ops.internal import PROCESS_ROW, undispatched
from torchfsv.variational._approximation import Approximation
from torchfsv.variational._batch import Batch, ParameterBatch
from torchfsv.variational._family import Family, approximation_of
from torchfsv.variational._log_joint import LogJoint
from torchfsv.variational._settings import VB, draw_count
from torchfsv.variational._stored_family import store_family

# Given the parameters, the paths' moments are exact. So few draws are needed.
_MOMENT_DRAWS = 64


def require_room_for_draws(problem: Problem, draws: int) -> None:
    """Raise a `TooLargeError` if making a solution's draws would need more memory than is free."""
    assets, factors = problem.structure.zeros.shape
    numbers_per_component = 40 + 12 * factors
    require_memory(
        torch.float64.itemsize * draws * (assets + factors) * numbers_per_component,
        f"Making {draws:,} draws for {assets:,} assets",
        "Lower it with VB(draws=...)",
    )


def solution_of_family(family: Family, draws: int) -> Solution:
    """Return the solution that a family holds after training in the user's own loop."""
    if not isinstance(family, Family):
        kind = type(family).__name__
        raise TypeError(f"family must be a GaussianSites or a StructuredFamily, not {kind}")
    problem = approximation_of(family).joint.problem
    require_room_for_draws(problem, whole_number("draws", draws, 1))
    solution = make_solution(family, VB(draws=draws), trace=[], converged=None)
    if solution.elbo is None or not math.isfinite(solution.elbo):
        raise ValueError("the family has diverged: its ELBO is not finite. Lower the learning rate")
    return solution


@torch.no_grad()
def make_solution(
    family: Family,
    settings: VB,
    trace: Sequence[float],
    *,
    converged: bool | None,
    moment_draws: int | None = None,
) -> Solution:
    """Return the family's draws, daily moments and state. `trace` is the ELBO of each step."""
    approximation = approximation_of(family)
    joint = approximation.joint
    problem = joint.problem
    was_training = family.training
    try:
        family.eval()
        draws, variance_unit = _posterior_draws(approximation, draw_count(settings))
        paths, elbo = _daily_moments(approximation, variance_unit, moment_draws or _MOMENT_DRAWS)
        # A network in the family may be trained further.
        model = problem.model if joint.network is None else copy.deepcopy(problem.model)
    finally:
        family.train(was_training)
    network = network_of(model.mean)
    if network is not None:
        network.cpu()
    return Solution(
        model=model,
        method="vb",
        labels=problem.labels,
        draws=draws,
        paths=paths | problem.by_series,
        seed=approximation.seed,
        converged=converged,
        elbo=elbo,
        elbo_trace=torch.tensor(trace, dtype=torch.float64, device="cpu"),
        variational_state=store_family(family, settings),
    )


def named_draws(joint: LogJoint, parameters: ParameterBatch) -> dict[str, Tensor]:
    """Return a batch of draws by their public names. Fixed values are the user's own, unrounded."""
    value = _cpu_double(parameters.value)
    weights = joint.weights(parameters)
    named = {}
    for name in joint.structure.specs:
        variable = VARIABLES[name]
        if variable.role is None:
            draws = _cpu_double(weights[name])
        else:
            # A slice, because there is no row for the nu of zero factors.
            row = PROCESS_ROW[variable.quantity]
            draws = value[:, row : row + 1, joint.groups[variable.role].columns].flatten(1)
        named[name] = joint.structure.with_fixed(name, draws)
    return named


def _posterior_draws(approximation: Approximation, count: int) -> tuple[dict[str, Tensor], Tensor]:
    """Return one chain of draws, and their harmonic mean of each process's unit of variance."""
    joint = approximation.joint
    parameters, standardised_h = approximation.draw_posterior(count)
    draws = named_draws(joint, parameters)
    log_units = _log_units(joint, parameters)
    h_last, *later = (_cpu_double(standardised_h) + log_units[:, None]).unbind(1)
    for group in joint.groups:
        draws[group.key("h_last")] = h_last[:, group.columns]
        if group.leverage:
            (h_next,) = later
            draws[group.key("h_next")] = h_next[:, group.columns]
    if len(joint.data.lags):
        last_lags = _cpu_double(joint.data.lags[:, -1]) * joint.problem.scale
        draws["lags"] = last_lags.T.expand(count, -1, -1)
    chain = {
        name: values[None].clone(memory_format=torch.contiguous_format)
        for name, values in draws.items()
    }
    return chain, (-log_units).exp().expand(count, -1).mean(0).reciprocal()


@undispatched()
def _daily_moments(
    approximation: Approximation, variance_unit: Tensor, count: int
) -> tuple[dict[str, Tensor], float]:
    """Return the entries of `Solution.paths` from `count` draws, and the ELBO from the same."""
    moments = _DailyMoments(approximation.joint, count)
    elbo = 0.0
    for batch in approximation.batches(count, moments=True):
        elbo += float(batch.elbo) * batch.size / count
        moments.add(batch)
    return moments.paths(variance_unit), elbo


class _MixtureMoments:
    """The mean and variance of a mixture of Gaussians, from a batch of its parts at a time."""

    def __init__(self) -> None:
        self._count = 0

    def add(self, means: Tensor, variances: Tensor) -> None:
        if self._count == 0:
            # Sums of deviations from the first mean do not cancel.
            self._origin = means[0].clone()
            self._sum = 0 * means[0]
            self._sum_of_squares = 0 * means[0]
        self._count += len(means)
        for mean, variance in zip(means, variances, strict=True):
            deviation = mean - self._origin
            self._sum += deviation
            self._sum_of_squares.add_(variance).addcmul_(deviation, deviation)

    def result(self) -> tuple[Tensor, Tensor]:
        deviation = _cpu_double(self._sum) / self._count
        square = _cpu_double(self._sum_of_squares) / self._count
        return _cpu_double(self._origin) + deviation, (square - deviation**2).clamp(min=0)


class _DailyMoments:
    """Each day's posterior moments, averaged over `count` draws that come a batch at a time."""

    def __init__(self, joint: LogJoint, count: int) -> None:
        self._joint = joint
        self._count = count
        self._standardised_h = _MixtureMoments()
        # A factor's unit differs from draw to draw, so these two are held in the user's units.
        self._factor_h = _MixtureMoments()
        self._factor_mean = torch.zeros((), device="cpu")
        self._residual_mean = torch.zeros_like(joint.data.y[:, : joint.assets])

    def add(self, batch: Batch) -> None:
        self._standardised_h.add(batch.paths.path.mean, batch.paths.path.variance)
        self._add_residuals(batch)
        self._add_factors(batch)

    def paths(self, variance_unit: Tensor) -> dict[str, Tensor]:
        """Return the moments by name. `variance_unit` has an entry for each process."""
        joint = self._joint
        assets = slice(joint.assets)
        h_mean, h_variance = self._standardised_h.result()
        # exp(h) is averaged as a lognormal. An average over the draws would be ruled by the rare
        # one with phi near 1 wherever a series has long been missing.
        variance = joint.groups.by_component(h_mean + h_variance / 2 + variance_unit.log()).exp()
        paths = {
            "h_mean": (h_mean + _cpu_double(joint.data.log_unit))[:, assets],
            "h_sd": h_variance[:, assets].sqrt(),
            "variance": variance[:, assets],
            "residual_mean": _cpu_double(self._residual_mean),
        }
        for offset in joint.groups.offsets:
            paths[offset.key("h_mean")] = h_mean[:, offset.columns]
            paths[offset.key("h_sd")] = h_variance[:, offset.columns].sqrt()
        if FACTOR in joint.groups:
            factor_h_mean, factor_h_variance = self._factor_h.result()
            paths[FACTOR.key("h_mean")] = factor_h_mean
            paths[FACTOR.key("h_sd")] = factor_h_variance.sqrt()
            paths[FACTOR.key("variance")] = variance[:, joint.factor_columns]
            paths[FACTOR.key("mean")] = self._factor_mean
        return {name: values.contiguous() for name, values in paths.items()}

    def _add_residuals(self, batch: Batch) -> None:
        """Add each residual times E exp(-h / 2), which is exp(-mean / 2 + variance / 8)."""
        joint = self._joint
        path = batch.paths.path
        errors = batch.paths.errors[..., : joint.assets]
        factors = batch.paths.likelihood.factor_mean
        residuals = errors.baddbmm(factors, batch.parameters.loadings.mT, alpha=-1)
        for residual, mean, variance in zip(residuals, path.mean, path.variance, strict=True):
            log_inverse_sd = joint.groups.by_component(mean.add(variance, alpha=-0.25).mul_(-0.5))
            inverse_sd = log_inverse_sd.exp_()[:, : joint.assets]
            self._residual_mean.addcmul_(residual, inverse_sd, value=1 / self._count)

    def _add_factors(self, batch: Batch) -> None:
        joint = self._joint
        columns = joint.factor_columns
        path = batch.paths.path
        log_units = _log_units(joint, batch.parameters)[:, None, columns]
        h_mean = _cpu_double(path.mean[..., columns]) + log_units
        self._factor_h.add(h_mean, _cpu_double(path.variance[..., columns]))
        observed = batch.paths.errors[..., joint.assets :].expand(batch.size, -1, -1)
        standardised = _cpu_double(torch.cat([observed, batch.paths.likelihood.factor_mean], 2))
        factors = standardised * (log_units / 2).exp()
        self._factor_mean = self._factor_mean + factors.sum(0) / self._count


def _log_units(joint: LogJoint, parameters: ParameterBatch) -> Tensor:
    """Return what to add to the family's log-variances to get the model's, (draws, processes)."""
    level = _cpu_double(parameters.unconstrained[..., PROCESS_ROW["mu"], :])
    return _cpu_double(joint.data.log_unit) - level * joint.carries_scale


def _cpu_double(values: Tensor) -> Tensor:
    return values.cpu().double()
