"""Choosing which assets lead the factors."""

from typing import Any

import pandas as pd

from torchfsv.inference._factor_analysis import analyse_factors
from torchfsv.inference._problem import make_problem
from torchfsv.models import FactorSV, Loadings


def find_restriction(returns: Any, factors: int) -> pd.DataFrame:
    """The mask that `Loadings(restrict="auto")` uses: assets × factors, True where a loading is 0.

    A static factor analysis picks, for each factor in turn, the asset that shows it most and the
    later factors least. That asset then loads on no later factor.
    """
    return _analyse(returns, factors)[0]


def order_assets(returns: Any, factors: int) -> pd.Index:
    """The columns with the leaders of `find_restriction` first, to suit `restrict="lower"`."""
    mask, leaders = _analyse(returns, factors)
    return mask.index[[*leaders, *(i for i in range(len(mask)) if i not in leaders)]]


def _analyse(returns: Any, factors: int) -> tuple[pd.DataFrame, tuple[int, ...]]:
    problem = make_problem(FactorSV(factors, loadings=Loadings(restrict="auto")), returns)
    y = problem.scale.new_tensor(problem.panel.values) / problem.scale
    static = analyse_factors(y - y.nanmean(0), problem.structure, problem.scale)
    mask = pd.DataFrame(static.zeros.numpy(), problem.panel.assets, problem.structure.factor_names)
    return mask, static.leaders
