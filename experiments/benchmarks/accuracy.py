"""Compares default fits with long MCMC runs of factorstochvol and stochvol."""

from pathlib import Path

import numpy as np
import pandas as pd
from torch.distributions import Beta, Normal

import torchfsv as fsv
from benchmarks import common
from torchfsv.data._ecb import ecb_rates


def panel_errors(posterior: fsv.Posterior, reference: Path) -> dict[str, float | None]:
    parameters = pd.read_csv(reference / "benchmark_parameters.csv", index_col=0)
    covariance = pd.read_csv(reference / "benchmark_covariance.csv", index_col=0)
    sd = pd.Series(np.sqrt(np.diag(covariance)), covariance.index)
    gap = (posterior.correlation() - covariance / np.outer(sd, sd)).abs().to_numpy()
    errors = {
        "ELBO": posterior.elbo,
        "volatility, median error (%)": 100
        * (posterior.volatility().iloc[-1] / sd - 1).abs().median(),
        "correlation, mean error": gap[np.triu_indices(len(sd), 1)].mean(),
    }
    summary = posterior.summary()
    for name in ("mu", "phi", "sigma"):
        ours, spread = summary.loc[name], parameters[f"{name}_sd"]
        z = (ours["mean"] - parameters[f"{name}_mean"]) / spread
        errors[f"{name}, median error (sd)"] = z.abs().median()
        errors[f"{name}, median sd over theirs"] = (ours["sd"] / spread).median()
    return errors


def univariate_errors(data: Path, reference: Path, seeds: range) -> pd.DataFrame:
    """The largest error over the seeds of each posterior mean, in stochvol's posterior sds."""
    figures = pd.read_csv(reference / "univariate.csv", index_col=[0, 1, 2]).sort_index()
    series = {
        "usd": 100 * fsv.log_returns(ecb_rates()["USD"]).loc[:"2012-04-04"].iloc[-1000:],
        "jpm": common.read_returns(data / "us100.csv.gz")["JPM"].loc["2004":"2011"],
    }
    rows = {}
    for name, y in series.items():
        for tails, sampler in (("normal", "svsample"), ("t", "svtsample")):
            model, theirs = (
                fsv.SV(tails, mu=Normal(0, 100), phi=Beta(5, 1.5)),
                figures.loc[name, sampler],
            )
            fits = (fsv.fit(model, y - y.mean(), seed=seed, progress=False) for seed in seeds)
            means = pd.DataFrame([fit.summary()["mean"].droplevel(1) for fit in fits])
            rows[name, sampler] = ((means - theirs["mean"]) / theirs["sd"]).abs().max()
    return pd.DataFrame(rows).T


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("reference", type=Path, help="the directory of the R packages' results")
    parser.add_argument("--seeds", type=int, default=10)
    arguments = parser.parse_args()
    seeds = range(arguments.seeds)
    returns, model = common.benchmark_panel(arguments.data), common.benchmark_model()
    fits = (fsv.fit(model, returns, seed=seed, progress=False) for seed in seeds)
    errors = pd.DataFrame([panel_errors(fit, arguments.reference) for fit in fits])
    print(f"Against factorstochvol, over {len(seeds)} seeds")
    print(errors.agg(["min", "median", "max"]).T.to_string(float_format="{:.3f}".format))
    print(f"\nAgainst stochvol: the largest error over {len(seeds)} seeds, in posterior sds")
    print(univariate_errors(arguments.data, arguments.reference, seeds).round(2).to_string())


if __name__ == "__main__":
    main()
