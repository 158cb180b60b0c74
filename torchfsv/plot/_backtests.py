"""Figures of a backtest, for its shortest horizon."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from torchfsv._utils import first_few, flag, positive_number
from torchfsv.plot._axes import axes, legend, lines, time_axis

if TYPE_CHECKING:
    from torchfsv.evaluation import Backtest


def exceedances(
    backtest: "Backtest", level: float | None = None, *, ax: Axes | None = None
) -> Axes:
    """The portfolio's returns, its value at risk, and the days beyond it. The default level is the
    backtest's lowest."""
    levels, scores = backtest._study.levels, backtest.scores
    if (level := levels[0] if level is None else level) not in levels:
        raise ValueError(f"the backtest's levels are {first_few(levels)}, not {level!r}")
    gains, limit = scores["portfolio_return"], -scores[f"value_at_risk_{level:g}"]
    x, hits = time_axis(ax := axes(ax), scores.index), (gains < limit).to_numpy()
    drawn = ax.plot(x, gains.to_numpy(), color="grey", linewidth=0.6)
    drawn += ax.plot(x, limit.to_numpy(), color="C0", linewidth=1)
    drawn += ax.plot(x[hits], gains[hits].to_numpy(), "o", color="C3", markersize=3.5)
    legend(
        ax, drawn, ["return", f"{100 * level:g}% VaR", f"{hits.sum()} of {gains.count():,} beyond"]
    )
    ax.set_ylabel("Return")
    return ax


def wealth(
    backtest: "Backtest", *, scale: float = 1, log: bool = True, ax: Axes | None = None
) -> Axes:
    """What 1 grows to in each portfolio, without costs, over periods that do not overlap.

    `scale` is 100 for returns in percent. `log` says that they are log returns, not simple ones.
    """
    names, step = backtest._study.portfolios, backtest.horizons[0]
    gains = backtest.scores[[f"{x}_return" for x in names]][::step].fillna(0)
    gains = gains.set_axis([x.replace("_", " ") for x in names], axis=1) / positive_number(
        "scale", scale
    )
    growth = np.exp(gains) if flag("log", log) else 1 + gains
    lines(ax := axes(ax), time_axis(ax, gains.index), growth.cumprod())
    ax.set_ylabel("Wealth")
    return ax
