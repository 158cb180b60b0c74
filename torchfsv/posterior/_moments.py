"""The daily means and sds that `Posterior.moments` offers."""

from typing import NamedTuple

import pandas as pd
from torch import Tensor

from torchfsv._utils import one_of
from torchfsv.models import FACTOR, OFFSET_ROLES, RESIDUAL, ROLES
from torchfsv.posterior._results import FitResults


class Moments(NamedTuple):
    """The result of `Posterior.moments`."""

    mean: pd.DataFrame
    """The posterior mean, by date."""
    sd: pd.DataFrame
    """The posterior sd, with the same labels."""


class _Quantity(NamedTuple):
    stem: str
    """`Solution.paths` holds its moments as `<stem>_mean` and `<stem>_sd`."""
    axis: str
    """What labels its columns: an entry of `Solution.labels`, or `measures`."""


_COMOVEMENT_MEASURES = pd.Index(
    ["communality", "correlation", "communality_given_mixing", "correlation_given_mixing"]
)

# An error lists the names in this order, which puts the factor model's roles before any others.
_QUANTITIES = {
    role.key("log_variance"): _Quantity(role.key("h"), role.axis)
    for role in (RESIDUAL, FACTOR, *OFFSET_ROLES, *ROLES)
} | {
    "factors": _Quantity("factor", "factors"),
    "volatility": _Quantity("volatility", "assets"),
    "communality": _Quantity("communality", "assets"),
    "residuals": _Quantity("residual", "assets"),
    "comovement": _Quantity("comovement", "measures"),
    "covariance": _Quantity("covariance", "assets"),
    "correlation": _Quantity("correlation", "assets"),
}


def daily_moments(results: FitResults, name: str) -> Moments:
    """Return a quantity's moments. One with no columns, as an `SV`'s factors, has empty tables."""
    quantity = _QUANTITIES[one_of("name", name, _QUANTITIES)]
    columns = _columns(results, quantity)
    if len(columns) and f"{quantity.stem}_sd" not in results.solution.paths:
        raise ValueError(_why_absent(results, name))
    return Moments(
        mean=_table(results, results.path(f"{quantity.stem}_mean"), columns),
        sd=_table(results, results.path(f"{quantity.stem}_sd"), columns),
    )


def _columns(results: FitResults, quantity: _Quantity) -> pd.Index:
    labels = results.solution.labels
    if quantity.axis != "measures":
        return labels[quantity.axis]
    if labels["factors"].empty:
        raise ValueError("a model without factors has no comovement")
    return _COMOVEMENT_MEASURES


def _why_absent(results: FitResults, name: str) -> str:
    method = results.kind.optional_moments.get(name)
    if method is None:
        kept = [x for x, (stem, _) in _QUANTITIES.items() if f"{stem}_sd" in results.solution.paths]
        return (
            f"a {type(results.solution.model).__name__} has no moments of {name}. "
            f"It has those of {', '.join(kept)}"
        )
    return f"the moments of {name} were not kept: fit with method={method}"


def _table(results: FitResults, values: Tensor, columns: pd.Index) -> pd.DataFrame:
    """Label a vector or a matrix for each day. The matrices are stacked, under their dates."""
    if values.dim() == 2:
        return results.by_date(values, columns)
    rows = pd.MultiIndex.from_product([results.dates.to_flat_index(), columns.to_flat_index()])
    return pd.DataFrame(values.flatten(0, 1).numpy(), rows, columns, copy=True)
