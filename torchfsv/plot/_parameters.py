"""How a fit went: traces, densities and the ELBO."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from torch import Tensor

from torchfsv._utils import collecting_warnings, one_of
from torchfsv.distributions import Prior
from torchfsv.models import latent_structure_of, names_of
from torchfsv.plot._axes import FEW, axes, legend, places, spaced, text
from torchfsv.plot._matrices import factor_draws
from torchfsv.posterior import Posterior

_MOST_CHAINS, _MOST_POINTS = 4, 2000


def trace(
    posterior: Posterior, parameter: str, name: Any = None, *, ax: Axes | None = None
) -> Axes:
    """Up to four chains of one row of `summary()`, such as `"phi"` and an asset.

    Without `name`, it is the first asset or factor.
    """
    draws, _, title = _one(posterior, parameter, name)
    steps = spaced(draws.shape[1], _MOST_POINTS)
    (ax := axes(ax)).plot(steps, draws[:_MOST_CHAINS, steps].T, linewidth=0.5, alpha=0.8)
    ax.set(xlabel="Draw", ylabel=title, xmargin=0)
    return ax


def density(
    posterior: Posterior, parameter: str, name: Any = None, *, ax: Axes | None = None
) -> Axes:
    """A histogram of the same draws, and for a process' parameter the density of its prior."""
    draws, place, title = _one(posterior, parameter, name)
    low, high = np.quantile(draws, (0.001, 0.999))
    if high - low <= 1e-12 * abs(high):
        raise ValueError(f"{title} is fixed at {high:g}, so has no density")
    ax = axes(ax)
    heights, edges = np.histogram(draws, 40, (low, high), density=True)
    artists: list[Artist] = [ax.stairs(heights, edges, fill=True, alpha=0.6)]
    ends = low - 0.3 * (high - low), high + 0.3 * (high - low)
    if (prior := _prior(posterior, parameter)) is not None:
        grid = torch.linspace(*ends, 300, dtype=torch.float64).view(-1, *[1] * len(prior.shape))
        grid = grid.expand(-1, *prior.shape)
        curve = (
            prior.log_prob(grid).exp().where((grid > prior.lower) & (grid < prior.upper), torch.nan)
        )
        x, y = (v.reshape(len(v), -1)[:, place].numpy() for v in (grid, curve))
        artists += ax.plot(x, y, "--", color="black", linewidth=1)
    legend(ax, artists, ["posterior", "prior"][: len(artists)])
    ax.set(xlabel=title, ylabel="Density", ylim=(0, 1.25 * heights.max()))
    return ax


def loading_traces(
    posterior: Posterior, factor: Any = None, assets: Any = None, *, ax: Axes | None = None
) -> Axes:
    """The first chain of one factor's loadings: of the named assets, or of the five largest."""
    names, draws = factor_draws(posterior, factor)
    x = draws[0, ..., 0]
    largest = x.mean(0).abs().argsort(descending=True)[:5].tolist()
    chosen, steps = (
        largest if assets is None else places(posterior.assets, assets),
        spaced(len(x), _MOST_POINTS),
    )
    drawn = (ax := axes(ax)).plot(steps, x[steps][:, chosen].numpy(), linewidth=0.5)
    if len(drawn) <= FEW:
        legend(ax, drawn, posterior.assets[chosen])
    ax.set(xlabel="Draw", ylabel=f"Loading on {text(names[0])}", xmargin=0)
    return ax


def elbo(posterior: Posterior, *, ax: Axes | None = None) -> Axes:
    """Each step's estimate, and their running median. The first steps may lie below the axes."""
    values = posterior.elbo_trace
    if values.empty:
        raise ValueError("only a fit by variational Bayes has an ELBO for each step")
    smooth = values.rolling(max(1, len(values) // 30), min_periods=1, center=True).median()
    (ax := axes(ax)).plot(values.to_numpy(), color="C0", alpha=0.35, linewidth=0.7)
    ax.plot(smooth.to_numpy(), color="C0")
    low, high = values[len(values) // 20 :].quantile(0.01), values.max()
    ax.set(xlabel="Step", ylabel="ELBO", xmargin=0, ylim=(low - 1, high + 0.05 * (high - low) + 1))
    ax.ticklabel_format(axis="y", useOffset=False, style="plain")
    return ax


def _one(posterior: Posterior, parameter: str, name: Any) -> tuple[np.ndarray, int, str]:
    """The draws, (chain, draw); their place among the parameter's; and a title."""
    solution, options = posterior._solution, dict[str, Tensor]()
    for key, x in solution.draws.items():
        if key in ("loadings", "coefficients"):
            columns = solution.labels["factors" if key == "loadings" else "regressors"]
            options |= {f"{key}[{column}]": x[..., j] for j, column in enumerate(columns)}
        elif x.dim() <= 3 and x.numel():
            options[key] = x.reshape(*x.shape[:2], -1)
    names = names_of(one_of("parameter", parameter, list(options)), solution.labels)
    place = 0 if name is None else places(names, [name])[0]
    return (
        options[parameter][..., place].numpy(),
        place,
        f"{text(parameter)} of {text(names[place])}",
    )


def _prior(posterior: Posterior, parameter: str) -> Prior | None:
    """`None` where the fit does not hold all that settles it."""
    solution = posterior._solution
    scale, observed = solution.paths.get("scale"), solution.labels["observed"]
    if scale is None or (len(observed) and parameter == "factor_mu"):
        return None
    try:
        with collecting_warnings():
            table = pd.DataFrame(np.ones((1, len(observed))), columns=observed)
            structure = latent_structure_of(posterior.model, posterior.assets, scale, table)
    except ValueError:  # a prior that was not saved
        return None
    belief = None if parameter in structure.inclusion else structure.specs.get(parameter)
    return belief if isinstance(belief, Prior) else None
