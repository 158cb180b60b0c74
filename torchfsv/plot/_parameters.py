"""Figures of single parameters, and of how the fit went."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from torchfsv._utils import collecting_warnings, one_of
from torchfsv.distributions import Prior
from torchfsv.inference import Solution
from torchfsv.models import FACTOR, VARIABLES, LabelledDraws, latent_structure_of
from torchfsv.plot._axes import add_legend, axes_or_new, name_ticks, plain_text
from torchfsv.plot._subsets import MOST_TRACE_DRAWS, evenly_spaced, positions_of
from torchfsv.posterior import Posterior, results_of

_MOST_CHAINS = 4
_BINS = 40
_PRIOR_POINTS = 300
# The prior's curve reaches beyond each end of the histogram by this share of its width.
_PRIOR_MARGIN = 0.3
# The bars of one asset or factor share this much of the space between two ticks.
_BAR_GROUP_WIDTH = 0.8


class _Entry(NamedTuple):
    """One entry of a parameter, such as one asset's `phi`."""

    draws: np.ndarray
    """(chain, draw)"""
    position: int
    """Its place among the parameter's entries."""
    title: str


def trace(
    posterior: Posterior, parameter: str, name: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw up to four chains of one row of `posterior.summary()`.

    Args:
        posterior: a fit.
        parameter: the row's first label, such as `"phi"` or `"loadings[factor_1]"`.
        name: the row's asset or factor; by default the first.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if the parameter has no entry of that name.
        ValueError: if the fit has no such parameter.
    """
    entry = _find_entry(posterior, parameter, name)
    steps = evenly_spaced(entry.draws.shape[1], MOST_TRACE_DRAWS)

    ax = axes_or_new(ax)
    ax.plot(steps, entry.draws[:_MOST_CHAINS, steps].T, linewidth=0.5, alpha=0.8)
    ax.set(xlabel="Draw", ylabel=entry.title, xmargin=0)
    return ax


def density(
    posterior: Posterior, parameter: str, name: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a histogram of one row of `posterior.summary()`.

    A process's parameter also gets the density of its prior, if the fit holds all that settles it.

    Args:
        posterior: a fit.
        parameter: the row's first label, such as `"phi"` or `"loadings[factor_1]"`.
        name: the row's asset or factor; by default the first.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        KeyError: if the parameter has no entry of that name.
        ValueError: if the fit has no such parameter, or holds it fixed.
    """
    solution = results_of(posterior).solution
    entry = _find_entry(posterior, parameter, name)
    if parameter in results_of(posterior).kind.point_estimates:
        raise ValueError(f"{entry.title} is a point estimate, so has no density")
    low, high = np.quantile(entry.draws, (0.001, 0.999))
    if high - low <= 1e-12 * abs(high):
        raise ValueError(f"{entry.title} is fixed at {high:g}, so has no density")
    heights, edges = np.histogram(entry.draws, _BINS, range=(low, high), density=True)

    ax = axes_or_new(ax)
    artists: dict[str, Artist] = {"posterior": ax.stairs(heights, edges, fill=True, alpha=0.6)}
    prior = _known_prior(solution, parameter)
    if prior is not None:
        margin = _PRIOR_MARGIN * (high - low)
        x, y = _prior_curve(prior, entry.position, start=low - margin, end=high + margin)
        (artists["prior"],) = ax.plot(x, y, "--", color="black", linewidth=1)
    add_legend(ax, artists.values(), artists.keys())
    ax.set(xlabel=entry.title, ylabel="Density", ylim=(0, 1.25 * heights.max()))
    return ax


def inclusion(
    posterior: Posterior, parameter: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the probability that each asset's and factor's `rho` or `skew` is not 0.

    Args:
        posterior: a fit of a model with a `SpikeSlab` prior.
        parameter: `"rho"` or `"skew"`; by default each that has such a prior.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if that parameter, or every parameter, has no `SpikeSlab` prior.
    """
    probability = posterior.inclusion()["probability"]
    quantities = pd.Index([VARIABLES[key].quantity for key, _ in probability.index])
    shown = list(quantities.unique())
    if parameter is not None:
        shown = [one_of("parameter", parameter, shown)]
    # Each process gets a tick. Its role tells it from another that has the same name.
    processes = [(VARIABLES[key].role, name) for key, name in probability.index]
    tick_of = {process: tick for tick, process in enumerate(dict.fromkeys(processes))}
    left_edges = np.array([tick_of[process] for process in processes]) - _BAR_GROUP_WIDTH / 2
    width = _BAR_GROUP_WIDTH / len(shown)

    ax = axes_or_new(ax)
    first_bars = []
    for place, quantity in enumerate(shown):
        rows = quantities == quantity
        bars = ax.bar(left_edges[rows] + width * place, probability[rows], width, align="edge")
        first_bars.append(bars[0])
    name_ticks(ax.xaxis, [name for _, name in tick_of])
    add_legend(ax, first_bars, shown)
    ax.set(ylabel="Probability of not being 0", ylim=(0, 1.12), yticks=np.linspace(0, 1, 6))
    return ax


def elbo(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """Draw each step's estimate of the ELBO, and their running median.

    The axes suit the later steps, so the first ones may lie below them.

    Args:
        posterior: a fit by variational Bayes.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if the fit has no ELBO for each step.
    """
    values = posterior.elbo_trace
    if values.empty:
        raise ValueError("only a fit by variational Bayes has an ELBO for each step")
    window = max(1, len(values) // 30)
    running_median = values.rolling(window, min_periods=1, center=True).median()
    later_steps = values.iloc[len(values) // 20 :]
    low = later_steps.quantile(0.01)
    high = values.max()

    ax = axes_or_new(ax)
    ax.plot(values.to_numpy(), color="C0", alpha=0.35, linewidth=0.7)
    ax.plot(running_median.to_numpy(), color="C0")
    ax.set(xlabel="Step", ylabel="ELBO", xmargin=0, ylim=(low - 1, high + 0.05 * (high - low) + 1))
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    return ax


def _find_entry(posterior: Posterior, parameter: str, name: Any) -> _Entry:
    vectors = _drawn_vectors(posterior)
    vector = vectors[one_of("parameter", parameter, list(vectors))]
    position = 0 if name is None else positions_of(vector.labels, [name])[0]
    title = f"{plain_text(parameter)} of {plain_text(vector.labels[position])}"
    return _Entry(vector.values[..., position].numpy(), position, title)


def _drawn_vectors(posterior: Posterior) -> dict[str, LabelledDraws]:
    """Return the fit's draws by title, with one vector for each column of a matrix."""
    results = results_of(posterior)
    vectors = {}
    for key, values in results.summarised_draws.items():
        variable = VARIABLES[key]
        spans_days = variable.is_state and len(variable.axes) > 1
        if values.numel() and not spans_days:
            for vector in variable.vectors(values, results.solution.labels):
                vectors[vector.title] = vector
    return vectors


def _known_prior(solution: Solution, parameter: str) -> Prior | None:
    """Return a parameter's prior, if it is a density and the fit holds all that settles it."""
    scale = solution.paths.get("scale")
    observed = solution.labels["observed"]
    # The default prior of an observed factor's level follows its values, which no fit keeps.
    if scale is None or (len(observed) and parameter == FACTOR.key("mu")):
        return None
    stand_in = pd.DataFrame(np.ones((1, len(observed))), columns=observed)
    try:
        with collecting_warnings():
            assets = solution.labels["assets"]
            structure = latent_structure_of(solution.model, assets, scale, stand_in)
    except ValueError:  # a prior that was not saved
        return None
    if parameter in structure.inclusion:
        return None
    if structure.spread_group(parameter) is not None:
        return None  # its prior depends on phi
    spec = structure.specs.get(parameter)
    return spec if isinstance(spec, Prior) else None


def _prior_curve(
    prior: Prior, position: int, *, start: float, end: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid, and one entry's prior density on it, which is NaN outside its bounds."""
    x = torch.linspace(start, end, _PRIOR_POINTS, dtype=torch.float64, device="cpu")
    for_each_entry = x[:, None].expand(-1, math.prod(prior.shape)).reshape(-1, *prior.shape)
    inside = (for_each_entry > prior.lower) & (for_each_entry < prior.upper)
    densities = prior.log_prob(for_each_entry).exp().where(inside, torch.nan)
    return x.numpy(), densities.reshape(_PRIOR_POINTS, -1)[:, position].numpy()
