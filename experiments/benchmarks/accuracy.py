"""Compares default fits of either engine with long MCMC runs of factorstochvol and stochvol."""

from pathlib import Path

import numpy as np
import pandas as pd

import torchfsv as fsv
from benchmarks import common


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


def univariate_errors(
    data: Path, reference: Path, method: str | fsv.VB | fsv.MCMC, seeds: range
) -> pd.DataFrame:
    """The largest errors over the seeds: of means in stochvol's sds, and of sds but mu's."""
    figures = pd.read_csv(reference / "univariate.csv", index_col=[0, 1, 2]).sort_index()
    rows = {}
    for name, y in common.single_series(data).items():
        heavy = "skew-t" if isinstance(method, fsv.MCMC) else "t"
        for sampler, model in common.stochvol_models(heavy).items():
            theirs = figures.loc[name, sampler]
            fits = (fsv.fit(model, y, method, seed=seed, progress=False) for seed in seeds)
            ours = pd.concat([fit.summary().droplevel(1) for fit in fits])
            errors = ours["mean"].sub(theirs["mean"]).div(theirs["sd"]).abs().groupby(level=0).max()
            errors["sd (%)"] = 100 * (ours["sd"].div(theirs["sd"]).drop("mu") - 1).abs().max()
            rows[name, sampler] = errors
    return pd.DataFrame(rows).T


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("reference", type=Path, help="the directory of the R packages' results")
    parser.add_argument("--method", choices=["vb", "refined", "mcmc"], default="vb")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--states", help="a state sampler of MCMC, on the skew t with a skew of 0")
    arguments = parser.parse_args()
    seeds, method = range(arguments.seeds), arguments.method
    method = fsv.VB(refine=True) if method == "refined" else method
    if arguments.states:
        method = fsv.MCMC(1000, chains=8, states=arguments.states)
        print(univariate_errors(arguments.data, arguments.reference, method, seeds).round(2))
        return
    returns, model = common.benchmark_panel(arguments.data), common.benchmark_model()
    fits = (fsv.fit(model, returns, method, seed=seed, progress=False) for seed in seeds)
    errors = pd.DataFrame([panel_errors(fit, arguments.reference) for fit in fits]).dropna(axis=1)
    print(f"Against factorstochvol, over {len(seeds)} seeds")
    print(errors.agg(["min", "median", "max"]).T.to_string(float_format="{:.3f}".format))
    print(f"\nAgainst stochvol: the largest error over {len(seeds)} seeds, in posterior sds")
    print(
        univariate_errors(arguments.data, arguments.reference, method, seeds).round(2).to_string()
    )


if __name__ == "__main__":
    main()
