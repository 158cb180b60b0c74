"""The candidates for the static model, on other periods than those that test it."""

from argparse import Namespace

import torchfsv as fsv
from benchmarks import common
from benchmarks.common import Tables
from benchmarks.forecasts import compare

_T = fsv.SV("t")
CANDIDATES = {f"{count} factors": common.static_model(count) for count in (4, 8, 12, 16)} | {
    "12, normal residuals": fsv.FactorSV(12, common_volatility=True),
    "12, t factors": fsv.FactorSV(12, _T, _T, common_volatility=True),
}


def tables(options: Namespace) -> Tables:
    yield "choice", compare(options.data, CANDIDATES, ("2004", "2008"))
