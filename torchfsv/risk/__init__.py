"""The mathematics of risk, on tensors and for no model in particular."""

from torchfsv.risk import _matrices as matrices
from torchfsv.risk._compounding import CompoundedTail, compounded_tail
from torchfsv.risk._conditioning import DrawnDay, GivenSum
from torchfsv.risk._factor_form import FactorForm, MeanFactors, factor_form
from torchfsv.risk._low_rank import LowRank
from torchfsv.risk._matrices import CovarianceParts, DrawnParts, variances
from torchfsv.risk._mean_path import Future, MeanPath
from torchfsv.risk._mixture import NormalMixture, Slopes, as_level
from torchfsv.risk._portfolios import as_target, minimum_variance_portfolio, target_return_portfolio
from torchfsv.risk._replayed_noise import OtherAssets, ReplayedNoise, ShapeRecorder
from torchfsv.risk._scenarios import (
    Normal,
    NormalDay,
    Scenarios,
    draw_paths,
    portfolio_gradient,
    portfolio_moments,
)
from torchfsv.risk._tempering import ISLANDS, Bridge, GivenLaw, Particles, Tempered, temper
from torchfsv.risk._weights import as_given_returns, as_weights

__all__ = [
    "ISLANDS",
    "Bridge",
    "CompoundedTail",
    "CovarianceParts",
    "DrawnDay",
    "DrawnParts",
    "FactorForm",
    "Future",
    "GivenLaw",
    "GivenSum",
    "LowRank",
    "MeanFactors",
    "MeanPath",
    "Normal",
    "NormalDay",
    "NormalMixture",
    "OtherAssets",
    "Particles",
    "ReplayedNoise",
    "Scenarios",
    "ShapeRecorder",
    "Slopes",
    "Tempered",
    "as_given_returns",
    "as_level",
    "as_target",
    "as_weights",
    "compounded_tail",
    "draw_paths",
    "factor_form",
    "matrices",
    "minimum_variance_portfolio",
    "portfolio_gradient",
    "portfolio_moments",
    "target_return_portfolio",
    "temper",
    "variances",
]
