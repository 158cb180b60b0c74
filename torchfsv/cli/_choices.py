"""From the command's options to a model and an engine."""

from argparse import Namespace
from dataclasses import fields
from typing import Any

import pandas as pd

import torchfsv as fsv
from torchfsv.fitting import settings_of
from torchfsv.models import default_model

_PROCESS = ("tails", "leverage", "select", "mean", "lags")
_LOADINGS = ("factors", "factor_tails", "common_volatility", "restrict", "shrink", "anchors")
_TAKES = {"factor": _PROCESS + _LOADINGS, "sv": _PROCESS, "panic": ("factors", "max_panic")}
_MODEL_OPTIONS = (*_PROCESS, *_LOADINGS, "max_panic")
_CHAINS = ("warmup", "chains", "thin", "states", "particles", "filters")
_ENGINE_OPTIONS = ("family", "steps", "refine", "draws", *_CHAINS)
_BASELINES = {"ewma": fsv.EWMA, "ledoit-wolf": fsv.LedoitWolf, "ckl": fsv.CKL}


def _given(arguments: Namespace, names: tuple[str, ...], usable: Any, whose: str) -> dict[str, Any]:
    """An option that would have no effect is a mistake."""
    given = {name: x for name in names if (x := getattr(arguments, name)) is not None}
    for name in (x for x in given if x not in usable):
        raise ValueError(f"--{name.replace('_', '-')} does not go with {whose}")
    return given


def refuse_choices(arguments: Namespace, whose: str) -> None:
    _given(arguments, ("model", "like", "method", *_MODEL_OPTIONS, *_ENGINE_OPTIONS), (), whose)


def model_of(arguments: Namespace, assets: int, observed: pd.DataFrame | None) -> Any:
    if arguments.like:
        _given(arguments, ("model", *_MODEL_OPTIONS), (), "--like")
        return fsv.load(arguments.like).model
    kind = arguments.model or "factor"
    given = _given(arguments, _MODEL_OPTIONS, _TAKES.get(kind, ()), f"--model {kind}")
    if kind in _BASELINES:
        _given(arguments, ("method", *_ENGINE_OPTIONS), (), f"--model {kind}")
        return _BASELINES[kind]()
    if kind == "panic":
        return fsv.PanicFSV(**given)
    tails, factor_tails = given.get("tails", "t"), given.get("factor_tails", "normal")
    if arguments.select and not arguments.leverage and "skew-t" not in (tails, factor_tails):
        raise ValueError("--select needs --leverage or skew-t tails")
    if kind == "sv":
        return _process(arguments, tails, arguments.leverage is not None, _mean(arguments))
    usual = default_model(assets)
    known = len(arguments.anchors or ()) if observed is None else observed.shape[1]
    prior = fsv.NormalGamma() if arguments.shrink else None
    return fsv.FactorSV(
        given.get("factors", max(usual.factors, known)),
        _process(arguments, factor_tails, arguments.leverage in ("factors", "all")),
        _process(arguments, tails, arguments.leverage in ("residuals", "all")),
        fsv.Loadings(prior, given.get("restrict", "none"), anchors=arguments.anchors),
        _mean(arguments),
        common_volatility=given.get("common_volatility", usual.common_volatility),
    )


def _process(arguments: Namespace, tails: str, leverage: bool, mean: Any = None) -> fsv.SV:
    has = {"rho": leverage, "skew": tails == "skew-t"}
    priors: dict[str, Any] = {x: fsv.SpikeSlab() for x in has if has[x] and arguments.select}
    return fsv.SV(tails, leverage, mean, **priors)


def _mean(arguments: Namespace) -> Any:
    if arguments.lags is not None:
        if arguments.covariates or arguments.mean == "zero":
            raise ValueError("--lags gives a mean with a constant and no covariates")
        return fsv.AR(arguments.lags)
    if arguments.covariates:
        return fsv.Regression(intercept=arguments.mean == "constant")
    return fsv.Constant() if arguments.mean == "constant" else None


def method_of(arguments: Namespace, model: Any, **more: Any) -> Any:
    panics = isinstance(model, fsv.PanicFSV)
    selecting = isinstance(model, fsv.SV | fsv.FactorSV) and any(
        isinstance(x, fsv.SpikeSlab) for x in model.modules()
    )
    name = arguments.method or ("mcmc" if panics or selecting else "vb")
    engine = type(settings_of(name, model))
    usable = [x.name for x in fields(engine)]
    return engine(**_given(arguments, _ENGINE_OPTIONS, usable, f"--method {name}"), **more)
