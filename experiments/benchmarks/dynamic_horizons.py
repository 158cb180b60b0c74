"""The long forecasts of `DynamicFSV`, measured as those of the static models are."""

from argparse import Namespace

import pandas as pd

import torchfsv as fsv
from benchmarks import bias, common, horizons
from benchmarks.backtests import END, START
from benchmarks.common import Tables


def tables(options: Namespace) -> Tables:
    returns = common.read_returns(options.data / "us100.csv.gz").loc[:END]
    ratios = {}
    for first in horizons.FIRST_YEARS:
        window = returns.iloc[:, ::2].loc[str(first) : str(first + 3)]
        ratios[f"{first} to {first + 3}"] = {
            f"`DynamicFSV({factors or ''})`": horizons.ratio(fsv.DynamicFSV(factors), window, "vb")
            for factors in (None, *horizons.FACTORS)
        }
    yield "dynamic horizons", pd.DataFrame(ratios).T.map("{:.2f}".format)

    start = int(returns.index.searchsorted(START))
    posterior = common.fit(fsv.DynamicFSV(), returns[:start])
    rows = bias.standardised(posterior, returns, range(start, len(returns)))
    yield "dynamic bias", bias.by_horizon(list(rows))
