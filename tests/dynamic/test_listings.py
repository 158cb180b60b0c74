"""Assets that join a `DynamicFSV` after its fit."""

import numpy as np
import pandas as pd
import pytest
from support import assert_usable, dated, fit, quick

import torchfsv as fsv

NAMES = [f"s{i}" for i in range(12)]
OLD = NAMES[:9]
FITTED = 500


@pytest.fixture(scope="module")
def returns():
    """The last three assets are unlike the rest: one is tiny, one huge, and one a hedge."""
    loadings = np.random.default_rng(0).normal(0, 0.6, (12, 2)) + np.array([1, 0])
    table = fsv.DynamicFSV(2).simulate(750, NAMES, seed=0, loadings=loadings).returns
    return dated(table) * np.array([1] * 9 + [0.03, 8, -1])


@pytest.fixture(scope="module")
def fitted(returns):
    return fit(fsv.DynamicFSV(2), returns[OLD][:FITTED])


def test_after_a_year_a_new_asset_is_as_if_it_had_always_been_there(returns, fitted):
    added = fitted.update(returns[FITTED:], new_assets="add")
    always = fit(fsv.DynamicFSV(2), returns[:FITTED]).update(returns[FITTED:])
    gap = (added.forecast().correlation() - always.forecast().correlation()).abs()
    assert gap[NAMES[9:]].mean().max() < 0.06
    np.testing.assert_allclose(added.forecast().volatility(), always.forecast().volatility(), 0.15)
    assert list(added.assets) == NAMES
    assert added.active.all()
    assert list(fitted.assets) == OLD


def test_days_one_by_one_equal_a_block_also_across_saves(returns, fitted, tmp_path):
    later = returns[FITTED : FITTED + 40].copy()
    later.iloc[:7, 10] = later.iloc[:15, 11] = np.nan
    posterior = fitted
    for _, row in later.iterrows():
        posterior.update(row.dropna(), new_assets="add").save(tmp_path / "fit")
        posterior = fsv.load(tmp_path / "fit")
    block = fitted.update(later, new_assets="add")
    np.testing.assert_allclose(posterior.log_scores(), block.log_scores(), 1e-8)
    np.testing.assert_allclose(posterior.volatility(), block.volatility(), 1e-8)
    np.testing.assert_allclose(
        posterior.forecast().covariance(), block.forecast().covariance(), 1e-8
    )


def test_a_days_score_is_its_forecasts_and_no_later_day_changes_it(returns, fitted):
    posterior = fitted.update(returns[FITTED : FITTED + 1], new_assets="add")
    expected = []
    for day in range(FITTED + 1, FITTED + 25):
        expected.append(float(posterior.forecast().log_prob(returns.iloc[day])[0]))
        posterior = posterior.update(returns.iloc[day])
    scores = fitted.update(returns[FITTED:], new_assets="add").log_scores()["log_score"]
    np.testing.assert_allclose(scores[1:25], expected, 1e-8)


def test_an_asset_that_has_not_traded_changes_nothing_and_cannot_be_held(returns, fitted):
    later = returns[OLD][FITTED : FITTED + 5]
    added = fitted.update(later.assign(new=np.nan), new_assets="add")
    plain = fitted.update(later)
    np.testing.assert_allclose(added.covariance().loc[OLD, OLD], plain.covariance(), 1e-9)
    np.testing.assert_allclose(added.log_scores(), plain.log_scores(), 1e-9)
    assert added.active.to_dict() == dict.fromkeys(OLD, True) | {"new": False}
    assert_usable(added)
    with pytest.raises(ValueError, match="have not traded, so cannot be fitted: 'new'"):
        added.update(returns[OLD].iloc[FITTED + 5], "vb")


def listing_sd(returns, fitted, days, first_returns):
    """The forecast sd of an ordinary new asset, over what it is without those first returns."""
    later = returns[[*OLD, "s11"]][FITTED : FITTED + days]
    changed = later.copy()
    changed.iloc[: len(first_returns), -1] = first_returns
    found, usual = (
        fitted.update(x, new_assets="add").forecast().volatility() for x in (changed, later)
    )
    return (found / usual).iat[0, -1]


@pytest.mark.filterwarnings("ignore:a move has the size")
def test_a_few_odd_first_returns_do_not_decide_a_listings_risk(returns, fitted):
    sd = returns["s11"].std()
    assert listing_sd(returns, fitted, 4, [40 * sd]) < 3
    assert listing_sd(returns, fitted, 4, 0.02 * returns["s11"][FITTED : FITTED + 4]) > 0.3
    with pytest.warns(fsv.DataWarning, match="stale: 's11'"):
        assert listing_sd(returns, fitted, 31, [0] * 30) > 0.5
    assert listing_sd(returns, fitted, 120, 1e-7 * returns["s11"][FITTED : FITTED + 30]) > 0.5


def test_labels_that_are_all_new_get_a_warning(returns, fitted):
    with pytest.warns(fsv.DataWarning, match="every column is new, such as 'S0'"):
        fitted.update(returns[FITTED:].head(1).rename(columns=str.upper), new_assets="add")


def test_past_days_agree_with_their_volatilities(returns, fitted):
    added = fitted.update(returns[FITTED : FITTED + 30], new_assets="add")
    for date in added.dates[[10, FITTED + 2, -1]]:
        sd = np.diag(added.covariance(date)) ** 0.5
        np.testing.assert_allclose(sd, added.volatility().loc[date], 1e-8)


def test_a_refit_can_take_in_new_assets_too(returns, fitted):
    refitted = fitted.update(returns[FITTED:], "vb", new_assets="add")
    unlisted = returns.copy()
    unlisted.iloc[:FITTED, 9:] = np.nan
    pd.testing.assert_frame_equal(
        refitted.covariance(), fit(fsv.DynamicFSV(2), unlisted).covariance()
    )


def test_a_row_can_add_to_a_fit_of_one_asset(returns):
    alone = fit(fsv.DynamicFSV(1), returns[["s0"]].reset_index(drop=True))
    added = alone.update({"s0": 0.1, "new": -0.2}, new_assets="add")
    assert added.volatility().shape == (751, 2)
    assert_usable(added)


def test_unknown_columns_are_refused_with_the_way_to_take_them_in(returns, fitted):
    with pytest.raises(fsv.DataError, match=r"not fitted: 's9', 's10', 's11'.*new_assets='add'"):
        fitted.update(returns[FITTED:])
    with pytest.raises(ValueError, match="new_assets"):
        fitted.update(returns[FITTED:], new_assets=True)
    with pytest.raises(fsv.DataError, match="'s9'"):
        fitted.update(returns[FITTED:][[*NAMES, "s9"]], new_assets="add")
    static = quick(fsv.FactorSV(2), returns[OLD][:FITTED])
    with pytest.raises(fsv.DataError, match=r"new fit to take in 's9'.*NaN before.*DynamicFSV"):
        static.update(returns[FITTED:], new_assets="add")
