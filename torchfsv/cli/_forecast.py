"""`torchfsv forecast`: print a saved fit's forecast and its risk."""

from argparse import Namespace

import torchfsv as fsv
from torchfsv._utils import collecting_warnings, warn
from torchfsv.cli._input import last_date, read_regressors
from torchfsv.cli._options import given_scale
from torchfsv.cli._risk_tables import RiskTables
from torchfsv.cli._tables import as_text, print_tables

_USUAL_TABLES = ("assets", "risk", "contributions", "attribution")
_SCENARIO_TABLES = ("scenarios", "moves")


def run(arguments: Namespace) -> None:
    """Print the assets' and the portfolios' risk, or only the table that `--table` names."""
    if given_scale(arguments) is not None and not arguments.compounded:
        raise ValueError("--scale does not go with a forecast that is not --compounded")
    if arguments.table in _SCENARIO_TABLES and not arguments.scenario:
        raise ValueError(f"--table {arguments.table} needs a --scenario, such as SPY=-0.05")
    posterior = fsv.load(arguments.fit)
    forecast = forecast_of(posterior, arguments)
    if arguments.table in ("covariance", "correlation"):
        matrix = getattr(forecast, arguments.table)(None)
        print_tables({arguments.table: matrix.rename_axis("asset")}, arguments.format)
        return
    with collecting_warnings() as notices:  # each measure would repeat them
        risk = RiskTables(posterior, forecast, arguments)
        tables = {name: getattr(risk, name) for name in _table_names(arguments)}
    for message, category in dict.fromkeys(notices):
        warn(message, category)
    print_tables(tables, arguments.format)


def _table_names(arguments: Namespace) -> tuple[str, ...]:
    if arguments.table is not None:
        return (arguments.table,)
    if arguments.format == "csv":
        return ("scenarios",) if arguments.scenario else ("assets",)
    return _USUAL_TABLES + _SCENARIO_TABLES if arguments.scenario else _USUAL_TABLES


def forecast_of(posterior: fsv.Posterior, arguments: Namespace) -> fsv.Forecast:
    """Forecast over `--horizon`, with the rows of any covariates that follow the fit's last day."""
    horizon = arguments.horizon
    covariates = read_regressors(arguments).get("covariates")
    if covariates is not None:
        covariates = covariates[covariates.index > last_date(posterior.dates)].iloc[:horizon]
        if len(covariates) < horizon:
            raise ValueError(
                f"the covariates need {horizon} rows after {as_text(posterior.dates[-1])}, "
                f"and have {len(covariates)}"
            )
    return posterior.forecast(horizon, covariates=covariates)
