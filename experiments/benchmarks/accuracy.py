"""Compares default fits of either engine with long MCMC runs of factorstochvol and stochvol."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import pandas as pd

import torchfsv as fsv
from benchmarks import common
from benchmarks.common import Tables, fit
from benchmarks.page import spread

# Each with its number of seeds.
METHODS: dict[str, tuple[fsv.VB | fsv.MCMC, int]] = {
    "VB": (fsv.VB(), 5),
    "Refined": (fsv.VB(refine=True), 2),
    "MCMC": (fsv.MCMC(), 1),
    "`pgas-eis`": (fsv.MCMC(states="pgas-eis"), 1),
}


def panel_errors(posterior: fsv.Posterior, reference: Path) -> dict[str, float | None]:
    parameters = pd.read_csv(reference / "benchmark_parameters.csv", index_col=0)
    covariance = pd.read_csv(reference / "benchmark_covariance.csv", index_col=0)
    sd = pd.Series(np.sqrt(np.diag(covariance)), covariance.index)
    gap = (posterior.correlation() - covariance / np.outer(sd, sd)).abs().to_numpy()
    errors = {
        "ELBO": posterior.elbo,
        "Last-day volatility, median error in %": 100
        * (posterior.volatility().iloc[-1] / sd - 1).abs().median(),
        "Last-day correlation, mean error": gap[np.triu_indices(len(sd), 1)].mean(),
    }
    summary = posterior.summary()
    for name in ("mu", "phi", "sigma"):
        ours = summary.loc[name]
        their_sd = parameters[f"{name}_sd"]
        z = (ours["mean"] - parameters[f"{name}_mean"]) / their_sd
        errors[f"`{name}`: median error, in posterior sds"] = z.abs().median()
        errors[f"`{name}`: median sd over theirs"] = (ours["sd"] / their_sd).median()
    return errors


def univariate_errors(
    data: Path, reference: Path, method: fsv.VB | fsv.MCMC, seeds: int
) -> pd.DataFrame:
    """The largest errors over the seeds: of means in stochvol's sds, and of sds but mu's."""
    figures = pd.read_csv(reference / "univariate.csv", index_col=[0, 1, 2]).sort_index()
    rows = {}
    for name, y in common.single_series(data).items():
        for sampler, model in common.stochvol_models().items():
            theirs = figures.loc[name, sampler]
            fits = (fit(model, y, method, seed) for seed in range(seeds))
            ours = pd.concat([x.summary().droplevel(1) for x in fits])
            errors = ours["mean"].sub(theirs["mean"]).div(theirs["sd"]).abs()
            spreads = (ours["sd"].div(theirs["sd"]).drop("mu") - 1).abs()
            rows[name, f"`{sampler}`"] = {"mean": errors.max(), "sd": spreads.max()}
    return pd.DataFrame(rows).T.groupby(level=1, sort=False).max()


def tables(options: Namespace) -> Tables:
    if options.reference is None:
        return
    returns = common.benchmark_panel(options.data)
    model = common.benchmark_model()
    panel = {}
    series = {}
    for name, (method, seeds) in METHODS.items():
        fits = (fit(model, returns, method, seed) for seed in range(seeds))
        errors = pd.DataFrame([panel_errors(x, options.reference) for x in fits], dtype=float)
        noun = "seed" if seeds == 1 else "seeds"
        panel[f"{name}, {seeds} {noun}"] = errors.apply(spread)
        worst = univariate_errors(options.data, options.reference, method, seeds)
        series[name] = worst.apply(lambda x: f"{x['mean']:.2f}, {x['sd']:.0%}", axis=1)
    yield "accuracy", pd.DataFrame(panel)
    yield "accuracy of series", pd.DataFrame(series).rename_axis("stochvol's sampler")
