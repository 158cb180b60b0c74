"""What differs by kind of model, once it is to be fitted: one record for each kind."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from torchfsv.filtering import FactorHistory, FilterHistory, PanicHistory
from torchfsv.models import Model, traits_of


@dataclass(frozen=True)
class ModelKind:
    """The choices that the layers above the engines would otherwise make by a model's class."""

    default_engine: str
    """The engine that the command uses when the user names none."""
    history: type[FilterHistory]
    """The filter that `update` goes on with."""
    engine_aliases: Mapping[str, str] = field(default_factory=dict)
    """Names of methods that mean another engine for this kind."""
    other_engines_refused: str | None = None
    """If only the default engine fits this kind, the error for asking for another."""
    extra_figures: Mapping[str, str] = field(default_factory=dict)
    """The functions in `plot` that only this kind has figures for: each name with a caption."""


_FACTOR = ModelKind(default_engine="vb", history=FactorHistory)
_PANIC = ModelKind(
    default_engine="pmmh",
    history=PanicHistory,
    engine_aliases={"mcmc": "pmmh"},
    other_engines_refused="only PMMH fits a PanicFSV: pass method='mcmc', or a PMMH(...)",
    extra_figures={"panic_probability": "Panics"},
)

# An `SV` is the factor model with no factors.
_KINDS = {"sv": _FACTOR, "factor": _FACTOR, "panic": _PANIC}


def kind_of(model: Model) -> ModelKind:
    """Return the record for the model's kind."""
    return _KINDS[traits_of(model).kind]
