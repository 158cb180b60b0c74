"""`torchfsv demo`: the main job, on the European Central Bank's euro reference rates."""

import sys
import time
from pathlib import Path

import pandas as pd
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

import torchfsv as fsv
from torchfsv.data import ecb_rates

# Currencies that float against the euro, grouped by region.
_CURRENCIES = "USD SGD CAD GBP JPY CHF AUD NZD KRW MXN ZAR NOK SEK PLN HUF CZK"
_DAYS = 2000
_HORIZON = 5


def demo(output: Path, seed: int) -> None:
    if not output.parent.is_dir():
        raise FileNotFoundError(f"cannot write {output}: there is no directory {output.parent}")
    if output.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"cannot write {output}: use an ending such as .png, .pdf or .svg")
    returns = 100 * fsv.log_returns(ecb_rates()[_CURRENCIES.split()]).iloc[-_DAYS:]
    first, last = (date.date() for date in returns.index[[0, -1]])
    print(f"Euro exchange rates from the ECB: {returns.shape[1]} currencies, {first} to {last}")

    model = fsv.FactorSV(3, idiosyncratic=fsv.SV(tails="t"))
    start = time.perf_counter()
    posterior = fsv.fit(model, returns, seed=seed, progress=sys.stderr.isatty())
    print(f"Fitted 3 factors and t errors in {time.perf_counter() - start:.1f} s\n")

    forecast = posterior.forecast(_HORIZON)
    volatility = forecast.volatility()
    table = {
        "volatility day 1 (%)": volatility.loc[1],
        f"day {_HORIZON} (%)": volatility.loc[_HORIZON],
        "correlation with USD": forecast.correlation()["USD"],
        "minimum-variance weight": forecast.minimum_variance_weights(),
    }
    print(f"Forecast\n{pd.DataFrame(table).to_string(float_format='{:.2f}'.format)}\n")
    # A rate is the price of a euro, so whoever holds the currency gains when the rate falls.
    basket = pd.Series(-1 / returns.shape[1], returns.columns)
    print(f"Risk in euros of holding equal amounts of each, over {_HORIZON} days")
    for level in (0.05, 0.01):
        print(
            f"  {level:.0%} VaR {forecast.value_at_risk(basket, level):.2f}%, "
            f"expected shortfall {forecast.expected_shortfall(basket, level):.2f}%"
        )

    figure = Figure(figsize=(12, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1.7, 1))
    fsv.plot.volatility(posterior, ["USD", "JPY", "GBP", "CHF", "NOK"], ax=left)
    left.set(title="Daily volatility against the euro", ylabel="Percent")
    fsv.plot.correlation(posterior, ax=right).set_title(f"Correlations on {last}")
    figure.supxlabel("Data: European Central Bank", x=0.005, ha="left", fontsize="small")
    figure.savefig(output, dpi=110)
    print(f"\nWrote {output}")
