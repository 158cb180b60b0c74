"""From a model and returns to a posterior."""

import time
from dataclasses import fields, replace
from typing import Any

import torch

from torchfsv._utils import PathLike, usable_device
from torchfsv.data import as_table, from_polars
from torchfsv.engines import ENGINES, Method, engine_of
from torchfsv.inference import Engine, FitData, RunOptions
from torchfsv.models import SV, DynamicFSV, FactorSV, PanicFSV, is_model, model_of_run
from torchfsv.posterior import Posterior, kind_of, results_of, warn_of_misfit
from torchfsv.variational import VB


def choose_engine(method: object, model: object) -> Engine[Any]:
    """Return the engine that the argument `method` means for this model."""
    if not is_model(model):  # `make_problem` says what is wrong with it
        return engine_of(method)
    kind = kind_of(model)
    engine = engine_of(method)
    if engine.name in kind.engine_aliases:
        engine = _aliased(engine, kind.engine_aliases[engine.name], by_name=isinstance(method, str))
    if kind.other_engines_refused and engine.name != kind.default_engine:
        raise ValueError(kind.other_engines_refused)
    return engine


def _aliased(engine: Engine[Any], meant: str, *, by_name: bool) -> Engine[Any]:
    """Return the engine that is `meant`. Of all settings, only `VB(steps=...)` carries over."""
    if by_name:
        return engine_of(meant)
    settings = engine.settings
    if isinstance(settings, VB) and settings == VB(steps=settings.steps):
        return engine_of(ENGINES[meant].settings_type(steps=settings.steps))
    return engine


def fit(
    model: DynamicFSV | SV | FactorSV | PanicFSV,
    returns: Any,
    method: str | Method = "vb",
    *,
    seed: int | None = None,
    covariates: Any = None,
    observed_factors: Any = None,
    device: str | torch.device | None = None,
    progress: bool = True,
    log_dir: PathLike | None = None,
) -> Posterior:
    """Estimate a model. Neither the model nor the data are changed.

    Args:
        model: a `DynamicFSV`, an `SV`, a `FactorSV` or a `PanicFSV`.
        returns: (days, assets) in any unit, oldest first, with NaN where missing: a DataFrame, a
            Series, a Polars frame, an array, a tensor or a `Simulation`.
        method: `"vb"`, `"mcmc"` or `"pmmh"`, or a `VB`, an `MCMC` or a `PMMH` with its settings.
            For a `PanicFSV`, `"mcmc"` means `PMMH()`. For a `DynamicFSV`, `"vb"` and `VB()` mean
            `"sequential"`, whose settings are a `Sequential`.
        seed: makes the fit repeatable, and leaves torch's global generator alone.
        covariates: (days, covariates), for a `Regression` or a network as the mean.
            Tables are matched by date.
        observed_factors: (days, count): the values of the model's first factors.
        device: where to compute; by default the CPU, whatever torch's default device is. The
            results are always on the CPU.
        progress: whether to show a progress bar.
        log_dir: a directory for TensorBoard's event files.

    Returns:
        The posterior, in the units of the returns.

    Raises:
        DataError: if the returns or the regressors cannot be used. The message says where and why.
        TypeError: if `model` is not a model, or `returns` is not a table.
        ValueError: if the method cannot fit this model, or a checkpoint belongs to another run.
        FormatError: if a checkpoint is damaged.
        TooLargeError: if the fit would need more memory than is free.
        FloatingPointError: if the fit overflows, as under a prior that is far from the data.
    """
    engine = choose_engine(method, model)
    options = RunOptions(seed, usable_device(device), progress, log_dir)
    start = time.monotonic()
    # The caller may be under no_grad or inference_mode.
    with torch.inference_mode(False), torch.enable_grad():
        meant = _model_of_run(model, observed_factors, engine.settings.checkpoint)
        data = FitData(returns, covariates, observed_factors)
        solver = engine_of(_with_solutions(engine.settings))
        posterior = Posterior(solver.run(meant, data, options))
    warn_of_misfit(results_of(posterior))
    if log_dir is not None:
        from torchfsv.fitting._tensorboard import log_fit  # matplotlib is slow to import

        log_fit(log_dir, posterior, engine.settings, time.monotonic() - start)
    return posterior


def _model_of_run(model: object, observed_factors: Any, checkpoint: PathLike | None) -> object:
    """Return the model, or the one that it meant to the release that began the `checkpoint`."""
    if checkpoint is None or not is_model(model):  # `make_problem` says what is wrong with it
        return model
    if observed_factors is None:
        return model_of_run(model, 0, checkpoint)
    observed = as_table(from_polars(observed_factors), "observed factors")
    return model_of_run(model, observed.shape[1], checkpoint)


def _with_solutions(settings: Method) -> Method:
    """Replace a `Posterior` in the settings, as in `MCMC(start=...)`, by what engines can read."""
    values = {entry.name: getattr(settings, entry.name) for entry in fields(settings)}
    solutions: dict[str, Any] = {
        name: results_of(value).solution
        for name, value in values.items()
        if isinstance(value, Posterior)
    }
    return replace(settings, **solutions) if solutions else settings
