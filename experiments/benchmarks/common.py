"""The benchmark panel and model."""

import argparse
import multiprocessing
import os
import platform
import re
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import torch
from torch.distributions import Beta, HalfNormal, Normal

import torchfsv as fsv
from torchfsv.data import ecb_rates
from torchfsv.variational._family import Family, approximation_of
from torchfsv.variational._optimiser import Stepper
from torchfsv.variational._schedule import Schedule

T = TypeVar("T")
Tables = Iterator[tuple[str, pd.DataFrame]]
"""Each with the name of its block in docs/performance.md."""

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


def static_model(factors: int = 12) -> fsv.FactorSV:
    """The best model with constant loadings."""
    return fsv.FactorSV(factors, idiosyncratic=fsv.SV("t"), common_volatility=True)


def single_series(data: Path) -> dict[str, pd.Series]:
    series = {
        "usd": 100 * fsv.log_returns(ecb_rates()["USD"])["USD"].loc[:"2012-04-04"].iloc[-1000:],
        "jpm": read_returns(data / "us100.csv.gz")["JPM"].loc["2004":"2011"],
    }
    return {name: y - y.mean() for name, y in series.items()}


def stochvol_models() -> dict[str, fsv.SV]:
    """The model of each of stochvol's samplers, with its default priors."""
    kinds = {
        "sv": ("normal", False),
        "svt": ("t", False),
        "svl": ("normal", True),
        "svtl": ("t", True),
    }
    return {
        f"{name}sample": fsv.SV(tails, leverage, mu=Normal(0, 100), phi=Beta(5, 1.5))
        for name, (tails, leverage) in kinds.items()
    }


def benchmark_model(factors: int = FACTORS, tails: str = "normal") -> fsv.FactorSV:
    sv = fsv.SV(tails, mu=Normal(0, 10**0.5), phi=Beta(20, 1.5), sigma=HalfNormal(1))
    return fsv.FactorSV(factors, sv, sv, fsv.Loadings(Normal(0, 1)))


def family_of(model: fsv.FactorSV, returns: pd.DataFrame, kind: str) -> Family:
    if kind == "sites":
        return fsv.GaussianSites(model, returns, seed=0)
    return fsv.StructuredFamily(model, returns, kind, seed=0)


def stepper(family: Family) -> Callable[[], object]:
    """One training step, as `fit` takes it."""
    rates = Schedule(None, approximation_of(family).kind).rates(100)
    steps = Stepper(family, network_rate=0.01)
    return lambda: steps.step(rates._replace(adam=rates.adam / 5))


def gaps(found: fsv.Posterior, exact: fsv.Posterior) -> dict[str, float]:
    """Medians over the assets. Errors of parameters are in the exact posterior's sds."""
    ratio = found.volatility().iloc[-1] / exact.volatility().iloc[-1]
    upper = np.triu_indices(len(ratio), 1)
    result = {
        "volatility error (%)": 100 * (ratio - 1).abs().median(),
        "correlation error": (found.correlation() - exact.correlation()).abs().values[upper].mean(),
    }
    for name in ("mu", "phi", "sigma", "nu", "rho", "skew", "coefficients"):
        if name in exact.draws:
            ours, truth = (x.draws[name].flatten(0, 1) for x in (found, exact))
            errors = (ours.mean(0) - truth.mean(0)) / truth.std(0)
            result[f"{name} error"] = float(errors.abs().median())
            result[f"{name} sd ratio"] = float((ours.std(0) / truth.std(0)).median())
    ratios = _loading_spreads(found) / _loading_spreads(exact)
    return result | {"weakest factor's sd ratio": float(ratios[:, -1].nanmedian())}


def _loading_spreads(posterior: fsv.Posterior) -> torch.Tensor:
    """The sds of the loadings, strongest column first, once a chain's columns have one sign."""
    chains = posterior.draws["loadings"]
    chains = chains * (chains * chains[:, :1]).sum(2, keepdim=True).sign()
    order = chains.square().sum(2, keepdim=True).mean(1).argsort(2, descending=True)
    return chains.std(1).take_along_dim(order, 2).mean(0)


def seconds_each(function: Callable[[], object], calls: int) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        function()
    return (time.perf_counter() - start) / calls


def timed(work: Callable[..., T], *arguments: Any, **more: Any) -> tuple[T, float]:
    start = time.perf_counter()
    return work(*arguments, **more), time.perf_counter() - start


def fit(model: Any, returns: Any, method: Any = "vb", seed: int = 0, **more: Any) -> fsv.Posterior:
    return fsv.fit(model, returns, method, seed=seed, progress=False, **more)


def seconds_a_day(posterior: fsv.Posterior, future: pd.DataFrame) -> float:
    """Time a day's work: a forecast's score and covariance, and then the update."""
    start = time.perf_counter()
    for day in range(len(future)):
        forecast = posterior.forecast()
        row = future.iloc[day : day + 1]
        forecast.log_prob(row)
        forecast.covariance()
        posterior = posterior.update(row)
    return (time.perf_counter() - start) / len(future)


def peak_bytes() -> int:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_own_process(function: Callable[..., T], *arguments: object) -> T:
    """Call it in a new process, so that `peak_bytes` is its own, on two threads."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_quietly, function, *arguments).result()


def _quietly(function: Callable[..., T], *arguments: object) -> T:
    warnings.simplefilter("ignore", fsv.FSVWarning)
    torch.set_num_threads(2)
    return function(*arguments)


def machine() -> str:
    text = path.read_text() if (path := Path("/proc/cpuinfo")).exists() else ""
    found = dict(re.findall(r"^(model name|cpu family|model)\s*: (.*)", text, re.MULTILINE))
    name = "{model name} (family {cpu family}, model {model})"
    name = name.format_map(found) if len(found) == 3 else platform.machine()
    return (
        f"{torch.get_num_threads()} of {os.cpu_count()} cores of {name}, with "
        f"`{fsv.ops.backend()}` and torch {torch.__version__}"
    )
