"""`torchfsv fit`, `update`, `forecast` and `backtest`"""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchfsv as fsv
from torchfsv._utils import DataWarning, first_few, warn
from torchfsv.cli._choices import method_of, model_of
from torchfsv.cli._input import check_output, regressors, returns_of, usable, weights_of
from torchfsv.cli._output import plain, show
from torchfsv.data import as_dates, label

_WRONG_UNIT = 20


def fitted(arguments: Namespace, returns: pd.DataFrame) -> fsv.Posterior:
    others: dict[str, Any] = regressors(arguments)
    model = model_of(arguments, returns.shape[1], others.get("observed_factors"))
    return fsv.fit(
        model,
        returns,
        method_of(arguments, model, checkpoint=arguments.checkpoint),
        seed=arguments.seed,
        device=getattr(arguments, "device", None),
        progress=sys.stderr.isatty(),
        log_dir=arguments.log_dir,
        **others,
    )


def inputs(arguments: Namespace) -> list[Path | None]:
    return [*arguments.files, arguments.covariates, arguments.observed_factors]


def fit(arguments: Namespace) -> None:
    check_output(arguments.output, [*inputs(arguments), arguments.checkpoint])
    posterior = fitted(arguments, usable(returns_of(arguments, arguments.files).returns))
    _save(posterior, arguments)
    if arguments.table or arguments.format:
        name = arguments.table or "parameters"
        table = getattr(posterior, "summary" if name == "parameters" else name)()
        show({name: table}, arguments.format)
    else:
        show({"parameters, over the assets or factors": overview(posterior)}, None)


def overview(posterior: fsv.Posterior) -> pd.DataFrame:
    """A row for each parameter that is not fixed."""
    summary = posterior.summary()
    groups = summary[summary["sd"] > 0].groupby(level=0, sort=False)
    table = groups["mean"].agg(["min", "median", "max"]).add_suffix(" mean")
    table["median sd"] = groups["sd"].median()
    if "r_hat" in summary:
        table["least ESS"], table["largest R-hat"] = groups["ess_bulk"].min(), groups["r_hat"].max()
    return table


def _save(posterior: fsv.Posterior, arguments: Namespace) -> None:
    posterior.save(path := arguments.output or arguments.fit)
    last, assets = plain(posterior.dates[-1]), len(posterior.assets)
    print(f"Saved {path}: {assets:,} assets up to {last}", file=sys.stderr)


def last_date(posterior: fsv.Posterior) -> pd.Timestamp:
    if (dates := as_dates(posterior.dates[-1:])) is None:
        raise ValueError("this fit's rows have no dates, so a file's cannot follow them")
    return (dates.to_timestamp() if isinstance(dates, pd.PeriodIndex) else dates)[0].tz_localize(
        None
    )


def update(arguments: Namespace) -> None:
    check_output(arguments.output or arguments.fit, inputs(arguments))
    posterior, reading = fsv.load(arguments.fit), returns_of(arguments, arguments.files)
    last, names = last_date(posterior), {str(x): x for x in posterior.assets}
    new = reading.returns[reading.returns.index > last].rename(columns=names)
    if reading.values == "prices" and reading.first > last:
        raise ValueError(
            f"the prices start on {label(reading.first)}, so that day's return is unknown. Include "
            f"the prices of {label(last)}, the fit's last day"
        )
    known = new.columns.isin(posterior.assets)
    if not known.any():
        raise ValueError(
            f"the fit's assets are {first_few(posterior.assets)}, and the file has none"
        )
    for problem, which in {
        "were not fitted, and are left out": new.columns[~known],
        "are not in the file, and count as missing": posterior.assets.difference(new.columns),
    }.items():
        if len(which):
            warn(f"these {problem}: {first_few(map(label, which))}", DataWarning)
    if len(new := new.loc[:, known]):
        _check_unit(posterior, new)
        if isinstance(posterior.dates, pd.DatetimeIndex):
            new = new.tz_localize(posterior.dates.tz)
        posterior = posterior.update(new, arguments.method, **regressors(arguments))
    else:
        print(f"No row is later than {label(last)}", file=sys.stderr)
    if len(new) or arguments.output:
        _save(posterior, arguments)
    scores, volatility = posterior.log_scores(), posterior.volatility()
    recent = {"scores": scores, "volatility": volatility}
    recent = {name: x.iloc[max(len(x) - len(new), 0) :] for name, x in recent.items()}
    default = "volatility" if arguments.method == "vb" else "scores"
    if len(new) or arguments.format:
        show(recent, arguments.format, arguments.table or default)


def _check_unit(posterior: fsv.Posterior, new: pd.DataFrame) -> None:
    """Percent for decimals, or the reverse, would spoil the fit that is about to be replaced."""
    sizes = (new / posterior.volatility().iloc[-1]).abs().to_numpy()
    sizes = sizes[sizes > 0]
    ratio = np.median(sizes) / 0.67 if len(sizes) >= 5 else 1
    if not 1 / _WRONG_UNIT < ratio < _WRONG_UNIT:
        raise ValueError(
            f"the new returns are {ratio:.2g} times the fit's usual size, so seem to be in another "
            "unit. Pass the --scale that the fit had"
        )


def forecast_of(posterior: fsv.Posterior, arguments: Namespace) -> fsv.Forecast:
    future = regressors(arguments).get("covariates")
    if future is not None:
        future = future[future.index > last_date(posterior)].iloc[: arguments.horizon]
        if len(future) < arguments.horizon:
            raise ValueError(
                f"the covariates need {arguments.horizon} rows after {plain(posterior.dates[-1])}, "
                f"and have {len(future)}"
            )
    return posterior.forecast(arguments.horizon, covariates=future)


def risk_tables(forecast: fsv.Forecast, arguments: Namespace) -> dict[str, pd.DataFrame]:
    """All are of the returns summed over the horizon."""
    covariance = forecast.covariance(None)
    names, least = covariance.index, forecast.minimum_variance_weights()
    given = weights_of(arguments.weights, names)
    portfolios = {
        "equal weights" if given is None else "given weights": given,
        "minimum variance": least,
    }
    rows: dict[str, dict[str, float]] = {}
    for name, w in portfolios.items():
        rows[name] = {}
        for level in arguments.level:
            rows[name][f"value_at_risk_{level:g}"] = forecast.value_at_risk(w, level)
            rows[name][f"expected_shortfall_{level:g}"] = forecast.expected_shortfall(w, level)
    held = pd.Series(1 / len(names), names) if given is None else given.reindex(names, fill_value=0)
    risk = pd.DataFrame(rows).T.rename_axis("portfolio")
    risk.insert(0, "volatility", [(w @ covariance @ w) ** 0.5 for w in (held, least)])
    assets = {
        "mean": forecast.mean().sum(),
        "volatility": pd.Series(np.diag(covariance) ** 0.5, names),
        "weight": held,
        "share_of_risk": held * (covariance @ held) / (held @ covariance @ held),
        "minimum_variance_weight": least,
    }
    return {"assets": pd.DataFrame(assets).rename_axis("asset"), "risk": risk}


def forecast(arguments: Namespace) -> None:
    tables = risk_tables(found := forecast_of(fsv.load(arguments.fit), arguments), arguments)
    if arguments.table in ("covariance", "correlation"):
        tables[arguments.table] = getattr(found, arguments.table)(None).rename_axis("asset")
    show(tables, arguments.format, arguments.table)


def backtest(arguments: Namespace) -> None:
    returns, others = usable(returns_of(arguments, arguments.files).returns), regressors(arguments)
    model = model_of(arguments, returns.shape[1], others.get("observed_factors"))
    passed = ("refit_every", "window", "horizon", "seed", "level", "target_return", "long_only")
    result = fsv.backtest(
        model,
        returns,
        arguments.start,
        method_of(arguments, model),
        weights=weights_of(arguments.weights, returns.columns),
        n_jobs=arguments.n_jobs,
        checkpoint=arguments.checkpoint,
        log_dir=arguments.log_dir,
        progress=sys.stderr.isatty(),
        **{name: getattr(arguments, name) for name in passed},
        **others,
    )
    summary = result.summary().add_prefix("horizon ").rename_axis(index="measure", columns=None)
    tables = {"summary": summary, "scores": result.scores, "weights": result.weights()}
    show(tables, arguments.format, arguments.table or "summary")
