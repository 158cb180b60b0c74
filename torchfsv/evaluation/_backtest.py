"""Forecasts out of sample, with refits on a schedule."""

from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import pandas as pd

from torchfsv._utils import (
    FSVWarning,
    Monitor,
    PathLike,
    as_list,
    checked_jobs,
    flag,
    one_of,
    require_memory,
    run_tasks,
    stream_key,
    warn,
    whole_number,
    worker_count,
)
from torchfsv.data import FEWEST_RETURNS, label
from torchfsv.engines import Method
from torchfsv.evaluation._dataset import Dataset, as_dataset, first_forecast_day
from torchfsv.evaluation._methods import repeatable_engine
from torchfsv.evaluation._progress import BacktestProgress
from torchfsv.evaluation._window import run_window
from torchfsv.models import SV, DynamicFSV, FactorSV, Model, PanicFSV, is_model, model_of_run
from torchfsv.posterior import kind_of
from torchfsv.risk import as_level, as_target, as_weights
from torchfsv.scoring import (
    Backtest,
    BacktestRows,
    BacktestSettings,
    Baseline,
    WindowNotice,
    check_observed_factors,
)

# A weight is a float64, with room for three copies.
_BYTES_PER_WEIGHT = 32


def backtest(
    model: DynamicFSV | SV | FactorSV | PanicFSV | Baseline,
    returns: Any,
    start: Any = None,
    method: str | Method = "vb",
    *,
    refit_every: int | None = None,
    window: int | None = None,
    horizon: int | Sequence[int] = 1,
    seed: int | None = None,
    level: float | Sequence[float] = (0.01, 0.05),
    weights: Any = None,
    target_return: float | None = None,
    long_only: bool = False,
    new_assets: str | None = None,
    covariates: Any = None,
    observed_factors: Any = None,
    n_jobs: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    log_dir: PathLike | None = None,
) -> Backtest:
    """Forecast each day from the days before it, and compare with what happened.

    Args:
        model: as in `fit`; or `EWMA`, `LedoitWolf` or `CKL`, which are estimated again every day.
        returns, method, seed, covariates, observed_factors: as in `fit`, for all days.
        start: the first day to forecast: a row label, a date that need not be a row's, or among
            dates a position. By default the middle row.
        refit_every: days from one fit to the next. Between them the posterior is updated. By
            default there is one fit.
        window: the most days that a fit sees. By default it sees all earlier ones.
        horizon: how many days ahead, or a list of those.
        level: the tail probability of value at risk and expected shortfall, or a list of those.
        weights: the portfolio whose risk is forecast, as in `Forecast.value_at_risk`.
        target_return: adds the portfolio of least variance with this expected return a day.
        long_only: whether the minimum-variance portfolio may not sell short.
        new_assets: when an asset that lists late comes to be scored and held. With `"add"`, once it
            has 20 returns; with `"wait"`, at the first refit after that. By default a `DynamicFSV`
            adds and all else waits. The other models cannot add, but the baselines can.
        n_jobs: how many of joblib's workers share the fits, or -1 for all. By default it follows
            `joblib.parallel_config`.
        checkpoint: a file that keeps the windows that have ended. The same call resumes from it.
        progress: whether to show a progress bar.
        log_dir: a directory for TensorBoard's event files, which are written at the end.

    Returns:
        The scores and the portfolios of every day and horizon, in the units of the returns.

    Raises:
        DataError: if the data cannot be used, as a whole or in one window.
        TypeError: if `model` is neither a model nor a baseline.
        ValueError: if an argument is out of range, or the checkpoint belongs to another run.
        FormatError: if the checkpoint is damaged.
        TooLargeError: if the portfolios or a fit would need more memory than is free.
    """
    data = as_dataset(returns, covariates, observed_factors)
    dates = data.returns.index
    assets = data.returns.columns
    first_day = first_forecast_day(dates, start)
    days = len(dates) - first_day
    workers = worker_count(checked_jobs(n_jobs))
    settings = BacktestSettings(
        model=_checked_model(model, data, checkpoint),
        method=repeatable_engine(method, model).settings,
        start=first_day,
        refit_every=days if refit_every is None else whole_number("refit_every", refit_every, 1),
        window=None if window is None else whole_number("window", window, FEWEST_RETURNS),
        horizons=_checked_horizons(horizon, days),
        levels=_checked_levels(level),
        weights=None if weights is None else tuple(as_weights(weights, assets).tolist()),
        target_return=None if target_return is None else as_target(target_return),
        long_only=flag("long_only", long_only),
        adds_assets=_adds_assets(new_assets, model),
    )
    require_memory(
        _BYTES_PER_WEIGHT * days * len(settings.horizons) * len(settings.portfolios) * len(assets),
        f"Keeping the portfolios of {days:,} days and {len(settings.horizons):,} horizons",
        "Use fewer horizons, or a later start",
    )
    done = BacktestProgress(settings, data, seed, checkpoint)
    if log_dir is not None:  # a bad path should fail before the work, not after it
        Path(log_dir).mkdir(parents=True, exist_ok=True)

    _run_pending_windows(settings, data, done, workers=workers, progress=progress)

    notices = [
        WindowNotice(day, message, category)
        for day in sorted(done.notices)
        for message, category in done.notices[day]
    ]
    _warn_once_per_category(notices, dates, windows=len(done.notices))
    result = Backtest(settings, dates, assets, done.rows, notices)
    if log_dir is not None:
        from torchfsv.evaluation._tensorboard import log_backtest  # matplotlib is slow to import

        log_backtest(log_dir, result)
    return result


def _checked_model(model: object, data: Dataset, checkpoint: PathLike | None) -> Model | Baseline:
    if is_model(model):
        return model_of_run(model, data.observed.shape[1], checkpoint)
    if not isinstance(model, Baseline):
        raise TypeError(
            f"model must be a DynamicFSV, an SV, a FactorSV, a PanicFSV, or a baseline such as "
            f"EWMA(), not {model!r}"
        )
    check_observed_factors(model, data.observed.shape[1])
    if data.covariates.shape[1]:
        raise ValueError(f"{type(model).__name__} takes no covariates")
    return model


def _adds_assets(new_assets: str | None, model: Model | Baseline) -> bool:
    model_can_add = is_model(model) and kind_of(model).add_assets is not None
    if new_assets is None:
        return model_can_add
    adds = one_of("new_assets", new_assets, ("add", "wait")) == "add"
    if adds and is_model(model) and not model_can_add:
        raise ValueError(
            f"a {type(model).__name__} takes in a new asset only at a refit, so new_assets='add' "
            "does not suit it. Set refit_every, or use a DynamicFSV"
        )
    return adds


def _checked_horizons(horizon: object, days: int) -> tuple[int, ...]:
    horizons = {whole_number("horizon", value, 1, days) for value in as_list("horizon", horizon)}
    return tuple(sorted(horizons))


def _checked_levels(level: object) -> tuple[float, ...]:
    levels = {as_level(value) for value in as_list("level", level)}
    return tuple(sorted(levels))


def _run_pending_windows(
    settings: BacktestSettings,
    data: Dataset,
    done: BacktestProgress,
    *,
    workers: int,
    progress: bool,
) -> None:
    """Run each window that `done` lacks, and add it as it ends. Save even after an error."""
    dates = data.returns.index
    refit_days = range(settings.start, len(dates), settings.refit_every)
    pending = [day for day in refit_days if day not in done.notices]
    tasks = _window_tasks(settings, data, pending, done.seed)
    monitor = Monitor("Backtesting", "fit", progress, log_dir=None, done=len(done.notices))
    with closing(monitor):
        try:
            for day, rows, notices in run_tasks(_run_task, tasks, min(workers, len(pending))):
                done.add(day, rows, notices)
                monitor.advance(len(refit_days), label(dates[day]))
        finally:
            done.save()


def _window_tasks(
    settings: BacktestSettings, data: Dataset, refit_days: list[int], seed: int
) -> Iterator[tuple[int, tuple[Any, ...]]]:
    """Yield each refit day with the arguments of `_run_task`, which get only the rows they need."""
    longest_horizon = settings.horizons[-1]
    for day in refit_days:
        first = settings.window_start(day)
        stop = day + settings.refit_every + longest_horizon - 1
        window_seed = stream_key(seed, f"window {day}")
        yield day, (settings, data.rows(first, stop), day - first, window_seed)


def _run_task(settings: BacktestSettings, data: Dataset, day: int, seed: int) -> BacktestRows:
    """Run one window, and say in any error which window it was."""
    try:
        return run_window(settings, data, day, seed)
    except Exception as error:
        error.add_note(f"In the window that forecasts from {label(data.returns.index[day])}")
        raise


def _warn_once_per_category(notices: list[WindowNotice], dates: pd.Index, windows: int) -> None:
    """Repeat the first warning of each category, with the number of windows that gave one."""
    by_category: dict[type[FSVWarning], list[WindowNotice]] = {}
    for notice in notices:
        by_category.setdefault(notice.category, []).append(notice)
    for category, alike in by_category.items():
        first = alike[0]
        affected = len({notice.day for notice in alike})
        warn(
            f"in {affected:,} of {windows:,} windows, first in that from "
            f"{label(dates[first.day])}: {first.message}. Backtest.warnings has them all",
            category,
        )
