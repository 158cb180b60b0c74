"""Returns from prices, and the spreading of ties."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchfsv as fsv
from torchfsv.data import as_panel


def test_log_returns_keep_labels_and_span_gaps():
    prices = pd.DataFrame({"a": [np.nan, 1, 2, np.nan, np.nan, 8, 2, np.nan], "b": 1.0})
    prices.index = pd.bdate_range("2020", periods=8)
    expected = np.log([np.nan, 2, np.nan, np.nan, 4, 0.25, np.nan])
    pd.testing.assert_frame_equal(fsv.log_returns(prices), prices[1:].assign(a=expected, b=0.0))
    np.testing.assert_allclose(fsv.log_returns(prices["a"].to_numpy())[0], expected)


@pytest.mark.parametrize(
    ("prices", "message"), [([1, 0, 2], "column 'a', row 1 holds 0"), ([1], "two rows")]
)
def test_bad_prices_are_named(prices, message):
    with pytest.raises(fsv.DataError, match=message):
        fsv.log_returns(pd.Series(prices, name="a"))


def test_a_few_zeros_are_left_alone(returns):
    returns.iloc[::30] = 0.0
    np.testing.assert_array_equal(as_panel(returns, joint=True).values, returns)


def test_many_ties_move_by_a_rounding_error(returns):
    y = (2 * returns[["s0"]]).round() / 2
    change = (as_panel(y, joint=False).values - y.to_numpy())[:, 0]
    tied = y["s0"] == y["s0"].mode()[0]
    assert not change[~tied].any()
    assert stats.kstest(change[tied], stats.uniform(-0.25, 0.5).cdf).pvalue > 1e-4


def test_pegged_series_do_not_become_predictable(returns):
    returns.iloc[100:, :2] = 0.0
    with pytest.warns(fsv.DataWarning, match="stale"):
        first, second = as_panel(returns, joint=True).values[100:, :2].T
    for a, b in ((first, second), (first[1:], first[:-1])):
        assert abs(np.corrcoef(a, b)[0, 1]) < 4 / 300**0.5
