"""Forecasts that are given some assets' returns."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from support import fit, known

import torchfsv as fsv
from torchfsv.distributions import gamma_of_normal
from torchfsv.posterior import results_of

# `known` makes a short fit, and then replaces its draws.
pytestmark = pytest.mark.filterwarnings("ignore::torchfsv.MisfitWarning")

LOADINGS = np.array([[1.0, 0.2], [0.8, -0.5], [1.2, 0.4], [0.3, 0.9]])
STILL = {"phi": 0.5, "sigma": 0, "factor_phi": 0.5, "factor_sigma": 0}


@pytest.mark.parametrize("slope", [None, 0.5])
def test_constant_volatility_gives_the_closed_form(slope):
    days = 3
    mean = {} if slope is None else {"coefficients": np.tile([0.1, slope], (4, 1))}
    model = fsv.FactorSV(2, mean=None if slope is None else fsv.AR(1))
    posterior, _ = known(model, list("abcd"), 1, mu=-1, loadings=LOADINGS, **STILL, **mean)
    if slope is not None:
        solution = results_of(posterior).solution
        lags = torch.ones(1, 1, 4, 1, dtype=torch.float64)
        posterior = fsv.Posterior(replace(solution, draws=solution.draws | {"lags": lags}))
    forecast = posterior.forecast(days)
    found = forecast.conditional({"c": -6.0}).conditional({"a": 1.0})

    # The joint normal of all days' returns, and the sums that are given.
    delays = np.arange(days)[:, None] - np.arange(days)
    response = np.tril((slope or 0.0) ** np.abs(delays))
    joint = np.kron(response @ response.T, LOADINGS @ LOADINGS.T + np.exp(-1) * np.eye(4))
    prior_mean = forecast.mean().to_numpy().ravel()
    sums = np.tile(np.eye(4), days)
    given = sums[[0, 2]]
    gain = joint @ given.T @ np.linalg.inv(given @ joint @ given.T)
    expected_mean = prior_mean + gain @ ([1, -6] - given @ prior_mean)
    expected = joint - gain @ given @ joint

    np.testing.assert_allclose(found.mean().to_numpy().ravel(), expected_mean, atol=1e-9)
    np.testing.assert_allclose(found.volatility().to_numpy().ravel() ** 2, np.diag(expected), 1e-8)
    np.testing.assert_allclose(found.covariance(None), sums @ expected @ sums.T, atol=1e-9)
    np.testing.assert_allclose(found.covariance(2), expected[4:8, 4:8], atol=1e-9)
    portfolio = np.array([0.5, 1, 0.2, -1]) @ sums
    law = stats.norm(portfolio @ expected_mean, np.sqrt(portfolio @ expected @ portfolio))
    # The sample quantile of 10,000 draws has an error of 0.037 sds, and this one has less.
    assert found.value_at_risk([0.5, 1, 0.2, -1]) == pytest.approx(
        -law.ppf(0.01), abs=0.11 * law.std()
    )


def test_one_step_has_the_closed_forms_density():
    posterior, _ = known(fsv.FactorSV(2), list("abcd"), 1, mu=-1, loadings=LOADINGS, **STILL)
    covariance = LOADINGS @ LOADINGS.T + np.exp(-1) * np.eye(4)
    y = np.array([-2.0, -1, -3, 0.5])
    joint = stats.multivariate_normal(cov=covariance).logpdf(y)
    expected = joint - stats.norm(scale=covariance[0, 0] ** 0.5).logpdf(y[0])
    found = posterior.forecast().conditional({"a": -2.0}).log_prob(y, standard_error=True)
    assert float(found.value) == pytest.approx(expected, abs=0.02)
    with pytest.raises(ValueError, match="only at the horizon 1"):
        posterior.forecast(2).conditional({"a": -2.0}).log_prob(y)


@pytest.mark.parametrize("horizon", [1, 3])
def test_it_agrees_with_rejection_sampling(any_posterior, weights, horizon):
    # There are then about eight times as many particles as kept paths.
    forecast = any_posterior.forecast(horizon, scenarios=100_000)
    sd = forecast.covariance(None).loc["s2", "s2"] ** 0.5
    fall = forecast.mean()["s2"].sum() - 2.5 * sd
    paths = torch.cat([forecast.sample(200_000, seed=seed) for seed in range(3)]).numpy()
    kept = paths[np.abs(paths[:, :, 2].sum(1) - fall) < 0.08 * sd]
    found = forecast.conditional({"s2": fall})
    others = [0, 1, 3, 4]

    def assert_near(actual, terms):
        # The forecast's own error is smaller than that of the kept paths.
        tolerance = 4 * np.sqrt(2) * terms.std(0) / np.sqrt(len(terms))
        assert (np.abs(actual - terms.mean(0)) <= tolerance).all()

    sums = kept.sum(1)[:, others]
    centred = sums - sums.mean(0)
    assert_near(found.mean().to_numpy()[:, others], kept[..., others])
    assert_near(
        found.volatility().to_numpy()[:, others] ** 2, (kept - kept.mean(0))[..., others] ** 2
    )
    assert_near(
        found.covariance(None).iloc[others, others].to_numpy(),
        centred[:, None] * centred[..., None],
    )
    assert_near(0.1, -kept.sum(1) @ weights > found.value_at_risk(weights, 0.1))
    drawn = found.sample(20_000, seed=0).numpy()
    np.testing.assert_allclose(drawn[:, :, 2].sum(1), fall, rtol=1e-6)
    assert_near(drawn.sum(1)[:, others].var(0), centred**2)


def test_a_crash_that_no_rejection_would_reach_agrees_with_quadrature():
    """One factor, with a t law and a normal log-variance. The fall is 7.9 sds."""
    model = fsv.FactorSV(1, factor=fsv.SV("t"))
    values = {"factor_nu": 6, "factor_phi": 0, "factor_sigma": 0.5, "phi": 0.5, "sigma": 0}
    posterior, _ = known(model, ["a", "b"], 1, mu=0, loadings=np.array([[1.0], [2.0]]), **values)
    fall = -7.9 * np.sqrt(1 + np.exp(0.125))
    h, factor = np.meshgrid(np.linspace(-4, 5, 400), np.linspace(-25, 5, 3000))
    density = stats.norm.pdf(h, scale=0.5) * stats.norm.pdf(fall - factor)
    density *= stats.t.pdf(factor, 6, scale=np.exp(h / 2) * np.sqrt(4 / 6))
    mean = np.average(factor, weights=density)
    variance = np.average((factor - mean) ** 2, weights=density)

    runs = [posterior.forecast(seed=seed).conditional({"a": fall}) for seed in range(8)]
    found = np.array([[x.mean().iat[0, 1], x.volatility().iat[0, 1] ** 2] for x in runs])
    error = found.std(0, ddof=1) / np.sqrt(len(runs))
    assert (np.abs(found.mean(0) - [2 * mean, 4 * variance + 1]) < 5 * error).all()
    assert (error < 0.01).all()


def test_a_large_fall_raises_the_volatility_of_the_rest():
    returns = fsv.DynamicFSV(1).simulate(500, 8, seed=0).returns
    forecast = fit(fsv.DynamicFSV(1), returns).forecast(5)
    name = returns.columns[0]
    sd = forecast.covariance(None).iat[0, 0] ** 0.5
    calm, crash = (forecast.conditional({name: x * sd}) for x in (0, -6))
    ratio = np.diag(crash.covariance(None))[1:] / np.diag(calm.covariance(None))[1:]
    assert (np.sqrt(ratio) > 1.2).all()
    traces = [x.covariance_draws(5).diagonal(dim1=1, dim2=2)[:, 1:].median() for x in (calm, crash)]
    assert traces[1] > 1.2**2 * traces[0]


def test_a_given_asset_has_no_risk_and_no_optimal_weight(any_posterior):
    forecast = any_posterior.forecast(2, scenarios=4000).conditional({"s0": -1.5})
    assert repr(forecast) == "Forecast(5 assets, horizon=2, given s0)"
    assert forecast.value_at_risk({"s0": 2}) == pytest.approx(3)
    assert forecast.expected_shortfall({"s0": 2}) == pytest.approx(3, rel=1e-4)
    assert not forecast.contributions({"s0": 2}).any()
    assert not forecast.attribution({"s0": 2})["share"].any()
    assert forecast.correlation(None)["s0"].tolist() == [1, 0, 0, 0, 0]
    assert forecast.minimum_variance_weights()["s0"] == 0
    with pytest.raises(ValueError, match="s0 is given"):
        forecast.precision(None)
    with pytest.raises(ValueError, match="already given the return of s0"):
        forecast.conditional({"s0": 1})


def test_every_asset_may_be_given(posterior):
    given = dict(zip(posterior.assets, [-1, -1.5, -1, -0.5, -1, -1], strict=True))
    forecast = posterior.forecast(scenarios=4000).conditional(given)
    assert forecast.value_at_risk() == pytest.approx(1)
    with pytest.raises(ValueError, match="none is left"):
        forecast.minimum_variance_weights()


@pytest.mark.parametrize("size", [40, 1e4, 1e30])
def test_an_absurd_scenario_gets_a_warning_that_names_the_asset(any_posterior, size):
    forecast = any_posterior.forecast(scenarios=1000)
    with pytest.warns(fsv.ForecastWarning, match="too extreme: the return of 's1'.*units"):
        found = forecast.conditional({"s1": -size * forecast.volatility().iat[0, 1]})
    assert np.isfinite(found.covariance()).all(axis=None)


def test_two_moves_that_contradict_each_other_get_a_warning():
    twins = np.array([[1.0, 0], [1.0, 0], [0.5, 1]])
    posterior, _ = known(fsv.FactorSV(2), list("abc"), 1, mu=-6, loadings=twins, **STILL)
    with pytest.warns(fsv.ForecastWarning, match="'a', 'b'.*beside the other"):
        posterior.forecast().conditional({"a": -1.0, "b": 1.0})


@pytest.mark.parametrize("seed", range(6))
def test_rival_causes_with_too_few_scenarios_get_a_warning(seed):
    """Any one of eight heavy-tailed factors could be behind the fall."""
    model = fsv.FactorSV(8, factor=fsv.SV("t"))
    loadings = np.vstack([np.ones(8), np.eye(8).repeat(2, 0)])
    posterior, _ = known(model, 17, 1, mu=-4, loadings=loadings, factor_nu=10, **STILL)
    forecast = posterior.forecast(scenarios=1000, seed=seed)
    forecast.conditional({posterior.assets[0]: -3 * 8**0.5})
    with pytest.warns(fsv.ForecastWarning, match="rival causes"):
        forecast.conditional({posterior.assets[0]: -7.9 * 8**0.5})


def test_a_scenario_needs_names(posterior):
    with pytest.raises(TypeError, match="dict or a Series"):
        posterior.forecast().conditional([-0.05])
    with pytest.raises(ValueError, match="empty"):
        posterior.forecast().conditional({})


def test_a_seed_repeats_it_and_leaves_the_global_generator_alone(posterior):
    state = torch.get_rng_state()
    first, second = (posterior.forecast(scenarios=2000).conditional({"s0": -2}) for _ in range(2))
    assert first.value_at_risk() == second.value_at_risk()
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("concentration", [1.05, 2.0, 30.0])
def test_weighted_normals_are_gamma_variables(concentration):
    z = torch.linspace(-12, 12, 200_001, dtype=torch.float64)
    values, log_weight = gamma_of_normal(torch.tensor(concentration, dtype=torch.float64), z)
    mass = (log_weight - z.square() / 2).exp() * 24 / 200_000 / np.sqrt(2 * np.pi)
    moments = [float(mass @ values**power) for power in (0, 1, 2)]
    np.testing.assert_allclose(
        moments, [1, concentration, concentration * (concentration + 1)], 1e-6
    )
