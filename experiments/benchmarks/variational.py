"""Variational Bayes: what its options cost, and each model beside exact MCMC."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import torchfsv as fsv
from benchmarks import common, peers

NEW_DAYS, SEEDS = 5, 5


def timed(
    work: Callable[..., fsv.Posterior], *args: Any, **more: Any
) -> tuple[fsv.Posterior, float]:
    start = time.perf_counter()
    return work(*args, **more), time.perf_counter() - start


def costs(data: Path) -> None:
    y, model, rows = common.benchmark_panel(data), common.benchmark_model(), []
    step = common.stepper(common.family_of(model, y, "q3"))
    common.seconds_each(step, 20)
    for seed in range(SEEDS):
        options: dict = {"seed": seed, "progress": False}
        old = fsv.fit(model, y[:-NEW_DAYS], **options)
        fresh, seconds = timed(fsv.fit, model, y, **options)
        updated, update = timed(old.update, y[-NEW_DAYS:], "vb")
        _, refined = timed(fsv.fit, model, y, fsv.VB(refine=True), **options)
        row = {
            "a fit, seconds": seconds,
            "refined, in fits": refined / seconds,
            "an update, in fits": update / seconds,
            "its ELBO less the fit's": updated.elbo - fresh.elbo,  # type: ignore[operator]
            "a step of q3, ms": 1e3 * common.seconds_each(step, 200),
        }
        if peers.r_version("factorstochvol"):
            sweep = peers.factorstochvol_sweep(y, 60)
            row["a step of q3, in sweeps"] = row["a step of q3, ms"] / 1e3 / sweep
            row["a fit, in sweeps"] = seconds / sweep
        rows.append(row)
    print(pd.DataFrame(rows).agg(["min", "median", "max"]).T.round(3).to_string())


def models(data: Path, count: int = 3) -> None:
    y = common.period(data, "crisis")[0]
    french = pd.read_csv(data / "ff3.csv.gz", index_col=0, parse_dates=True)[["Mkt-RF", "SMB"]]
    t, leverage, skewed = fsv.SV("t"), fsv.SV(leverage=True), fsv.SV("skew-t", leverage=True)
    cases: dict[str, tuple[fsv.FactorSV, dict]] = {
        "Gaussian": (fsv.FactorSV(count), {}),
        "t": (fsv.FactorSV(count, t, t), {}),
        "t residuals, common volatility": (common.recommended_model(count), {}),
        "leverage": (fsv.FactorSV(count, leverage, leverage), {}),
        "skew t and leverage": (fsv.FactorSV(count, skewed, skewed), {}),
        "AR(1)": (fsv.FactorSV(count, mean=fsv.AR(1)), {}),
        "regression": (fsv.FactorSV(count, mean=fsv.Regression()), {"covariates": french}),
        "observed factors": (fsv.FactorSV(count), {"observed_factors": french}),
        "normal-gamma": (fsv.FactorSV(count, loadings=fsv.Loadings(fsv.NormalGamma())), {}),
    }
    for name, (model, inputs) in cases.items():
        options: dict = inputs | {"seed": 0, "progress": False}
        exact, rows = fsv.fit(model, y, fsv.MCMC(1500, chains=2), **options), {}
        for refine in (False, True):
            found, seconds = timed(fsv.fit, model, y, fsv.VB(refine=refine), **options)
            rows["refined" if refine else "VB"] = {"seconds": seconds} | common.gaps(found, exact)
        print(f"{name}\n{pd.DataFrame(rows).round(2).to_string()}\n")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("part", choices=["costs", "models"])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fsv.MixingWarning)
    print(common.machine())
    {"costs": costs, "models": models}[arguments.part](arguments.data)


if __name__ == "__main__":
    main()
