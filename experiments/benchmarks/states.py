"""The particle filter beside `particles`, and each state sampler beside factorstochvol."""

from argparse import Namespace
from itertools import product

import numpy as np
import pandas as pd
import torch

import torchfsv as fsv
from benchmarks import common, peers
from benchmarks.common import Tables
from benchmarks.mcmc import WARMUP, ess, timed_fit
from benchmarks.page import cell

STATES = ("mixture", "multi-move", "pgas-eis", "pg-eis")
DRAWS = 1000


def filters(python: str, days: int = 2000, particles: int = 1000) -> pd.DataFrame:
    torch.set_num_threads(1)
    truth: dict = {"mu": 0, "phi": 0.98, "sigma": 0.2}
    y = fsv.SV().simulate(days, seed=0, **truth).returns.to_numpy()[:, 0]
    runs = [common.timed(fsv.particle_filter, y, **truth, particles=particles) for _ in range(4)]
    ours = min(x[1] for x in runs), np.mean([x[0].log_likelihood[0] for x in runs])
    theirs = peers.particles_filter(python, y, truth["phi"], truth["sigma"], particles)
    rows = {
        name: {
            "Million particle steps a second": days * particles / seconds / 1e6,
            "Times `particles`": theirs[0] / seconds,
            "Log-likelihood": f"{likelihood:,.1f}",
        }
        for name, (seconds, likelihood) in {"Ours": ours, "`particles`": theirs}.items()
    }
    return pd.DataFrame(rows).T


def by_model(returns: pd.DataFrame) -> pd.DataFrame:
    """The two quickest samplers, with each kind of errors."""
    rows: dict[str, dict[str, str]] = {}
    for tails, leverage, states in product(("normal", "t", "skew-t"), (False, True), STATES[:2]):
        sv = fsv.SV(tails, leverage)
        method = fsv.MCMC(
            draws=2 * DRAWS, warmup=300, chains=1, thin=1, states=states, loadings="conditional"
        )
        seconds, draws = timed_fit(fsv.FactorSV(2, sv, sv), returns, method, 1)
        speeds = ess(draws["sigma"]) / seconds
        column = f"`{states}`, leverage" if leverage else f"`{states}`"
        rows.setdefault(tails, {})[column] = f"{cell(np.median(speeds))}, {cell(speeds.min())}"
    return pd.DataFrame(rows).T.rename_axis("Tails")


def full_model(returns: pd.DataFrame) -> pd.DataFrame:
    sv = fsv.SV("skew-t", leverage=True, skew=fsv.SpikeSlab(), rho=fsv.SpikeSlab())
    model = fsv.FactorSV(common.FACTORS, sv, sv)
    columns = {}
    for states in STATES:
        seconds, draws = timed_fit(
            model, returns, fsv.MCMC(draws=DRAWS, warmup=WARMUP, chains=1, thin=1, states=states), 2
        )
        sweep = seconds / (DRAWS + WARMUP)
        theirs = peers.factorstochvol_sweep(returns, 60)
        sizes = {name: np.nanmedian(ess(draws[name])) for name in ("mu", "phi", "sigma", "nu")}
        columns[f"`{states}`"] = {
            "Milliseconds a sweep": 1e3 * sweep,
            "In sweeps of factorstochvol's Gaussian model": sweep / theirs,
            "IF of `mu`, `phi`, `sigma`, `nu`": ", ".join(cell(DRAWS / x) for x in sizes.values()),
            "ESS a second of the slowest of them": min(sizes.values()) / seconds,
        }
    return pd.DataFrame(columns)


def tables(options: Namespace) -> Tables:
    yield "states", full_model(common.benchmark_panel(options.data))
    yield "states by model", by_model(common.period(options.data, "crisis")[0].iloc[:, :30])
    yield "particles", filters(options.python)
