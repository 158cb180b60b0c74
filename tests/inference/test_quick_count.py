"""The number of factors, on returns whose true number is known."""

import numpy as np
import pandas as pd
import pytest
import torch
from support import market

from torchfsv.inference import default_factors
from torchfsv.inference._quick_count import count_factors


def count(*blocks, most=24):
    return count_factors(pd.DataFrame(np.column_stack(blocks)), most)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def group(days, assets=2, seed=0):
    """Assets whose correlation is 0.9."""
    draws = noise(days, assets + 1, seed=100 + seed)
    return 0.9**0.5 * draws[:, :1] + 0.1**0.5 * draws[:, 1:]


def common_volatility(days, seed):
    """(days, 1), whose log-variance is an AR(1) with an sd of 1."""
    h = np.zeros(days)
    for day, shock in enumerate(noise(days, seed=200 + seed)):
        h[day] = 0.97 * h[day - 1] + 0.25 * shock
    return np.exp(h / 2)[:, None]


@pytest.mark.parametrize(
    ("days", "assets", "factors"),
    [
        (500, 3, 0),
        (500, 3, 1),
        (500, 40, 0),
        (500, 20, 4),
        (20, 5, 1),
        (30, 50, 0),
        (60, 600, 3),
    ],
)
def test_heavy_tails_and_a_common_volatility_buy_few_factors(days, assets, factors):
    errors = []
    for seed in range(5):
        returns = market(days, assets, factors, seed, tails="t").returns
        errors.append(count(returns * common_volatility(days, seed)) - factors)
    assert np.median(errors) == 0
    assert np.abs(errors).max() <= 2


def test_a_long_history_buys_no_factors():
    assert [count(noise(5000, assets)) for assets in (5, 10, 20, 60)] == [0, 0, 0, 0]


def test_the_smallest_panels():
    assert count(noise(300)) == 0
    assert count(noise(300, 2)) == 0
    assert count(group(300)) == 1
    assert count(group(20) * [1, -1]) == 1
    assert count(group(300), noise(300)) == 1
    assert count(group(300), group(300, seed=1)) == 2


@pytest.mark.parametrize("stocks", [5, 50, 100])
def test_a_quiet_pair_is_found_among_stocks(stocks):
    """Among 100, its eigenvalue of 1.9 is below the noise's largest, (1 + sqrt(n / T))² = 2.7."""
    returns = market(250, stocks, 1).returns
    assert count(returns) == 1
    assert count(returns, 0.01 * group(250)) == 2


def test_units_order_and_the_global_generator_do_not_matter():
    returns = market(400, 20, 3).returns.to_numpy()
    state = torch.get_rng_state()
    assert count(returns) == 3
    assert count((returns + 5) * np.logspace(-100, 100, 20)) == 3
    assert count(returns[:, ::-1]) == 3
    assert torch.equal(torch.get_rng_state(), state)


def test_the_cap_holds():
    assert count(market(400, 20, 3).returns, most=2) == 2


def test_more_than_a_dozen_clear_factors_are_found():
    assert count(*(group(500, 3, seed) for seed in range(16))) == 16


def test_assets_that_list_together_are_not_a_group():
    returns = market(900, 30, 2).returns.to_numpy(copy=True)
    returns[:600, :10] = np.nan
    returns[:300, 10:20] = np.nan
    returns[500:, 20:24] = np.nan
    returns[noise(900, 30) > 1.3] = np.nan
    returns[50] = np.nan
    assert count(returns) == 2
    late_pair = group(900)
    late_pair[:750] = np.nan
    assert count(returns, late_pair) == 3


def test_copies_need_one_factor():
    first, second, third = noise(3, 300)
    assert count(first, first) == 1
    assert count(*[first] * 30) == 1
    assert count(first, -2 * first + 1e-6 * second, third) == 1
    assert count(first, second, first + second) == 2


def test_pegs_holidays_and_unusable_columns_add_nothing():
    returns = market(400, 30, 2).returns.to_numpy(copy=True)
    returns[::20] = 0
    pegs = np.where(noise(400, 2) > 2.3, 1.0, 0.0)
    assert count(returns, pegs, np.zeros(400), np.full(400, np.nan)) == 2


@pytest.mark.parametrize("assets", [4, 40])
def test_a_wild_day_neither_makes_nor_hides_a_factor(assets):
    returns = noise(300, assets)
    returns[100] = 1e6
    assert count(returns) == 0
    pair = group(300)
    pair[200, 0] = -1e6
    assert count(returns, pair) == 1


def test_the_default_counts_what_named_factors_leave():
    index = noise(400, 1, seed=1)
    stocks = pd.DataFrame(index + noise(400, 10))
    with_bonds = pd.DataFrame(np.column_stack([stocks, group(400)]))
    table = pd.DataFrame(index)
    assert default_factors(stocks, observed_factors=table) == 1
    assert default_factors(with_bonds, observed_factors=table) == 2
    assert default_factors(with_bonds, covariates=table) == 1
    assert default_factors(with_bonds.assign(index=index), anchors=["index"]) == 2
    assert default_factors(stocks.assign(fund=index, twin=index), observed_factors=table) == 1
    assert default_factors(with_bonds, covariates=pd.DataFrame(np.ones(400))) == 2
    assert default_factors(table, observed_factors=table) == 1
    assert default_factors(stocks[[0, 1]], anchors=[0, 1]) == 2
    unrelated = pd.DataFrame(noise(400, 2, seed=2))
    assert default_factors(with_bonds, observed_factors=unrelated) == 4


def test_the_default_allows_for_what_it_cannot_see():
    assert default_factors(pd.DataFrame(noise(100, 1))) == 0
    assert default_factors(pd.DataFrame(noise(100, 3))) == 1
    unlisted = np.full((100, 16), np.nan)
    assert default_factors(pd.DataFrame(np.column_stack([group(100), unlisted]))) == 3
