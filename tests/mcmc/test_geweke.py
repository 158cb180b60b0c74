import pyro.distributions
import pytest
import torch
from geweke import Case, p_values
from torch import distributions as d

import torchfsv as fsv

# The chance that a right sampler fails one test.
LEVEL = 1e-3
T = {"nu": d.Exponential(0.25)}
LEVERAGE = {"rho": d.Beta(2, 5)}
JOINT = d.MultivariateNormal(torch.tensor([0.5, 0.0, -0.3]), 0.2 * (torch.eye(3) + 1))
MASK = torch.tensor([[0, 1], [0, 0], [1, 0]]).bool()


def panel(**options):
    return Case(3, 2, **options)


CASES = {
    "plain": Case(),
    "plain, complete": Case(missing=False),
    "t": Case(process=T),
    "leverage": Case(process=LEVERAGE),
    "t and leverage": Case(process=T | LEVERAGE),
    "t and leverage, complete": Case(process=T | LEVERAGE, missing=False),
    "other priors": Case(
        process={
            "mu": d.StudentT(4, 1, 0.5),
            "phi": d.Normal(0.6, 0.4),
            "sigma2": pyro.distributions.InverseGamma(4, 1),
            "nu": d.Gamma(3, 0.5),
            "rho": d.Uniform(-0.9, 0.2),
        }
    ),
    "yet other priors": Case(
        process={"mu": d.Uniform(-1, 2), "sigma": d.HalfCauchy(0.01), "nu": d.LogNormal(2, 0.5)}
    ),
    "gamma on sigma2": Case(process={"sigma2": d.Gamma(2, 5), "phi": d.Uniform(0, 0.95)}),
    "not stationary": Case(process={"phi": d.Normal(0.9, 0.1), "initial_variance": 0.5} | LEVERAGE),
    "fixed mu and phi": Case(process={"mu": 0.4, "phi": 0.8, "nu": 5} | LEVERAGE),
    "fixed sigma and rho": Case(process={"sigma": 0.5, "rho": -0.7} | T),
    "constant variance": Case(process={"constant": [True, False]} | T | LEVERAGE),
    "constant mean": Case(process=LEVERAGE, mean=fsv.Constant(d.Normal(0.5, 1))),
    "regression": Case(process=T | LEVERAGE, mean=fsv.Regression(JOINT, intercept=True)),
    "autoregression": Case(process=T | LEVERAGE, mean=fsv.AR(2, d.Normal(0.1, 0.3))),
    "factors": panel(),
    "factors, complete": panel(missing=False),
    "factors with t": panel(process=T, factor=T),
    "factors with leverage": panel(process=LEVERAGE, factor=LEVERAGE),
    "factors with both": panel(process=T | LEVERAGE, factor=T | LEVERAGE),
    "factors with mixed tails": panel(process=LEVERAGE, factor=T),
    "constant factors": panel(factor={"sigma": 0.0}),
    "factors that are not stationary": panel(factor={"phi": 1.0, "initial_variance": 0.3}),
    "lower": panel(restrict="lower", factor=LEVERAGE),
    "unit-lower": panel(restrict="unit-lower", factor=LEVERAGE),
    "mask": panel(restrict=MASK),
    "normal-gamma by row": panel(loadings=fsv.NormalGamma(0.3, 3, 1.5), restrict="lower"),
    "normal-gamma by column": panel(loadings=fsv.NormalGamma(1.5, 3, 1, "column")),
    "factors and regression": panel(factor=LEVERAGE, mean=fsv.Regression(JOINT, intercept=True)),
    "factors and autoregression": panel(process=LEVERAGE, mean=fsv.AR(1, d.Normal(0.1, 0.3))),
    "an observed factor": panel(observed=1, factor=T | LEVERAGE),
    "only observed factors": panel(observed=2, mean=fsv.Constant(d.Normal(0, 1))),
}


@pytest.fixture
def chains(request):
    return request.config.getoption("--geweke-chains")


@pytest.mark.parametrize("name", CASES)
def test_a_sweep_keeps_the_joint_distribution(chains, name):
    p = p_values(CASES[name], chains)
    assert p.iloc[0] > LEVEL, p.head()


def test_on_every_instruction_set(chains, kernel, dtype):
    case = panel(process=T | LEVERAGE, factor=T | LEVERAGE, mean=fsv.AR(1, d.Normal(0.1, 0.3)))
    p = p_values(case, chains // 2, dtype, rounds=8)
    assert p.iloc[0] > LEVEL, p.head()


def ignore_leverage_in_the_regressions(sampler):
    """The conditionals of loadings and factors as Li and Scharth (2018) print them."""
    sampler.arrays["offset"].zero_()


def drop_the_prior_mean_of_the_loadings(sampler):
    sampler.arrays["prior_shift"].zero_()


def shift_a_beta_exponent_by_one(sampler):
    sampler.arrays["priors"][1, 7] = 5


@pytest.mark.parametrize(
    "tamper",
    [
        ignore_leverage_in_the_regressions,
        drop_the_prior_mean_of_the_loadings,
        shift_a_beta_exponent_by_one,
    ],
)
def test_a_wrong_conditional_is_caught(chains, tamper):
    assert p_values(CASES["factors with leverage"], chains, tamper=tamper).iloc[0] < LEVEL / 1000
