"""Section 4 of Brown (2022): the panic model for nine sector funds, and its forecasts."""

import argparse
import time
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from pyro.distributions import InverseGamma
from torch.distributions import ExpTransform, Normal, TransformedDistribution, Uniform

import torchfsv as fsv

LAST_FITTED = "2007-11-23"
LEVEL = 0.05
# Table 1: the estimate, and the ends of the 95% interval.
TABLE = {
    "beta2": (0.87824, 0.59667, 1.17427),
    "beta3": (1.02109, 0.85015, 1.20775),
    "beta4": (0.81926, 0.68536, 0.97437),
    "beta5": (0.98017, 0.78550, 1.16819),
    "beta6": (0.56708, 0.44181, 0.69648),
    "beta7": (0.67692, 0.49587, 0.86416),
    "beta8": (0.65767, 0.52099, 0.79941),
    "beta9": (0.90821, 0.73534, 1.07648),
    "phi1": (0.61626, 0.40020, 0.82090),
    "phi2": (0.67449, 0.42984, 0.89432),
    "mu1": (1.00294, 0.48041, 1.56409),
    "mu2": (0.62478, -0.39325, 1.53487),
    "ss1": (0.40486, 0.10576, 0.78439),
    "ss2": (0.53230, 0.15228, 1.11280),
    "R1": (1.80174, 1.22484, 2.57642),
    "R2": (6.61963, 4.89888, 8.75874),
    "R3": (0.83710, 0.46230, 1.27230),
    "R4": (0.55770, 0.31959, 0.80198),
    "R5": (1.31760, 0.80772, 1.85621),
    "R6": (0.65118, 0.43209, 0.90328),
    "R7": (2.19223, 1.43311, 2.96094),
    "R8": (0.67863, 0.37595, 1.01083),
    "R9": (0.38425, 0.16684, 0.63382),
    "lambda1": (0.00130, 0.00035, 0.00269),
    "p": (0.87132, 0.77283, 0.97320),
}


def read(data: Path) -> pd.DataFrame:
    """Simple returns, in percent."""
    prices = pd.read_csv(data / "spdr9_weekly.csv", index_col=0, parse_dates=True)
    return 100 * prices.pct_change().iloc[1:]


def papers_model() -> fsv.PanicFSV:
    """The paper gives no prior for p, and bounds its premium in decimals, not in percent."""
    sv = fsv.SV(mu=Normal(0, 1), phi=Uniform(0.4, 0.9), sigma2=InverseGamma(1.0, 1.0))
    log_variance = TransformedDistribution(InverseGamma(0.001, 0.001), ExpTransform().inv)
    loadings = fsv.Loadings(Normal(1, 0.125**0.5))
    premium = Uniform(1.5e-4, 0.002708178)
    return fsv.PanicFSV(1, 2, sv, sv, loadings, mu=log_variance, premium=premium)


def table_1(posterior: fsv.Posterior) -> pd.DataFrame:
    draws = {name: x.flatten(0, 1) for name, x in posterior.draws.items()}
    phi, mu, sigma = (
        torch.cat([draws["factor_" + x], draws["panic_" + x]], 1) for x in ("phi", "mu", "sigma")
    )
    columns = [draws["loadings"][:, 1:, 0], phi, mu, sigma**2, draws["mu"].exp(), draws["premium"]]
    x = torch.cat([*columns, draws["stay"][:, None]], 1).numpy()
    table = pd.DataFrame(TABLE, ["the paper's", "low", "high"]).T.assign(
        ours=x.mean(0), sd=x.std(0)
    )
    gap = table["ours"] - table["the paper's"]
    return table.assign(
        gap=gap / table["sd"], in_its_sds=gap * 3.92 / (table["high"] - table["low"])
    )


def forecasts(posterior: fsv.Posterior, future: pd.DataFrame) -> pd.DataFrame:
    """The minimum-variance portfolio, with the paper's normal VaR and the model's own."""
    rows = []
    for _, week in future.iterrows():
        forecast = posterior.forecast()
        w = forecast.minimum_variance_weights()
        normal = NormalDist(forecast.mean().loc[1] @ w, (w @ forecast.covariance() @ w) ** 0.5)
        risks = {"normal": -normal.inv_cdf(LEVEL), "own": forecast.value_at_risk(w, LEVEL)}
        rows.append({"minimum variance": week @ w, "equal weights": week.mean()} | risks)
        posterior = posterior.update(week)
    scores = posterior.log_scores()["log_score"]
    panic = posterior.panic_probability().any
    return pd.DataFrame(rows, future.index).assign(panic=panic, score=scores)


def plot(weeks: pd.DataFrame) -> Figure:
    figure = Figure((12, 6), layout="constrained")
    gains = weeks["minimum variance"]
    axes = figure.subplot_mosaic("ad;bd;ce", sharex=True)
    for name in ("minimum variance", "equal weights"):
        axes["a"].plot(np.cumprod(1 + weeks[name] / 100), label=name)
    axes["b"].plot(weeks["panic"], lw=0.8)
    axes["c"].plot(weeks["score"], lw=0.8)
    axes["d"].plot(gains, color="black", lw=0.8, label="return")
    axes["d"].plot(-weeks["normal"], color="tab:red", label="5% VaR")
    axes["e"].vlines(weeks.index[-gains > weeks["normal"]], 0, 1, color="black", lw=0.8)
    titles = ("Wealth", "Probability of a panic", "Log score", "Returns (%)", "Exceedances")
    for name, title in zip("abcde", titles, strict=True):
        axes[name].set_title(title, loc="left")
    axes["a"].legend()
    axes["d"].legend()
    axes["e"].set_yticks([])
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the directory of spdr9_weekly.csv")
    parser.add_argument("--output", type=Path, default=Path("brown.png"))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    returns = read(arguments.data)
    start = time.perf_counter()
    past = returns.loc[:LAST_FITTED]
    posterior = fsv.fit(papers_model(), past, "mcmc", seed=arguments.seed, progress=False)
    seconds = time.perf_counter() - start
    least = posterior.summary()["ess_bulk"].min()
    print(f"{seconds:.0f} s; least ESS {least:.0f}\n{table_1(posterior).round(3).to_string()}")

    weeks = forecasts(posterior, returns[len(past) :])
    for name in ("normal", "own"):
        tests = fsv.coverage_tests(-weeks["minimum variance"] > weeks[name], LEVEL)
        print(f"\nThe {name} VaR; the paper has 22 exceedances in 336 weeks\n{tests.round(3)}")
    plot(weeks).savefig(arguments.output, dpi=80)


if __name__ == "__main__":
    main()
