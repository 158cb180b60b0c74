"""scikit-learn's own checks, and the state that a call leaves, for all three estimators."""

import pickle
import warnings

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)
from sklearn.utils.validation import check_is_fitted

import torchfsv as fsv
from torchfsv.integrations import skfolio, sklearn

KINDS = {
    "sklearn": sklearn.FactorSVCovariance,
    "skfolio": skfolio.FactorSVCovariance,
    "prior": skfolio.FactorSVPrior,
}


@pytest.fixture(params=KINDS)
def estimator(request):
    return KINDS[request.param](random_state=0)


def covariance(estimator):
    if hasattr(estimator, "return_distribution_"):
        return estimator.return_distribution_.covariance
    return estimator.covariance_


# The checks' data are often all positive, so they look like prices.
@pytest.mark.filterwarnings("ignore::torchfsv.FSVWarning")
@parametrize_with_checks([kind() for kind in KINDS.values()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_scikit_learns_check_of_feature_names(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


def test_rows_without_the_fitted_names_warn(estimator, returns):
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        estimator.fit(returns[:100]).partial_fit(returns[100:101].to_numpy())


def test_a_second_fit_keeps_nothing_of_the_first(estimator, returns):
    other = returns.to_numpy()[200:, :3]
    fresh = clone(estimator).fit(other)
    estimator.fit(returns[:100]).partial_fit(returns[100:110]).fit(other)
    assert vars(estimator).keys() == vars(fresh).keys()
    np.testing.assert_array_equal(covariance(estimator), covariance(fresh))


@pytest.mark.parametrize("fault", [{"method": "guess"}, {"horizon": 0}, {"horizon": 10**6}])
def test_a_failed_fit_leaves_no_fit(estimator, returns, fault):
    estimator.fit(returns[:100]).set_params(**fault)
    with pytest.raises(ValueError, match=next(iter(fault))):
        estimator.fit(returns.iloc[:100, :3])
    assert vars(estimator).keys() == vars(clone(estimator)).keys()
    with pytest.raises(NotFittedError):
        check_is_fitted(estimator)


def test_a_failed_first_partial_fit_leaves_no_fit(estimator, returns):
    with pytest.raises(ValueError, match="method"):
        estimator.set_params(method="guess").partial_fit(returns)
    assert vars(estimator).keys() == vars(clone(estimator)).keys()


def test_a_failed_partial_fit_changes_nothing(estimator, returns):
    with warnings.catch_warnings(action="ignore", category=fsv.DataWarning):
        estimator.fit(returns[:100].assign(s2=np.nan))
    untouched = pickle.loads(pickle.dumps(estimator))
    later = returns[100:130]
    with pytest.raises(ValueError, match="not a return"):
        estimator.partial_fit(later * 1e20)
    with pytest.raises(ValueError, match="horizon"):  # after the rows, and s2, were taken in
        estimator.set_params(horizon=10**6).partial_fit(later)
    assert estimator.posterior_.assets.equals(untouched.posterior_.assets)
    estimator.set_params(horizon=1).partial_fit(later[:10])
    np.testing.assert_array_equal(
        covariance(estimator), covariance(untouched.partial_fit(later[:10]))
    )


def test_a_table_with_nothing_to_fit_is_refused(estimator):
    with pytest.raises(fsv.DataError, match="every column is empty or constant"):
        estimator.fit(np.tile([np.nan, 0.0, 0.01], (30, 1)))


def test_complete_returns_reach_the_model_less_their_mean(estimator, returns):
    """That includes returns of 0, and a sample shorter than the warm-up."""
    table = returns[:15].round(0).reset_index(drop=True)
    seed = np.random.RandomState(0).randint(2**31)
    posterior = fsv.fit(fsv.DynamicFSV(), table - table.mean(), seed=seed, progress=False)
    np.testing.assert_allclose(covariance(estimator.fit(table)), posterior.forecast().covariance())
