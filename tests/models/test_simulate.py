import numpy as np
import pytest
import torch
from scipy import stats
from support import market

import torchfsv as fsv


def test_paths_are_a_stationary_ar1():
    h = fsv.SV(mu=-1, phi=0.9, sigma2=0.09).simulate(3, 20_000, seed=0).log_variance.to_numpy()
    assert stats.kstest(h[0], stats.norm(-1, 0.3 / 0.19**0.5).cdf).pvalue > 1e-4
    assert stats.kstest((h[2] + 1 - 0.9 * (h[1] + 1)) / 0.3, "norm").pvalue > 1e-4


@pytest.mark.parametrize(
    ("tails", "given", "law"),
    [("normal", {}, stats.norm()), ("t", {"nu": 5, "factor_nu": 5}, stats.t(5, scale=0.6**0.5))],
)
def test_shocks_have_unit_variance_and_the_right_tails(tails, given, law):
    truth = market(10_000, tails=tails, **given)
    residuals = truth.returns - truth.factors.to_numpy() @ truth.parameters["loadings"].numpy().T
    for z, h in ((residuals, truth.log_variance), (truth.factors, truth.factor_log_variance)):
        assert stats.kstest((z / np.exp(h / 2)).to_numpy().ravel(), law.cdf).pvalue > 1e-4


def test_parameters_come_from_the_priors():
    parameters = fsv.SV("t").simulate(1, 5000, seed=0).parameters
    laws = {
        "mu": stats.norm(0, 10**0.5),
        "phi": stats.beta(20, 1.5, -1, 2),
        "sigma": stats.halfnorm(),
        "nu": stats.expon(2, 10),
    }
    for name, law in laws.items():
        assert stats.kstest(parameters[name], law.cdf).pvalue > 1e-4


def test_the_truth_is_shaped_like_one_draw(posterior):
    draw = {name: x[0, 0] for name, x in posterior.draws.items()}
    truth = posterior.model.simulate(5, posterior.assets, seed=0, **draw)
    assert truth.parameters.keys() == posterior.draws.keys()
    assert all(
        torch.equal(truth.parameters[name], x) for name, x in draw.items() if "h_last" not in name
    )
    assert truth.returns.columns.equals(posterior.assets)


def test_restrictions_and_the_mean_apply():
    model = fsv.FactorSV(
        2, None, fsv.SV(mu=-20), fsv.Loadings(restrict="unit-lower"), fsv.Constant(7)
    )
    truth = model.simulate(4, 3, seed=0, sigma=0)
    assert torch.equal(truth.parameters["loadings"].triu(), torch.eye(3, 2).double())
    np.testing.assert_allclose(truth.returns[0], 7 + truth.factors["factor_1"], atol=1e-3)


def test_a_seed_repeats_and_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    a, b, c = (fsv.FactorSV(1, fsv.SV("t")).simulate(9, 3, seed=s).returns for s in (1, 1, 2))
    assert a.equals(b)
    assert not a.equals(c)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"days": 0}, "days"),
        ({"days": 5, "assets": ["a", "a"]}, "twice"),
        ({"days": 5, "rho": 0.1}, "no parameter rho"),
        ({"days": 5, "phi": 2}, "phi"),
        ({"days": 10**9, "assets": 10**6}, "GB"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fsv.SV().simulate(**arguments)


@pytest.mark.parametrize("by", ["row", "column"])
def test_normal_gamma_loadings_have_the_prior_of_griffin_and_brown(by):
    model = fsv.FactorSV(1, loadings=fsv.Loadings(fsv.NormalGamma(0.5, 2, 3, by)))
    drawn = [float(model.simulate(1, seed=seed).parameters["loadings"]) for seed in range(400)]
    random = np.random.default_rng(0)
    expected = random.normal(0, random.gamma(0.5, 4 / random.gamma(2, 1 / 3, 20_000)) ** 0.5)
    assert stats.ks_2samp(np.abs(drawn), np.abs(expected)).pvalue > 1e-4
