"""Figures of a backtest, for its shortest horizon."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from torchfsv._utils import first_few, flag, positive_number, whole_number
from torchfsv.plot._axes import (
    LOWER_LEVEL,
    UPPER_LEVEL,
    Band,
    add_legend,
    axes_or_new,
    draw_series,
    time_axis,
)
from torchfsv.scoring import (
    Backtest,
    backtest_settings,
    bias_quantiles,
    return_column,
    risk_column,
    standardised_returns,
)

# The default window of the bias statistic is the longer of these.
_BIAS_DAYS = 60
_BIAS_HORIZONS = 10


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


def bias(backtest: Backtest, *, window: int | None = None, ax: Axes | None = None) -> Axes:
    """Draw each portfolio's rolling bias statistic, and the band of a forecast that is right.

    The statistic is the sd of return / forecast sd over the last `window` forecasts. 1 is right,
    and more means that risk was understated. A right forecast is in the band on about 90% of dates.
    The band allows for horizons that overlap, and for the kurtosis of that portfolio's ratios.

    Args:
        backtest: the result of `backtest`. Its shortest horizon is shown.
        window: how many forecasts each sd covers, at least two horizons. By default it is 60 days
            or 10 horizons, whichever is longer, but at most half of the backtest.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        TypeError: if `backtest` is not a `Backtest`, or `window` is not a whole number.
        ValueError: if `window` is too short, or the backtest has too few forecasts for it.
    """
    if not isinstance(backtest, Backtest):
        raise TypeError(f"backtest must be a Backtest, not {type(backtest).__name__}")
    horizon = backtest.horizons[0]
    standardised = standardised_returns(backtest)
    window = _bias_window(window, horizon, forecasts=int(standardised.count().max()))

    dates = standardised.index
    statistics = pd.DataFrame(index=dates)
    band = Band(lower=pd.DataFrame(index=dates), upper=pd.DataFrame(index=dates))
    for name, column in standardised.items():
        # A date without a return is skipped, so that every window is as long as the band assumes.
        present = column.dropna()
        if len(present) < window:
            continue
        lower, upper = bias_quantiles(
            present.to_numpy(), window=window, horizon=horizon, levels=[LOWER_LEVEL, UPPER_LEVEL]
        )
        title = str(name).replace("_", " ")
        statistics[title] = present.rolling(window).std()
        band.lower[title] = lower
        band.upper[title] = upper

    ax = axes_or_new(ax)
    draw_series(ax, time_axis(ax, dates), statistics, band)
    ax.axhline(1, color="grey", linewidth=0.6)
    ax.set_ylabel(f"Bias statistic over {window:,} days")
    return ax


def _bias_window(window: int | None, horizon: int, forecasts: int) -> int:
    """Return the argument `window` of `bias`, or its default, if there are forecasts to fill it."""
    shortest = 2 * horizon
    if window is None:
        usual = max(_BIAS_DAYS, _BIAS_HORIZONS * horizon)
        window = max(min(usual, forecasts // 2), shortest)
    window = whole_number("window", window, shortest)
    if window > forecasts:
        raise ValueError(
            f"a window of {window:,} needs as many forecasts, and the backtest has {forecasts:,}"
        )
    return window
