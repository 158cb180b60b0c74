"""Daily updates: their cost beside factorstochvol, and their distance from a refit."""

from argparse import Namespace

import numpy as np
import pandas as pd

import torchfsv as fsv
from benchmarks import common, peers
from benchmarks.common import Tables, fit

DAYS = 20


def tables(options: Namespace) -> Tables:
    past, future = common.period(options.data, "calm")
    model = common.benchmark_model()
    method = fsv.MCMC(draws=2000, chains=2)
    costs = {}
    fits = {"VB": fit(model, past)}
    for seen in (1, 400):
        ours = common.seconds_a_day(fits["VB"].update(future[:seen]), future[seen : seen + 100])
        costs[f"{seen:,}"] = {
            "Milliseconds a day": 1e3 * ours,
            "In sweeps of factorstochvol": ours / peers.factorstochvol_sweep(past, 60),
        }
    yield "updates", pd.DataFrame(costs).T.rename_axis("Days since the fit")

    fits["MCMC"] = fit(model, past, method)
    rows = {}
    refit = fit(model, pd.concat([past, future[:DAYS]]), method, 1).volatility().iloc[-1]
    updated = {f"{name}, then the fast filter": x.update(future[:DAYS]) for name, x in fits.items()}
    for name, posterior in (updated | {"MCMC, with no update": fits["MCMC"]}).items():
        median, most = np.quantile(abs(posterior.volatility().iloc[-1] / refit - 1), [0.5, 1])
        rows[name] = {"Median gap": f"{median:.1%}", "Largest": f"{most:.1%}"}
    yield "gaps", pd.DataFrame(rows).T
