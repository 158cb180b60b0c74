"""A start for the chains that is found from the data alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Generator, Tensor
from torch.nn.functional import avg_pool1d, pad

from torchfsv._utils import random_stream
from torchfsv.distributions import standard_normal
from torchfsv.inference import FactorAnalysis, analyse_factors
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.ops.internal import PROCESS_ROW, ProcessRows

_SMOOTHING_DAYS = 9


@dataclass
class Start:
    """The first state of every chain, in standardised units."""

    parameters: Tensor
    """(chains, parameters, processes)"""
    coefficients: Tensor
    """(chains, assets, width)"""
    h: Tensor
    """(chains, days, processes)"""
    needs_double: bool
    """Whether to run in float64, as regressors that are nearly collinear require."""


def default_start(inputs: SweepInputs, chains: int, seed: int) -> Start:
    """Use least squares on what is known, a static factor analysis of the rest, and some scatter.

    This also settles `restrict="auto"` in the inputs.
    """
    with _one_thread():
        regression = inputs.least_squares()
        collinear = _nearly_collinear(inputs, regression.products)
        analysis = analyse_factors(regression.residuals, inputs.structure, inputs.problem.scale)
        inputs.settle(analysis)

        loadings, factor_levels = _anchored(analysis.loadings, inputs)
        coefficients = regression.coefficients
        coefficients[:, inputs.observed : inputs.factors] = loadings
        levels = torch.cat([analysis.variance.log(), factor_levels])
        levels = pad(levels, (0, inputs.groups.size - inputs.components))

        generator = random_stream(seed, "start")
        coefficients = _scattered_coefficients(inputs, coefficients, analysis, chains, generator)
        parameters = _scattered_parameters(inputs, levels, chains, generator)
        h = _smoothed_paths(inputs, regression.residuals, levels, parameters)
    return Start(parameters, coefficients, h, needs_double=collinear)


@contextmanager
def _one_thread() -> Iterator[None]:
    """Hold torch to one thread: a chain would amplify the last bits in which its sums differ."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def _nearly_collinear(inputs: SweepInputs, products: Tensor) -> bool:
    """Return whether an asset's X'X + P, scaled to a unit diagonal, has a tiny eigenvalue."""
    used = inputs.free & inputs.known
    both_used = used[:, :, None] & used[:, None]
    precision = (products + inputs.prior_precision) * both_used + (~used).double().diag_embed()
    size = precision.diagonal(0, 1, 2).sqrt()
    eigenvalues = torch.linalg.eigvalsh(precision / size[:, None] / size[..., None])
    return bool((eigenvalues < 1e-2).any())


def _anchored(loadings: Tensor, inputs: SweepInputs) -> tuple[Tensor, Tensor]:
    """Rescale the factors so that each anchor's loading is 1.

    Return the loadings, (assets, latent factors), and the log of each factor's variance.
    """
    loadings = loadings.clone()
    levels = loadings.new_zeros(inputs.factors)
    for factor, asset in enumerate(inputs.structure.anchors):
        anchor = loadings[asset, factor]
        size = anchor.abs().clamp(min=0.05).copysign(anchor)
        loadings[:, factor] = loadings[:, factor] / size
        levels[factor] = size.square().log()
    return loadings, levels


def _scattered_coefficients(
    inputs: SweepInputs, centre: Tensor, analysis: FactorAnalysis, chains: int, generator: Generator
) -> Tensor:
    """Return (chains, assets, width), with the latent loadings spread by their standard errors."""
    noise = standard_normal(centre.expand(chains, -1, -1), generator)
    sd = pad(analysis.sd, (inputs.observed, len(inputs.known) - inputs.factors))
    return (centre + sd * noise).where(inputs.free, inputs.fixed)


def _scattered_parameters(
    inputs: SweepInputs, levels: Tensor, chains: int, generator: Generator
) -> Tensor:
    """Return (chains, parameters, processes), around typical values that the priors allow.

    `levels`, (processes), is the log of each one's variance, in standardised units.
    """
    coordinates = inputs.coordinates
    x, step = coordinates.start(inputs.process_log_unit + levels)
    if "skew" in coordinates.names:
        # A path that is drawn under a large skew comes to favour it, and can hold it for long.
        step[PROCESS_ROW["skew"]] *= 0.1
    x = x + 0.3 * step * standard_normal(x.expand(chains, -1, -1), generator)
    # The bounds hold the values of the rows that no process has.
    parameters = coordinates.lower.repeat(chains, 1, 1)
    parameters[:, : len(coordinates.names)] = coordinates(x)
    parameters[:, PROCESS_ROW["mu"]] -= inputs.process_log_unit
    return parameters


def _smoothed_paths(
    inputs: SweepInputs, residuals: Tensor, levels: Tensor, parameters: Tensor
) -> Tensor:
    """Return log-variances, (chains, days, processes), under which no day is a wild outlier.

    They follow the smoothed squares of the residuals and the observed factors. The rest are flat.
    """
    z = torch.cat([residuals, inputs.regressors[:, : inputs.observed]], 1)
    seen = z.shape[1]
    squares = (z.square() / levels[:seen].exp()).nan_to_num(1)
    smoothed = avg_pool1d(
        squares.T[None], _SMOOTHING_DAYS, 1, _SMOOTHING_DAYS // 2, count_include_pad=False
    )
    deviation = pad(smoothed[0].T.clamp(min=0.1).log(), (0, len(levels) - seen))

    rows = ProcessRows(*parameters.split(1, 1))
    # Where the prior holds mu far below the data, every day would be an outlier.
    deviation = deviation + (levels - 1 - rows.mu).clamp(min=0)
    return rows.mu + deviation * (3 * rows.sigma).clamp(max=1)
