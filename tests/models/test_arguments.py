import numpy as np
import pandas as pd
import pytest
import torch
from support import fit
from torch import distributions as d

import torchfsv as fsv
from torchfsv.models._factor_sv import ledermann_bound

ONE = torch.ones(2)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fsv.SV("cauchy"), "tails must be one of 'normal', 't'"),
        (lambda: fsv.SV(phi=1), r"phi must lie in \(-1, 1\)"),
        (lambda: fsv.SV(sigma=-0.1), r"sigma must lie in \[0, inf\)"),
        (lambda: fsv.SV(mu=float("nan")), "mu must lie"),
        (lambda: fsv.SV("t", nu=2), r"nu must lie in \(2, inf\)"),
        (lambda: fsv.SV(nu=5), "tails='t'"),
        (lambda: fsv.SV(sigma=1, sigma2=1), "not both"),
        (lambda: fsv.SV(mu="normal"), "mu must be a torch or Pyro distribution"),
        (lambda: fsv.SV(mu=d.Normal), "mu must be a torch or Pyro distribution"),
        (lambda: fsv.SV("t", nu=d.Poisson(5.0)), "Poisson prior on nu must be a continuous"),
        (lambda: fsv.SV(mu=d.MultivariateNormal(ONE, ONE.diag())), "of one number"),
        (lambda: fsv.SV(phi=d.Uniform(2, 3)), "no mass between -1 and 1"),
        (lambda: fsv.SV(mean=0.0), r"Constant\(\)"),
        (lambda: fsv.FactorSV(-1), "factors must be at least 0"),
        (lambda: fsv.FactorSV(1.5), "factors must be a whole number"),
        (lambda: fsv.FactorSV(1, factor="t"), "factor must be an SV"),
        (lambda: fsv.FactorSV(1, loadings=d.Normal(0, 1)), "must be a Loadings"),
        (lambda: fsv.FactorSV(1, fsv.SV(mean=fsv.Constant())), "pass mean= to FactorSV"),
        (lambda: fsv.Loadings(restrict="upper"), "restrict must be one of"),
        (lambda: fsv.Loadings(restrict=np.ones((3, 2))), "boolean"),
        (lambda: fsv.Loadings(1.0, "auto"), "fixed"),
        (lambda: fsv.SV(rho=0.1), "leverage=True"),
        (lambda: fsv.SV(leverage="yes"), "leverage must be True or False"),
        (lambda: fsv.SV(leverage=True, rho=-1), r"rho must lie in \(-1, 1\)"),
        (lambda: fsv.SV(constant="s1"), "list of names"),
        (lambda: fsv.SV(sigma=0, initial_variance=1), "constant variance cannot"),
        (lambda: fsv.AR(-1), "p must be at least 0"),
        (lambda: fsv.NormalGamma(a=0), "a must be a positive number"),
        (lambda: fsv.NormalGamma(by="cell"), "by must be one of"),
        (lambda: fsv.VB("q9"), "family"),
        (lambda: fsv.VB(steps=0), "steps must be at least 1"),
        (lambda: fsv.VB(draws=0), "draws must be at least 1"),
    ],
)
def test_a_bad_argument_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def restricted(restrict, factors=1):
    return fsv.FactorSV(factors, loadings=fsv.Loadings(restrict=restrict))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (fsv.SV, "Add parentheses"),
        (fsv.SV(phi=[0.9, 0.8]), r"phi has shape \(2,\), but these returns need \(6,\)"),
        (fsv.FactorSV(1, fsv.SV(sigma=d.HalfNormal(ONE))), "factor_sigma has shape"),
        (restricted(np.eye(3, dtype=bool)), r"restrict has shape \(3, 3\)"),
        (restricted(pd.DataFrame(False, list("abcdef"), [0])), "no row for s0"),
        (restricted("unit-lower", 7), "7 factors and 6 assets"),
        (
            fsv.FactorSV(1, loadings=fsv.Loadings(d.HalfNormal(1))),
            "cannot use the HalfNormal prior on loadings",
        ),
    ],
)
def test_a_model_that_does_not_suit_the_returns_is_refused(returns, model, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(model, returns)


def test_a_fixed_factor_level_that_is_not_used_warns(returns):
    with pytest.warns(fsv.IdentificationWarning, match="unit-lower"):
        fsv.GaussianSites(fsv.FactorSV(1, fsv.SV(mu=2)), returns)


def test_models_are_modules_whose_fixed_values_are_state():
    model = fsv.FactorSV(1, idiosyncratic=fsv.SV(phi=0.5), mean=fsv.Constant(0.1))
    assert list(model.state_dict()) == ["idiosyncratic.phi", "mean.prior"]
    assert "phi=0.5" in repr(model)
    assert "HalfNormal(scale=2)" in repr(fsv.SV(sigma=d.HalfNormal(2)))


def test_the_ledermann_bound_counts_parameters():
    for n in range(1, 200):
        assert ledermann_bound(n) == max(k for k in range(n + 1) if (n - k) ** 2 >= n + k)
