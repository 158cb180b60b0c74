import numpy as np
import pytest
import torch
from scipy import special, stats
from support import dated, market
from torch.distributions import Beta, HalfNormal, Normal

import torchfsv as fsv

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchfsv.MixingWarning", "ignore::torchfsv.IdentificationWarning"
)
SHORT = fsv.MCMC(1000, 200, 2)


def evidence(model, y, **options):
    return fsv.marginal_likelihood(model, y, SHORT, seed=0, progress=False, **options)


def assert_agrees(found, logs):
    """With an average of likelihoods over draws from the prior."""
    value = special.logsumexp(logs) - np.log(len(logs))
    error = np.hypot(np.exp(logs - value).std() / len(logs) ** 0.5, found.standard_error)
    assert abs(found.value - value) < 4 * error < 0.4


@pytest.mark.parametrize(
    ("factors", "restrict", "centre"),
    [(1, "none", 0), (1, "none", 0.5), (2, "none", 0), (2, "lower", 0)],
)
def test_the_marginal_likelihood_counts_every_relabelling_once(factors, restrict, centre):
    y, rng = market(25, 3, 2).returns.to_numpy(), np.random.default_rng(0)
    still = fsv.SV(mu=Normal(0, 0.5), phi=0.5, sigma=0)
    model = fsv.FactorSV(factors, still, still, fsv.Loadings(Normal(centre, 0.8), restrict))
    loadings = rng.normal(centre, 0.8, (400_000, 3, factors))
    loadings = np.tril(loadings) if restrict == "lower" else loadings
    own = np.exp(rng.normal(0, 0.5, (400_000, 3, 1))) * np.eye(3)
    covariance = loadings @ loadings.swapaxes(1, 2) + own
    misfit = (np.linalg.inv(covariance) * (y.T @ y)).sum((1, 2))
    logs = -(misfit + len(y) * np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
    assert_agrees(evidence(model, y, particles=16), logs)


def test_the_marginal_likelihood_under_factor_scales():
    y, count = market(12, 2, 1).returns.to_numpy(), 400_000
    rng = np.random.default_rng(0)
    still = fsv.SV(mu=0, phi=0.5, sigma=0)
    loadings = fsv.Loadings(fsv.FactorScales(df=3, scale=0.4, spread=0.8))
    model = fsv.FactorSV(1, fsv.SV(phi=Beta(10, 2)), still, loadings)
    column = stats.multivariate_t(shape=np.diag(0.4 * y.std(0)) ** 2, df=3).rvs(count, rng)
    phi, spread = 2 * rng.beta(10, 2, count) - 1, abs(rng.normal(0, 0.8, count))
    h, logs = rng.normal(0, spread), 0
    for day in y:
        gain = 1 + np.exp(h) * (column**2).sum(1)
        misfit = day @ day - np.exp(h) * (column @ day) ** 2 / gain
        logs = logs - (misfit + np.log(gain)) / 2 - np.log(2 * np.pi)
        h = rng.normal(phi * h, spread * np.sqrt(1 - phi**2))
    assert_agrees(evidence(model, y, particles=64), logs)


def test_the_marginal_likelihood_with_every_kind_of_range():
    priors = {"mu": Normal(0, 0.7), "phi": Beta(5, 2), "sigma": HalfNormal(0.5), "rho": Beta(3, 3)}
    model = fsv.SV("t", leverage=True, mean=fsv.Constant(Normal(0, 0.3)), **priors)
    y, count = np.array([0.3, -1.2, 2.9, np.nan, -0.4, 0.1, -3.1, 1.0]), 400_000
    rng = np.random.default_rng(0)
    mu, mean = rng.normal(0, [[0.7], [0.3]], (2, count))
    phi, rho = 2 * rng.beta([[5], [3]], [[2], [3]], (2, count)) - 1
    sigma, nu = abs(rng.normal(0, 0.5, count)), 2 + rng.exponential(10, count)
    h, logs = rng.normal(mu, sigma / np.sqrt(1 - phi**2)), 0
    for value in y:
        sd, epsilon = np.sqrt(np.exp(h) * (nu - 2) / rng.chisquare(nu)), rng.standard_normal(count)
        if not np.isnan(value):
            epsilon = (value - mean) / sd
            logs = logs + stats.norm.logpdf(epsilon) - np.log(sd)
        eta = rng.normal(rho * epsilon, np.sqrt(1 - rho**2))
        h = np.clip(mu + phi * (h - mu) + sigma * eta, -60, 60)
    assert_agrees(evidence(model, y, particles=64), logs)


def test_the_marginal_likelihood_says_when_it_degenerates():
    with pytest.warns(fsv.DegeneracyWarning, match="effective draws of 128"):
        evidence(fsv.FactorSV(1), market(60, 25, 1).returns, draws=128, particles=16)
    with pytest.raises(ValueError, match="with an AR mean: compare"):
        evidence(fsv.SV(mean=fsv.AR(1)), market(60).returns)


def test_the_criteria_find_the_number_of_factors():
    data = dated(market(360, 40, 2).returns)
    data.iloc[:50, 3] = np.nan
    options = {"seed": 0, "progress": False, "start": 280}
    table, best = fsv.select_factors(fsv.FactorSV(3), data, **options)
    assert table.index.tolist() == [0, 1, 2, 3]
    assert best[["elbo", "bai_ng_1", "bai_ng_2"]].tolist() == [2, 2, 2]
    # A spare factor costs a forecast almost nothing.
    gains = table["predictive"].diff()
    assert gains[1] > gains[2] > 10 * abs(gains[3])


def test_the_marginal_likelihood_as_a_criterion():
    options = {"by": "marginal-likelihood", "method": SHORT, "seed": 0, "progress": False}
    table, best = fsv.select_factors(fsv.FactorSV(1), market(60, 3, 1).returns, **options)
    assert dict(best) == {"marginal_likelihood": 1}
    assert table["marginal_likelihood"].diff()[1] > 10 * table["standard_error"].max()


def test_bai_and_ngs_criteria_follow_from_the_eigenvalues():
    data = market(80, 20, 2).returns
    table = fsv.select_factors(fsv.FactorSV(4), data, by="bai-ng", progress=False).table
    rest = torch.linalg.eigvalsh(torch.tensor(data.corr().to_numpy())).cumsum(0).flip(0)[:5] / 20
    penalties = [np.log(16) / 16, np.log(20) / 16, np.log(20) / 20]
    expected = np.log(rest.numpy())[:, None] + np.outer(range(5), penalties)
    np.testing.assert_allclose(table, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "aic"}, "by must be one of"),
        ({"by": "elbo", "method": "mcmc"}, "no ELBO"),
        ({"factors": [6]}, "fewer factors than assets"),
        ({"factors": []}, "factors is empty"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fsv.select_factors(fsv.FactorSV(1), market(60).returns, **options)
