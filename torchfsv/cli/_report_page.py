"""What the report says: one function for each section, which yields its parts as HTML."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import torchfsv as fsv
from torchfsv._utils import DataWarning, ForecastWarning, Notice
from torchfsv.cli._fit import parameter_overview
from torchfsv.cli._html import Drawing, details, figures, page, table, tag
from torchfsv.cli._inspect import asset_statistics
from torchfsv.cli._output import one_line
from torchfsv.cli._report_risk import RiskSections
from torchfsv.cli._risk_tables import RiskTables
from torchfsv.cli._tables import as_text
from torchfsv.models import VARIABLES, inclusion_key
from torchfsv.posterior import describe_misfit, kind_of, results_of

_MOST_FILES_NAMED = 3
_MOST_FACTORS_DRAWN = 3
_MOST_PAIRS_SHOWN = 5
_FEWEST_FAN_STEPS = 10
_PAIR_FORMATS = {
    "residual_correlation": "{:.2f}",
    "missed_correlation": "{:.2f}",
    "p_value": "{:.3f}",
}
_VERDICTS = {
    True: "It converged.",
    False: "It did not converge, so its figures may be far off.",
    None: "",
}

Plot = Callable[..., object]
"""A function of `torchfsv.plot`. Once it is given the posterior, it is a `Drawing`."""


class ReportedFit(NamedTuple):
    """A fit, with what is known of its data."""

    posterior: fsv.Posterior
    returns: pd.DataFrame | None
    """`None` if no file gives them and the fit does not hold them."""
    source: str
    """What the returns are, as in "Log returns of the prices"."""
    in_decimals: bool
    """Whether 0.01 is known to mean 1%. Only returns made here from prices have a known unit."""


def report_page(
    fit: ReportedFit,
    risk: RiskTables,
    backtest: fsv.Backtest | str,
    notices: list[Notice],
    arguments: Namespace,
) -> bytes:
    """Return the whole page. `notices` are the warnings from reading, fitting and forecasting."""
    posterior = fit.posterior
    data_warnings = [message for message, category in notices if category is DataWarning]
    risk_warnings = [message for message, category in notices if category is ForecastWarning]
    shown_earlier = data_warnings + risk_warnings
    fit_warnings = [message for message, _ in notices if message not in shown_earlier]
    sections = RiskSections(risk, in_decimals=fit.in_decimals)
    parts = [
        *_introduction(posterior, arguments.files, len(notices)),
        tag("h2", "Current risk"),
        *map(_warning_box, risk_warnings),
        *sections.current(compounded=arguments.compounded),
        _outlook(posterior, risk, arguments),
        *sections.sources(),
        *sections.scenarios(are_own=bool(arguments.scenario)),
        *sections.track_record(backtest),
        *_data_checks(fit, data_warnings),
        *_diagnostics(posterior, fit_warnings),
        *_history(posterior),
        tag("p", f"Made by torchfsv {fsv.__version__}."),
    ]
    return page(f"Risk after {as_text(posterior.dates[-1])}", parts)


def _introduction(posterior: fsv.Posterior, files: list[Path], warning_count: int) -> Iterator[str]:
    """Say what was fitted, and whether anything below needs attention."""
    names = ", ".join(path.name for path in files[:_MOST_FILES_NAMED])
    if len(files) > _MOST_FILES_NAMED:
        names += " and others"
    span = f"{len(posterior.dates):,} periods from {as_text(posterior.dates[0])}"
    sentences = [f"{len(posterior.assets):,} assets and {span}, in {names}."]
    if warning_count == 1:
        sentences.append("Read the warning below.")
    elif warning_count > 1:
        sentences.append(f"Read the {warning_count} warnings below.")
    if posterior.converged is False:
        sentences.append("The fit did not converge.")
    yield tag("p", " ".join(sentences))


def _outlook(posterior: fsv.Posterior, risk: RiskTables, arguments: Namespace) -> str:
    """Draw the portfolio's fan and the correlations."""
    forecast = risk.forecast
    # A short fan shows little, so it is lengthened, unless covariates might end at the horizon.
    if forecast.horizon < _FEWEST_FAN_STEPS and not arguments.covariates:
        forecast = posterior.forecast(_FEWEST_FAN_STEPS)
    fan = partial(fsv.plot.fan, forecast, risk.weights)
    drawings: dict[str, Drawing] = {f"The portfolio with {risk.title}": fan}
    if len(posterior.assets) > 1:
        drawings["Correlations on the last day"] = partial(fsv.plot.correlation, posterior)
    return figures(drawings)


def _data_checks(fit: ReportedFit, warnings: list[str]) -> Iterator[str]:
    """Say what the returns are and what is suspect in them, and show each asset's statistics."""
    yield tag("h2", "Data checks")
    if fit.returns is None:
        yield tag("p", "Not checked: this fit holds no returns. Pass their file after it.")
        return
    all_clear = "" if warnings else "No unadjusted split, stale series or price level was found."
    yield tag("p", f"{fit.source}. {all_clear}")
    yield from map(_warning_box, warnings)
    yield table(asset_statistics(fit.returns))


def _diagnostics(posterior: fsv.Posterior, warnings: list[str]) -> Iterator[str]:
    """Say how the fit went, and show its parameters and its model."""
    outcome = f"Fitted by {results_of(posterior).engine.title}. {_VERDICTS[posterior.converged]}"
    if posterior.elbo is not None:
        outcome += f" The ELBO is {posterior.elbo:,.0f}."
    residual_sd = posterior.residuals().std().median()
    yield tag("h2", "Diagnostics")
    yield tag("p", outcome, "warning" if posterior.converged is False else None)
    yield from map(_warning_box, warnings)
    yield tag(
        "p",
        f"Standardised residuals have an sd of {residual_sd:.2f} for the median asset, where a "
        "little under 1 is right.",
    )
    yield from _residual_correlations(posterior, warnings)
    yield table(parameter_overview(posterior))
    yield details("The model", repr(posterior.model))


def _residual_correlations(posterior: fsv.Posterior, warnings: list[str]) -> Iterator[str]:
    """Give the outcome of the check, unless a warning has, and show the most suspect pairs."""
    pairs = posterior.residual_correlations(_MOST_PAIRS_SHOWN)
    if pairs.empty:
        return
    misfit = describe_misfit(results_of(posterior))
    if misfit is None:
        yield tag("p", "No correlation left in the residuals is both clear and large.")
    elif misfit not in warnings:
        yield tag("p", _sentence(misfit))
    yield tag(
        "p",
        "These pairs are the most suspect. The missed correlation is what their returns have "
        "beyond the model's, and the p-value allows for the number of pairs.",
    )
    names = [f"{as_text(pair.first)} and {as_text(pair.second)}" for pair in pairs.itertuples()]
    shown = pairs[list(_PAIR_FORMATS)].set_axis(pd.Index(names, name="pair"))
    yield table(shown, _PAIR_FORMATS)


def _history(posterior: fsv.Posterior) -> Iterator[str]:
    """Draw what the fit found over time, and how the engine ran."""
    plots = _model_plots(posterior) | _engine_plots(posterior)
    yield tag("h2", "History")
    yield figures({caption: partial(plot, posterior) for caption, plot in plots.items()})


def _model_plots(posterior: fsv.Posterior) -> dict[str, Plot]:
    """Return the functions of `plot` that have something to show for this model, by caption."""
    plots: dict[str, Plot] = {"Volatility": fsv.plot.volatility}
    loadings = posterior.loadings()
    if len(loadings.columns) > 0 and len(posterior.assets) > 1:
        explained_variance = loadings.pow(2).sum() * posterior.factors().var()
        largest = list(explained_variance.nlargest(_MOST_FACTORS_DRAWN).index)
        plots["Correlations between assets"] = fsv.plot.correlation_over_time
        plots["Share of variance due to factors"] = fsv.plot.communality
        plots["Loadings on the largest factors"] = partial(fsv.plot.loadings, factors=largest)
    for name, caption in kind_of(posterior.model).extra_figures.items():
        plots[caption] = getattr(fsv.plot, name)
    draws = posterior.draws
    if any(inclusion_key(name) in draws for name in VARIABLES):
        plots["Selected skew and leverage"] = fsv.plot.inclusion
    return plots


def _engine_plots(posterior: fsv.Posterior) -> dict[str, Plot]:
    """Return the function of `plot` that shows how the engine ran, if any does, by caption."""
    if len(posterior.elbo_trace) > 0:
        return {"How the fit converged": fsv.plot.elbo}
    if results_of(posterior).engine.has_chains:
        return {"The chains of one parameter": partial(fsv.plot.trace, parameter="mu")}
    return {}


def _warning_box(message: str) -> str:
    return tag("p", _sentence(message), "warning")


def _sentence(message: str) -> str:
    text = one_line(message)
    return f"{text[0].upper()}{text[1:]}."
