"""Bad ticks, halts, pegs, twins and crashes leave a forecast that is usable, and that recovers."""

import numpy as np
import pytest
import torch
from support import fit, market
from torch.utils._python_dispatch import TorchDispatchMode

import torchfsv as fsv

pytestmark = pytest.mark.filterwarnings(
    "ignore::torchfsv.DataWarning", "ignore::torchfsv.MisfitWarning"
)

CLEAN = market(1000, 12, 2).returns
EVENT = 500
AFTER = EVENT + 60


def damaged(rows, columns, value):
    returns = CLEAN.copy()
    returns.iloc[rows, columns] = value
    return returns


CASES = {
    "a bad tick": damaged(slice(EVENT, EVENT + 2), 0, [690.0, -690.0]),
    "an absurd value": damaged(EVENT, 0, 1e8),
    "a halt": damaged(slice(EVENT, AFTER), 0, np.nan),
    "a halt, as zeros": damaged(slice(EVENT, EVENT + 20), 0, 0.0),
    "a market holiday, as zeros": damaged(slice(EVENT, EVENT + 5), slice(None), 0.0),
    "a peg": damaged(slice(EVENT - 90, AFTER), 0, 0.0),
    "identical columns": damaged(slice(EVENT - 90, AFTER), 0, CLEAN.iloc[EVENT - 90 : AFTER, 1]),
    "a 50% crash": damaged(EVENT, slice(None), CLEAN.iloc[EVENT] + 100 * np.log(0.5)),
}


def assert_usable(posterior):
    forecast = posterior.forecast(2, scenarios=500)
    for matrix in (posterior.correlation(), forecast.correlation(None)):
        assert np.linalg.eigvalsh(matrix)[0] > 0
    assert 0 < forecast.value_at_risk() < np.inf
    assert np.isfinite(posterior.volatility()).all(axis=None)
    assert np.isfinite(posterior.log_scores()).all(axis=None)


def assert_recovered(posterior, clean):
    found, expected = posterior.forecast(), clean.forecast()
    np.testing.assert_allclose(found.volatility(), expected.volatility(), rtol=0.25)
    np.testing.assert_allclose(found.correlation(), expected.correlation(), atol=0.25)


@pytest.fixture(scope="module")
def before():
    return fit(fsv.DynamicFSV(), CLEAN[:400])


@pytest.mark.parametrize("case", CASES)
def test_after_the_fit(before, case):
    returns = CASES[case]
    for last in (EVENT, EVENT + 1, AFTER - 1, AFTER):
        assert_usable(before.update(returns[400 : last + 1]))
    assert_recovered(before.update(returns[400:800]), before.update(CLEAN[400:800]))


@pytest.mark.parametrize("case", CASES)
def test_among_the_fitted_days(before, case):
    posterior = fit(fsv.DynamicFSV(), CASES[case])
    assert_usable(posterior)
    assert_recovered(posterior, before.update(CLEAN[400:]))


def test_a_bad_tick_leaves_the_other_assets_alone(before):
    found, expected = (before.update(x[400 : EVENT + 2]) for x in (CASES["a bad tick"], CLEAN))
    np.testing.assert_allclose(
        found.covariance().iloc[1:, 1:], expected.covariance().iloc[1:, 1:], rtol=0.3
    )


def test_columns_that_are_always_the_same():
    posterior = fit(fsv.DynamicFSV(), CLEAN.assign(twin=CLEAN["s0"]))
    assert_usable(posterior)
    assert posterior.correlation().loc["s0", "twin"] > 0.99


def test_ragged_histories(before):
    returns = CLEAN.copy()
    returns.iloc[:700, :4] = returns.iloc[300:, 4] = np.nan
    returns.iloc[::3, 5] = np.nan
    posterior = fit(fsv.DynamicFSV(), returns)
    assert_usable(posterior)
    found, expected = (
        x.correlation().drop(index="s4", columns="s4")
        for x in (posterior, before.update(CLEAN[400:]))
    )
    assert (found - expected).abs().mean(axis=None) < 0.05


@pytest.mark.parametrize(
    ("days", "assets", "factors"), [(300, 1, None), (25, 40, None), (3, 2, None), (100, 2, 5)]
)
def test_small_panels(days, assets, factors):
    assert_usable(fit(fsv.DynamicFSV(factors), market(days, assets, 1).returns))


def test_spare_factors_do_not_run_away_over_a_century():
    returns = market(25_000, 16, 1).returns
    scores = {
        factors: fit(fsv.DynamicFSV(factors), returns[:500]).update(returns[500:]).log_scores()
        for factors in (1, 8)
    }
    loss = scores[1]["log_score"] - scores[8]["log_score"]
    assert loss[-5000:].mean() < 0.3  # nats a day, of about 20


class LargestSquare(TorchDispatchMode):
    """Notes the largest size that two axes of any result share."""

    size = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        for x in result if isinstance(result, tuple) else (result,):
            if isinstance(x, torch.Tensor) and x.dim() > 1:
                self.size = max(self.size, sorted(x.shape)[-2])
        return result


def test_no_matrix_of_all_assets_is_formed_unless_it_is_asked_for():
    returns = market(60, 1100, 2).returns
    with LargestSquare() as watcher:
        posterior = fit(fsv.DynamicFSV(), returns[:50], fsv.Sequential(1)).update(returns[50:])
        posterior.loadings(20)
        forecast = posterior.forecast(2, scenarios=100)
        forecast.volatility()
        forecast.value_at_risk()
        forecast.log_prob(returns[:2].to_numpy())
        assert watcher.size <= 100
        forecast.covariance()
        assert watcher.size == 1100
