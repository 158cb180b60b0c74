"""Variational Bayes beside exact MCMC, for each kind of model."""

from argparse import Namespace

import pandas as pd

import torchfsv as fsv
from benchmarks import common
from benchmarks.common import Tables, fit

COLUMNS = {
    "volatility error (%)": "Last volatility: error in %",
    "sigma error": "`sigma`: error",
    "sigma sd ratio": "`sigma`: spread",
    "{} error": "Its own: error",
    "{} sd ratio": "Its own: spread",
    "weakest factor's sd ratio": "Weakest loadings: spread",
}


def tables(options: Namespace) -> Tables:
    data = options.data
    count = 3
    y = common.period(data, "crisis")[0]
    french = pd.read_csv(data / "ff3.csv.gz", index_col=0, parse_dates=True)[["Mkt-RF", "SMB"]]
    t = fsv.SV("t")
    leverage = fsv.SV(leverage=True)
    skewed = fsv.SV("skew-t", leverage=True)
    shrunk = fsv.Loadings(fsv.NormalGamma())
    # With the parameter that is the model's own, and the arguments of `fit`.
    cases: dict[str, tuple[fsv.FactorSV, str, dict]] = {
        "Gaussian": (fsv.FactorSV(count), "", {}),
        "t": (fsv.FactorSV(count, t, t), "nu", {}),
        "t residuals, common volatility": (common.static_model(count), "nu", {}),
        "Leverage": (fsv.FactorSV(count, leverage, leverage), "rho", {}),
        "Skew t and leverage": (fsv.FactorSV(count, skewed, skewed), "skew", {}),
        "`AR(1)`": (fsv.FactorSV(count, mean=fsv.AR(1)), "coefficients", {}),
        "`Regression`": (
            fsv.FactorSV(count, mean=fsv.Regression()),
            "coefficients",
            {"covariates": french},
        ),
        "Two observed factors": (fsv.FactorSV(count), "", {"observed_factors": french}),
        "`NormalGamma`": (fsv.FactorSV(count, loadings=shrunk), "", {}),
    }
    rows = {}
    for name, (model, own, inputs) in cases.items():
        exact = fit(model, y, fsv.MCMC(draws=1500, chains=2), **inputs)
        pair = [
            common.gaps(fit(model, y, fsv.VB(refine=x), **inputs), exact) for x in (False, True)
        ]
        row_name = f"{name} (`{own}`)" if own else name
        rows[row_name] = {
            title: ", ".join(f"{x[key.format(own)]:.2f}" for x in pair if key.format(own) in x)
            for key, title in COLUMNS.items()
        }
    yield "models", pd.DataFrame(rows).T.rename_axis("Model")
