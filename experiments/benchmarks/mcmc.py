"""Effective draws a second, warm-up included, beside factorstochvol and stochvol if installed."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from arviz_stats.base import array_stats
from torch import Tensor

import torchfsv as fsv
from benchmarks import common, peers
from benchmarks.common import Tables
from torchfsv.inference import make_problem
from torchfsv.mcmc import Alignment, SweepInputs

WARMUP = 500
DRAWS = 4000
STOCHVOL_DRAWS = 30_000
_TITLES = ("Plain", "t", "Leverage", "Both")


def ess(x: Tensor) -> np.ndarray:
    """Return the bulk ESS of each parameter in (chain, draw, ...)."""
    return array_stats.ess(x.flatten(2).permute(2, 0, 1).contiguous().numpy())


def timed_fit(
    model: fsv.SV | fsv.FactorSV, y: pd.DataFrame | pd.Series, method: fsv.MCMC, threads: int
) -> tuple[float, dict[str, Tensor]]:
    torch.set_num_threads(threads)
    posterior, seconds = common.timed(common.fit, model, y, method)
    return seconds, posterior.draws


def panel_row(seconds: float, draws: dict[str, Tensor], alignment: Alignment) -> dict[str, float]:
    """Medians over assets. An inefficiency factor (IF) is the sweeps for one effective draw."""
    count = draws["phi"].shape[1]
    row = {"Milliseconds a sweep": 1e3 * seconds / (count + WARMUP)}
    for name in ("phi", "sigma"):
        size = np.median(ess(draws[name]))
        row |= {f"`{name}`: IF": count / size, f"`{name}`: ESS a second": size / seconds}
    # Both samplers' draws get the same alignment.
    loadings = draws["loadings"][0]
    order, sign = alignment.match(loadings, loadings[-1])
    aligned = loadings.take_along_dim(order[:, None], 2) * sign[:, None]
    factors = (count / ess(aligned[None])).reshape(loadings.shape[1:])
    for k, value in enumerate(np.sort(np.median(factors, 0))):
        row[f"Loadings: IF of the column that ranks {k + 1}"] = value
    # Every variance, and each asset's covariance with the next three.
    columns = loadings * (draws["factor_h_last"][0, :, None] / 2).exp()
    entries = torch.stack([(columns * columns.roll(shift, 1)).sum(2) for shift in range(4)], 2)
    entries[..., 0] += draws["h_last"][0].exp()
    factors = count / ess(entries[None])
    return row | {
        "Last-day covariances: IF": np.median(factors),
        "Last-day covariances: worst IF": factors.max(),
    }


def panel(data: Path) -> pd.DataFrame:
    returns = common.benchmark_panel(data)
    model = common.benchmark_model()
    method = fsv.MCMC(draws=DRAWS, warmup=WARMUP, chains=1)
    runs = {"One thread": timed_fit(model, returns, method, 1)}
    if peers.r_version("factorstochvol"):
        runs["factorstochvol"] = peers.factorstochvol_draws(returns, DRAWS, WARMUP)
    runs["Two threads"] = timed_fit(model, returns, method, 2)
    alignment = Alignment(SweepInputs(make_problem(model, returns)), enabled=True)
    table = pd.DataFrame({name: panel_row(*run, alignment) for name, run in runs.items()})
    table = table.reindex(columns=["One thread", "Two threads", "factorstochvol"])
    for name in ("phi", "sigma"):
        speeds = table.loc[f"`{name}`: ESS a second"]
        table.loc[f"**`{name}`: times factorstochvol**"] = speeds / speeds["factorstochvol"]
    return table


def series(data: Path) -> pd.DataFrame:
    y = common.single_series(data)["usd"]
    rows = {}
    for title, (sampler, sv) in zip(_TITLES, common.stochvol_models().items(), strict=True):
        seconds, draws = timed_fit(sv, y, fsv.MCMC(), 2)
        worst = min(ess(x).min() for name, x in draws.items() if not name.startswith("h_"))
        row = {"IF": draws["mu"].numel() / worst, "ESS a second": worst / seconds}
        if peers.r_version("stochvol"):
            seconds, theirs = peers.stochvol_draws(y, sampler, STOCHVOL_DRAWS, WARMUP)
            worst = ess(theirs).min()
            row |= {"stochvol's IF": STOCHVOL_DRAWS / worst, "Its ESS a second": worst / seconds}
            row["Ratio"] = row["ESS a second"] * seconds / worst
        rows[title] = row
    return pd.DataFrame(rows).T.rename_axis("Model")


def tables(options: Namespace) -> Tables:
    yield "mcmc", panel(options.data)
    yield "series", series(options.data)
