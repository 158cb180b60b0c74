"""Assets that are delisted or halted."""

import numpy as np
import pandas as pd
import pytest
from support import fit, market, panic_market, pmmh, quick, sample

import torchfsv as fsv
from torchfsv._utils import read_safetensors, write_safetensors

FITS = {
    "dynamic": lambda x: fit(fsv.DynamicFSV(1), x),
    "vb": lambda x: quick(fsv.FactorSV(1), x, steps=200),
    "mcmc": lambda x: sample(fsv.FactorSV(1), x, warmup=100),
    "panic": lambda x: pmmh(fsv.PanicFSV(1, 1), x),
}


@pytest.fixture(params=FITS)
def fitter(request):
    return FITS[request.param]


@pytest.fixture
def panel():
    returns = panic_market(160, 4).returns.set_axis(list("abcd"), axis=1)
    returns.iloc[100:, 0] = np.nan  # delisted
    returns.iloc[114:135, 1] = 0  # halted, with its price carried forward
    return returns


@pytest.mark.filterwarnings("ignore:a series is pegged or stale")
def test_a_halted_asset_leaves_and_returns_also_across_saves(fitter, panel, tmp_path):
    posterior = fitter(panel[:120])
    states = []
    for day in range(120, 138):
        posterior.save(tmp_path / "fit")
        posterior = fsv.load(tmp_path / "fit")
        states.append(posterior.active)
        posterior = posterior.update(panel[day : day + 1])
    states = pd.DataFrame(states)
    assert states.dtypes.eq(bool).all()
    assert not states["a"].any()
    assert states["b"].tolist() == [True] * 4 + [False] * 12 + [True] * 2
    assert states[["c", "d"]].all(axis=None)


def test_a_dead_asset_gets_no_weight_unless_it_is_given_one(fitter, panel):
    forecast = fitter(panel[:114]).forecast(2)
    alive = list("bcd")
    inverse = np.linalg.inv(forecast.covariance(None).loc[alive, alive])
    np.testing.assert_allclose(
        forecast.minimum_variance_weights(), [0, *inverse.sum(1) / inverse.sum()]
    )
    assert forecast.minimum_variance_weights(long_only=True)["a"] == 0
    assert forecast.target_return_weights(0.1, expected={"b": 0, "c": 0.1, "d": 0.3})["a"] == 0
    assert forecast.value_at_risk() == pytest.approx(forecast.value_at_risk([0, 1, 1, 1]) / 3)
    assert forecast.contributions()["a"] == 0
    for method in (forecast.value_at_risk, forecast.contributions, forecast.attribution):
        with pytest.warns(fsv.ForecastWarning, match="hold 'a', with no trade"):
            method({"a": 0.5, "c": 0.5})
    with pytest.warns(fsv.ForecastWarning, match="scenario names 'a', with no trade"):
        forecast.conditional({"a": -1})
    assert forecast.conditional({"b": -1}).minimum_variance_weights()["a"] == 0


def test_a_price_that_is_carried_forward_is_missing_after_ten_days(fitter, panel):
    posterior = fitter(panel[:114])
    missing = panel.copy()
    missing.iloc[124:135, 1] = np.nan
    with pytest.warns(fsv.DataWarning, match="stale: 'b'"):
        found = posterior.update(panel[114:120]).update(panel[120:])
    expected = posterior.update(missing[114:120]).update(missing[120:])
    pd.testing.assert_frame_equal(found.log_scores(), expected.log_scores())
    pd.testing.assert_frame_equal(found.forecast().covariance(), expected.forecast().covariance())


def test_a_continued_fit_knows_which_assets_trade(panel):
    with pytest.warns(fsv.DataWarning, match="stale"):
        posterior = FITS["vb"](panel[:128])
    with pytest.warns(fsv.DataWarning, match="stale"):
        posterior = posterior.update(panel[128:130], "vb")
    assert posterior.active.tolist() == [False, False, True, True]


def test_a_long_closure_of_the_whole_market_leaves_it_active():
    returns = market(120, 3).returns
    returns.iloc[100:] = np.nan
    assert FITS["dynamic"](returns[:110]).update(returns[110:]).active.all()


def test_a_file_with_no_count_of_idle_days_goes_by_its_missing_returns(fitter, panel, tmp_path):
    fitter(panel[:105]).update(panel[105:112]).save(tmp_path / "fit")
    header, tensors = read_safetensors(tmp_path / "fit", "fit", 2)
    del tensors["paths/idle_days"], tensors["filter/idle_days"]
    write_safetensors(tmp_path / "fit", "fit", 2, header, tensors)
    assert fsv.load(tmp_path / "fit").active.tolist() == [False, True, True, True]
