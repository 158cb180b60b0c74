"""What a fit of `DynamicFSV` recovers, and what it does not depend on."""

import numpy as np
import pytest
import torch
from support import fit, market
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchfsv as fsv

FEW_STEPS = fsv.Sequential(3)


def estimate(posterior, name):
    return float(posterior.summary().loc[name, "mean"].median())


@pytest.mark.parametrize("drift", [0.005, 0.02])
def test_planted_drift_is_recovered(drift):
    truth = fsv.DynamicFSV(2).simulate(1500, 30, seed=0, drift=drift)
    posterior = fit(fsv.DynamicFSV(2), truth.returns)
    assert 1 / 1.5 < estimate(posterior, "drift") / drift < 1.5


def test_drifting_loadings_are_followed():
    truth = fsv.DynamicFSV(1).simulate(1500, 30, seed=0, drift=0.015)
    posterior = fit(fsv.DynamicFSV(1), truth.returns)
    days = range(300, 1500, 100)
    found = np.array([posterior.loadings(day).iloc[:, 0] for day in days])
    true = truth.daily_loadings[list(days), :, 0].numpy()
    # A factor's scale is free, so each day's loadings are taken relative to their mean.
    found, true = (x / x.mean(1, keepdims=True) for x in (found, true))
    best_constant_error = (true - true.mean(0)).std()
    assert (found - true).std() < 0.75 * best_constant_error


def test_static_data_give_little_drift():
    posterior = fit(fsv.DynamicFSV(2), market(1500, 30, 2).returns)
    assert estimate(posterior, "drift") < 0.0015  # half of the prior's centre


def test_planted_tails_leverage_and_skew_move_the_estimates():
    def estimates(**truth):
        posterior = fit(fsv.DynamicFSV(1), fsv.DynamicFSV(1).simulate(2000, 20, seed=0, **truth))
        return {name: estimate(posterior, name) for name in truth}

    low = estimates(nu=4, market_skew=-0.3, market_fast_leverage=-0.3)
    high = estimates(nu=30, market_skew=0.1, market_fast_leverage=0.0)
    assert low["nu"] < 6 < 10 < high["nu"]
    # The skew's prior is narrow, with its centre at -0.14 and an sd of 0.05.
    assert low["market_skew"] < -0.2 < -0.05 < high["market_skew"]
    assert low["market_fast_leverage"] < -0.2 < -0.1 < high["market_fast_leverage"]


def test_an_assets_own_drift_is_pooled_toward_the_others():
    drift = np.repeat([0.004, 0.03], 15)
    truth = fsv.DynamicFSV(2).simulate(1500, 30, seed=0, drift=drift)
    own = fit(fsv.DynamicFSV(2), truth.returns).summary().loc["drift", "mean"].to_numpy()
    ratio = np.median(own[15:]) / np.median(own[:15])
    assert 1.3 < ratio < drift.max() / drift.min()


def test_learning_improves_later_scores():
    returns = fsv.DynamicFSV(2).simulate(1500, 20, seed=0, drift=0.02, nu=4).returns
    untrained, trained = (
        fit(fsv.DynamicFSV(2), returns[:1000], method).update(returns[1000:]).log_scores()
        for method in (fsv.Sequential(0), "vb")
    )
    gains = trained["log_score"] - untrained["log_score"]
    assert gains.mean() > 3 * gains.sem()


@pytest.mark.parametrize("factors", [1, 3])
def test_the_number_of_factors_is_chosen(factors):
    posterior = fit(fsv.DynamicFSV(), market(600, 24, factors).returns, FEW_STEPS)
    assert posterior.model.factors == factors == posterior.loadings().shape[1]


def test_a_fixed_parameter_stays(returns):
    posterior = fit(fsv.DynamicFSV(2, fixed={"drift": 0, "market_nu": 5}), returns, FEW_STEPS)
    assert (posterior.draws["drift"] == 0).all()
    assert (posterior.draws["market_nu"] == 5).all()


def test_each_assets_unit_changes_nothing(returns):
    units = 10.0 ** np.arange(-4, 2)
    found, plain = (
        fit(fsv.DynamicFSV(), x[:350]).update(x[350:]) for x in (returns * units, returns)
    )
    expected = plain.forecast(3).covariance(None) * np.outer(units, units)
    np.testing.assert_allclose(found.forecast(3).covariance(None), expected, rtol=1e-6)
    scores = found.log_scores()["log_score"] + np.log(units).sum()
    np.testing.assert_allclose(scores, plain.log_scores()["log_score"], rtol=1e-6)


def test_the_thread_count_changes_nothing():
    returns = market(700, 40, 3).returns
    before = torch.get_num_threads()
    found = []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            posterior = fit(fsv.DynamicFSV(), returns[:650], FEW_STEPS).update(returns[650:])
            found.append(posterior.volatility())
    finally:
        torch.set_num_threads(before)
    assert found[0].equals(found[1])


def test_the_twin_gives_the_same_fit():
    returns = market(30, 4, 1).returns
    expected = fit(fsv.DynamicFSV(2), returns, fsv.Sequential(1)).covariance()
    with fsv.ops.use_backend("torch"):
        found = fit(fsv.DynamicFSV(2), returns, fsv.Sequential(1)).covariance()
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_later_days_never_inform_an_earlier_forecast(returns):
    changed = returns.copy()
    changed.iloc[360:] = 3 * returns.iloc[360:, ::-1].to_numpy()
    first, second = (
        fsv.backtest(fsv.DynamicFSV(), x[:370], 350, FEW_STEPS, seed=0, progress=False)
        for x in (returns, changed)
    )
    assert first.scores[:10].equals(second.scores[:10])
    # The forecast of the first changed day is the same too, and the next is not.
    assert first.weights()[:11].equals(second.weights()[:11])
    assert (
        first.scores["value_at_risk_0.01"].iloc[10] == second.scores["value_at_risk_0.01"].iloc[10]
    )
    assert not first.weights().iloc[11].equals(second.weights().iloc[11])


def test_a_seed_leaves_the_global_generator_alone(returns):
    before = torch.get_rng_state()
    fit(fsv.DynamicFSV(), returns, FEW_STEPS).forecast(2).value_at_risk()
    fsv.DynamicFSV().simulate(5, 3, seed=0)
    assert torch.equal(before, torch.get_rng_state())


def test_progress_and_tensorboard(returns, tmp_path, capsys):
    with torch.inference_mode():
        fsv.fit(fsv.DynamicFSV(), returns, FEW_STEPS, seed=0, log_dir=tmp_path)
    assert "3/3" in capsys.readouterr().err
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [x.step for x in events.Scalars("log_score")] == [0, 1, 2]
    assert "parameters/drift" in events.Tags()["histograms"]
    assert "figures/loadings_over_time" in events.Tags()["images"]
