"""The study of Gunawan, Kohn and Nott (2021), section 5, on a simulated or the benchmark panel."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from benchmarks import common
from matplotlib.figure import Figure
from scipy import stats
from torch.distributions import Normal

import torchfsv as fsv

FAMILIES = ("sites", "q1", "q2", "q3", "mean-field")
HORIZON = 10
LAST_DAYS = 100
EVERY = 5


def model_of(factors: int, simulated: bool) -> fsv.FactorSV:
    base = common.benchmark_model(factors)
    loadings = fsv.Loadings(Normal(0, 1), "lower" if simulated else "none")
    return fsv.FactorSV(factors, base.factor, base.idiosyncratic, loadings)


def simulate(days: int) -> pd.DataFrame:
    """The paper does not give its true values. These are typical of stocks."""
    given: dict = {"mu": 0, "phi": 0.95, "sigma": 0.2, "factor_phi": 0.98, "factor_sigma": 0.15}
    return model_of(common.FACTORS, True).simulate(days, 100, seed=0, **given).returns


def step_times() -> None:
    rows = {}
    for days in (500, 1000, 2000, 5000):
        y = simulate(days)
        model = model_of(common.FACTORS, True)
        steps = {kind: common.stepper(common.family_of(model, y, kind)) for kind in FAMILIES}
        rows[days] = {
            kind: 1e3 * min(common.seconds_each(step, 10) for _ in range(3))
            for kind, step in steps.items()
        }
    print(f"Table 1: milliseconds a step\n{pd.DataFrame(rows).round(1).to_string()}")


def densities(posterior: fsv.Posterior, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Draws of what the paper's figures 4, 6 and 7 show."""
    forecast = posterior.forecast(HORIZON)
    returns = forecast.sample(20_000, seed=0).numpy() @ weights
    found = {"phi of series 4": posterior.draws["phi"][..., 3].flatten().numpy()}
    for step in (1, HORIZON):
        pair = forecast.covariance_draws(step)[:, 1:3, 1:3].numpy()
        found[f"portfolio, day {step}"] = returns[:, step - 1]
        found[f"correlation, day {step}"] = pair[:, 0, 1] / np.sqrt(pair[:, 0, 0] * pair[:, 1, 1])
    return found


def families(model: fsv.FactorSV, y: pd.DataFrame, figure: Path | None) -> None:
    exact = common.fit(model, y, fsv.MCMC(draws=2000, chains=2))
    weights = exact.forecast().minimum_variance_weights().to_numpy()
    drawn = {"MCMC": densities(exact, weights)}
    rows = {}
    for kind in FAMILIES:
        start = time.process_time()
        found = common.fit(model, y, fsv.VB(kind))
        row = {"ELBO": found.elbo, "steps": len(found.elbo_trace), "converged": found.converged}
        row |= {"processor seconds": time.process_time() - start} | common.gaps(found, exact)
        drawn[kind] = densities(found, weights)
        for name, x in drawn[kind].items():
            row[f"{name}: KS distance"] = stats.ks_2samp(x, drawn["MCMC"][name]).statistic
            row[f"{name}: sd ratio"] = x.std() / drawn["MCMC"][name].std()
        rows[kind] = row
    print(f"Table 3, and the gaps to MCMC\n{pd.DataFrame(rows).astype(float).round(3).to_string()}")
    if figure:
        plot(drawn).savefig(figure, dpi=80)


def plot(drawn: dict[str, dict[str, np.ndarray]]) -> Figure:
    figure = Figure((14, 2.8), layout="constrained")
    for axes, (name, exact) in zip(figure.subplots(1, 5), drawn["MCMC"].items(), strict=True):
        low, high = np.quantile(exact, [0.005, 0.995])
        grid = np.linspace(low - 0.2 * (high - low), high + 0.2 * (high - low), 200)
        top = 2 * stats.gaussian_kde(exact)(grid).max()
        for kind, values in drawn.items():
            style: dict = {"color": "black", "lw": 2.5} if kind == "MCMC" else {"lw": 1.2}
            axes.plot(grid, stats.gaussian_kde(values[name])(grid), label=kind, **style)
        axes.set(title=name, yticks=[], ylim=(0, top))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside right center")
    return figure


def sequential(model: fsv.FactorSV, y: pd.DataFrame) -> None:
    rows = {}
    for kind, method in {"sites": fsv.VB(), "q3": fsv.VB("q3", 8000)}.items():
        found = common.fit(model, y[:-LAST_DAYS], method)
        start = time.process_time()
        for day in range(len(y) - LAST_DAYS, len(y), EVERY):
            found = found.update(y[day : day + EVERY], "vb")
        middle = time.process_time()
        batch = common.fit(model, y, method)
        share = (middle - start) / (LAST_DAYS / EVERY) / (time.process_time() - middle)
        rows[kind] = {"ELBO": found.elbo, "the batch's": batch.elbo, "an update's cost": share}
        rows[kind] |= common.gaps(found, batch)
    print(f"Sequential against batch\n{pd.DataFrame(rows).round(3).to_string()}")


def factors(model: fsv.FactorSV, y: pd.DataFrame) -> None:
    by = ["elbo", "predictive"]
    table, best = fsv.select_factors(
        model, y, by=by, start=len(y) - LAST_DAYS, seed=0, progress=False
    )
    print(f"The number of factors\n{table.round(1).to_string()}\n{best}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=["times", "families", "sequential", "factors"])
    parser.add_argument("--data", type=Path, help="use the benchmark panel in this directory")
    parser.add_argument("--figure", type=Path, help="a file for the densities")
    parser.add_argument("--threads", type=int, default=2)
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    warnings.simplefilter("ignore", fsv.FSVWarning)
    simulated = arguments.data is None
    y = simulate(1000) if simulated else common.benchmark_panel(arguments.data)
    model = model_of(common.FACTORS, simulated)
    parts = {
        "times": step_times,
        "families": lambda: families(model, y, arguments.figure),
        "sequential": lambda: sequential(model, y),
        "factors": lambda: factors(model_of(6 if simulated else 7, simulated), y),
    }
    for part in arguments.parts:
        parts[part]()


if __name__ == "__main__":
    main()
