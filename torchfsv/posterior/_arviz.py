"""A posterior as ArviZ's data."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from torchfsv._utils import import_optional
from torchfsv.models import VARIABLES, lags_of
from torchfsv.posterior._results import FitResults

_DIMENSIONS = {
    "assets": "asset",
    "factors": "factor",
    "regressors": "regressor",
    "kept_dates": "date",
    "lags": "lag",
}
"""ArviZ's name for each axis of `VARIABLES`. Any other, such as an offset's, keeps its own."""


class _Array(NamedTuple):
    dimensions: tuple[str, ...]
    values: np.ndarray


def to_arviz(results: FitResults) -> Any:
    """Return the groups `posterior` and `daily`, in the container of the installed ArviZ."""
    arviz = import_optional("arviz", "arviz")
    xarray = import_optional("xarray", "arviz")
    coordinates = _coordinates(results)
    groups = {
        "posterior": _dataset(xarray, _drawn_arrays(results), coordinates),
        "daily": _dataset(xarray, _daily_arrays(results), coordinates | {"date": results.dates}),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _coordinates(results: FitResults) -> dict[str, pd.Index]:
    """Return the labels of each dimension of the draws."""
    solution = results.solution
    axes = ["assets", "factors", "regressors", *(group.role.axis for group in solution.groups)]
    chains, draws = results.draws["mu"].shape[:2]
    return {_dimension(axis): solution.labels[axis] for axis in axes} | {
        "chain": pd.RangeIndex(chains),
        "draw": pd.RangeIndex(draws),
        "date": results.kept_dates,
        "lag": pd.RangeIndex(1, 1 + lags_of(solution.model.mean)),
    }


def _drawn_arrays(results: FitResults) -> dict[str, _Array]:
    arrays = {}
    for name, values in results.draws.items():
        dimensions = ("chain", "draw", *map(_dimension, VARIABLES[name].axes))
        arrays[name] = _Array(dimensions, values.numpy().copy())
    return arrays


def _daily_arrays(results: FitResults) -> dict[str, _Array]:
    return {
        "volatility": _Array(("date", "asset"), results.volatility().to_numpy()),
        "log_variance": _Array(("date", "asset"), results.path("h_mean").numpy().copy()),
        "factors": _Array(("date", "factor"), results.path("factor_mean").numpy().copy()),
    }


def _dataset(xarray: Any, arrays: dict[str, _Array], coordinates: dict[str, pd.Index]) -> Any:
    """Return a `Dataset` of the arrays that are not empty, with the coordinates that they use."""
    variables = {name: tuple(array) for name, array in arrays.items() if array.values.size}
    used = {dimension for name in variables for dimension in arrays[name].dimensions}
    indexes = {
        dimension: labels.to_flat_index().rename(dimension)
        for dimension, labels in coordinates.items()
        if dimension in used
    }
    return xarray.Dataset(variables, indexes, {"inference_library": "torchfsv"})


def _dimension(axis: str) -> str:
    return _DIMENSIONS.get(axis, axis)
