"""Figures of a backtest, for its shortest horizon."""

import numpy as np
from matplotlib.axes import Axes

from torchfsv._utils import first_few, flag, positive_number
from torchfsv.plot._axes import add_legend, axes_or_new, draw_series, time_axis
from torchfsv.scoring import Backtest, backtest_settings, return_column, risk_column


def exceedances(backtest: Backtest, level: float | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the given portfolio's returns and its value at risk, and mark the days beyond it.

    Args:
        backtest: the result of `backtest`. Its shortest horizon is shown.
        level: one of the backtest's levels; by default the lowest.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if the backtest has no such level.
    """
    levels = backtest_settings(backtest).levels
    if level is None:
        level = levels[0]
    if level not in levels:
        raise ValueError(f"the backtest's levels are {first_few(levels)}, not {level!r}")
    scores = backtest.scores
    returns = scores[return_column("portfolio")]
    limit = -scores[risk_column("value_at_risk", level)]
    hits = (returns < limit).to_numpy()

    ax = axes_or_new(ax)
    x = time_axis(ax, scores.index)
    lines = [
        *ax.plot(x, returns.to_numpy(), color="grey", linewidth=0.6),
        *ax.plot(x, limit.to_numpy(), color="C0", linewidth=1),
        *ax.plot(x[hits], returns[hits].to_numpy(), "o", color="C3", markersize=3.5),
    ]
    names = ["return", f"{100 * level:g}% VaR", f"{hits.sum()} of {returns.count():,} beyond"]
    add_legend(ax, lines, names)
    ax.set_ylabel("Return")
    return ax


def wealth(
    backtest: Backtest, *, scale: float = 1, log: bool = True, ax: Axes | None = None
) -> Axes:
    """Draw what 1 grows to in each portfolio, without costs, over periods that do not overlap.

    Args:
        backtest: the result of `backtest`. Its shortest horizon is shown.
        scale: the returns are divided by it: 100 for returns in percent.
        log: whether they are log returns, and not simple ones.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: if `log` is not a boolean.
        ValueError: if `scale` is not a positive number.
    """
    portfolios = backtest_settings(backtest).portfolios
    titles = {return_column(name): name.replace("_", " ") for name in portfolios}
    disjoint_periods = backtest.scores.iloc[:: backtest.horizons[0]]
    returns = disjoint_periods[list(titles)].rename(columns=titles).fillna(0)
    returns = returns / positive_number("scale", scale)
    growth = np.exp(returns) if flag("log", log) else 1 + returns

    ax = axes_or_new(ax)
    draw_series(ax, time_axis(ax, returns.index), growth.cumprod())
    ax.set_ylabel("Wealth")
    return ax
