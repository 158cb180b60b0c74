from dataclasses import replace

import pyro.distributions
import pytest
import torch
from geweke import Case, p_values
from torch import distributions as d

import torchfsv as fsv
from torchfsv.mcmc._rows import PriorTerm, SelectionRow
from torchfsv.ops.internal import PROCESS_ROW

# The chance that a right sampler fails one test.
LEVEL = 1e-3
T = {"nu": d.Exponential(0.25)}
LEVERAGE = {"rho": d.Beta(2, 5)}
SKEW = {"nu": d.Gamma(4, 0.4), "skew": d.Normal(-0.5, 1)}
SELECTED = SKEW | {
    "skew": fsv.SpikeSlab(d.Normal(-0.5, 1), d.Beta(2, 3)),
    "rho": fsv.SpikeSlab(d.Beta(2, 5), d.Beta(3, 1.5)),
}
JOINT = d.MultivariateNormal(torch.tensor([0.5, 0.0, -0.3]), 0.2 * (torch.eye(3) + 1))
COMMON = {"phi": d.Beta(6, 2), "sigma": d.HalfNormal(0.7)}
MASK = torch.tensor([[0, 1], [0, 0], [1, 0]]).bool()
SCALES = fsv.FactorScales(df=3, scale=0.6, spread=0.7)
DEFAULT_SIGMA = {"sigma": None}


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
    "factor scales": panel(loadings=SCALES, process=DEFAULT_SIGMA, factor=DEFAULT_SIGMA),
    "factor scales with a common volatility": panel(
        loadings=SCALES,
        process=DEFAULT_SIGMA | T | {"constant": [False, True, False]},
        common=COMMON | DEFAULT_SIGMA,
    ),
    "factor scales, with a sigma of the user's": panel(loadings=SCALES, restrict="lower"),
    "factor scales beside an observed factor": panel(
        loadings=SCALES, factor=DEFAULT_SIGMA | T | LEVERAGE, observed=1, states="multi-move"
    ),
    "factor scales beside an anchor": panel(
        loadings=SCALES, factor=DEFAULT_SIGMA, anchors=[1], loadings_draw="marginal"
    ),
    "factor scales with particles": panel(
        loadings=fsv.FactorScales(df=1),
        factor=DEFAULT_SIGMA | LEVERAGE,
        common=COMMON,
        states="pgas-eis",
        particles=3,
    ),
    "factors and regression": panel(factor=LEVERAGE, mean=fsv.Regression(JOINT, intercept=True)),
    "factors and autoregression": panel(process=LEVERAGE, mean=fsv.AR(1, d.Normal(0.1, 0.3))),
    "an observed factor": panel(observed=1, factor=T | LEVERAGE),
    "only observed factors": panel(observed=2, mean=fsv.Constant(d.Normal(0, 1))),
    "skew": Case(process=SKEW),
    "skew, with mu and nu fixed": Case(process=SKEW | {"mu": 0.4, "nu": 5}),
    "skew fixed at 0": Case(process=T | {"skew": 0}),
    "skew and a constant variance": Case(process=SKEW | LEVERAGE | {"constant": [True, False]}),
    "skew and an autoregression": Case(process=SKEW | LEVERAGE, mean=fsv.AR(1, d.Normal(0.1, 0.3))),
    "factors with skew": panel(process=SKEW, factor=SKEW),
    "skewed factors alone": panel(factor=SKEW | LEVERAGE, restrict="unit-lower"),
    "other slabs": panel(
        process=SKEW | {"skew": fsv.SpikeSlab(d.Uniform(-2, -1), 0.3)},
        factor=SKEW
        | {"skew": fsv.SpikeSlab(d.Cauchy(0.5, 0.1)), "rho": fsv.SpikeSlab(d.Normal(-0.5, 0.6))},
    ),
    "two inclusion probabilities": panel(
        process={"rho": fsv.SpikeSlab(d.Beta(2, 5), d.Beta(1, 3))},
        factor={"rho": fsv.SpikeSlab(d.Beta(2, 5), d.Beta(3, 1))},
    ),
    "an anchor": panel(anchors=[1], factor=SKEW | LEVERAGE, loadings_draw="marginal"),
    "marginal loadings": panel(process=SKEW | LEVERAGE, factor=LEVERAGE, loadings_draw="marginal"),
    "marginal loadings with a mask and shrinkage": panel(
        restrict=MASK, loadings=fsv.NormalGamma(0.5, 3, 1.5), loadings_draw="marginal"
    ),
    "marginal loadings with lags and an observed factor": panel(
        observed=1, mean=fsv.AR(1, d.Normal(0.1, 0.3)), loadings_draw="marginal"
    ),
    "common volatility": panel(common=COMMON),
    "common volatility without factors": Case(process=LEVERAGE, common=COMMON, missing=False),
    "common volatility with everything": panel(
        process=SKEW | LEVERAGE,
        factor=T,
        common=COMMON,
        mean=fsv.AR(1, d.Normal(0.1, 0.3)),
        loadings_draw="marginal",
    ),
    "common volatility with particles": panel(
        process=T | LEVERAGE, common=COMMON, states="pgas-eis", particles=3
    ),
    "common volatility alone": panel(process={"sigma": 0.0, "mu": 0.4}, common=COMMON),
    "common volatility that is not stationary": Case(
        common={"phi": d.Normal(0.9, 0.1), "sigma": 0.4, "initial_variance": 0.5}
    ),
}
# So few particles resample often.
STATES = {"mixture": None, "pgas-eis": 3, "pg-eis": 5, "pgas-bootstrap": 4, "multi-move": None}
for states, particles in STATES.items():
    sampler = {"states": states, "particles": particles}
    CASES |= {
        f"{states}, no selection": Case(process=SKEW | LEVERAGE, **sampler),
        f"{states}, selection": panel(process=SELECTED, factor=SELECTED, **sampler),
    }
    if states != "mixture":
        constant = {"constant": [True, False, False]}
        CASES[f"{states}, mixed tails"] = panel(process=LEVERAGE | constant, factor=T, **sampler)
for name in (
    "fixed sigma and rho",
    "not stationary",
    "autoregression",
    "factors and regression",
    "common volatility with everything",
):
    CASES[f"multi-move, {name}"] = replace(CASES[name], states="multi-move")
CASES["pgas-eis, not stationary"] = replace(CASES["not stationary"], states="pgas-eis", particles=3)


@pytest.fixture
def chains(request):
    return request.config.getoption("--geweke-chains")


@pytest.mark.statistics
@pytest.mark.parametrize("name", CASES)
def test_a_sweep_keeps_the_joint_distribution(chains, name):
    p = p_values(CASES[name], chains)
    assert p.iloc[0] > LEVEL, p.head()


def test_on_every_instruction_set(chains, kernel, dtype):
    case = panel(process=T | LEVERAGE, factor=T | LEVERAGE, mean=fsv.AR(1, d.Normal(0.1, 0.3)))
    p = p_values(case, chains // 2, dtype, rounds=8)
    assert p.iloc[0] > LEVEL, p.head()


@pytest.mark.statistics
def test_particles_and_marginal_loadings_on_every_instruction_set(chains, kernel, dtype):
    options = {"states": "pgas-eis", "particles": 19, "loadings_draw": "marginal"}
    p = p_values(panel(process=SELECTED, factor=LEVERAGE, **options), chains // 4, dtype, rounds=5)
    assert p.iloc[0] > LEVEL, p.head()


def ignore_leverage_in_the_regressions(sampler):
    """The conditionals of loadings and factors as Li and Scharth (2018) print them."""
    sampler.arrays["offset"].zero_()


def drop_the_prior_mean_of_the_loadings(sampler):
    sampler.arrays["prior_shift"].zero_()


def shift_a_beta_exponent_by_one(sampler):
    sampler.arrays["priors"][PROCESS_ROW["phi"], PriorTerm.LOG_ONE_PLUS] = 5


def swap_the_odds_of_zero(sampler):
    """Section 3.3.3 of Li and Scharth (2018), as printed."""
    sampler.arrays["selection"][:, SelectionRow.LOG_ODDS] *= -1


def put_the_prior_on_sigma_itself(sampler):
    sampler.arrays["on_spread"].zero_()


def misjudge_the_loadings_units(sampler):
    if sampler.sweeps == 0:
        sampler.arrays["unit"] *= 1.3


@pytest.mark.parametrize("tamper", [put_the_prior_on_sigma_itself, misjudge_the_loadings_units])
def test_wrong_factor_scales_are_caught(chains, tamper):
    p = p_values(CASES["factor scales"], chains // 2, rounds=8, tamper=tamper)
    assert p.iloc[0] < LEVEL / 1000


def test_wrong_odds_of_selection_are_caught(chains):
    p = p_values(CASES["pgas-eis, selection"], chains // 2, rounds=8, tamper=swap_the_odds_of_zero)
    assert p.iloc[0] < LEVEL / 1000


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
