"""The benchmark panel and model."""

import argparse
import platform
import time
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import torch
from torch.distributions import Beta, HalfNormal, Normal

import torchfsv as fsv
from torchfsv.data._ecb import ecb_rates

FACTORS = 4
# The stocks, the first and last day to fit, and how many days to forecast. The last two periods
# are for choosing settings, and the first two for testing them.
PERIODS = {
    "calm": (slice(None), "2009-10-09", "2013-09-30", 500),
    "crisis": (slice(0, None, 2), "2016-01-01", "2019-09-30", 250),
    "2004": (slice(None), "2000-01-01", "2003-12-31", 250),
    "2008": (slice(1, None, 2), "2004-10-01", "2008-06-30", 250),
}


def parser(description: str | None) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("data", type=Path, help="the directory of price panels")
    return result


def read_returns(path: Path) -> pd.DataFrame:
    """Percent log returns from a CSV file with a column of dates, then columns of prices."""
    return 100 * fsv.log_returns(pd.read_csv(path, index_col=0, parse_dates=True))


def benchmark_panel(data: Path) -> pd.DataFrame:
    return period(data, "calm")[0]


def period(data: Path, name: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The days to fit and the days to forecast, both less the means of the first."""
    columns, first, last, days = PERIODS[name]
    returns = read_returns(data / "us100.csv.gz").iloc[:, columns].loc[first:]
    past = returns.loc[:last]
    return past - past.mean(), returns.iloc[len(past) :][:days] - past.mean()


def recommended_model(factors: int = 12) -> fsv.FactorSV:
    return fsv.FactorSV(factors, idiosyncratic=fsv.SV("t"), common_volatility=True)


def single_series(data: Path) -> dict[str, pd.Series]:
    series = {
        "usd": 100 * fsv.log_returns(ecb_rates()["USD"])["USD"].loc[:"2012-04-04"].iloc[-1000:],
        "jpm": read_returns(data / "us100.csv.gz")["JPM"].loc["2004":"2011"],
    }
    return {name: y - y.mean() for name, y in series.items()}


def stochvol_models(heavy: str = "t") -> dict[str, fsv.SV]:
    """The model of each of stochvol's samplers, with its default priors. Any skew is 0."""
    names = {
        ("normal", False): "sv",
        (heavy, False): "svt",
        ("normal", True): "svl",
        (heavy, True): "svtl",
    }
    return {
        f"{name}sample": fsv.SV(
            tails,
            leverage,
            mu=Normal(0, 100),
            phi=Beta(5, 1.5),
            skew=0 if tails == "skew-t" else None,
        )
        for (tails, leverage), name in names.items()
    }


def benchmark_model(factors: int = FACTORS, tails: str = "normal") -> fsv.FactorSV:
    sv = fsv.SV(tails, mu=Normal(0, 10**0.5), phi=Beta(20, 1.5), sigma=HalfNormal(1))
    return fsv.FactorSV(factors, sv, sv, fsv.Loadings(Normal(0, 1)))


def stepper(family: fsv.GaussianSites) -> Callable[[], None]:
    """One training step of two draws, as `fit` takes it."""
    optimiser = torch.optim.Adam(family.parameters(), lr=0.02, fused=True, maximize=True)

    def step() -> None:
        optimiser.zero_grad()
        family(2).backward()
        optimiser.step()

    return step


def seconds_each(function: Callable[[], object], calls: int) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        function()
    return (time.perf_counter() - start) / calls


def machine() -> str:
    return (
        f"{platform.machine()}, {fsv.ops.backend()}, {torch.get_num_threads()} threads, "
        f"torch {torch.__version__}"
    )
