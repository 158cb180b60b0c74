"""Particle filters: of independent series, of a panel after its fit, and of the panic model."""

from torchfsv.filtering._days import new_days
from torchfsv.filtering._estimate import Estimate, log_mean
from torchfsv.filtering._factor_history import FactorHistory
from torchfsv.filtering._history import (
    DayBlock,
    FilterHistory,
    Row,
    WeightedHistory,
    data_so_far,
    fit_idle_days,
)
from torchfsv.filtering._likelihood import exact_log_likelihood
from torchfsv.filtering._panic_draws import (
    CLOUD_ROLES,
    PanicDraws,
    draw_regimes,
    spaced_panic_draws,
)
from torchfsv.filtering._panic_history import PanicHistory, PanicState, dense_parts
from torchfsv.filtering._rows import DayScores
from torchfsv.filtering._series import Filtered, particle_filter
from torchfsv.filtering._start import FILTERED_DRAWS
from torchfsv.filtering._state import FilterState

__all__ = [
    "CLOUD_ROLES",
    "FILTERED_DRAWS",
    "DayBlock",
    "DayScores",
    "Estimate",
    "FactorHistory",
    "FilterHistory",
    "FilterState",
    "Filtered",
    "PanicDraws",
    "PanicHistory",
    "PanicState",
    "Row",
    "WeightedHistory",
    "data_so_far",
    "dense_parts",
    "draw_regimes",
    "exact_log_likelihood",
    "fit_idle_days",
    "log_mean",
    "new_days",
    "particle_filter",
    "spaced_panic_draws",
]
