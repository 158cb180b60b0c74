"""A posterior as ArviZ's data."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from torchfsv._utils import import_optional
from torchfsv.models import names_of

if TYPE_CHECKING:
    from torchfsv.posterior._posterior import Posterior

_SHAPES = {
    "loadings": ("asset", "factor"),
    "coefficients": ("asset", "regressor"),
    "lags": ("asset", "lag"),
    "factors": ("date", "factor"),
}


def to_arviz(posterior: "Posterior") -> Any:
    arviz, xarray = import_optional("arviz", "arviz"), import_optional("xarray", "arviz")
    labels, draws = posterior._solution.labels, posterior.draws
    names = {"asset": "assets", "factor": "factors", "regressor": "regressors", "common": "common"}
    coordinates = {axis: labels[kind] for axis, kind in names.items()}
    variables = {}
    for name, x in draws.items():
        if x.numel():
            axis = next(
                (a for a, index in coordinates.items() if index is names_of(name, labels)), ""
            )
            shape = _SHAPES.get(name, ("date", axis)[2 - (x.dim() - 2) :])
            variables[name] = ("chain", "draw", *shape), x.numpy().copy()
    chains, count = draws["mu"].shape[:2]
    drawn = {
        "chain": pd.RangeIndex(chains),
        "draw": pd.RangeIndex(count),
        "date": posterior.kept_dates,
    }
    drawn["lag"] = pd.RangeIndex(1, 1 + (draws["lags"].shape[3] if "lags" in draws else 0))
    daily = {
        name: (("date", axis), table.to_numpy())
        for name, axis, table in (
            ("volatility", "asset", posterior.volatility()),
            ("log_variance", "asset", posterior.log_variance()),
            ("factors", "factor", posterior.factors()),
        )
        if table.size
    }

    def dataset(content: dict[str, Any], axes: dict[str, pd.Index]) -> Any:
        used = {axis for shape, _ in content.values() for axis in shape}
        flat = {x: index.to_flat_index().rename(x) for x, index in axes.items() if x in used}
        return xarray.Dataset(content, flat, {"inference_library": "torchfsv"})

    groups = {
        "posterior": dataset(variables, coordinates | drawn),
        "daily": dataset(daily, coordinates | {"date": posterior.dates}),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
