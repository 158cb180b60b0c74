"""Choosing which assets lead the factors."""

from typing import Any

import pandas as pd

from torchfsv.inference._factor_analysis import analyse_factors
from torchfsv.inference._problem import make_problem
from torchfsv.models import FactorSV, Loadings


def find_restriction(returns: Any, factors: int) -> pd.DataFrame:
    """Choose the loadings that `Loadings(restrict="auto")` restricts to 0.

    A static factor analysis picks, for each factor in turn, the asset that shows it most and the
    later factors least. That asset then loads on no later factor.

    Args:
        returns: (days, assets), as in `fit`.
        factors: how many factors the model will have.

    Returns:
        A table of assets × factors that is True where a loading is 0.

    Raises:
        DataError: if the returns cannot be used.
        TypeError: if `factors` is not a whole number.
        ValueError: if `factors` is negative.
    """
    mask, _ = _analyse(returns, factors)
    return mask


def order_assets(returns: Any, factors: int) -> pd.Index:
    """Order the assets to suit `restrict="lower"`.

    Args:
        returns: (days, assets), as in `fit`.
        factors: how many factors the model will have.

    Returns:
        The columns' names, with the leaders of `find_restriction` first.

    Raises:
        DataError: if the returns cannot be used.
        TypeError: if `factors` is not a whole number.
        ValueError: if `factors` is negative.
    """
    mask, leaders = _analyse(returns, factors)
    others = [row for row in range(len(mask)) if row not in leaders]
    return mask.index[[*leaders, *others]]


def _analyse(returns: Any, factors: int) -> tuple[pd.DataFrame, tuple[int, ...]]:
    problem = make_problem(FactorSV(factors, loadings=Loadings(restrict="auto")), returns)
    structure = problem.structure
    y = problem.scale.new_tensor(problem.panel.values) / problem.scale
    analysis = analyse_factors(y - y.nanmean(0), structure, problem.scale)
    mask = pd.DataFrame(analysis.zeros.numpy(), problem.panel.assets, structure.factor_names)
    return mask, analysis.leaders
