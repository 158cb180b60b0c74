"""The default prior of a factor model: its density, its draws, and where it applies."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from support import noise
from torch import distributions as d

import torchfsv as fsv
from torchfsv.inference import make_problem
from torchfsv.models import ScaledColumns, SpreadPrior

SCALES = fsv.FactorScales(df=3, scale=0.5, spread=0.6)


def test_a_column_is_a_multivariate_t():
    unit, loadings = noise(5, 3, seed=1).exp(), noise(4, 5, 3)
    free = torch.ones(5, 3, dtype=torch.bool).tril()
    prior = ScaledColumns(shape=1.5, rate=1.5 * 0.4**2, first=1, unit=unit)
    expected = stats.norm(0, unit[:, 0]).logpdf(loadings[..., 0]).sum(1)
    for k in (1, 2):
        law = stats.multivariate_t(shape=np.diag(0.4 * unit[k:, k]) ** 2, df=3)
        expected += law.logpdf(loadings[:, k:, k])
    np.testing.assert_allclose(prior.log_prob(loadings, free), expected)


def test_the_corrected_prior_of_sigma_is_half_normal_on_the_stationary_sd():
    phi, sigma = noise(20).tanh(), noise(20, seed=1).abs()
    found = stats.halfnorm(scale=0.6).logpdf(sigma)
    found += SpreadPrior(torch.ones(20), 0.6).log_correction(phi, sigma).numpy()
    expected = stats.halfnorm(scale=0.6 * (1 - phi**2).sqrt()).logpdf(sigma)
    np.testing.assert_allclose(found, expected)


def test_a_simulation_follows_the_hierarchy():
    drawn = fsv.FactorSV(2000, loadings=fsv.Loadings(SCALES)).simulate(1, 4, seed=0).parameters
    mean_square = drawn["loadings"].square().mean(0)
    assert stats.kstest(mean_square / 0.5**2, stats.f(4, 3).cdf).pvalue > 1e-3
    spread = drawn["factor_sigma"] / (1 - drawn["factor_phi"] ** 2).sqrt()
    assert stats.kstest(spread, stats.halfnorm(scale=0.6).cdf).pvalue > 1e-3


def test_a_simulation_without_a_prior_has_scales_of_1():
    normal = fsv.Loadings(d.Normal(*torch.tensor([0.0, 1.0], dtype=torch.float64)))
    default, given = (fsv.FactorSV(2, loadings=x).simulate(9, 4, seed=0) for x in (None, normal))
    pd.testing.assert_frame_equal(default.returns, given.returns)


def structure(returns, **arguments):
    model = fsv.FactorSV(2, common_volatility=True, **arguments)
    return make_problem(model, returns).structure


def test_the_default_covers_every_process_and_slows_the_residuals(returns):
    found = structure(returns)
    assert found.spread_prior.covered.tolist() == [1] * 9
    assert found.specs["phi"].distribution.concentration1.unique() == 100
    assert found.specs["factor_phi"].distribution.concentration1.unique() == 20


def test_priors_given_to_a_process_prevail(returns):
    own = fsv.SV(phi=d.Beta(7, 2), sigma=d.HalfNormal(0.3))
    found = structure(returns, idiosyncratic=own, factor=fsv.SV(constant=[True, False]))
    assert found.spread_prior.covered.tolist() == [0] * 7 + [1, 1]
    assert found.specs["phi"].distribution.concentration1.unique() == 7
    assert found.specs["sigma"].distribution.scale.unique() == pytest.approx(0.3)


@pytest.mark.parametrize(
    "loadings",
    [
        fsv.Loadings(d.Normal(0, 1)),
        fsv.Loadings(fsv.NormalGamma()),
        fsv.Loadings(restrict="unit-lower"),
        fsv.Loadings(fsv.FactorScales(None, 1, None)),
    ],
)
def test_other_loadings_leave_each_process_the_defaults_of_an_sv(returns, loadings):
    found = structure(returns, loadings=loadings)
    assert found.spread_prior is None
    assert not isinstance(found.specs["loadings"], ScaledColumns)
    assert found.specs["phi"].distribution.concentration1.unique() == 20


@pytest.mark.parametrize("name", ["df", "scale", "spread"])
def test_its_numbers_are_positive(name):
    with pytest.raises(ValueError, match=f"{name} must be a positive number"):
        fsv.FactorScales(**{name: 0})
