"""The numbers that a user gives by asset: a portfolio's weights, and a scenario's returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import cpu_tensor, first_few


def as_weights(weights: Any, assets: pd.Index) -> Tensor:
    """Check a user's weights, and return one for each asset.

    Named weights are matched by name, and the rest are then 0.
    """
    if isinstance(weights, Mapping | pd.Series):
        weights = _by_name(weights, assets, "weight").reindex(assets, fill_value=0)
    try:
        values = np.array(weights.tolist() if isinstance(weights, Tensor) else weights, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"the weights must be numbers: {error}") from None
    if values.shape != (len(assets),):
        raise ValueError(
            f"the weights have shape {values.shape}, but there are {len(assets)} assets"
        )
    _require_finite(values, assets, "weight")
    if not values.any():
        raise ValueError("the weights are all 0")
    return torch.from_numpy(values)


def as_given_returns(returns: Any, assets: pd.Index) -> Tensor:
    """Check the returns of a user's scenario, and give each asset's, or NaN if it has none."""
    if not isinstance(returns, Mapping | pd.Series):
        raise TypeError(
            "the given returns must be a dict or a Series by asset, such as {'SPY': -0.05}, not a "
            f"{type(returns).__name__}"
        )
    if not len(returns):
        raise ValueError("the given returns are empty. Name at least one asset")
    return cpu_tensor(_by_name(returns, assets, "given return").reindex(assets))


def _by_name(given: Mapping[Any, Any] | pd.Series, assets: pd.Index, what: str) -> pd.Series:
    """Return finite floats by asset. `what` is the noun for one of them."""
    series = pd.Series(given)
    names = series.index
    unknown = [name for name in names if name not in assets]
    if unknown:
        raise ValueError(f"the {what}s name assets that were not fitted: {first_few(unknown)}")
    if names.has_duplicates:
        raise ValueError(f"the {what}s repeat {first_few(names[names.duplicated()].unique())}")
    values = np.array([_as_float(value, name, what) for name, value in series.items()])
    _require_finite(values, names, what)
    return pd.Series(values, names)


def _as_float(value: Any, name: object, what: str) -> float:
    try:
        return np.nan if value is None or value is pd.NA else float(value)
    except (TypeError, ValueError):
        raise ValueError(f"the {what}s must be numbers, but that of {name} is {value!r}") from None


def _require_finite(values: np.ndarray, names: pd.Index, what: str) -> None:
    if not np.isfinite(values).all():
        raise ValueError(f"the {what} is not finite for {first_few(names[~np.isfinite(values)])}")
