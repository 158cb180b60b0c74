"""Forecasts out of sample, with refits on a schedule."""

from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from torchfsv._utils import (
    FSVWarning,
    Monitor,
    Notice,
    PathLike,
    as_list,
    checked_jobs,
    flag,
    require_memory,
    run_tasks,
    stream_key,
    warn,
    whole_number,
    worker_count,
)
from torchfsv.data import (
    FEWEST_RETURNS,
    as_dates,
    as_regressors,
    as_table,
    date_position,
    from_polars,
    label,
)
from torchfsv.engines import Method
from torchfsv.evaluation._baselines import Baseline
from torchfsv.evaluation._forecasters import Data
from torchfsv.evaluation._progress import BacktestProgress
from torchfsv.evaluation._result import Backtest
from torchfsv.evaluation._window import BacktestSettings, Rows, run_window
from torchfsv.fitting import settings_of
from torchfsv.mcmc import MCMC
from torchfsv.models import SV, FactorSV, PanicFSV, Simulation
from torchfsv.pmmh import PMMH
from torchfsv.posterior import as_level, as_target, as_weights
from torchfsv.variational import VB


def backtest(
    model: SV | FactorSV | PanicFSV | Baseline,
    returns: Any,
    start: Any = None,
    method: str | VB | MCMC | PMMH = "vb",
    *,
    refit_every: int | None = None,
    window: int | None = None,
    horizon: int | Sequence[int] = 1,
    seed: int | None = None,
    level: float | Sequence[float] = (0.01, 0.05),
    weights: Any = None,
    target_return: float | None = None,
    long_only: bool = False,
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
        n_jobs: how many of joblib's workers share the fits, or -1 for all. By default it follows
            `joblib.parallel_config`.
        checkpoint: a file that keeps the windows that have ended. The same call resumes from it.
        progress: whether to show a progress bar.
        log_dir: a directory for TensorBoard's event files, which are written at the end.
    """
    data = as_data(returns, covariates, observed_factors)
    dates, assets = data.returns.index, data.returns.columns
    first = first_day(dates, start)
    days, workers = len(dates) - first, worker_count(checked_jobs(n_jobs))
    study = BacktestSettings(
        _checked_model(model, data),
        repeatable(method, model),
        first,
        days if refit_every is None else whole_number("refit_every", refit_every, 1),
        None if window is None else whole_number("window", window, FEWEST_RETURNS),
        tuple(sorted({whole_number("horizon", x, 1, days) for x in as_list("horizon", horizon)})),
        tuple(sorted({as_level(x) for x in as_list("level", level)})),
        None if weights is None else tuple(as_weights(weights, assets).tolist()),
        None if target_return is None else as_target(target_return),
        flag("long_only", long_only),
    )
    require_memory(
        32 * days * len(study.horizons) * len(study.portfolios) * len(assets),
        f"Keeping the portfolios of {days:,} days and {len(study.horizons):,} horizons",
        "Use fewer horizons, or a later start",
    )
    ledger = BacktestProgress(study, data, seed, checkpoint)
    if log_dir is not None:
        Path(log_dir).mkdir(parents=True, exist_ok=True)
    refits = range(first, len(dates), study.refit_every)
    pending = [day for day in refits if day not in ledger.notices]

    def tasks() -> Iterator[tuple[int, tuple[Any, ...]]]:
        for day in pending:
            oldest, stop = study.first_row(day), day + study.refit_every + study.horizons[-1] - 1
            own_seed = stream_key(ledger.seed, f"window {day}")
            yield day, (study, data.rows(oldest, stop), day - oldest, own_seed)

    with closing(Monitor("Backtesting", "fit", progress, None, len(ledger.notices))) as monitor:
        try:
            for day, rows, notices in run_tasks(_run, tasks(), min(workers, len(pending))):
                ledger.add(day, rows, notices)
                monitor.advance(len(refits), label(dates[day]))
        finally:
            ledger.save()
    found = [(day, *x) for day in refits for x in ledger.notices[day]]
    _repeat_warnings(ledger.notices, dates)
    result = Backtest(study, dates, assets, ledger.rows, found)
    if log_dir is not None:
        from torchfsv.fitting import log_backtest  # matplotlib is slow to import

        log_backtest(log_dir, result)
    return result


def _run(study: BacktestSettings, data: Data, day: int, seed: int) -> Rows:
    try:
        return run_window(study, data, day, seed)
    except Exception as error:
        error.add_note(f"In the window that forecasts from {label(data.returns.index[day])}")
        raise


def _repeat_warnings(notices: dict[int, list[Notice]], dates: pd.Index) -> None:
    """One for each category."""
    found: dict[type[FSVWarning], dict[int, str]] = {}
    for day in sorted(notices):
        for message, category in notices[day]:
            found.setdefault(category, {}).setdefault(day, message)
    for category, messages in found.items():
        day = min(messages)
        warn(
            f"in {len(messages):,} of {len(notices):,} windows, first in that from "
            f"{label(dates[day])}: {messages[day]}. Backtest.warnings has them all",
            category,
        )


def as_data(returns: Any, covariates: Any, observed_factors: Any) -> Data:
    returns = returns.returns if isinstance(returns, Simulation) else from_polars(returns)
    table = as_table(returns, "returns")
    rows = table.index if isinstance(returns, pd.DataFrame | pd.Series) else len(table)
    given = {"covariates": covariates, "observed factors": observed_factors}
    return Data(
        table, *(as_regressors(x, what, rows).set_axis(table.index) for what, x in given.items())
    )


def first_day(dates: pd.Index, start: Any) -> int:
    day, parsed = None, as_dates(dates)
    if start is None:
        day = len(dates) // 2
    elif isinstance(start, Integral) and not (dates.inferred_type == "integer" and start in dates):
        if dates.inferred_type != "integer" or (isinstance(dates, pd.RangeIndex) and start < 0):
            day = int(start) + len(dates) * (int(start) < 0)
    else:
        with suppress(KeyError):
            day = date_position(dates, start)
    if day is None and parsed is not None:
        with suppress(TypeError, ValueError):
            moments = parsed.to_timestamp() if isinstance(parsed, pd.PeriodIndex) else parsed
            when = pd.Timestamp(str(start) if isinstance(start, Integral) else start)
            day = int((moments if when.tz else moments.tz_localize(None)).searchsorted(when))
    if day is None or not FEWEST_RETURNS <= day < len(dates):
        raise ValueError(
            f"start must be one of the returns' days, with at least {FEWEST_RETURNS} before it. "
            f"They run from {label(dates[0])} to {label(dates[-1])}, and start is {label(start)}"
        )
    return day


def repeatable(method: object, model: object) -> Method:
    """The settings, if many fits can share them."""
    settings = settings_of(method, model)
    if settings.checkpoint is not None:
        name = type(settings).__name__
        raise ValueError(f"several fits cannot share {name}(checkpoint=...). Leave it out")
    return settings


def _checked_model(model: object, data: Data) -> SV | FactorSV | PanicFSV | Baseline:
    if not isinstance(model, SV | FactorSV | PanicFSV | Baseline):
        raise TypeError(
            f"model must be an SV, a FactorSV, a PanicFSV, or a baseline such as EWMA(), "
            f"not {model!r}"
        )
    if isinstance(model, Baseline):
        model._check_factors(data.observed.shape[1])
        if data.covariates.shape[1]:
            raise ValueError(f"{type(model).__name__} takes no covariates")
    return model
