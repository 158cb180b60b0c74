"""Variational Bayes beside factorstochvol, Pyro and the plain-torch twins."""

from argparse import Namespace
from statistics import median

import pandas as pd

import torchfsv as fsv
from benchmarks import common, peers
from benchmarks.common import Tables, fit, timed
from benchmarks.page import spread

SEEDS = 9
PYRO_STEPS = 2000
NEW_DAYS = 5


def fits(returns: pd.DataFrame) -> pd.DataFrame:
    """Seconds, by seed. Everything takes turns, so that a change in the machine's speed touches
    all. The first fit is the first in its process, with nothing warmed up."""
    model = common.benchmark_model()
    rows = []
    for seed in range(SEEDS):
        row = {"The default fit": timed(fit, model, returns, seed=seed)[1]}
        row["sweep"] = peers.factorstochvol_sweep(returns, 60)
        if seed < 3:
            old = fit(model, returns[:-NEW_DAYS], seed=seed)
            step = common.stepper(common.family_of(model, returns, "q3"))
            common.seconds_each(step, 20)
            static = common.static_model()
            row |= {
                "`VB(refine=True)`": timed(fit, model, returns, fsv.VB(refine=True), seed)[1],
                '`update(five_days, "vb")`': timed(old.update, returns[-NEW_DAYS:], "vb")[1],
                "The static model": timed(fit, static, returns, seed=seed)[1],
                'One step of `"q3"`': common.seconds_each(step, 100),
            }
        rows.append(row)
    return pd.DataFrame(rows)


def backends(returns: pd.DataFrame) -> pd.DataFrame:
    step = common.stepper(fsv.GaussianSites(common.benchmark_model(), returns, seed=0))
    times: dict[str, list[float]] = {backend: [] for backend in fsv.ops.backends()}
    for backend in 5 * fsv.ops.backends():
        with fsv.ops.use_backend(backend):
            times[backend].append(common.seconds_each(step, 1 if backend == "torch" else 20))
    each = pd.Series({f"`{name}`": median(x) for name, x in times.items()})
    table = {"Milliseconds": 1e3 * each, "Times the twins' speed": each["`torch`"] / each}
    return pd.DataFrame(table).rename_axis("A step of two draws on")


def tables(options: Namespace) -> Tables:
    returns = common.benchmark_panel(options.data)
    seconds = fits(returns)
    sweep = seconds["sweep"]
    seconds = seconds.drop(columns="sweep")
    elbo, pyro = timed(peers.pyro_autonormal, returns, PYRO_STEPS)
    seconds.loc[SEEDS - 1, f"Pyro's `AutoNormal`, {PYRO_STEPS:,} steps, ELBO {elbo:,.0f}"] = pyro
    table = {
        "Seconds": seconds.median(),
        "In sweeps of factorstochvol": seconds.div(sweep, axis=0).apply(spread),
    }
    yield "fit", pd.DataFrame(table)
    yield "backends", backends(returns)
