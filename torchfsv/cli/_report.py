"""`torchfsv report`"""

import sys
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd

import torchfsv as fsv
from torchfsv._utils import Notice, collecting_warnings, replace_file, warn
from torchfsv.cli import _html
from torchfsv.cli._choices import refuse_choices
from torchfsv.cli._commands import fitted, forecast_of, inputs, overview, risk_tables
from torchfsv.cli._html import tag
from torchfsv.cli._input import check_output, returns_of, usable, weights_of
from torchfsv.cli._inspect import by_asset, meaning, screen
from torchfsv.cli._main import one_line
from torchfsv.cli._output import plain
from torchfsv.filtering import data_so_far

_ENGINES = {"vb": "variational Bayes", "mcmc": "MCMC", "pmmh": "PMMH"}
_FAN_STEPS = 10


def _is_fit(path: Path) -> bool:
    """A safetensors file starts with the length of its JSON header."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(10)[4:] == b'\0\0\0\0{"'


def report(arguments: Namespace) -> None:
    check_output(arguments.output, [*inputs(arguments), arguments.like])
    fits = [x for x in arguments.files if _is_fit(x)]
    if len(fits) > 1:
        raise ValueError(f"a report is of one fit, not of {len(fits)}")
    files, returns, unit = [x for x in arguments.files if x not in fits], None, ""
    with collecting_warnings() as notices:
        if files:
            returns = (reading := returns_of(arguments, files)).returns
            unit = meaning(reading, arguments.scale)
        if fits:
            refuse_choices(arguments, "a saved fit")
            posterior = fsv.load(fits[0])
            if (returns := _stored(posterior) if returns is None else returns) is not None:
                screen(returns)
        else:
            weights_of(
                arguments.weights, pd.Index([])
            )  # a mistake in them need not wait for the fit
            posterior = fitted(arguments, usable(returns))
    notices = list(dict.fromkeys(notices))
    for notice in notices:
        warn(*notice)
    # Only the returns of prices have a known unit.
    percent = not fits and reading.values == "prices" and arguments.scale == 1
    parts = [
        tag("p", _scope(posterior, arguments.files, len(notices))),
        *_risk(posterior, arguments, percent),
        *_data(returns, unit, [x for x in notices if x[1] is fsv.DataWarning]),
        *_diagnostics(posterior, [x for x in notices if x[1] is not fsv.DataWarning]),
        tag("h2", "History"),
        _html.figures(_history(posterior)),
        tag("p", f"Made by torchfsv {fsv.__version__}."),
    ]
    replace_file(arguments.output, _html.page(f"Risk after {plain(posterior.dates[-1])}", parts))
    print(f"Wrote {arguments.output}", file=sys.stderr)


def _stored(posterior: fsv.Posterior) -> pd.DataFrame | None:
    if posterior._solution.variational_state is None:
        return None
    values = data_so_far(posterior._solution, posterior._track, "returns").numpy()
    return pd.DataFrame(values, posterior.dates, posterior.assets)


def _scope(posterior: fsv.Posterior, files: list[Path], warnings: int) -> str:
    names = ", ".join(x.name for x in files[:3]) + " and others" * (len(files) > 3)
    alerts = [f"Read the {warnings} warnings below." if warnings > 1 else "Read the warning below."]
    alerts = alerts * bool(warnings) + ["The fit did not converge."] * (
        posterior.converged is False
    )
    span = f"{len(posterior.dates):,} periods from {plain(posterior.dates[0])}"
    return " ".join([f"{len(posterior.assets):,} assets and {span}, in {names}.", *alerts])


def _risk(posterior: fsv.Posterior, arguments: Namespace, percent: bool) -> Iterator[str]:
    forecast = forecast_of(posterior, arguments)
    assets, risk = risk_tables(forecast, arguments).values()
    titles = {}
    for level in arguments.level:
        titles[f"value_at_risk_{level:g}"] = f"{100 * level:g}% value at risk"
        titles[f"expected_shortfall_{level:g}"] = f"{100 * level:g}% expected shortfall"
    risk, horizon = risk.rename(columns=titles), arguments.horizon
    formats = dict.fromkeys([*risk, "mean"] * percent, "{:.2%}")
    formats |= dict.fromkeys(assets.columns[2:], "{:.1%}")
    yield tag("h2", "Current risk")
    yield tag(
        "p",
        f"For the next {'period' if horizon == 1 else f'{horizon} periods together'}"
        f"{'' if percent else ', in the units of the returns'}. The value at risk is the loss that "
        "is exceeded with that probability, and the expected shortfall is the mean loss beyond it.",
    )
    yield _html.table(risk, formats)
    assets = assets if assets["mean"].any() else assets.drop(columns="mean")
    yield _html.table(assets.sort_values("share_of_risk", ascending=False), formats)
    longer = forecast if arguments.covariates else posterior.forecast(max(horizon, _FAN_STEPS))
    drawings: dict[str, Callable[..., object]] = {
        f"The portfolio with {risk.index[0]}": partial(fsv.plot.fan, longer, assets["weight"])
    }
    if len(assets) > 1:
        drawings["Correlations on the last day"] = partial(fsv.plot.correlation, posterior)
    yield _html.figures(drawings)


def _warnings(notices: list[Notice]) -> Iterator[str]:
    for message, _ in notices:
        text = one_line(message)
        yield tag("p", f"{text[0].upper()}{text[1:]}.", "warning")


def _data(returns: pd.DataFrame | None, unit: str, notices: list[Notice]) -> Iterator[str]:
    yield tag("h2", "Data checks")
    if returns is None:
        yield tag("p", "Not checked: this fit holds no returns. Pass their file after it.")
        return
    passed = "" if notices else "No unadjusted split, stale series or price level was found."
    yield tag("p", f"{unit or 'The returns that the fit holds'}. {passed}")
    yield from _warnings(notices)
    yield _html.table(by_asset(returns))


def _diagnostics(posterior: fsv.Posterior, notices: list[Notice]) -> Iterator[str]:
    engine, residuals = _ENGINES[posterior._solution.method], posterior.residuals()
    state = {
        True: "It converged.",
        False: "It did not converge, so its figures may be far off.",
        None: "",
    }
    elbo = "" if posterior.elbo is None else f" The ELBO is {posterior.elbo:,.0f}."
    yield tag("h2", "Diagnostics")
    kind = "warning" if posterior.converged is False else None
    yield tag("p", f"Fitted by {engine}. {state[posterior.converged]}{elbo}", kind)
    yield from _warnings(notices)
    yield tag(
        "p",
        f"Standardised residuals have an sd of {residuals.std().median():.2f} for the median "
        "asset, where a little under 1 is right. To test the forecasts, run torchfsv backtest.",
    )
    yield _html.table(overview(posterior))
    yield f"<details>{tag('summary', 'The model')}{tag('pre', repr(posterior.model))}</details>"


def _history(posterior: fsv.Posterior) -> dict[str, Callable[..., object]]:
    plot, draws = fsv.plot, posterior.draws
    chosen: dict[str, Callable[..., object]] = {"Volatility": plot.volatility}
    if len(posterior.loadings().columns) and len(posterior.assets) > 1:
        chosen["Correlations between assets"] = plot.correlation_over_time
        chosen["Share of variance due to factors"] = plot.communality
        largest = (posterior.loadings().pow(2).sum() * posterior.factors().var()).nlargest(3).index
        chosen["Loadings on the largest factors"] = partial(plot.loadings, factors=list(largest))
    if "stay" in draws:
        chosen["Panics"] = plot.panic_probability
    if any(name.endswith("_inclusion") for name in draws):
        chosen["Selected skew and leverage"] = plot.inclusion
    if len(posterior.elbo_trace):
        chosen["How the fit converged"] = plot.elbo
    elif posterior.elbo is None:
        chosen["The chains of one parameter"] = partial(plot.trace, parameter="mu")
    return {caption: partial(draw, posterior) for caption, draw in chosen.items()}
