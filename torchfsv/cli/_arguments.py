"""The subcommands and their options. Nothing heavy is imported, so that `--help` is quick.

The options of the model and of the engine are in `_model_options` and `_engine_options`.
"""

from argparse import ArgumentParser
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import torchfsv as fsv
from torchfsv.cli._engine_options import add_engine_options
from torchfsv.cli._model_options import add_model_options
from torchfsv.cli._options import SWITCH, UNSCALED, codes, header, names, numbers, whole_numbers

_DATA_HELP = "prices or returns: CSV, TSV, xlsx or Parquet, also in gzip, zip or a directory"
_DEFAULT_HELP = "default: %(default)s"


class _OneLineParser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See `{self.prog} --help`\n")


def parser() -> ArgumentParser:
    """Return the parser of the whole command line. It puts the subcommand's name in `command`."""
    root = _OneLineParser(
        prog="torchfsv",
        allow_abbrev=False,
        description="Factor stochastic volatility: fit, forecast and measure risk.",
    )
    root.add_argument("--version", action="version", version=f"torchfsv {fsv.__version__}")
    subparsers = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> ArgumentParser:
        return subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    _declare_report(command("report", "write one HTML page on the data, the fit and the risk"))
    _declare_inspect(command("inspect", "show what is read from files; with --csv, the returns"))
    _declare_fit(command("fit", "fit a model, save it, and print its parameters"))
    _declare_update(command("update", "add the later days of files to a saved fit"))
    _declare_forecast(command("forecast", "print a saved fit's forecast and its risk"))
    _declare_backtest(command("backtest", "forecast each day from the days before it"))
    _declare_demo(
        command("demo", "fit the ECB's exchange rates, print a forecast, and write a figure")
    )
    _declare_doctor(
        command("doctor", "report the build, and check each kernel against its twin on each device")
    )
    return root


def _declare_doctor(command: ArgumentParser) -> None:
    command.add_argument(
        "--benchmark",
        action="store_true",
        help="also time the main jobs on the CPU and on each GPU, which takes about a minute",
    )


def _declare_report(command: ArgumentParser) -> None:
    _add_files(command, help_text=f"a saved fit, {_DATA_HELP}, or both")
    _add_output(command, default="report.html")
    _add_risk_options(command)
    add = _add_stress_options(command)
    add(
        "--backtest", type=int, metavar="DAYS", help="test on the last days (default: 250 if quick)"
    )
    _add_regressor_options(command)
    add_model_options(command)
    add_engine_options(command)


def _declare_inspect(command: ArgumentParser) -> None:
    _add_files(command)
    _add_table_options(command)


def _declare_fit(command: ArgumentParser) -> None:
    _add_files(command)
    _add_output(command, default="fit.safetensors")
    command.add_argument("--device", help="such as cuda")
    _add_regressor_options(command)
    add_model_options(command)
    add_engine_options(command)
    _add_table_options(command, tables=("parameters", "volatility", "loadings", "factors"))


def _declare_update(command: ArgumentParser) -> None:
    _add_saved_fit(command)
    _add_files(command)
    _add_output(command, default=None, help_text="by default FIT is replaced")
    command.add_argument(
        "--method", choices=("filter", "exact", "vb"), default="filter", help=_DEFAULT_HELP
    )
    command.add_argument(
        "--new-assets",
        choices=("ignore", "add"),
        default="ignore",
        help=f"what to do with columns that the fit lacks ({_DEFAULT_HELP})",
    )
    _add_regressor_options(command)
    _add_table_options(command, tables=("scores", "volatility"))


def _declare_forecast(command: ArgumentParser) -> None:
    _add_saved_fit(command)
    command.add_argument("--covariates", type=Path, metavar="FILE", help="with the coming days")
    _add_risk_options(command)
    add = _add_stress_options(command)
    add(
        "--scale",
        type=float,
        default=UNSCALED,
        help="that of the fit, for --compounded; 100 for percent",
    )
    tables = ("assets", "risk", "contributions", "attribution", "scenarios", "moves")
    _add_table_options(command, tables=(*tables, "covariance", "correlation"))


def _declare_backtest(command: ArgumentParser) -> None:
    _add_files(command)
    add = command.add_argument
    add("--start", metavar="DATE", help="the first day to forecast (default: the middle one)")
    add("--refit-every", type=int, metavar="DAYS", help="default: one fit")
    add("--window", type=int, metavar="DAYS", help="the most that a fit sees (default: all)")
    add("--long-only", action="store_true", help="for the minimum-variance portfolio")
    add("--target-return", type=float, help="add the portfolio with this expected return a day")
    add(
        "--new-assets",
        choices=("add", "wait"),
        help="whether a listing waits for a refit (default: add for --model dynamic)",
    )
    add("--n-jobs", type=int, help="how many processes share the fits")
    _add_risk_options(command, parse_horizon=whole_numbers)
    _add_regressor_options(command)
    add_model_options(command, baselines=True)
    add_engine_options(command)
    _add_table_options(command, tables=("summary", "scores", "weights", "bias"))


def _declare_demo(command: ArgumentParser) -> None:
    _add_output(command, default="torchfsv-demo.png")
    command.add_argument("--seed", type=int, default=0, help=_DEFAULT_HELP)


def _add_saved_fit(command: ArgumentParser) -> None:
    command.add_argument("fit", type=Path, metavar="FIT", help="a saved fit")


def _add_files(command: ArgumentParser, help_text: str = _DATA_HELP) -> None:
    """Add the files of prices or returns, and the options that say how to read them."""
    command.add_argument("files", type=Path, nargs="+", metavar="FILE", help=help_text)
    add = command.add_argument_group("reading files").add_argument
    add(
        "--values",
        choices=("prices", "returns", "levels"),
        help="what they hold; prices become log returns, and levels such as yields differences",
    )
    add("--column", help="which to read where an asset has several (default: the adjusted close)")
    add("--assets", type=names, metavar="A,B", help="keep only these")
    add("--dayfirst", **SWITCH, help="01/02/2024 is in February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="it is in January")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of the text, such as cp1251")
    add("--sheet", help="of a workbook")
    add(
        "--calendar",
        choices=("auto", "all", "weekdays", "common", "daily", "weekly", "monthly"),
        help="which rows to keep where assets trade on different days (default: auto)",
    )
    add("--date-column", metavar="NAME", help="or its position, counted from 0")
    add(
        "--asset-column",
        type=names,
        action="extend",
        metavar="NAME",
        help="what names the assets in a long table; it may be several columns",
    )
    add(
        "--header",
        type=header,
        metavar="LINE",
        help="the line of the names, counted from 0; or none; or the names, as in date,A,B",
    )
    add(
        "--missing",
        type=codes,
        action="extend",
        metavar="A,B",
        help="further marks of no value, as in --missing=-1,closed",
    )
    add("--scale", type=float, default=UNSCALED, help="multiply the returns; 100 gives percent")


def _add_output(
    command: ArgumentParser, *, default: str | None, help_text: str = _DEFAULT_HELP
) -> None:
    command.add_argument("-o", "--output", type=Path, default=default, help=help_text)


def _add_regressor_options(command: ArgumentParser) -> None:
    add = command.add_argument_group("other series, each a file with dates").add_argument
    add("--covariates", type=Path, metavar="FILE", help="what the mean regresses on")
    add("--observed-factors", type=Path, metavar="FILE", help="the values of the first factors")


def _add_risk_options(
    command: ArgumentParser, parse_horizon: Callable[[str], object] = int
) -> None:
    """Add the horizon, the levels and the portfolio. A backtest parses a list of horizons."""
    add = command.add_argument_group("the risk").add_argument
    add("--horizon", type=parse_horizon, default="1", help="how many rows ahead (default: 1)")
    add(
        "--level",
        type=numbers,
        default="0.01,0.05",
        help="of VaR, one or more (default: %(default)s)",
    )
    add(
        "--weights",
        metavar="A=0.6,B=0.4",
        help="or a CSV file of names and weights (default: equal)",
    )


def _add_stress_options(command: ArgumentParser) -> Callable[..., object]:
    """Add the scenarios and the compounding. Return the function that adds to their group."""
    add = command.add_argument_group("further tests of the portfolio").add_argument
    add(
        "--scenario",
        action="append",
        metavar="A=-0.05",
        help="returns over the horizon, written as weights are; give it once for each scenario",
    )
    add("--compounded", action="store_true", help="VaR and ES of a portfolio bought and held")
    return add


def _add_table_options(command: ArgumentParser, tables: tuple[str, ...] = ()) -> None:
    """Add the choice of a format, and of one of the `tables` if there are any."""
    group = command.add_argument_group("what is printed")
    if tables:
        group.add_argument("--table", choices=tables, help=f"for CSV, {tables[0]} by default")
    add = group.add_mutually_exclusive_group().add_argument
    add("--csv", dest="format", action="store_const", const="csv", help="as CSV")
    add("--json", dest="format", action="store_const", const="json", help="as JSON")
