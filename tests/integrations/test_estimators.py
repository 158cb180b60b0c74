"""ArviZ, scikit-learn and skfolio, each with the real library."""

import pickle

import arviz
import numpy as np
import pytest
from skfolio import RiskMeasure
from skfolio.model_selection import WalkForward, cross_val_predict
from skfolio.moments import EWMu
from skfolio.optimization import MeanRisk
from skfolio.prior import EmpiricalPrior
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from support import market, sample

import torchfsv as fsv
from torchfsv.integrations import skfolio, sklearn

OPTIONS = {"model": fsv.FactorSV(2), "method": fsv.VB(draws=200), "random_state": 0}


def test_arviz_gets_names_and_dates(returns):
    model = fsv.FactorSV(2, mean=fsv.AR(1), common_volatility=True)
    posterior = sample(model, returns, keep=["2020-02-03"])
    data = posterior.to_arviz()
    found = data.posterior["loadings"].sel(asset="s3", factor="factor_2")
    np.testing.assert_array_equal(found, posterior.draws["loadings"][:, :, 3, 1])
    assert data.posterior["factor_h"].sel(date="2020-02-03").dims == ("chain", "draw", "factor")
    assert (
        data.daily["volatility"].sel(date="2020-02-03", asset="s1")
        == posterior.volatility().loc["2020-02-03", "s1"]
    )
    ess = arviz.ess(data, var_names=["phi"])["phi"]
    np.testing.assert_allclose(ess, posterior.summary().loc["phi", "ess_bulk"], rtol=1e-6)


def test_the_default_model_is_dynamic_unless_the_method_is_static(returns):
    def fitted_model(**options):
        estimator = sklearn.FactorSVCovariance(random_state=0, **options)
        return estimator.fit(returns[:390]).partial_fit(returns[390:]).posterior_.model

    assert isinstance(fitted_model(), fsv.DynamicFSV)
    assert isinstance(fitted_model(method=fsv.VB(draws=200)), fsv.FactorSV)


def test_the_estimator_fits_then_filters(returns):
    y = returns + 0.3
    estimator = sklearn.FactorSVCovariance(**OPTIONS).partial_fit(y[:390])
    expected = estimator.posterior_.update((y - y[:390].mean())[390:].to_numpy()).forecast()
    estimator = pickle.loads(pickle.dumps(estimator)).partial_fit(y[390:391]).partial_fit(y[391:])
    np.testing.assert_allclose(estimator.covariance_, expected.covariance())
    np.testing.assert_allclose(estimator.precision_ @ estimator.covariance_, np.eye(6), atol=1e-9)
    np.testing.assert_allclose(estimator.location_, y[:390].mean())
    assert not hasattr(clone(estimator), "posterior_")
    with pytest.raises(ValueError, match="feature names"):
        estimator.partial_fit(y.iloc[:1, ::-1])


@pytest.mark.parametrize("library", [sklearn, skfolio])
@pytest.mark.parametrize("stocks", [2, 5])
def test_the_default_gives_quiet_assets_their_correlation(library, stocks):
    """With two stocks, the two factors are above the Ledermann bound, and that is no warning."""
    loadings = np.array([[2.0, 0]] * stocks + [[0, 2.0]] * 2)
    returns = market(300, stocks + 2, 2, loadings=loadings).returns
    returns.iloc[:, -2:] /= 20
    estimator = library.FactorSVCovariance(method=fsv.VB(draws=200), random_state=0).fit(returns)
    # Over the days, since the last day's correlation moves with its volatilities.
    posterior = estimator.posterior_
    found = np.mean([posterior.correlation(day).iat[-1, -2] for day in range(0, 300, 10)])
    assert posterior.model.factors == 2
    assert found == pytest.approx(returns.corr().iat[-1, -2], abs=0.1)


@pytest.mark.filterwarnings("ignore::torchfsv.MisfitWarning")  # FactorSV(0) misses the factors
def test_a_grid_search_prefers_factors_to_none(returns):
    grid = {"model": [fsv.FactorSV(0), fsv.FactorSV(2)]}
    search = GridSearchCV(
        sklearn.FactorSVCovariance(**OPTIONS), grid, cv=TimeSeriesSplit(2, test_size=10)
    )
    assert search.fit(returns).best_params_["model"].factors == 2


def test_skfolios_optimum_is_the_forecasts(returns):
    prior = EmpiricalPrior(covariance_estimator=skfolio.FactorSVCovariance(**OPTIONS))
    found = MeanRisk(prior_estimator=prior, min_weights=None, max_weights=None).fit(returns / 100)
    forecast = found.prior_estimator_.covariance_estimator_.posterior_.forecast()
    np.testing.assert_allclose(found.weights_, forecast.minimum_variance_weights(), atol=1e-3)


def test_scaling_the_covariance_in_place_does_not_add_up(returns):
    def updated(**options):
        prior = EmpiricalPrior(EWMu(), skfolio.FactorSVCovariance(**OPTIONS), **options)
        return prior.partial_fit(returns[:390] / 100).partial_fit(returns[390:] / 100)

    day, month = updated(), updated(is_log_normal=True, investment_horizon=20)
    ratio = np.divide(*(np.diag(x.covariance_estimator_.covariance_) for x in (month, day)))
    np.testing.assert_allclose(ratio, 20, rtol=0.1)


def test_the_prior_walks_forward_under_cvar(returns):
    x, prior = returns / 100, skfolio.FactorSVPrior(**OPTIONS, scenarios=1000)
    law = clone(prior).fit(x).return_distribution_
    np.testing.assert_allclose(law.returns.std(0), np.sqrt(np.diag(law.covariance)), rtol=0.15)
    model = MeanRisk(risk_measure=RiskMeasure.CVAR, prior_estimator=prior)
    walked = cross_val_predict(model, x, cv=WalkForward(test_size=100, train_size=200))
    assert len(walked.returns) == 200
    assert walked.returns.std() < x[200:].mean(axis=1).std()
