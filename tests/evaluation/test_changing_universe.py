"""Backtests through listings, halts and delistings."""

import numpy as np
import pandas as pd
import pytest
from support import dated, market

import torchfsv as fsv

START = 200
RETURNS = dated(market(300, 6).returns)
RETURNS.iloc[:215, 0] = np.nan  # lists late
RETURNS.iloc[230:, 1] = np.nan  # is delisted
RETURNS.iloc[240:265, 2] = 0  # is halted, and its price is carried forward
MODELS = [fsv.DynamicFSV(2), fsv.EWMA()]


def run(model, returns=RETURNS, **options):
    return fsv.backtest(model, returns, RETURNS.index[START], seed=0, progress=False, **options)


@pytest.mark.parametrize("model", MODELS, ids=["dynamic", "baseline"])
def test_an_asset_is_held_only_while_the_days_before_show_it_to_trade(model):
    backtest = run(model, new_assets="add")
    expected = np.ones(RETURNS.shape, bool)
    expected[: 215 + 20, 0] = expected[230 + 10 :, 1] = expected[240 + 10 : 265 + 1, 2] = False
    for portfolio in ("portfolio", "minimum_variance"):
        weights = backtest.weights(portfolio)
        np.testing.assert_array_equal(weights != 0, expected[START:])
        np.testing.assert_allclose(weights.sum(axis=1), 1)
    scored = RETURNS.notna()
    scored.iloc[: 215 + 20, 0] = scored.iloc[240 + 10 : 265, 2] = False
    np.testing.assert_array_equal(backtest.scores["assets"], scored[START:].sum(axis=1))


@pytest.mark.parametrize("model", MODELS, ids=["dynamic", "baseline"])
@pytest.mark.parametrize("last", [210, 217, 238])
def test_no_later_day_bears_on_a_forecast(model, last):
    other = RETURNS.copy()
    other.iloc[last:] = 3 * market(300, 6, seed=1).returns.to_numpy()[last:]
    first, second = (run(model, x[:245], new_assets="add") for x in (RETURNS, other))
    days = last - START
    pd.testing.assert_frame_equal(first.scores[:days], second.scores[:days], check_exact=True)
    pd.testing.assert_frame_equal(first.weights()[: days + 1], second.weights()[: days + 1])
    assert (first.scores["log_score"] != second.scores["log_score"])[days:].all()


def test_a_young_asset_is_learned_from_but_not_scored():
    adding = run(fsv.DynamicFSV(2), RETURNS[:235], horizon=[1, 2])
    with pytest.warns(fsv.DataWarning, match="left out until a later refit: 's0'"):
        waiting = run(fsv.DynamicFSV(2), RETURNS[:235], horizon=[1, 2], new_assets="wait")
    for horizon in (1, 2):
        # Scoring the young asset too would cost over a nat a day.
        gain = adding.at(horizon).log_predictive_ratio(waiting.at(horizon))
        assert 0 < abs(gain.iloc[-1]) < 0.2 * 20


def test_only_a_dynamic_model_adds_by_default():
    with pytest.warns(fsv.DataWarning, match="later refit"):
        assert not run(fsv.EWMA()).weights()["s0"].any()
    with pytest.raises(ValueError, match=r"FactorSV takes in a new asset only at a refit"):
        run(fsv.FactorSV(1), new_assets="add")
    with pytest.raises(ValueError, match="new_assets"):
        run(fsv.EWMA(), new_assets="error")


def test_a_checkpoint_knows_whether_assets_were_added(tmp_path):
    run(fsv.EWMA(), new_assets="add", checkpoint=tmp_path / "run")
    with pytest.raises(ValueError, match="adds_assets"):
        run(fsv.EWMA(), checkpoint=tmp_path / "run")
