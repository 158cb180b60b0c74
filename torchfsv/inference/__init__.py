"""What all engines share: the problem that they take, their start, and the solution they give."""

from torchfsv.inference._adam import Adam
from torchfsv.inference._coordinates import Coordinates
from torchfsv.inference._default_factors import default_factors
from torchfsv.inference._draws import spaced_parameters, spaced_places
from torchfsv.inference._engine import Engine, FitData, RunOptions, StaticEngine, problem_checksum
from torchfsv.inference._factor_analysis import FactorAnalysis, analyse_factors, fit_free_loadings
from torchfsv.inference._identification import find_restriction, order_assets
from torchfsv.inference._mixing import check_chains, diagnose, report_interrupt
from torchfsv.inference._problem import (
    Problem,
    Solution,
    VariationalState,
    make_problem,
    returns_table,
)
from torchfsv.inference._quick_count import count_factors
from torchfsv.inference._standardised import StandardisedRegression, forward_fill
from torchfsv.inference._variance_cap import LARGEST_VARIANCE, cap_variance_draws

__all__ = [
    "LARGEST_VARIANCE",
    "Adam",
    "Coordinates",
    "Engine",
    "FactorAnalysis",
    "FitData",
    "Problem",
    "RunOptions",
    "Solution",
    "StandardisedRegression",
    "StaticEngine",
    "VariationalState",
    "analyse_factors",
    "cap_variance_draws",
    "check_chains",
    "count_factors",
    "default_factors",
    "diagnose",
    "find_restriction",
    "fit_free_loadings",
    "forward_fill",
    "make_problem",
    "order_assets",
    "problem_checksum",
    "report_interrupt",
    "returns_table",
    "spaced_parameters",
    "spaced_places",
]
