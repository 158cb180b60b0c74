"""Portfolios of many assets, which are found with no matrix of assets × assets."""

import tracemalloc

import numpy as np
import pytest
import torch
from support import fit, market, noise, quick
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchfsv as fsv
from torchfsv.risk import LowRank, minimum_variance_portfolio, target_return_portfolio


@pytest.mark.parametrize("rank", [0, 5, 400])
@pytest.mark.parametrize("least_specific", [1, 1e-5])
def test_a_low_rank_matrix_gives_the_dense_ones_weights(rank, least_specific):
    size = noise(250, seed=1).exp()
    columns = (noise(250, rank) + 0.3) * 0.9 ** torch.arange(rank) * size[:, None]
    specific = size.square() * least_specific ** noise(250, seed=2).sigmoid()
    covariance = LowRank(columns, specific)
    dense = (columns @ columns.T + specific.diag()).numpy()
    mean = noise(250, seed=3).numpy()
    for long_only in (False, True):
        found, expected = (minimum_variance_portfolio(x, long_only) for x in (covariance, dense))
        np.testing.assert_allclose(found, expected, atol=1e-7)
    found, expected = (target_return_portfolio(x, mean, 0.1) for x in (covariance, dense))
    np.testing.assert_allclose(found, expected, atol=1e-7)


class LargestTensor(TorchDispatchMode):
    entries = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for x in filter(torch.is_tensor, tree_leaves(result)):
            self.entries = max(self.entries, x.untyped_storage().nbytes() // x.element_size())
        return result


@pytest.mark.parametrize("kind", ["dynamic", "static"])
def test_five_thousand_assets_need_no_square_matrix(kind):
    returns = market(60, 5000).returns
    if kind == "dynamic":
        posterior = fit(fsv.DynamicFSV(2), returns, fsv.Sequential(steps=0))
    else:
        posterior = quick(fsv.FactorSV(2), returns)
    forecast = posterior.forecast(2, scenarios=500)
    tracemalloc.start()  # it sees NumPy's arrays
    try:
        with LargestTensor() as largest:
            for measure in ("volatility", "value_at_risk", "expected_shortfall"):
                forecast.contributions(measure=measure)
            forecast.attribution()
            forecast.factor_form()
            free = forecast.minimum_variance_weights()
            long = forecast.minimum_variance_weights(long_only=True)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert max(largest.entries, peak_bytes / 8) < 5000**2 / 2

    # At the optimum, each held asset adds as much risk for each unit of its weight.
    for weights in (free, long):
        parts = forecast.contributions(weights)
        np.testing.assert_allclose(parts / parts.sum(), weights, atol=1e-9)
    assert long.min() == 0
