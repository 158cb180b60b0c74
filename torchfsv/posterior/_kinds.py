"""What differs by kind of model, once it is to be fitted: one record for each kind."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import pandas as pd
import torch
from torch import Tensor

from torchfsv.dynamic import DynamicHistory, add_assets, check_stored, filter_with_listings, refit
from torchfsv.filtering import DayBlock, FactorHistory, FilterHistory, PanicHistory
from torchfsv.inference import Solution
from torchfsv.models import DYNAMIC_PARAMETERS, ONLY_SEQUENTIAL, Model, ProcessGroups, traits_of
from torchfsv.posterior._drawn_days import dynamic_parts, factor_parts, panic_parts
from torchfsv.posterior._dynamic_predictor import DynamicPredictor
from torchfsv.posterior._factor_predictor import FactorPredictor
from torchfsv.posterior._last_day import LastDay
from torchfsv.posterior._panic_predictor import PanicPredictor
from torchfsv.posterior._predictor import ForecastSettings, ModelPredictor
from torchfsv.risk import DrawnParts
from torchfsv.variational import update_by_vb

FitAndHistory = tuple[Solution, FilterHistory]
"""A fit, and its filter's history of the days since."""


def _filter_days(
    solution: Solution,
    history: FilterHistory,
    days: DayBlock,
    particles: int | None,
    device: torch.device,
) -> FitAndHistory:
    return solution, history.extend(solution, days, particles, device)


@dataclass(frozen=True)
class ModelKind:
    """The choices that the layers above the engines would otherwise make by a model's class."""

    default_engine: str
    """The engine that the command uses when the user names none."""
    history: type[FilterHistory]
    """The filter that `update` goes on with."""
    predictor: Callable[[LastDay, ForecastSettings], ModelPredictor]
    """What computes its forecasts."""
    drawn_parts: Callable[[dict[str, Tensor], ProcessGroups, int | None], DrawnParts]
    """How its draws make up a day's covariance. `factor_parts` describes the arguments."""
    optional_moments: Mapping[str, str] = field(default_factory=dict)
    """The names for `Posterior.moments` that only some fits keep, each with a method that does."""
    unsummarised: frozenset[str] = frozenset()
    """The draws that say nothing in this kind of model, and so get no rows in a summary."""
    engine_aliases: Mapping[str, str] = field(default_factory=dict)
    """Names of methods that mean another engine for this kind."""
    other_engines_refused: str | None = None
    """If only the default engine fits this kind, the error for asking for another."""
    extra_figures: Mapping[str, str] = field(default_factory=dict)
    """The functions in `plot` that only this kind has figures for: each name with a caption."""
    point_estimates: Collection[str] = frozenset()
    """The parameters whose uncertainty the engine does not measure."""
    continue_fit: Callable[[Solution, pd.Index, dict[str, Tensor], torch.device], Solution] = (
        update_by_vb
    )
    """What `update(method="vb")` does."""
    filter_days: Callable[..., FitAndHistory] = _filter_days
    """What the other methods of `update` do."""
    add_assets: (
        Callable[[Solution, FilterHistory, pd.Index, torch.device], FitAndHistory] | None
    ) = None
    """What `update(new_assets="add")` does first, if this kind needs no refit for that."""
    check_stored: Callable[[Solution], None] | None = None
    """What checks a stored fit, if its groups do not say which draws it needs."""
    most_checked_assets: float = math.inf
    """`fit` checks the residuals of at most this many assets, as the time grows as the square."""


_FACTOR = ModelKind(
    default_engine="vb",
    history=FactorHistory,
    predictor=FactorPredictor,
    drawn_parts=factor_parts,
    optional_moments={
        "factors": "'mcmc'",
        "volatility": "'mcmc'",
        "communality": "'mcmc'",
        "residuals": "'mcmc'",
        "comovement": "'mcmc'",
        "covariance": "MCMC(matrices=True)",
        "correlation": "MCMC(matrices=True)",
    },
)
_DYNAMIC = ModelKind(
    default_engine="sequential",
    history=DynamicHistory,
    predictor=DynamicPredictor,
    drawn_parts=dynamic_parts,
    engine_aliases={"vb": "sequential"},
    other_engines_refused=ONLY_SEQUENTIAL,
    extra_figures={"loadings_over_time": "Loadings on the market"},
    point_estimates=frozenset(DYNAMIC_PARAMETERS),
    continue_fit=refit,
    filter_days=filter_with_listings,
    add_assets=add_assets,
    check_stored=check_stored,
    most_checked_assets=1000,
)
_PANIC = ModelKind(
    default_engine="pmmh",
    history=PanicHistory,
    predictor=PanicPredictor,
    drawn_parts=panic_parts,
    # The residuals' log-variances are constant at mu.
    unsummarised=frozenset({"phi", "sigma", "h_last"}),
    engine_aliases={"mcmc": "pmmh"},
    other_engines_refused="only PMMH fits a PanicFSV: pass method='mcmc', or a PMMH(...)",
    extra_figures={"panic_probability": "Panics"},
)

# An `SV` is the factor model with no factors.
_KINDS = {"sv": _FACTOR, "factor": _FACTOR, "dynamic": _DYNAMIC, "panic": _PANIC}


def kind_of(model: Model) -> ModelKind:
    """Return the record for the model's kind."""
    return _KINDS[traits_of(model).kind]
