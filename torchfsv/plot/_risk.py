"""Where a portfolio's risk comes from, and what a scenario does to the assets."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from torchfsv.plot._axes import add_legend, axes_or_new, plain_text
from torchfsv.posterior import Forecast, horizon_table, weights_of_portfolio

_MOST_BARS = 14
_LEAST_SHARE = 0.001
_BAR_HEIGHT = 0.4


def contributions(
    forecast: Forecast,
    weights: Any = None,
    measure: str = "volatility",
    level: float = 0.01,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the largest shares of a portfolio's risk, each beside that asset's weight.

    Args:
        forecast: the result of `Posterior.forecast`.
        weights, measure, level: as in `Forecast.contributions`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes. A weight is drawn as its share of the sum of the weights' sizes.

    Raises:
        ValueError: as `Forecast.contributions` does.
    """
    held = weights_of_portfolio(forecast, weights).numpy()
    parts = forecast.contributions(weights, measure, level)
    table = pd.DataFrame({"risk": parts / (parts.sum() or 1), "weight": held / np.abs(held).sum()})
    table = table[held != 0]
    shown = _largest(table, by="risk")

    ax = axes_or_new(ax)
    places = _name_rows(ax, shown.index)
    bars = [
        ax.barh(places - _BAR_HEIGHT / 2, shown["risk"], _BAR_HEIGHT, color="C0"),
        ax.barh(places + _BAR_HEIGHT / 2, shown["weight"], _BAR_HEIGHT, color="silver"),
    ]
    add_legend(ax, [x[0] for x in bars], ["risk", "weight"])
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    title = f"Share of the {measure.replace('_', ' ')}"
    ax.set_xlabel(title + _note_of_rest(table["risk"], shown["risk"], "assets"))
    return ax


def attribution(forecast: Forecast, weights: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the largest shares of a portfolio's variance by factor, and its specific share.

    Args:
        forecast: the result of `Posterior.forecast`.
        weights: as in `Forecast.attribution`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: as `Forecast.attribution` does.
    """
    table = forecast.attribution(weights)
    is_factor = table["exposure"].notna()
    is_visible = table["share"].abs() >= _LEAST_SHARE
    factors = _largest(table[is_factor & is_visible], by="share")["share"]
    shown = pd.concat([factors, table["share"][~is_factor]])

    ax = axes_or_new(ax)
    colours = ["C0"] * len(factors) + ["C1"] * (len(shown) - len(factors))
    bars = ax.barh(_name_rows(ax, shown.index), shown, color=colours)
    ax.bar_label(bars, fmt="{:.1%}", padding=2, fontsize="small")
    ax.margins(x=0.12)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel("Share of the variance" + _note_of_rest(table["share"], shown, "factors"))
    return ax


def scenario(forecast: Forecast, weights: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the assets' expected returns over the horizon, with two sds on either side.

    Args:
        forecast: usually the result of `Forecast.conditional`. Its given returns are in grey.
        weights: a portfolio, as in `Forecast.value_at_risk`. The assets shown are the given ones,
            and those of its holdings that gain or lose the most.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ValueError: if the weights do not suit the assets.
    """
    held = weights_of_portfolio(forecast, weights).numpy()
    table = horizon_table(forecast)
    is_given = table["volatility"] == 0
    table["rank"] = np.where(is_given, np.inf, held * table["mean"])
    shown = _largest(table[is_given | (held != 0)], by="rank").sort_values("mean")

    ax = axes_or_new(ax)
    places = _name_rows(ax, shown.index)
    colours = np.where(shown["mean"] < 0, "C3", "C0").astype(object)
    colours[shown["volatility"] == 0] = "grey"
    spread = {"xerr": 2 * shown["volatility"], "error_kw": {"linewidth": 0.8}}
    ax.barh(places, shown["mean"], color=list(colours), **spread)
    ax.set_xlabel("Expected return, with two sds")
    return ax


def _largest(table: pd.DataFrame, by: str) -> pd.DataFrame:
    """Return the rows with the largest sizes in one column, in falling order of that column."""
    order = np.argsort(-table[by].abs().to_numpy(), kind="stable")
    return table.iloc[order[:_MOST_BARS]].sort_values(by, ascending=False)


def _name_rows(ax: Axes, names: pd.Index) -> np.ndarray:
    """Label the y axis from the top down, and return the names' places on it."""
    places = np.arange(len(names))
    ax.set_yticks(places, [plain_text(name) for name in names], fontsize="small")
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.axvline(0, color="grey", linewidth=0.6)
    return places


def _note_of_rest(shares: pd.Series, shown: pd.Series, noun: str) -> str:
    hidden = len(shares) - len(shown)
    return f" ({hidden:,} more {noun}: {shares.sum() - shown.sum():z.1%})" if hidden else ""
