"""The posterior of a `DynamicFSV`: its days, updates, files and forecasts."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from support import dated, fit

import torchfsv as fsv
from torchfsv._utils import read_safetensors, write_safetensors

RETURNS = dated(fsv.DynamicFSV(2).simulate(460, list("abcdef"), seed=0, drift=0.01).returns)
RETURNS.iloc[:50, 1] = RETURNS.iloc[405:410, 2] = RETURNS.iloc[420] = np.nan
FITTED = 400
WEIGHTS = np.array([1.0, -0.5, 0.3, 0.2, 0.4, -0.1])


@pytest.fixture(scope="module")
def fitted():
    return fit(fsv.DynamicFSV(2), RETURNS[:FITTED])


@pytest.fixture(scope="module")
def updated(fitted):
    return fitted.update(RETURNS[FITTED:])


def test_days_one_by_one_equal_a_block_also_across_a_save(fitted, updated, tmp_path):
    posterior = fitted
    for day in range(FITTED, len(RETURNS)):
        if day % 20 == 0:
            posterior.save(tmp_path / "fit")
            posterior = fsv.load(tmp_path / "fit")
        posterior = posterior.update(RETURNS.iloc[day])
    # torch sums the logs of the units in another order for one row than for many.
    pd.testing.assert_frame_equal(
        posterior.log_scores(), updated.log_scores(), rtol=1e-14, atol=0, check_freq=False
    )
    for name in ("volatility", "factors", "residuals", "summary", "covariance"):
        assert getattr(posterior, name)().equals(getattr(updated, name)()), name
    assert posterior.loadings(RETURNS.index[430]).equals(updated.loadings(RETURNS.index[430]))
    assert posterior.forecast(2).value_at_risk() == updated.forecast(2).value_at_risk()


@pytest.mark.parametrize("day", [FITTED - 1, 409, 440])
def test_a_past_day_is_as_it_was_on_that_day(fitted, updated, day):
    then = fitted if day < FITTED else fitted.update(RETURNS[FITTED : day + 1])
    for name in ("loadings", "covariance"):
        found = getattr(updated, name)(RETURNS.index[day])
        pd.testing.assert_frame_equal(found, getattr(then, name)(), rtol=1e-12)


def test_the_volatilities_are_those_of_the_covariances(updated):
    for date in RETURNS.index[[420, 0, 127, 128, 300, -1]]:
        variances = np.diag(updated.covariance(date))
        np.testing.assert_allclose(updated.volatility().loc[date] ** 2, variances, rtol=1e-10)


def test_the_loadings_and_the_factors_explain_the_returns(updated):
    days = RETURNS.index[100:400]
    systematic = np.array([updated.loadings(x) @ updated.factors().loc[x] for x in days])
    errors = RETURNS.loc[days] - systematic
    assert (errors.corrwith(updated.residuals().loc[days], method="spearman") > 0.9).all()
    assert updated.residuals().isna().equals(RETURNS.isna())


def test_the_summary_gives_no_sd_where_none_is_known(updated):
    summary = updated.summary()
    assert summary["mean"].notna().all()
    assert summary.loc["drift", "sd"].isna().all()
    loadings = summary.loc["loadings[factor_1]"]
    error = loadings["mean"] - updated.loadings()["factor_1"]
    assert (error.abs() < 4 * loadings["sd"] / updated.draws["mu"].shape[1] ** 0.5).all()


@pytest.mark.parametrize("name", ["fitted", "updated"])
def test_the_draws_have_the_filters_uncertainty(request, name):
    posterior = request.getfixturevalue(name)
    expected = posterior.moments("log_variance").sd.iloc[-1]
    # The sd of 256 normal draws has a relative error of 0.044.
    np.testing.assert_allclose(posterior.summary().loc["h_last", "sd"], expected, rtol=0.18)
    assert posterior.covariance_draws().shape == (1, 256, 6, 6)


def test_the_drawn_covariances_average_to_the_mean(updated):
    forecast = updated.forecast(20)
    cases = [(updated.covariance_draws()[0], updated.covariance())]
    cases += [(forecast.covariance_draws(step), forecast.covariance(step)) for step in (1, 20)]
    for draws, mean in cases:
        error = draws.mean(0) - torch.tensor(mean.to_numpy())
        assert (error.abs() < 4 * draws.std(0) / len(draws) ** 0.5).all()


@pytest.mark.parametrize("horizon", [1, 15])
def test_samples_agree_with_the_covariance_and_the_risk(updated, horizon):
    forecast = updated.forecast(horizon)
    count = 40_000
    totals = forecast.sample(count, seed=0).sum(1).numpy()
    products = totals[:, :, None] * totals[:, None]
    error = products.mean(0) - forecast.covariance(None).to_numpy()
    assert (np.abs(error) < 4 * products.std(0) / count**0.5).all()

    # The two estimates of the tail are independent, and the forecast's has 20,000 scenarios.
    losses = -totals @ WEIGHTS
    beyond = losses[losses > forecast.value_at_risk(WEIGHTS, 0.05)]
    draws = 1 / (1 / count + 1 / 20_000)
    assert len(beyond) / count == pytest.approx(0.05, abs=4 * (0.05 * 0.95 / draws) ** 0.5)
    shortfall = forecast.expected_shortfall(WEIGHTS, 0.05)
    assert beyond.mean() == pytest.approx(shortfall, abs=4 * beyond.std() / (0.05 * draws) ** 0.5)


def test_leverage_is_in_the_expected_variance():
    fixed = {"market_fast_leverage": -0.4, "common_fast_leverage": -0.15}
    posterior = fit(fsv.DynamicFSV(1, fixed=fixed), RETURNS[:FITTED], fsv.Sequential(0))
    forecast = posterior.forecast(6)
    draws = torch.cat([posterior.forecast(6, seed=x).covariance_draws(6) for x in range(10)])
    variances = draws.sum((1, 2))
    assert variances.std() / 100 < 0.02 * variances.mean()  # leverage doubles the variance here
    expected = forecast.covariance(6).sum(axis=None)
    assert float(variances.mean()) == pytest.approx(expected, abs=4 * float(variances.std()) / 100)


def test_a_fall_raises_the_next_days_risk_more_than_a_rise(updated):
    day = pd.DataFrame(3.0, [RETURNS.index[-1] + pd.offsets.BDay()], RETURNS.columns)
    after_rise, after_fall = (updated.update(x).forecast().value_at_risk() for x in (day, -day))
    assert after_fall > 1.1 * after_rise


def test_a_forecasts_density_is_the_next_score(fitted, updated):
    value, error = fitted.forecast().log_prob(RETURNS.iloc[FITTED], standard_error=True)
    scores = updated.log_scores()
    assert [float(value), float(error)] == pytest.approx(list(scores.iloc[0, :2]))
    assert list(scores.loc[RETURNS.index[420]][:2]) == [0, 0]


@pytest.mark.parametrize("step", [1, 10])
def test_a_later_steps_density_matches_its_samples(updated, step):
    forecast = updated.forecast(step)
    draws = forecast.sample(40_000, seed=0)[:, -1, 0]
    grid = torch.linspace(-2, 2, 21, dtype=torch.float64) * draws.std()
    rows = torch.full((len(grid), 6), torch.nan, dtype=torch.float64)
    rows[:, 0] = grid
    densities = [updated.forecast(step, seed=x).distribution(step).log_prob(rows) for x in range(4)]
    mass = torch.trapezoid(torch.stack(densities).exp().mean(0), grid)
    assert float(mass) == pytest.approx(float((draws.abs() < grid[-1]).double().mean()), abs=0.04)


def test_the_density_has_a_gradient(updated):
    y = torch.tensor(WEIGHTS, requires_grad=True)
    distribution = updated.forecast(3).distribution(3)
    assert torch.autograd.gradcheck(distribution.log_prob, [y], fast_mode=True)


def test_one_day_forecasts_of_simulated_returns_are_calibrated():
    returns = fsv.DynamicFSV(2).simulate(1100, 10, seed=1).returns
    result = fsv.backtest(fsv.DynamicFSV(2), returns, 700, level=0.1, seed=0, progress=False)
    hits = -result.scores["portfolio_return"] > result.scores["value_at_risk_0.1"]
    assert stats.binomtest(int(hits.sum()), len(hits), 0.1).pvalue > 0.001
    # The sd of 400 returns with a kurtosis of 6 has an error of 0.056.
    biases = result.summary().loc[["portfolio_bias", "minimum_variance_bias"], 1]
    assert list(biases) == pytest.approx([1, 1], abs=0.2)


def test_a_long_forecast_returns_to_the_samples_size(updated):
    ratio = (
        updated.forecast(250).covariance(250).mean(axis=None) ** 0.5 / RETURNS.mean(axis=1).std()
    )
    assert 0.75 < ratio < 1.3


def test_an_update_by_vb_fits_all_days_again(updated):
    again = fit(fsv.DynamicFSV(2), RETURNS[:FITTED]).update(RETURNS[FITTED:], "vb")
    assert again.covariance().equals(fit(fsv.DynamicFSV(2), RETURNS).covariance())
    assert not again.covariance().equals(updated.covariance())


def test_figures_and_arviz(updated):
    plot = fsv.plot
    names = "volatility log_variance communality correlation correlation_over_time loadings"
    drawings = [getattr(plot, x) for x in f"{names} loading_pairs eigenvalues".split()]
    drawings += [partial(plot.volatility, assets="a"), partial(plot.density, parameter="h_last")]
    assert all(draw(updated, ax=Figure().subplots()).has_data() for draw in drawings)
    (line,) = plot.loadings_over_time(updated, "factor_2", "c", ax=Figure().subplots()).lines
    assert line.get_ydata()[200] == updated.loadings(RETURNS.index[200]).loc["c", "factor_2"]
    assert set(updated.to_arviz()["posterior"].data_vars) == set(updated.draws)


def test_a_stored_example_opens_and_goes_on():
    """The file has `DynamicFSV(2)` on 60 days of 4 assets, and 5 more days by `update`."""
    posterior = fsv.load(Path(__file__).parents[1] / "posterior" / "format-2-dynamic.safetensors")
    assert (len(posterior.dates), len(posterior.log_scores())) == (65, 5)
    # The stored volatilities must agree with the filter that is run again for a past day.
    for day in (30, 62, 64):
        found = np.diag(posterior.covariance(day)) ** 0.5
        np.testing.assert_allclose(found, posterior.volatility().loc[day], rtol=1e-9)
    score = posterior.update([0.5, -1.0, 0.2, 0.1]).log_scores()["log_score"].iloc[-1]
    assert score == pytest.approx(-5.6669218336, rel=1e-8)  # as when it was saved


@pytest.mark.parametrize("name", ["paths/last_belief", "draws/drift", "filter/belief"])
def test_a_file_whose_parts_disagree_is_refused(updated, tmp_path, name):
    updated.save(path := tmp_path / "fit")
    header, tensors = read_safetensors(path, "fit", 2)
    write_safetensors(path, "fit", 2, header, tensors | {name: tensors[name][..., 1:]})
    with pytest.raises(fsv.FormatError, match="not a valid fit"):
        fsv.load(path)


def test_fixed_parameters_survive_a_save(tmp_path):
    model = fsv.DynamicFSV(1, fixed={"drift": 0})
    fit(model, RETURNS, fsv.VB(steps=1)).save(tmp_path / "fit")
    assert repr(fsv.load(tmp_path / "fit").model) == "DynamicFSV(factors=1, fixed={'drift': 0.0})"


MODEL = fsv.DynamicFSV()
REFUSALS = {
    "mcmc": (lambda _: fit(MODEL, RETURNS, "mcmc"), "method='vb'"),
    "pmmh": (lambda _: fit(MODEL, RETURNS, fsv.PMMH()), "method='vb'"),
    "a family": (lambda _: fit(MODEL, RETURNS, fsv.VB("q1")), "Sequential"),
    "sites": (lambda _: fsv.GaussianSites(MODEL, RETURNS), "method='vb'"),
    "pyro": (lambda _: fsv.pyro_model(MODEL, RETURNS), "FactorSV"),
    "loss": (lambda _: fsv.CovarianceLoss(MODEL, RETURNS), "FactorSV"),
    "evidence": (lambda _: fsv.marginal_likelihood(MODEL, RETURNS), "backtest"),
    "a static model": (lambda _: fit(fsv.FactorSV(1), RETURNS, "sequential"), "method='vb'"),
    "covariates": (lambda _: fit(MODEL, RETURNS, covariates=RETURNS), "Use a FactorSV"),
    "exact": (lambda post: post.update(RETURNS[FITTED:], "exact"), "method='filter'"),
    "moments": (lambda post: post.moments("volatility"), "log_variance, factor_log_variance"),
    "a density": (lambda post: fsv.plot.density(post, "nu"), "point estimate"),
    "no factors": (lambda _: fsv.DynamicFSV(0), "factors"),
    "a name": (lambda _: fsv.DynamicFSV(fixed={"phi": 0.9}), "'phi'.*slow_phi"),
    "a value": (lambda _: fsv.DynamicFSV(fixed={"nu": 2}), "nu"),
    "a shape": (lambda _: MODEL.simulate(5, 3, drift=[0.1, 0.2]), "drift"),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_a_refusal_names_the_cause_or_another_way(fitted, case):
    call, message = REFUSALS[case]
    with pytest.raises(ValueError, match=message):
        call(fitted)
