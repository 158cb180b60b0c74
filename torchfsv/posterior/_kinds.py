"""What differs by kind of model, once it is to be fitted: one record for each kind."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from torch import Tensor

from torchfsv.filtering import FactorHistory, FilterHistory, PanicHistory
from torchfsv.models import Model, ProcessGroups, traits_of
from torchfsv.posterior._drawn_days import factor_parts, panic_parts
from torchfsv.posterior._factor_predictor import FactorPredictor
from torchfsv.posterior._matrices import DrawnParts
from torchfsv.posterior._panic_predictor import PanicPredictor
from torchfsv.posterior._predictor import Predictor


@dataclass(frozen=True)
class ModelKind:
    """The choices that the layers above the engines would otherwise make by a model's class."""

    default_engine: str
    """The engine that the command uses when the user names none."""
    history: type[FilterHistory]
    """The filter that `update` goes on with."""
    predictor: type[Predictor]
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
_KINDS = {"sv": _FACTOR, "factor": _FACTOR, "panic": _PANIC}


def kind_of(model: Model) -> ModelKind:
    """Return the record for the model's kind."""
    return _KINDS[traits_of(model).kind]
