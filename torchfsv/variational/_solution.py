"""Turns a trained family into draws and daily moments, in the user's units."""

import copy
import math
from dataclasses import fields

import torch
from torch import Tensor

from torchfsv._utils import require_memory, whole_number
from torchfsv.inference import Solution, VariationalState
from torchfsv.models import network_of, split_name
from torchfsv.ops.internal import PROCESS_PARAMETERS, undispatched
from torchfsv.variational._family import Family, Parameters
from torchfsv.variational._settings import VB

# Given the parameters, the paths' moments are exact. So few draws are needed.
_MOMENT_DRAWS = 64


def require_room(family: Family, draws: int) -> None:
    structure = family._problem.structure
    assets, factors = structure.zeros.shape
    require_memory(
        8 * draws * (assets + factors) * (40 + 12 * factors),
        f"Making {draws:,} draws for {assets:,} assets",
        "Lower it with VB(draws=...)",
    )


@torch.no_grad()
def solution(
    family: Family, method: VB, trace: Tensor, converged: bool | None, moments: int | None = None
) -> Solution:
    problem, training = family._problem, family.training
    try:
        kept, weight = _draws(family.eval(), method._count)
        paths, elbo = _moments(family, weight, moments or _MOMENT_DRAWS)
        model = copy.deepcopy(problem.model) if family._network is not None else problem.model
    finally:
        family.train(training)
    if (network := network_of(model.mean)) is not None:
        network.cpu()
    paths["scale"] = problem.scale
    plain = family._seed, converged, elbo, trace, _memory(family, method)
    return Solution(model, "vb", problem.labels, kept, paths, *plain)


def solution_of_family(family: Family, draws: int) -> Solution:
    """Return the solution that a family holds after training in the user's own loop."""
    if not isinstance(family, Family):
        kind = type(family).__name__
        raise TypeError(f"family must be a GaussianSites or a StructuredFamily, not {kind}")
    require_room(family, whole_number("draws", draws, 1))
    result = solution(family, VB(draws=draws), torch.zeros(0, dtype=torch.float64), None)
    if result.elbo is None or not math.isfinite(result.elbo):
        raise ValueError("the family has diverged: its ELBO is not finite. Lower the learning rate")
    return result


def _memory(family: Family, method: VB) -> VariationalState:
    problem = family._problem
    returns = torch.tensor(problem.panel.given)
    tensors = {"returns": returns, "covariates": problem.covariates, "observed": problem.observed}
    double = family.y.dtype == torch.float64
    for name, x in {
        "settled": problem.scaling_days,
        "calls": family._calls,
        "double": double,
    }.items():
        tensors[name] = torch.tensor(x, dtype=torch.float64)
    tensors |= {
        f"static/{x.name}": getattr(family._static, x.name) for x in fields(family._static)[:4]
    }
    for name, x in family.state_dict().items():
        if isinstance(x, Tensor) and not name.startswith("_network"):
            tensors[f"family/{name}"] = x.to("cpu", copy=True)
    settings = {name: getattr(method, name) for name in ("draws", "refine", "network_rate")}
    return VariationalState(settings | {"family": family._kind}, tensors)


def _host(x: Tensor) -> Tensor:
    return x.cpu().double()


def _log_units(family: Family, x: Tensor) -> Tensor:
    """What turns the family's log-variances into the model's, (..., components)."""
    return _host(family.offset) - _host(x[..., 0, :]) * family._levels


def named_parameters(family: Family, parameters: Parameters) -> dict[str, Tensor]:
    """A batch of draws by their public names. Fixed values are the user's own, unrounded."""
    structure = family._problem.structure
    value, weights, named = _host(parameters.value), family._weights(parameters), {}
    for name in structure.specs:
        if name in weights:
            x = _host(weights[name])
        else:
            # A slice, because there is no row for the nu of zero factors.
            prefix, plain = split_name(name)
            row = PROCESS_PARAMETERS.index(plain)
            x = value[:, row : row + 1, structure.legacy_groups[prefix]].flatten(1)
        named[name] = structure.with_fixed(name, x)
    return named


def _draws(family: Family, count: int) -> tuple[dict[str, Tensor], Tensor]:
    """The draws, and the harmonic mean over them of each component's unit of variance."""
    (parameters, ends), structure = family._final(count), family._problem.structure
    draws, log_units = named_parameters(family, parameters), _log_units(family, parameters.x)
    h = _host(ends) + log_units[:, None]
    for prefix, part in structure.legacy_groups.items():
        draws[prefix + "h_last"] = h[:, 0, part]
        draws |= {prefix + "h_next": h[:, 1, part]} if prefix + "rho" in draws else {}
    if len(family.lags):
        draws["lags"] = (_host(family.lags[:, -1]) * family._problem.scale).T.expand(count, -1, -1)
    kept = {name: x[None].clone(memory_format=torch.contiguous_format) for name, x in draws.items()}
    return kept, (-log_units).exp().expand(count, -1).mean(0).reciprocal()


class _Moments:
    """The mean and variance of a mixture of Gaussians, from a batch of components at a time."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, means: Tensor, variances: Tensor) -> None:
        if self.count == 0:
            # Sums of deviations from the first mean do not cancel.
            self.origin, self.first, self.second = means[0].clone(), 0 * means[0], 0 * means[0]
        self.count += len(means)
        for mean, variance in zip(means, variances, strict=True):
            self.first += (deviation := mean - self.origin)
            self.second.add_(variance).addcmul_(deviation, deviation)

    def result(self) -> tuple[Tensor, Tensor]:
        first, second = _host(self.first) / self.count, _host(self.second) / self.count
        return _host(self.origin) + first, (second - first**2).clamp(min=0)


@undispatched()
def _moments(family: Family, unit: Tensor, count: int) -> tuple[dict[str, Tensor], float]:
    """The daily moments, and the ELBO from the same draws."""
    assets, part = family._factors.start, family._factors
    own, factor_h, factors, elbo = _Moments(), _Moments(), torch.zeros(()), 0.0
    residuals = torch.zeros_like(family.y[:, :assets])
    for batch in family._batches(count, moments=True):
        elbo += float(batch.elbo) * batch.size / count
        (path, _, y, likelihood), loadings = batch.days, batch.parameters.loadings
        own.add(path.mean, path.variance)
        errors = y[..., :assets].baddbmm(likelihood.factor_mean, loadings.mT, alpha=-1)
        for error, mean, variance in zip(errors, path.mean, path.variance, strict=True):
            log_inverse_sd = family._by_component(mean.add(variance, alpha=-0.25).mul_(-0.5))
            residuals.addcmul_(error, log_inverse_sd.exp_()[:, :assets], value=1 / count)
        log_units = _log_units(family, batch.parameters.x)[:, None, part]
        factor_h.add(_host(path.mean[..., part]) + log_units, _host(path.variance[..., part]))
        known = y[..., assets:].expand(batch.size, -1, -1)
        values = _host(torch.cat([known, likelihood.factor_mean], 2))
        factors = factors + (values * (log_units / 2).exp()).sum(0) / count

    # exp(h) is averaged as a lognormal. An average over the draws would be ruled by the rare one
    # with phi near 1 wherever a series has long been missing.
    mean, variance = own.result()
    expected = family._by_component(mean + variance / 2 + unit.log()).exp()
    paths = {
        "h_mean": (mean + _host(family.offset))[:, :assets],
        "h_sd": variance[:, :assets].sqrt(),
        "variance": expected[:, :assets],
        "residual_mean": _host(residuals),
    }
    if family._common:
        paths["common_h_mean"], paths["common_h_sd"] = mean[:, -1:], variance[:, -1:].sqrt()
    if "loadings" in family._problem.structure.specs:
        mean, variance = factor_h.result()
        paths["factor_h_mean"], paths["factor_h_sd"] = mean, variance.sqrt()
        paths["factor_variance"] = expected[:, assets:]
        paths["factor_mean"] = factors
    return {name: x.contiguous() for name, x in paths.items()}, elbo
