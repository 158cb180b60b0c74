"""Where a portfolio's risk comes from: by asset, by factor, and in factor form."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import torch
from support import known

import torchfsv as fsv
from torchfsv.posterior import results_of

MEASURES = ["volatility", "value_at_risk", "expected_shortfall"]
LEVEL = 0.05


def risk(forecast, measure, weights):
    if measure == "volatility":
        return np.sqrt(weights @ forecast.covariance(None).to_numpy() @ weights)
    return getattr(forecast, measure)(weights, LEVEL)


@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.parametrize("given", [None, {"s2": -2.0}], ids=["free", "conditional"])
def test_contributions_are_finite_differences_and_sum_to_the_risk(
    any_posterior, weights, horizon, given
):
    forecast = any_posterior.forecast(horizon, scenarios=4000)
    if given:
        forecast = forecast.conditional(given)
    for measure in MEASURES:
        found = forecast.contributions(weights, measure, LEVEL)
        steps = 1e-5 * np.diag(weights)
        rises = [
            risk(forecast, measure, weights + x) - risk(forecast, measure, weights - x)
            for x in steps
        ]
        np.testing.assert_allclose(found, np.array(rises) / 2e-5, atol=1e-6)
        assert found.sum() == pytest.approx(risk(forecast, measure, weights), rel=1e-9)
        assert found.index.equals(any_posterior.assets)


def test_contributions_are_mean_losses_in_simulated_paths(any_posterior, weights):
    forecast = any_posterior.forecast(3, scenarios=100_000)
    losses = -forecast.sample(400_000, seed=0).sum(1).numpy() * weights
    total = losses.sum(1)
    near, edge, far = np.quantile(total, [1 - LEVEL - 0.004, 1 - LEVEL, 1 - LEVEL + 0.004])
    terms = {
        "volatility": (losses - losses.mean(0)) * ((total - total.mean()) / total.std())[:, None],
        "value_at_risk": losses[(total > near) & (total < far)],
        "expected_shortfall": losses[total > edge],
    }
    for measure, values in terms.items():
        # Both sides are simulated, and the forecast's error is the smaller.
        tolerance = 4 * np.sqrt(2) * values.std(0) / np.sqrt(len(values))
        error = forecast.contributions(weights, measure, LEVEL) - values.mean(0)
        assert (error.abs() <= tolerance).all(), measure


@pytest.mark.parametrize("step", [None, 2])
@pytest.mark.parametrize("given", [None, {"s2": -2.0}], ids=["free", "conditional"])
def test_attribution_sums_to_the_variance(any_posterior, weights, step, given):
    forecast = any_posterior.forecast(3, scenarios=4000)
    if given:
        forecast = forecast.conditional(given)
    table = forecast.attribution(weights, step)
    variance = weights @ forecast.covariance(step) @ weights
    totals = table[["variance", "volatility", "share"]].sum()
    np.testing.assert_allclose(totals, [variance, variance**0.5, 1], rtol=1e-9)
    factors = list(forecast.factor_form().exposures)
    assert list(table.index[: len(factors) + 1]) == [*factors, "specific"]
    assert factors[: any_posterior.loadings().shape[1]] == list(any_posterior.loadings())


def constant_posterior(loadings):
    still = {"phi": 0.5, "sigma": 0, "factor_phi": 0.5, "factor_sigma": 0}
    return known(fsv.FactorSV(2), 5, 1, mu=np.log(0.5), loadings=loadings, **still)[0]


def test_a_rotation_moves_risk_between_the_factors_and_no_further(weights):
    loadings = np.random.default_rng(0).normal(size=(5, 2))
    turned = loadings @ np.array([[0.6, -0.8], [0.8, 0.6]])
    tables = [constant_posterior(x).forecast(3).attribution(weights) for x in (loadings, turned)]
    for table, values in zip(tables, (loadings, turned), strict=True):
        exposure = weights @ values
        np.testing.assert_allclose(table["exposure"], [*exposure, np.nan])
        np.testing.assert_allclose(table["variance"], [*(3 * exposure**2), 1.5 * weights @ weights])


def test_an_uncertain_mean_has_a_row_of_its_own(posterior):
    intercepts = posterior.draws["coefficients"].flatten(0, 1)[..., 0]
    found = posterior.forecast(10).attribution().loc["mean", "variance"]
    assert found == pytest.approx(float((10 * intercepts.mean(1)).var(correction=0)))


def rebuilt(form):
    exposures, factor_covariance, specific = map(np.asarray, form)
    values = exposures @ factor_covariance @ exposures.T + np.diag(specific)
    return pd.DataFrame(values, form.exposures.index, form.specific_variance.index)


def worst_sd_error(form, covariance):
    """The largest relative error in the sd of any portfolio."""
    ratios = scipy.linalg.eigvalsh(rebuilt(form), covariance)
    return np.abs(np.sqrt(ratios) - 1).max()


@pytest.mark.parametrize("step", [1, None])
def test_the_factor_form_rebuilds_the_covariance(any_posterior, step):
    forecast = any_posterior.forecast(5)
    form = forecast.factor_form(step)
    covariance = forecast.covariance(step)
    np.testing.assert_allclose(np.diag(rebuilt(form)), np.diag(covariance), rtol=1e-10)
    assert (form.specific_variance > 0).all()
    bound = 1e-10 if isinstance(any_posterior.model, fsv.DynamicFSV) else 0.01
    assert worst_sd_error(form, covariance) < bound


def test_the_factor_form_keeps_the_models_factors(posterior):
    form = posterior.forecast().factor_form()
    np.testing.assert_allclose(form.exposures, posterior.loadings(), atol=0.05)


def test_the_factor_form_holds_if_the_draws_disagree_on_signs(posterior):
    """The mean loadings are then near 0, and would leave no correlation."""
    solution = results_of(posterior).solution
    loadings = solution.draws["loadings"].clone()
    loadings[:, ::2] *= -1
    flipped = fsv.Posterior(replace(solution, draws=solution.draws | {"loadings": loadings}))
    expected = rebuilt(posterior.forecast().factor_form())
    np.testing.assert_allclose(rebuilt(flipped.forecast().factor_form()), expected, rtol=1e-6)


def test_a_conditional_forecast_has_a_factor_form(any_posterior):
    forecast = any_posterior.forecast(2).conditional({"s2": -3.0})
    found = rebuilt(forecast.factor_form())
    np.testing.assert_allclose(found["s2"], 0, atol=1e-12)
    covariance = forecast.covariance(None).drop(index="s2", columns="s2")
    ratios = scipy.linalg.eigvalsh(found.drop(index="s2", columns="s2"), covariance)
    np.testing.assert_allclose(np.sqrt(ratios), 1, atol=0.05)


@pytest.mark.parametrize("method", ["contributions", "attribution", "value_at_risk", "conditional"])
@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"s0": 1.0, "s9": 1.0}, "not fitted: s9"),
        (pd.Series([1.0, 2.0, 3.0], ["s1", "s0", "s1"]), "repeat s1"),
        ({"s0": 1.0, "s3": np.inf}, "not finite for s3"),
        ({"s0": 1.0, "s3": None}, "not finite for s3"),
        (pd.Series({"s4": torch.nan}), "not finite for s4"),
        ({"s0": 1.0, "s2": "5%"}, "that of s2 is '5%'"),
    ],
)
def test_a_bad_entry_is_named(posterior, method, values, message):
    with pytest.raises(ValueError, match=message):
        getattr(posterior.forecast(), method)(values)


def test_an_unknown_measure_is_refused(posterior):
    with pytest.raises(ValueError, match=r"measure.*expected_shortfall"):
        posterior.forecast().contributions(measure="cvar")


@pytest.mark.parametrize("cap", [0.1, 1])
def test_the_manuals_optimiser_finds_the_dense_optimum(cap):
    page = (Path(__file__).parents[2] / "docs" / "risk.md").read_text()
    (example,) = re.findall(r"```python\n(import cvxpy.*?)```", page, re.DOTALL)
    names = {}
    exec(example.replace("cap = 0.1", f"cap = {cap}"), names)
    found = names["w"].value
    forecast = names["post"].forecast(21)
    if cap == 1:
        np.testing.assert_allclose(
            found, forecast.minimum_variance_weights(long_only=True), atol=1e-4
        )
    # No move of weight from one asset to another, within the limits, lowers the variance.
    slope = forecast.covariance(None).to_numpy() @ found
    assert slope[found > 1e-4].max() < 1.001 * slope[found < cap - 1e-4].min()
    assert found.sum() == pytest.approx(1)
    assert (found.max() == pytest.approx(cap, abs=1e-4)) == (cap < 1)
