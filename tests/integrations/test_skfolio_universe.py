"""The skfolio estimators in a universe where assets list, halt and delist."""

import numpy as np
import pytest
from skfolio import RiskMeasure
from skfolio.model_selection import (
    WalkForward,
    covariance_forecast_evaluation,
    cross_val_predict,
    online_covariance_forecast_evaluation,
    online_predict,
)
from skfolio.moments import EWCovariance, EWMu
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn import config_context
from support import dated, market

import torchfsv as fsv
from torchfsv.integrations.skfolio import FactorSVCovariance, FactorSVPrior

LATE, DELISTED = 1, 4
"""The columns that list on day 220, and delist on day 260."""


@pytest.fixture
def complete():
    return dated(market(320).returns) / 100


@pytest.fixture
def ragged(complete):
    table = complete.copy()
    table.iloc[:220, LATE] = np.nan
    table.iloc[260:, DELISTED] = np.nan
    return table


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


@pytest.fixture(params=[FactorSVCovariance, FactorSVPrior])
def estimator(request):
    return request.param(random_state=0)


def left_out(estimator):
    """The columns that cannot be held, after a check that they and only they are NaN."""
    out = ~estimator.active_
    if isinstance(estimator, FactorSVPrior):
        law = estimator.return_distribution_
        mean, covariance = law.mu, law.covariance
        assert (np.isnan(law.returns) == out).all()
    else:
        mean, covariance = estimator.location_, estimator.covariance_
    np.testing.assert_array_equal(np.isnan(mean), out)
    np.testing.assert_array_equal(np.isnan(covariance), out | out[:, None])
    return list(np.flatnonzero(out))


def test_the_nans_are_those_of_skfolios_own_estimator(estimator, ragged):
    mask = ragged.notna()
    ragged.iloc[280:300, 0] = np.nan  # a long holiday
    theirs = EWCovariance(min_observations=20)
    start = 0
    for stop in (200, 221, 239, 240, 260, 261, 300, 320):
        for each in (estimator, theirs):
            each.partial_fit(ragged[start:stop], active_mask=mask[start:stop])
        assert left_out(estimator) == list(np.flatnonzero(np.isnan(theirs.covariance_.diagonal())))
        start = stop


@pytest.mark.parametrize("days", [221, 223, 239])
def test_an_asset_that_is_young_at_the_fit_warms_up(estimator, ragged, days):
    assert left_out(estimator.fit(ragged[:days])) == [LATE]
    assert left_out(estimator.partial_fit(ragged[days:245])) == []


def test_a_few_returns_give_no_mean(ragged):
    estimator = FactorSVCovariance(random_state=0).fit(ragged[:223]).partial_fit(ragged[223:245])
    assert estimator.location_[LATE] == 0


def test_returns_outside_the_mask_are_ignored(complete, ragged):
    given = complete.copy()
    masked = FactorSVCovariance(random_state=0).fit(complete, active_mask=ragged.notna())
    missing = FactorSVCovariance(random_state=0).fit(ragged)
    np.testing.assert_allclose(masked.covariance_, missing.covariance_)
    assert complete.equals(given)


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_without_a_mask_a_halted_asset_leaves_and_comes_back(estimator, complete, filler):
    complete.iloc[250:270, 2] = filler
    assert left_out(estimator.fit(complete[:255]).partial_fit(complete[255:259])) == []
    assert left_out(estimator.partial_fit(complete[259:260])) == [2]
    assert left_out(estimator.partial_fit(complete[260:271])) == []


def test_an_asset_that_returns_to_the_mask_needs_no_new_warm_up(estimator, complete):
    mask = np.ones(complete.shape, dtype=bool)
    mask[250:270, 2] = False
    assert left_out(estimator.fit(complete[:251], active_mask=mask[:251])) == [2]
    assert left_out(estimator.partial_fit(complete[251:271], active_mask=mask[251:271])) == []


@pytest.mark.parametrize("filler", [np.nan, 0.0])
def test_a_listing_is_the_same_row_by_row_as_at_once(ragged, filler):
    values = ragged.to_numpy(copy=True)
    values[:220, LATE] = filler
    at_once = FactorSVCovariance(random_state=0).fit(values[:210]).partial_fit(values[210:250])
    by_row = FactorSVCovariance(random_state=0).fit(values[:210])
    for row in values[210:250]:
        by_row.partial_fit(row[None])
    assert left_out(by_row) == []
    np.testing.assert_allclose(by_row.covariance_, at_once.covariance_)
    forecast = by_row.posterior_.forecast().covariance().sort_index().sort_index(axis=1)
    np.testing.assert_allclose(by_row.covariance_, forecast)


def test_a_listings_scenarios_are_in_its_own_column(ragged):
    ragged.iloc[:, LATE] *= 3
    prior = FactorSVPrior(scenarios=20_000, random_state=0).fit(ragged[:200])
    law = prior.partial_fit(ragged[200:250]).return_distribution_
    np.testing.assert_allclose(law.returns.std(0), np.sqrt(law.covariance.diagonal()), rtol=0.1)


def test_a_stream_can_begin_with_one_row(estimator, complete):
    for day in range(19):
        assert len(left_out(estimator.partial_fit(complete[day : day + 1]))) == 6
    assert left_out(estimator.partial_fit(complete[19:20])) == []
    assert len(estimator.partial_fit(complete[20:21]).posterior_.dates) == 21


@pytest.mark.filterwarnings("ignore::torchfsv.MisfitWarning")
@pytest.mark.parametrize("days", [200, 230])
def test_a_static_model_warns_once_that_a_listing_needs_a_fit(ragged, days):
    estimator = FactorSVCovariance(fsv.FactorSV(1), method=fsv.VB(draws=100), random_state=0)
    estimator.fit(ragged[:days])
    with pytest.warns(fsv.DataWarning, match="'s1' had too few returns .* Call fit again"):
        estimator.partial_fit(ragged[days:250])
    assert left_out(estimator.partial_fit(ragged[250:255])) == [LATE]
    assert left_out(estimator.fit(ragged[:255])) == []


def test_a_bad_mask_is_refused(estimator, ragged):
    with pytest.raises(ValueError, match=r"shape \(6,\), but X has \(320, 6\)"):
        estimator.fit(ragged, active_mask=[True] * 6)
    with pytest.raises(ValueError, match="missing cells"):
        estimator.fit(ragged, active_mask=ragged.notna().shift())


def test_the_score_skips_what_cannot_be_held(ragged):
    estimator = FactorSVCovariance(random_state=0).fit(ragged[:200])
    assert np.isfinite(estimator.score(ragged[200:]))
    assert np.isfinite(estimator.mahalanobis(ragged[200:])).all()


def optimiser(kind):
    if kind == "prior":
        prior = FactorSVPrior(scenarios=300, random_state=0)
        return MeanRisk(risk_measure=RiskMeasure.CVAR, prior_estimator=prior, min_weights=0.01)
    mu = EWMu(min_observations=1)
    mu.set_fit_request(active_mask=True).set_partial_fit_request(active_mask=True)
    prior = EmpiricalPrior(mu, FactorSVCovariance(random_state=0))
    return MeanRisk(prior_estimator=prior, min_weights=0.01)


@pytest.mark.filterwarnings("ignore:More than 5% of the return scenarios")
@pytest.mark.parametrize("kind", ["prior", "covariance"])
@pytest.mark.parametrize("online", [False, True])
def test_portfolios_hold_only_the_routed_universe(routing, ragged, kind, online):
    params = {"active_mask": ragged.notna().to_numpy()}
    model = optimiser(kind)
    if online:
        walked = online_predict(model, ragged, warmup_size=201, test_size=30, params=params)
    else:
        folds = WalkForward(test_size=30, train_size=201)
        walked = cross_val_predict(model, ragged, cv=folds, params=params)
    # The last is chosen a day after the delisting, when only the mask can tell.
    unheld = [list(np.flatnonzero(portfolio.weights == 0)) for portfolio in walked]
    assert unheld == [[LATE], [LATE], [DELISTED]]
    assert np.isfinite(walked.returns).all()


def test_the_covariance_forecasts_can_be_evaluated(routing, ragged):
    estimator = FactorSVCovariance(random_state=0)
    params = {"active_mask": ragged.notna().to_numpy()}
    online = online_covariance_forecast_evaluation(
        estimator, ragged, warmup_size=200, params=params
    )
    refitted = covariance_forecast_evaluation(
        estimator, ragged, train_size=200, test_size=40, params=params
    )
    assert np.mean(online.mahalanobis_calibration_ratio) == pytest.approx(1, abs=0.3)
    assert np.isfinite(refitted.mahalanobis_calibration_ratio).all()
