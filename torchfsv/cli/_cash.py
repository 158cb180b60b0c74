"""Constant columns, such as cash. No model fits them, but a portfolio may give them a weight."""

import pandas as pd

import torchfsv as fsv
from torchfsv.posterior import results_of

# The entry of a stored fit's labels.
_LABEL = "cash"


def constant_columns(returns: pd.DataFrame) -> pd.Index:
    """Return the names of the columns that have several returns, all the same."""
    return returns.columns[(returns.count() > 1) & (returns.max() == returns.min())]


def remember_cash(posterior: fsv.Posterior, names: pd.Index) -> None:
    """Store with a fit which of its file's columns were constant, and have not joined it since."""
    labels = results_of(posterior).solution.labels
    labels.pop(_LABEL, None)
    if len(left_out := names.difference(posterior.assets)):
        labels[_LABEL] = left_out


def cash_of(posterior: fsv.Posterior) -> pd.Index:
    """Return the names that `remember_cash` stored."""
    return results_of(posterior).solution.labels.get(_LABEL, pd.Index([]))
