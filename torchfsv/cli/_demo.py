"""`torchfsv demo`: the main job, on the European Central Bank's euro reference rates."""

import sys
import time
from argparse import Namespace
from pathlib import Path

import pandas as pd
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

import torchfsv as fsv
from torchfsv.data import FLOATING_CURRENCIES, ecb_rates

_PLOTTED = ["USD", "JPY", "GBP", "CHF", "NOK"]
_DAYS = 2000
_HORIZON = 5
_LEVELS = (0.05, 0.01)


def run(arguments: Namespace) -> None:
    """Fit the latest rates, print a forecast and its risk, and write a figure."""
    _check_figure_path(arguments.output)
    returns = 100 * fsv.log_returns(ecb_rates()[FLOATING_CURRENCIES.split()]).iloc[-_DAYS:]
    first = returns.index[0].date()
    last = returns.index[-1].date()
    print(f"Euro exchange rates from the ECB: {returns.shape[1]} currencies, {first} to {last}")

    model = fsv.DynamicFSV()
    start = time.perf_counter()
    posterior = fsv.fit(model, returns, seed=arguments.seed, progress=sys.stderr.isatty())
    seconds = time.perf_counter() - start
    print(f"Fitted {posterior.model.factors} factors with drifting loadings in {seconds:.1f} s\n")

    forecast = posterior.forecast(_HORIZON)
    _print_forecast(forecast)
    _print_risk(forecast, returns.columns)
    _draw(posterior).savefig(arguments.output, dpi=110)
    print(f"\nWrote {arguments.output}")


def _check_figure_path(path: Path) -> None:
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no directory {path.parent}")
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot write {path}: use an ending such as .png, .pdf or .svg")


def _print_forecast(forecast: fsv.Forecast) -> None:
    volatility = forecast.volatility()
    columns = {
        "volatility day 1 (%)": volatility.loc[1],
        f"day {_HORIZON} (%)": volatility.loc[_HORIZON],
        "correlation with USD": forecast.correlation()["USD"],
        "minimum-variance weight": forecast.minimum_variance_weights(),
    }
    table = pd.DataFrame(columns).to_string(float_format="{:.2f}".format)
    print(f"Forecast\n{table}\n")


def _print_risk(forecast: fsv.Forecast, currencies: pd.Index) -> None:
    # A rate is the price of a euro, so whoever holds the currency gains when the rate falls.
    basket = pd.Series(-1 / len(currencies), index=currencies)
    print(f"Risk in euros of holding equal amounts of each, over {_HORIZON} days")
    for level in _LEVELS:
        value_at_risk = forecast.value_at_risk(basket, level)
        shortfall = forecast.expected_shortfall(basket, level)
        print(f"  {level:.0%} VaR {value_at_risk:.2f}%, expected shortfall {shortfall:.2f}%")


def _draw(posterior: fsv.Posterior) -> Figure:
    """Draw some volatilities over time, beside the last day's correlations."""
    figure = Figure(figsize=(12, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1.7, 1))
    fsv.plot.volatility(posterior, _PLOTTED, ax=left)
    left.set(title="Daily volatility against the euro", ylabel="Percent")
    fsv.plot.correlation(posterior, ax=right)
    right.set_title(f"Correlations on {posterior.dates[-1].date()}")
    figure.supxlabel("Data: European Central Bank", x=0.005, ha="left", fontsize="small")
    return figure
