"""The number of factors for someone who has named none."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from torchfsv.data import as_regressors, fittable
from torchfsv.inference._quick_count import count_factors
from torchfsv.models import factors_by_size

_MOST_LATENT_FACTORS = 18


def default_factors(
    returns: pd.DataFrame,
    anchors: Sequence[Any] = (),
    covariates: pd.DataFrame | None = None,
    observed_factors: pd.DataFrame | None = None,
) -> int:
    """Return the observed and anchored factors, plus the latent ones that they leave a need for.

    Several assets get at least one factor, since a short sample can hide a real correlation.
    Assets with too few returns to judge, which a backtest may take in later, add `factors_by_size`.

    Args:
        returns: (days, assets), with NaN where missing.
        anchors: the columns that define the first factors.
        covariates, observed_factors: as in `fit`. They may have other rows too.
    """
    covariates = as_regressors(covariates, "covariates", returns.index)
    observed = as_regressors(observed_factors, "observed factors", returns.index)
    is_anchor = returns.columns.isin(anchors)
    tables = (covariates, observed, returns.loc[:, is_anchor])
    regressors = pd.concat([table.reset_index(drop=True) for table in tables], axis=1)
    others = returns.loc[:, ~is_anchor]

    counted = count_factors(others, _MOST_LATENT_FACTORS, regressors)
    unjudged = factors_by_size(int((~fittable(others)).sum()))
    latent = min(counted + unjudged, _MOST_LATENT_FACTORS)
    fewest = 1 if returns.shape[1] > 1 else 0
    return max(observed.shape[1] + len(anchors) + latent, fewest)
