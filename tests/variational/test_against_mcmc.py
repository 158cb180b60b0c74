"""The sites, on each kind of model, against the exact posterior."""

import numpy as np
import pytest
from support import fit, market, sample

import torchfsv as fsv

SKEWED = fsv.SV("skew-t", leverage=True)
TRUTH = {"mu": -0.5, "phi": 0.95, "sigma": 0.25, "rho": -0.6}
SHAPE = TRUTH | {"nu": 10, "skew": -0.6}
X = np.random.default_rng(0).normal(size=(500, 2))


def leverage():
    model = fsv.SV(leverage=True)
    return model, model.simulate(800, 8, seed=0, **TRUTH), {}


def skew():
    return SKEWED, SKEWED.simulate(800, 8, seed=0, **SHAPE), {}


def skewed_factor():
    model = fsv.FactorSV(1, SKEWED, fsv.SV("t"))
    given = {f"factor_{name}": x for name, x in SHAPE.items()} | {"factor_mu": 0, "sigma": 0.2}
    return model, model.simulate(500, 8, seed=0, mu=-1, nu=9, loadings=1, **given), {}


def lags():
    model = fsv.FactorSV(1, mean=fsv.AR(2))
    given = {"mu": 0, "sigma": 0.2, "factor_sigma": 0.2, "coefficients": [0.3, 0.5, -0.2]}
    y = model.simulate(500, 8, seed=0, loadings=1, **given).returns.copy()
    y.iloc[100, 0] = np.nan
    return model, y, {}


def regression():
    y = market(500, 8, 1).returns + X[:, :1] + 0.5
    return fsv.FactorSV(1, mean=fsv.Regression(intercept=True)), y, {"covariates": X}


def shrinkage():
    return fsv.FactorSV(1, loadings=fsv.Loadings(fsv.NormalGamma())), market(500, 8, 1), {}


def observed():
    data = market(500, 8, 2)
    return fsv.FactorSV(2), data, {"observed_factors": data.factors.iloc[:, 0].rename("market")}


def anchored():
    return fsv.FactorSV(1, loadings=fsv.Loadings(anchors=["s0"])), market(500, 8, 1), {}


def initial():
    return fsv.SV(initial_variance=1), market(500, 8, 1), {}


def identified(posterior):
    """The data tell only the product of a latent factor's scale and its loadings."""
    draws = dict(posterior.draws)
    if "loadings" in draws:
        scaled = draws["loadings"] * (draws.pop("factor_h_last")[:, :, None] / 2).exp()
        draws["loadings"] = scaled.abs()
    return {name: x.flatten(0, 1) for name, x in draws.items()}


@pytest.mark.parametrize(
    "case",
    [leverage, skew, skewed_factor, lags, regression, shrinkage, observed, anchored, initial],
)
def test_the_sites_come_near(case):
    """An approximation has no Monte Carlo tolerance. These are limits on its usefulness."""
    model, data, inputs = case()
    ours, exact = fit(model, data, **inputs), sample(model, data, 600, 200, **inputs)
    found = identified(ours)
    for name, truth in identified(exact).items():
        if (free := truth.std(0) > 1e-9).any():
            errors = (found[name].mean(0) - truth.mean(0)) / truth.std(0)
            assert errors[free].abs().quantile(0.5) < 1, name
    assert 0.6 < (ours.summary()["sd"] / exact.summary()["sd"]).median() < 1.1
    assert (ours.volatility() / exact.volatility() - 1).abs().median(axis=None) < 0.03
    future = {"covariates": X[:1]} if "covariates" in inputs else {}
    risks = [x.forecast(**future).value_at_risk() for x in (ours, exact)]
    assert risks[0] == pytest.approx(risks[1], rel=0.1)


def test_refining_restores_the_means_and_the_spreads():
    model, y = fsv.FactorSV(1), market(500, 24, 1, tails="t", nu=5, factor_nu=30).returns
    truth = sample(model, y, 1500, 200).summary().loc["sigma"]
    plain, refined = (fit(model, y, fsv.VB(refine=flag)) for flag in (False, True))
    assert refined.elbo == plain.elbo
    before, after = (x.summary().loc["sigma"] for x in (plain, refined))
    errors = [((x["mean"] - truth["mean"]) / truth["sd"]).median() for x in (before, after)]
    # About 100 effective draws of each of 24 values.
    assert abs(errors[1]) < 0.1 < -errors[0]
    assert (after["sd"] / truth["sd"]).median() == pytest.approx(1, abs=0.08)
