import math

import numpy as np
import pandas as pd
import pytest
import torch
from support import assert_usable, dated, market, noise, quick, sample
from torch.distributions import Normal

import torchfsv as fsv
from torchfsv.posterior import results_of

DATA = dated(market(130, 5).returns)
DATA.iloc[[3, 104, 111], [1, 2]] = DATA.iloc[107] = np.nan
PAST, NEW = DATA[:100], DATA[100:]
X = pd.DataFrame(noise(131, 2).numpy(), dated(pd.DataFrame(index=range(131))).index, ["a", "b"])
RICH = fsv.SV("skew-t", leverage=True, skew=fsv.SpikeSlab())
FITS = {
    "series": (quick, fsv.SV("t"), {}),
    "no factors": (quick, fsv.FactorSV(0, common_volatility=True), {}),
    "vb": (quick, fsv.FactorSV(2, mean=fsv.Constant(), common_volatility=True), {}),
    "skew": (sample, fsv.FactorSV(1, RICH, RICH, common_volatility=True), {}),
    "lags": (sample, fsv.FactorSV(1, loadings=fsv.Loadings(fsv.NormalGamma()), mean=fsv.AR(2)), {}),
    "regression": (sample, fsv.SV(mean=fsv.Regression(intercept=True)), {"covariates": X}),
    "observed": (sample, fsv.FactorSV(2), {"observed_factors": X[["a"]]}),
    "anchors": (sample, fsv.FactorSV(2, loadings=fsv.Loadings(anchors=["s3"])), {}),
}


@pytest.fixture(scope="module", params=FITS)
def case(request):
    engine, model, tables = FITS[request.param]
    if request.param == "no factors":
        with pytest.warns(fsv.MisfitWarning):
            return engine(model, PAST), tables
    return engine(model, PAST, **tables), tables


@pytest.fixture(scope="module")
def fitted():
    return quick(fsv.FactorSV(2, idiosyncratic=fsv.SV("t"), common_volatility=True), PAST)


def assert_same(first, second):
    torch.testing.assert_close(first.draws, second.draws, rtol=0, atol=0)
    for table in ("log_scores", "covariance", "log_variance", "factors", "residuals"):
        assert getattr(first, table)().equals(getattr(second, table)())
    np.testing.assert_allclose(first.volatility(), second.volatility(), rtol=1e-12)


@pytest.mark.parametrize("options", [{}, {"method": "exact", "particles": 128}])
def test_rows_one_by_one_and_through_a_file_equal_one_batch(case, options, tmp_path):
    posterior, tables = case
    batch = posterior.update(NEW[:9], **tables, **options)
    for day in range(9):
        if day in (0, 4):
            posterior.save(tmp_path / "fit")
            posterior = fsv.load(tmp_path / "fit")
        posterior = posterior.update(NEW.iloc[day], **tables, **options)
    assert_same(posterior, batch)
    assert batch.dates.equals(DATA.index[:109])
    assert np.isfinite(batch.log_scores()["log_score"]).all()
    if "covariates" not in tables:
        assert_usable(batch)


def test_a_day_changes_nothing_before_it(case):
    posterior, tables = case
    changed, before = NEW[:8].copy(), posterior.volatility()
    changed.iloc[5, 0] += 3
    first, second = (posterior.update(x, **tables) for x in (NEW[:8], changed))
    assert first.log_scores()[:5].equals(second.log_scores()[:5])
    assert first.volatility()[:105].equals(second.volatility()[:105])
    assert (first.volatility()[105:] != second.volatility()[105:])["s0"].all()
    assert first.volatility()[:100].equals(before)
    assert posterior.volatility().equals(before)


def test_a_days_score_is_that_of_the_forecast_before_it(case):
    posterior, tables = case
    posterior = posterior.update(NEW[:4], **tables)
    future = {"covariates": X[104:105]} if "covariates" in tables else {}
    score = posterior.forecast(**future).log_prob(NEW[4:5])
    assert posterior.update(NEW[4:5], **tables).log_scores()["log_score"].iloc[-1] == score


def test_the_uncertainty_of_the_parameters_is_carried(fitted):
    updated = fitted.update(NEW)
    assert updated.summary().loc["phi"].equals(fitted.summary().loc["phi"])
    assert set(updated.draws["phi"][..., 0].flatten().tolist()) == set(
        fitted.draws["phi"][..., 0].flatten().tolist()
    )
    variance = np.diag(updated.covariance())
    np.testing.assert_allclose(updated.volatility().iloc[-1] ** 2, variance)
    np.testing.assert_allclose(
        updated.covariance_draws()[0].mean(0).diagonal(), variance, rtol=0.15
    )


def test_an_update_copies_little_of_the_history(fitted):
    posterior = fitted
    old_blocks = ()
    copied = 0
    for day in range(len(NEW)):
        posterior = posterior.update(NEW[day : day + 1])
        results = results_of(posterior)
        blocks = results.history.blocks
        shared = {id(block) for block in old_blocks}
        copied += sum(len(block.dates) for block in blocks if id(block) not in shared)
        old_blocks = blocks
        assert results.solution is results_of(fitted).solution
    assert copied < len(NEW) * math.log2(len(NEW))


def test_units_do_not_matter():
    runs = [quick(fsv.FactorSV(1), PAST * unit).update(NEW * unit) for unit in (1, 0.01)]
    np.testing.assert_allclose(runs[0].volatility(), 100 * runs[1].volatility(), rtol=5e-3)
    shift = NEW.count(axis=1) * math.log(100)
    gap = (runs[1].log_scores() - runs[0].log_scores())["log_score"] - shift
    assert abs(gap).max() < 0.02


def test_columns_are_matched_by_name(fitted):
    assert_same(fitted.update(NEW[NEW.columns[::-1]]), fitted.update(NEW))
    assert_same(fitted.update(NEW.drop(columns="s1")), fitted.update(NEW.assign(s1=np.nan)))
    assert fitted.update(NEW).log_scores()["log_score"].iloc[7] == pytest.approx(0, abs=0.01)


def test_unlabelled_rows_count_on():
    posterior = quick(fsv.SV(), PAST.to_numpy())
    updated = posterior.update(NEW.to_numpy()[:2]).update(torch.ones(5)).update([0.5] * 5)
    assert updated.dates.tolist() == list(range(104))


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (NEW.assign(other=0.1), "not fitted: 'other'"),
        (DATA[99:102], "days up to 2020-05-19 have been seen"),
        (NEW[::-1], "oldest to newest"),
        (NEW.to_numpy(), "need row labels"),
        (NEW.to_numpy()[:, :3], "3 columns, but there are 5"),
        (NEW.assign(s2=np.inf), "column 's2', row 2020-05-20"),
        (NEW.assign(s2=1e30), "not a return in the units"),
        (NEW[:0], "empty"),
    ],
)
def test_bad_rows_are_named(fitted, rows, message):
    with pytest.raises(fsv.DataError, match=message):
        fitted.update(rows)


def test_bad_options_are_named(fitted):
    with pytest.raises(ValueError, match="only method='exact'"):
        fitted.update(NEW, particles=10)
    with pytest.raises(ValueError, match="had no covariates"):
        fitted.update(NEW, covariates=X)
    with pytest.raises(ValueError, match="needs covariates"):
        sample(fsv.SV(mean=fsv.Regression()), PAST, covariates=X).update(NEW)
    with pytest.raises(ValueError, match="horizon is 2"):
        fitted.forecast(2).log_prob(NEW)
    with pytest.warns(fsv.DataWarning, match="split at column 's0', row 2020-05-20"):
        fitted.update(NEW[:1].assign(s0=-69.3))


def test_lags_enter_the_score():
    sv = fsv.SV(mean=fsv.AR(1, [0.2, 0.6]), mu=0, phi=0.5, sigma=0)
    y = DATA[["s0"]][:103]
    posterior = sample(sv, y[:100])
    values = torch.tensor(y["s0"].to_numpy())
    expected = Normal(0.2 + 0.6 * values[99:102], 1).log_prob(values[100:])
    np.testing.assert_allclose(
        posterior.update(y[100:]).log_scores()["log_score"], expected, atol=1e-3
    )
    found = posterior.forecast(2).log_prob(y[100:102], standard_error=True)
    later = Normal(0.2 + 0.6 * (0.2 + 0.6 * values[99]), 1.36**0.5).log_prob(values[101])
    assert abs(found.value[1] - later) < 4 * found.standard_error[1] < 0.2


def test_precisions_invert_the_covariances(fitted):
    for forecast in (fitted.forecast(2), fitted.update(NEW).forecast(2)):
        products = forecast.precision_draws(2) @ forecast.covariance_draws(2)
        torch.testing.assert_close(products, torch.eye(5).double().expand_as(products))
        product = forecast.precision(None) @ forecast.covariance(None)
        np.testing.assert_allclose(product, np.eye(5), atol=1e-10)


def test_target_return_weights_solve_their_problem(fitted):
    from scipy.optimize import minimize

    forecast, mean = fitted.forecast(), np.array([0.1, 0.0, 0.3, -0.1, 0.05])
    covariance = forecast.covariance().to_numpy()
    constraints = {"type": "eq", "fun": lambda w: [w.sum() - 1, w @ mean - 0.2]}
    best = minimize(lambda w: w @ covariance @ w, mean, constraints=constraints, tol=1e-14)
    np.testing.assert_allclose(
        forecast.target_return_weights(0.2, expected=mean), best.x, atol=1e-5
    )
    for expected in (None, 1e-17 * mean):
        with pytest.raises(ValueError, match="same expected return"):
            forecast.target_return_weights(0.2, expected=expected)


def test_scoring_a_day_first_changes_no_update(fitted):
    expected = fitted.update(NEW[:1]).update(NEW[1:2])
    for scored in (NEW[1:2], 2 * NEW[1:2], NEW[1:2].assign(s0=np.nan)):
        posterior = fitted.update(NEW[:1])
        posterior.forecast().log_prob(scored)
        assert_same(posterior.update(NEW[1:2]), expected)
