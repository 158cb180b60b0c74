"""Turns a trained family into draws and daily moments, in the user's units."""

import torch
from torch import Tensor

from torchfsv._checks import require_memory
from torchfsv._random import key
from torchfsv.models._problem import Solution
from torchfsv.models._structure import PROCESS_PARAMETERS, split_name
from torchfsv.ops._normal import normal
from torchfsv.ops._path import path_end
from torchfsv.variational._family import GaussianSites, Parameters

# Given the parameters, the paths' moments are exact. So few draws are needed.
_MOMENT_DRAWS = 64


def require_room(family: GaussianSites, draws: int) -> None:
    structure = family._problem.structure
    assets, factors = structure.zeros.shape
    require_memory(
        8 * draws * (assets + factors) * (40 + factors * (factors + 8)),
        f"Making {draws:,} draws for {assets:,} assets",
        "Lower it with VB(draws=...)",
    )


@torch.no_grad()
def solution(family: GaussianSites, draws: int, trace: Tensor, converged: bool | None) -> Solution:
    problem = family._problem
    kept, weight = _draws(family, draws)
    paths, elbo = _moments(family, weight)
    return Solution(
        problem.model, "vb", problem.labels, kept, paths, family._seed, converged, elbo, trace
    )


def _host(x: Tensor) -> Tensor:
    return x.cpu().double()


def _log_units(family: GaussianSites, x: Tensor) -> Tensor:
    """What turns the family's log-variances into the model's, (..., components)."""
    units = _host(family.offset)
    if family._loadings is None:
        return units
    levels = torch.nn.functional.pad(
        family._loadings.levels, (family.y.shape[1], int(family._common))
    )
    return units - _host(x[..., 0, :]) * levels


def named_parameters(family: GaussianSites, parameters: Parameters) -> dict[str, Tensor]:
    """A batch of draws by their public names. Fixed values are the user's own, unrounded."""
    structure = family._problem.structure
    value, loadings = _host(parameters.value), parameters.loadings
    if family._loadings is not None:
        loadings = family._loadings.value(loadings, parameters.x[:, 0, family._factors])
    named = {}
    for name in structure.beliefs:
        if name == "loadings":
            x = _host(loadings)
        elif name == "coefficients":
            assert parameters.mean is not None
            x = (_host(parameters.mean) * family._problem.scale)[..., None]
        else:
            # A slice, because there is no row for the nu of zero factors.
            prefix, plain = split_name(name)
            row = PROCESS_PARAMETERS.index(plain)
            x = value[:, row : row + 1, structure.groups[prefix]].flatten(1)
        named[name] = structure.with_fixed(name, x)
    return named


def _draws(family: GaussianSites, count: int) -> tuple[dict[str, Tensor], Tensor]:
    """The draws, and the harmonic mean over them of each component's unit of variance."""
    sizes = [family._noise_size(), family.shift.shape[1]]
    noise = normal(family.shift, count * sum(sizes), key(family._seed, "posterior"))
    parameter_noise, end_noise = noise.view(count, -1).split(sizes, 1)
    parameters = family._parameters_from(parameter_noise)
    draws = named_parameters(family, parameters)

    mu, phi, sigma = parameters.value.permute(1, 2, 0)[:3]
    level = mu - family.offset[:, None]
    mean, variance = path_end(level, phi, sigma, family.shift, family.precision)
    log_units = _log_units(family, parameters.x)
    h_last = _host(mean.T + variance.T.sqrt() * end_noise) + log_units
    for prefix, part in family._problem.structure.groups.items():
        draws[prefix + "h_last"] = h_last[:, part]
    kept = {name: x[None].clone(memory_format=torch.contiguous_format) for name, x in draws.items()}
    return kept, (-log_units).exp().expand(count, -1).mean(0).reciprocal()


class _Moments:
    """The mean and variance of a mixture of Gaussians, from one component at a time."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, mean: Tensor, variance: Tensor) -> None:
        if self.count == 0:
            # Sums of deviations from the first mean do not cancel.
            self.origin, self.first, self.second = mean, 0 * mean, 0 * mean
        deviation = mean - self.origin
        self.count += 1
        self.first += deviation
        self.second.add_(variance).addcmul_(deviation, deviation)

    def result(self) -> tuple[Tensor, Tensor]:
        first, second = _host(self.first) / self.count, _host(self.second) / self.count
        return _host(self.origin) + first, (second - first**2).clamp(min=0)


def _moments(family: GaussianSites, unit: Tensor) -> tuple[dict[str, Tensor], float]:
    """The daily moments, and the ELBO from the same draws."""
    assets, part = family.y.shape[1], family._factors
    own, factor_h, factors, elbo = _Moments(), _Moments(), torch.zeros(()), 0.0
    residuals = torch.zeros_like(family.y)
    for batch in family._batches(_MOMENT_DRAWS):
        elbo += float(batch.elbo) * len(batch.paths) / _MOMENT_DRAWS
        for i, (path, likelihood) in enumerate(zip(batch.paths, batch.likelihoods, strict=True)):
            own.add(path.mean, path.variance)
            fitted = likelihood.factor_mean @ batch.parameters.loadings[i].T
            if batch.parameters.mean is not None:
                fitted += batch.parameters.mean[i]
            inverse_sd = family._by_component(path.variance / 8 - path.mean / 2)[:, :assets].exp()
            residuals.addcmul_(family.y - fitted, inverse_sd, value=1 / _MOMENT_DRAWS)
            if family._loadings is not None:
                log_units = _log_units(family, batch.parameters.x[i])[part]
                mean, variance = _host(path.mean[:, part]), _host(path.variance[:, part])
                factor_h.add(mean + log_units, variance)
                size = (log_units / 2).exp() * family._loadings.divisor.sign()
                factors = factors + _host(likelihood.factor_mean) * size / _MOMENT_DRAWS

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
    if "loadings" in family._problem.structure.beliefs:
        none = expected[:, :0]
        mean, variance = factor_h.result() if factor_h.count else (none, none)
        paths["factor_h_mean"], paths["factor_h_sd"] = mean, variance.sqrt()
        paths["factor_variance"] = expected[:, assets:]
        paths["factor_mean"] = factors if factor_h.count else none
    return {name: x.contiguous() for name, x in paths.items()}, elbo
