"""`torchfsv report`: fit the files or open a saved fit, and write one HTML page on it."""

from argparse import Namespace
from pathlib import Path

import pandas as pd

import torchfsv as fsv
from torchfsv._utils import (
    DataWarning,
    ForecastWarning,
    collecting_warnings,
    ignoring_warnings,
    replace_file,
    warn,
)
from torchfsv.cli._engine_options import ENGINE_SETTINGS
from torchfsv.cli._fit import fit_returns
from torchfsv.cli._forecast import forecast_of
from torchfsv.cli._input import (
    check_output,
    data_paths,
    last_date,
    read_files,
    read_scenario,
    read_weights,
)
from torchfsv.cli._inspect import describe_reading, screen
from torchfsv.cli._model_options import MODEL_OPTIONS
from torchfsv.cli._options import refuse_options
from torchfsv.cli._output import tell
from torchfsv.cli._report_checks import default_scenarios, recent_backtest
from torchfsv.cli._report_page import ReportedFit, report_page
from torchfsv.cli._risk_tables import RiskTables
from torchfsv.data import as_dates
from torchfsv.posterior import results_of, warn_of_misfit

_FITTING_OPTIONS = ("model", "like", "method", *MODEL_OPTIONS, *ENGINE_SETTINGS)


def run(arguments: Namespace) -> None:
    """Write the page. Each warning goes on it once, and also to the terminal."""
    check_output(arguments.output, [*data_paths(arguments), arguments.like])
    fits = [path for path in arguments.files if _is_saved_fit(path)]
    if len(fits) > 1:
        raise ValueError(f"a report is of one fit, not of {len(fits)}")
    data_files = [path for path in arguments.files if path not in fits]

    with collecting_warnings() as collected:
        fit = _open(arguments, fits[0], data_files) if fits else _fit(arguments, data_files)
        risk = RiskTables(fit.posterior, forecast_of(fit.posterior, arguments), arguments)
        risk.given_returns = risk.given_returns or default_scenarios(risk)
        _ = risk.risk, risk.scenarios  # these may warn
    notices = list(dict.fromkeys(collected))
    for message, category in notices:
        warn(message, category)

    backtest = recent_backtest(fit.posterior, fit.returns, risk, arguments)
    with ignoring_warnings(ForecastWarning):  # the figures would repeat those above
        page = report_page(fit, risk, backtest, notices, arguments)
    replace_file(arguments.output, page)
    tell(f"Wrote {arguments.output}")


def _is_saved_fit(path: Path) -> bool:
    """Return whether the file starts as safetensors do: with 8 bytes of length, then JSON."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(10)
    # The length is little-endian and far below 2**32, so its last 4 bytes are 0.
    return start[4:] == b'\0\0\0\0{"'


def _fit(arguments: Namespace, data_files: list[Path]) -> ReportedFit:
    """Read the files, and fit the model that the options describe."""
    reading = read_files(arguments, data_files)
    # A mistake in these need not wait for the fit.
    read_weights(arguments.weights, pd.Index([]))
    for text in arguments.scenario or ():
        read_scenario(text, pd.Index([]))
    return ReportedFit(
        posterior=fit_returns(arguments, reading.returns),
        returns=reading.returns,
        source=describe_reading(reading, arguments.scale),
        in_decimals=reading.values == "prices" and arguments.scale == 1,
    )


def _open(arguments: Namespace, path: Path, data_files: list[Path]) -> ReportedFit:
    """Load and check a fit, and screen the returns in the files, or else any that it holds."""
    reading = read_files(arguments, data_files) if data_files else None
    refuse_options(arguments, _FITTING_OPTIONS, choice="a saved fit")
    posterior = fsv.load(path)
    warn_of_misfit(results_of(posterior))
    if reading is None:
        returns = results_of(posterior).returns()
        source = "The returns that the fit holds"
    else:
        returns = reading.returns
        source = describe_reading(reading, arguments.scale)
        _warn_of_later_days(returns, posterior)
    if returns is not None:
        screen(returns)
    return ReportedFit(posterior, returns, source, in_decimals=False)


def _warn_of_later_days(returns: pd.DataFrame, posterior: fsv.Posterior) -> None:
    if as_dates(posterior.dates[-1:]) is None:
        return
    later = (returns.index > last_date(posterior.dates)).sum()
    if later:
        warn(
            f"the file has {later:,} rows after the fit's last, and the risk does not reflect "
            "them. Run torchfsv update first",
            DataWarning,
        )
