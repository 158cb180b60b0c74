"""The time and the peak memory of each engine, as the panel grows. Each run has its own process."""

import multiprocessing
import sys
import time
import warnings
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch

import torchfsv as fsv
from benchmarks import common
from benchmarks.common import Tables
from benchmarks.page import cell
from torchfsv._utils import Monitor

ASSETS = (100, 1000)
DAYS = (1000, 10_000)
FACTORS = (4, 20)
ITERATIONS = 6
ENGINES: dict[str, fsv.VB | fsv.MCMC | fsv.PMMH] = {
    "VB": fsv.VB(steps=ITERATIONS),
    '`"q3"`': fsv.VB("q3", ITERATIONS),
    "MCMC": fsv.MCMC(draws=ITERATIONS, warmup=0, chains=1),
    '`"pgas-eis"`': fsv.MCMC(draws=ITERATIONS, warmup=0, chains=1, states="pgas-eis"),
    "PMMH": fsv.PMMH(draws=ITERATIONS, warmup=0, particles=16, chains=1),
}


def panel(assets: int, days: int, factors: int) -> pd.DataFrame:
    truth: dict = {"mu": 0, "phi": 0.9, "sigma": 0.3, "factor_phi": 0.97, "factor_sigma": 0.2}
    return common.benchmark_model(factors).simulate(days, assets, seed=0, **truth).returns


def measure(engine: str, returns: pd.DataFrame, factors: int) -> dict[str, float]:
    """Seconds for an iteration, for all else up to a forecast, and for a new day; and the peak."""
    warnings.simplefilter("ignore", fsv.FSVWarning)
    torch.set_num_threads(2)
    model = fsv.SV() if engine == "PMMH" else common.benchmark_model(factors)
    times = []
    start = time.perf_counter()
    with patch.object(Monitor, "advance", lambda *_: times.append(time.perf_counter())):
        posterior = common.fit(model, returns[:-ITERATIONS], ENGINES[engine])
    posterior.forecast().covariance()
    each = float(np.median(np.diff(times)))
    found = {"each": each, "rest": time.perf_counter() - start - ITERATIONS * each}
    if engine == "VB":
        posterior = posterior.update(returns[-ITERATIONS:][:1])
        found["day"] = common.seconds_a_day(posterior, returns[1 - ITERATIONS :])
    return found | {"peak": common.peak_bytes()}


def tables(options: Namespace) -> Tables:
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__, "arviz_stats.base"])
    rows: dict[str, dict[str, str]] = {}
    for assets, days, factors in product(ASSETS, DAYS, FACTORS):
        returns = panel(assets, days + ITERATIONS, factors)
        row = rows[f"{assets:,} × {days:,} × {factors}"] = dict.fromkeys(
            [*ENGINES, "A new day"], ""
        )
        for engine in ENGINES:
            if engine == "PMMH" and factors != FACTORS[0]:
                continue
            with ProcessPoolExecutor(1, context) as pool:
                x = pool.submit(measure, engine, returns, factors).result()
            row[engine] = " / ".join(map(cell, (1e3 * x["each"], x["rest"], x["peak"] / 1e9)))
            if "day" in x:
                row["A new day"] = cell(1e3 * x["day"])
        print(assets, days, factors, row, file=sys.stderr, flush=True)
    yield "scale", pd.DataFrame(rows).T.rename_axis("Assets × days × factors")
