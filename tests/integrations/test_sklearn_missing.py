"""The scikit-learn estimator on missing cells, and on columns that are empty, constant or late."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal
from sklearn.covariance import EmpiricalCovariance
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import torchfsv as fsv
from torchfsv.integrations.sklearn import FactorSVCovariance


def test_complete_rows_score_as_in_scikit_learn(returns):
    estimator = FactorSVCovariance(random_state=0).fit(returns[:300])
    later = returns[300:]
    assert estimator.score(later) == pytest.approx(EmpiricalCovariance.score(estimator, later))
    expected = EmpiricalCovariance.mahalanobis(estimator, later)
    np.testing.assert_allclose(estimator.mahalanobis(later), expected)


def test_missing_cells_are_integrated_out(returns):
    estimator = FactorSVCovariance(random_state=0).fit(returns[:300] + 0.3)
    later = returns[300:].mask(np.random.default_rng(0).random((100, 6)) < 0.3)
    later.iloc[0] = np.nan
    densities, distances = [], [np.nan]
    for row in later.to_numpy()[1:]:
        seen = ~np.isnan(row)
        error = (row - estimator.location_)[seen]
        block = estimator.covariance_[np.ix_(seen, seen)]
        densities.append(multivariate_normal(cov=block).logpdf(error))
        distances.append(error @ np.linalg.solve(block, error))
    assert estimator.score(later) == pytest.approx(np.mean(densities))
    np.testing.assert_allclose(estimator.mahalanobis(later), distances)
    with pytest.raises(ValueError, match="nothing to score"):
        estimator.score(later[:1])


@pytest.mark.parametrize("store_precision", [True, False])
def test_empty_and_constant_columns_are_left_out(returns, store_precision):
    kept = ["s0", "s2", "s4", "s5"]
    options = {"store_precision": store_precision, "random_state": 0}
    without = FactorSVCovariance(**options).fit(returns[kept][:300])
    with pytest.warns(fsv.DataWarning, match="empty or constant: 's1'.* 's3'"):
        estimator = FactorSVCovariance(**options).fit(returns[:300].assign(s1=np.nan, s3=0.01))
    mask = returns.columns.isin(kept)
    np.testing.assert_array_equal(estimator.active_, mask)
    np.testing.assert_allclose(estimator.location_[~mask], [0, 0.01])
    for found, expected in (
        (estimator.covariance_, without.covariance_),
        (estimator.get_precision(), without.get_precision()),
    ):
        np.testing.assert_allclose(found[np.ix_(mask, mask)], expected)
        assert not found[~mask].any()
    assert estimator.score(returns[300:]) == pytest.approx(without.score(returns[kept][300:]))


def test_a_late_column_joins_and_a_constant_one_does_not(returns):
    with pytest.warns(fsv.DataWarning, match="empty or constant"):
        estimator = FactorSVCovariance(random_state=0).fit(returns[:300].assign(s1=np.nan, s3=0.01))
    estimator.partial_fit(returns[300:301].assign(s3=0.01))
    assert list(estimator.posterior_.assets) == ["s0", "s2", "s4", "s5", "s1"]
    np.testing.assert_allclose(
        (estimator.precision_ @ estimator.covariance_), np.diag([1, 1, 1, 0, 1, 1]), atol=1e-9
    )


def test_a_delisted_asset_keeps_its_forecast_but_is_not_active(returns):
    returns.iloc[350:, 0] = np.nan
    estimator = FactorSVCovariance(random_state=0).fit(returns)
    assert np.linalg.eigvalsh(estimator.covariance_)[0] > 0
    assert list(estimator.active_) == [False] + [True] * 5


@pytest.mark.filterwarnings("ignore:these columns are empty")
def test_a_grid_search_takes_a_ragged_table(returns):
    returns.iloc[:250, 1] = np.nan
    returns.iloc[350:, 4] = np.nan
    estimator = FactorSVCovariance(random_state=0)
    search = GridSearchCV(
        estimator, {"horizon": [1, 20]}, cv=TimeSeriesSplit(2), error_score="raise"
    )
    assert np.isfinite(search.fit(returns).cv_results_["mean_test_score"]).all()
