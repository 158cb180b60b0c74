"""Checks that a piece of work gives the CPU's results, whichever devices are in play."""

import dataclasses
from collections.abc import Mapping
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest
import torch
from pretend_gpu import pretend_gpu

GPU = torch.device("cuda:1")
"""It is not the current GPU, so code that loses the index is caught."""

short_runs = pytest.mark.filterwarnings(
    "ignore::torchfsv.ConvergenceWarning",
    "ignore::torchfsv.ForecastWarning",
    "ignore::torchfsv.IdentificationWarning",
)
"""A few steps on a few days neither converge nor overrule the priors."""


@contextmanager
def default_device(device):
    """Call `torch.set_default_device` as a user would, and undo it after the block."""
    torch.set_default_device(device)
    try:
        yield
    finally:
        torch.set_default_device(None)


def check_on_all_devices(work, kernels, tolerance=0.0):
    """Run `work(device)` on the CPU, on the CPU under another default device, and on a GPU.

    The GPU must launch the `kernels`, and give the CPU's results within a relative `tolerance`.
    """
    expected = check_under_meta(lambda: work(None))
    with pretend_gpu() as gpu:
        found = arrays_of(work(GPU))
    assert_same(found, expected, tolerance)
    assert set(kernels) <= {event.name for event in gpu.kernels}
    assert {event.device for event in gpu.kernels + gpu.operators} == {GPU}


def check_under_meta(work):
    """Require the same results of `work()` if torch's default device holds no data. Return them."""
    expected = arrays_of(work())
    with default_device("meta"):
        found = arrays_of(work())
    assert_same(found, expected)
    return expected


def arrays_of(results, path="results"):
    """Return the numbers in nested results as arrays, by their paths. None may be on a GPU."""
    if dataclasses.is_dataclass(results):
        results = vars(results)
    if isinstance(results, list | tuple):
        results = dict(enumerate(results))
    if isinstance(results, Mapping):
        parts = (arrays_of(x, f"{path}/{name}") for name, x in results.items() if x is not None)
        return {name: x for part in parts for name, x in part.items()}
    if isinstance(results, torch.Tensor):
        results = results.detach().numpy()
    if isinstance(results, pd.DataFrame):
        results = results.select_dtypes(["number", "bool"])
    return {path: np.array(results, dtype=float)}


def assert_same(found, expected, tolerance=0.0):
    assert found.keys() == expected.keys()
    assert any(np.isfinite(x).any() for x in expected.values())
    for path, x in expected.items():
        size = np.abs(x[np.isfinite(x)]).max(initial=0)
        np.testing.assert_allclose(found[path], x, rtol=0, atol=tolerance * size, err_msg=path)


def essentials(posterior, covariates=None):
    """Return what a fit or an update found: draws, daily moments and a forecast."""
    forecast = posterior.forecast(2, covariates=covariates, scenarios=1000, seed=0)
    return {
        "draws": dict(posterior.draws),
        "volatility": posterior.volatility(),
        "covariance": posterior.covariance(),
        "forecast": forecast.covariance(2),
    }
