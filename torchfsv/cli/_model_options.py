"""The options that describe a model: how each is declared, and the model that they build.

The help imports this module, so torch is reached only inside the functions that build.
"""

from __future__ import annotations

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torchfsv as fsv
from torchfsv._utils import IdentificationWarning, ignoring_warnings
from torchfsv.cli._engine_options import ENGINE_SETTINGS
from torchfsv.cli._options import SWITCH, given_options, names, refuse_options
from torchfsv.cli._output import tell

if TYPE_CHECKING:
    import pandas as pd

_PROCESS_OPTIONS = ("tails", "leverage", "select", "mean", "lags")
_FACTOR_OPTIONS = ("factors", "factor_tails", "common_volatility", "restrict", "shrink", "anchors")
MODEL_OPTIONS = (*_PROCESS_OPTIONS, *_FACTOR_OPTIONS, "max_panic")
"""Every option that says something of the model that `--model` names."""

_STATIC_OPTIONS = (*MODEL_OPTIONS, *ENGINE_SETTINGS, "covariates", "observed_factors")
"""Without `--model`, any of these asks for a `FactorSV`."""

_MODELS = {
    "dynamic": ("factors",),
    "factor": _PROCESS_OPTIONS + _FACTOR_OPTIONS,
    "sv": _PROCESS_OPTIONS,
    "panic": ("factors", "max_panic"),
}
"""The values of `--model`, each with the options that it takes."""

_BASELINES = {"ewma": "EWMA", "ledoit-wolf": "LedoitWolf", "ckl": "CKL"}
"""A backtest's further values of `--model`, each with its class's name. They take no options."""

_TAILS = ("normal", "t", "skew-t")
_DEFAULT_TAILS = "t"
_DEFAULT_FACTOR_TAILS = "normal"


def add_model_options(parser: ArgumentParser, *, baselines: bool = False) -> None:
    """Declare `--model`, `--like` and the `MODEL_OPTIONS`. Only a backtest takes `baselines`."""
    kinds = (*_MODELS, *_BASELINES) if baselines else tuple(_MODELS)
    add = parser.add_argument_group("the model").add_argument
    add("--model", choices=kinds, help="default: dynamic, or factor with any of its options")
    add(
        "--like", type=Path, metavar="FIT", help="take the model, with its priors, from a saved fit"
    )
    add("--factors", type=int, help="default: chosen from the returns; 1 for panics")
    add("--tails", choices=_TAILS, help=f"of the residuals (default: {_DEFAULT_TAILS})")
    add("--factor-tails", choices=_TAILS, help=f"default: {_DEFAULT_FACTOR_TAILS}")
    add(
        "--leverage",
        choices=("factors", "residuals", "all"),
        nargs="?",
        const="all",
        help="alone, it means all",
    )
    add("--select", **SWITCH, help="let each skew and leverage be 0; needs MCMC")
    add("--common-volatility", action=BooleanOptionalAction, help="default: from 10 assets")
    add("--mean", choices=("zero", "constant"), help="default: zero")
    add("--lags", type=int, help="an AR mean of this order")
    add("--restrict", choices=("none", "lower", "unit-lower", "auto"), help="of the loadings")
    add("--shrink", **SWITCH, help="a normal-gamma prior on the loadings")
    add("--anchors", type=names, metavar="A,B", help="assets that define the first factors")
    add("--max-panic", type=int, help="the most assets in a panic (default: 2)")


def model_of(
    arguments: Namespace,
    assets: int,
    sample: pd.DataFrame,
    regressors: dict[str, pd.DataFrame],
    *,
    backtest: bool = False,
) -> Any:
    """Return the model, or the baseline, that the options describe for that many assets.

    Without `--factors`, their number is chosen from the returns in `sample`.
    """
    if arguments.like:
        refuse_options(arguments, ("model", *MODEL_OPTIONS), choice="--like")
        return fsv.load(arguments.like).model

    kind = arguments.model or _default_kind(arguments, backtest=backtest)
    choice = f"--model {kind}"
    if kind in _BASELINES:
        refuse_options(arguments, (*MODEL_OPTIONS, "method", *ENGINE_SETTINGS), choice=choice)
        return getattr(fsv, _BASELINES[kind])()

    given = given_options(arguments, MODEL_OPTIONS, allowed=_MODELS[kind], choice=choice)
    if kind == "dynamic":
        return fsv.DynamicFSV(**given)
    if kind == "panic":
        return fsv.PanicFSV(**given)

    tails = given.get("tails", _DEFAULT_TAILS)
    factor_tails = given.get("factor_tails", _DEFAULT_FACTOR_TAILS)
    if arguments.select and not arguments.leverage and "skew-t" not in (tails, factor_tails):
        raise ValueError("--select needs --leverage or skew-t tails")
    if kind == "sv":
        leverage = arguments.leverage is not None
        return _process(arguments, tails, leverage=leverage, mean=_mean(arguments))
    factors = _factors(arguments, assets, sample, regressors)
    return _factor_model(arguments, assets, factors, tails, factor_tails)


def _default_kind(arguments: Namespace, *, backtest: bool) -> str:
    """Return the value of `--model` for a user who gives none. A run that resumes keeps its own."""
    from torchfsv._utils import stored_model_name

    if arguments.method is not None:
        return "dynamic" if arguments.method == "sequential" else "factor"
    if any(getattr(arguments, name) is not None for name in _STATIC_OPTIONS):
        return "factor"
    if arguments.checkpoint is None:
        return "dynamic"
    # Only a backtest of the dynamic model has a checkpoint.
    is_dynamic = backtest and stored_model_name(arguments.checkpoint) in (None, "DynamicFSV")
    return "dynamic" if is_dynamic else "factor"


@contextmanager
def explaining_factors(arguments: Namespace, model: Any) -> Iterator[None]:
    """Surround the use of a model, and then tell its number of factors if the user named none.

    That number is what the covariances need, so there is no warning of the Ledermann bound.
    """
    if arguments.like or arguments.factors is not None or not isinstance(model, fsv.FactorSV):
        yield
        return
    with ignoring_warnings(IdentificationWarning):
        yield
    tell(f"Chose {_count_of_factors(model)}. --factors sets another number")


def explain_dynamic_factors(asked: Any, fitted: Any) -> None:
    """Tell how many factors a fit chose, if the model that was `asked` for left that open."""
    if isinstance(asked, fsv.DynamicFSV) and asked.factors is None:
        tell(f"Chose {_count_of_factors(fitted)}. --model dynamic --factors sets another number")


def _count_of_factors(model: Any) -> str:
    return f"{model.factors} factor" + ("" if model.factors == 1 else "s")


def _factor_model(
    arguments: Namespace, assets: int, factors: int, tails: str, factor_tails: str
) -> fsv.FactorSV:
    """Return a `FactorSV`, which follows `default_model` in what the options leave open."""
    from torchfsv.models import default_model

    common_volatility = arguments.common_volatility
    if common_volatility is None:
        common_volatility = default_model(assets, factors).common_volatility
    factor_leverage = arguments.leverage in ("factors", "all")
    residual_leverage = arguments.leverage in ("residuals", "all")
    return fsv.FactorSV(
        factors,
        factor=_process(arguments, factor_tails, leverage=factor_leverage),
        idiosyncratic=_process(arguments, tails, leverage=residual_leverage),
        loadings=_loadings(arguments),
        mean=_mean(arguments),
        common_volatility=common_volatility,
    )


def _factors(
    arguments: Namespace, assets: int, sample: pd.DataFrame, regressors: dict[str, pd.DataFrame]
) -> int:
    """Return `--factors`, or else the default. A run that resumes keeps the default that it had."""
    from torchfsv._utils import began_in_version_1
    from torchfsv.inference import default_factors
    from torchfsv.models import factors_by_size

    if arguments.factors is not None:
        return int(arguments.factors)
    anchors = arguments.anchors or ()
    if not began_in_version_1(arguments.checkpoint):
        return default_factors(sample, anchors, **regressors)
    observed = regressors.get("observed_factors")
    named = len(anchors) if observed is None else observed.shape[1]
    return max(factors_by_size(assets), named)


def _process(arguments: Namespace, tails: str, *, leverage: bool, mean: Any = None) -> fsv.SV:
    """Return an SV process. Under `--select`, any leverage and skew get a spike at 0."""
    priors: dict[str, Any] = {}
    if arguments.select and leverage:
        priors["rho"] = fsv.SpikeSlab()
    if arguments.select and tails == "skew-t":
        priors["skew"] = fsv.SpikeSlab()
    return fsv.SV(tails, leverage, mean, **priors)


def _loadings(arguments: Namespace) -> fsv.Loadings:
    prior = fsv.NormalGamma() if arguments.shrink else None
    return fsv.Loadings(prior, arguments.restrict or "none", anchors=arguments.anchors)


def _mean(arguments: Namespace) -> fsv.AR | fsv.Regression | fsv.Constant | None:
    if arguments.lags is not None:
        if arguments.covariates or arguments.mean == "zero":
            raise ValueError("--lags gives a mean with a constant and no covariates")
        return fsv.AR(arguments.lags)
    if arguments.covariates:
        return fsv.Regression(intercept=arguments.mean == "constant")
    return fsv.Constant() if arguments.mean == "constant" else None
