"""The command line's options. Nothing heavy is imported, so that `--help` is quick."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from torchfsv import __version__

Parser = argparse.ArgumentParser
MODELS, BASELINES = ("factor", "sv", "panic"), ("ewma", "ledoit-wolf", "ckl")
_TAILS, _PARTS = ("normal", "t", "skew-t"), ("factors", "residuals", "all")


class _OneLineParser(Parser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See `{self.prog} --help`\n")


def _names(text: str) -> list[str]:
    return [x.strip() for x in text.split(",")]


def numbers(text: str) -> list[float]:
    return [float(x) for x in _names(text)]


def whole_numbers(text: str) -> list[int]:
    return [int(x) for x in _names(text)]


def _reading(parser: Parser) -> None:
    add = parser.add_argument_group("reading files").add_argument
    add("--values", choices=("prices", "returns"), help="what they hold; prices become log returns")
    add("--column", help="which to read where an asset has several (default: the adjusted close)")
    add("--assets", type=_names, metavar="A,B", help="keep only these")
    add("--dayfirst", action="store_const", const=True, help="01/02/2024 is in February")
    add("--monthfirst", dest="dayfirst", action="store_const", const=False, help="it is in January")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", help="of the text, such as cp1251")
    add("--sheet", help="of a workbook")
    add("--scale", type=float, default=1.0, help="multiply the returns; 100 gives percent")


def _regressors(parser: Parser) -> None:
    add = parser.add_argument_group("other series, each a file with dates").add_argument
    add("--covariates", type=Path, metavar="FILE", help="what the mean regresses on")
    add("--observed-factors", type=Path, metavar="FILE", help="the values of the first factors")


def _model(parser: Parser, kinds: tuple[str, ...]) -> None:
    add = parser.add_argument_group("the model").add_argument
    add("--model", choices=kinds, help="default: factor")
    add(
        "--like", type=Path, metavar="FIT", help="take the model, with its priors, from a saved fit"
    )
    add("--factors", type=int, help="default: one for every 8 assets, up to 12; 1 for panics")
    add("--tails", choices=_TAILS, help="of the residuals (default: t)")
    add("--factor-tails", choices=_TAILS, help="default: normal")
    add("--leverage", choices=_PARTS, nargs="?", const="all", help="alone, it means all")
    add(
        "--select",
        action="store_const",
        const=True,
        help="let each skew and leverage be 0; needs MCMC",
    )
    add(
        "--common-volatility", action=argparse.BooleanOptionalAction, help="default: from 10 assets"
    )
    add("--mean", choices=("zero", "constant"), help="default: zero")
    add("--lags", type=int, help="an AR mean of this order")
    add("--restrict", choices=("none", "lower", "unit-lower", "auto"), help="of the loadings")
    add("--shrink", action="store_const", const=True, help="a normal-gamma prior on the loadings")
    add("--anchors", type=_names, metavar="A,B", help="assets that define the first factors")
    add("--max-panic", type=int, help="the most assets in a panic (default: 2)")

    add = parser.add_argument_group("the engine").add_argument
    add("--method", choices=("vb", "mcmc", "pmmh"), help="default: vb, or what the model needs")
    add("--family", choices=("sites", "q1", "q2", "q3", "mean-field"), help="of VB")
    add("--refine", action="store_const", const=True, help="end VB with short exact chains")
    add("--states", help="MCMC's state sampler, such as pgas-eis")
    for name, text in {
        "steps": "of VB (default: until it converges)",
        "draws": "how many to keep, of each chain",
        "warmup": "of MCMC or PMMH",
        "chains": "of MCMC or PMMH",
        "thin": "of MCMC or PMMH",
        "particles": "of PMMH or a particle state sampler",
        "filters": "how many PMMH averages",
    }.items():
        add(f"--{name}", type=int, help=text)
    add("--seed", type=int, default=0, help="default: %(default)s")
    add("--checkpoint", type=Path, metavar="FILE", help="save the run here, and resume from it")
    add("--log-dir", type=Path, metavar="DIR", help="for TensorBoard")


def _risk(parser: Parser, horizon: Any = int) -> None:
    add = parser.add_argument_group("the risk").add_argument
    add("--horizon", type=horizon, default="1", help="how many rows ahead (default: 1)")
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


def _tables(parser: Parser, *names: str) -> None:
    group = parser.add_argument_group("what is printed")
    if names:
        group.add_argument("--table", choices=names, help=f"for CSV, {names[0]} by default")
    either = group.add_mutually_exclusive_group()
    for kind in ("csv", "json"):
        either.add_argument(
            f"--{kind}", dest="format", action="store_const", const=kind, help=f"as {kind.upper()}"
        )


def parser() -> Parser:
    root = _OneLineParser(
        prog="torchfsv",
        allow_abbrev=False,
        description="Factor stochastic volatility: fit, forecast and measure risk.",
    )
    root.add_argument("--version", action="version", version=f"torchfsv {__version__}")
    commands = root.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str, fit: bool = False, files: str | None = None) -> Parser:
        result = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if fit:
            result.add_argument("fit", type=Path, metavar="FIT", help="a saved fit")
        if files:
            result.add_argument("files", type=Path, nargs="+", metavar="FILE", help=files)
            _reading(result)
        return result

    def output(parser: Parser, default: str | None, text: str) -> None:
        parser.add_argument("-o", "--output", type=Path, default=default, help=text)

    data = "prices or returns: CSV, TSV, xlsx or Parquet, also in gzip, zip or a directory"
    report = command(
        "report",
        "write one HTML page on the data, the fit and the risk",
        files=f"a saved fit, {data}, or both",
    )
    output(report, "report.html", "default: %(default)s")
    _risk(report)
    _regressors(report)
    _model(report, MODELS)

    _tables(command("inspect", "show what is read from files; with --csv, the returns", files=data))

    fit = command("fit", "fit a model, save it, and print its parameters", files=data)
    output(fit, "fit.safetensors", "default: %(default)s")
    fit.add_argument("--device", help="such as cuda")
    _regressors(fit)
    _model(fit, MODELS)
    _tables(fit, "parameters", "volatility", "loadings", "factors")

    update = command("update", "add the later days of files to a saved fit", True, data)
    output(update, None, "by default FIT is replaced")
    update.add_argument(
        "--method", choices=("filter", "exact", "vb"), default="filter", help="default: filter"
    )
    _regressors(update)
    _tables(update, "scores", "volatility")

    forecast = command("forecast", "print a saved fit's forecast and its risk", True)
    forecast.add_argument("--covariates", type=Path, metavar="FILE", help="with the coming days")
    _risk(forecast)
    _tables(forecast, "assets", "risk", "covariance", "correlation")

    backtest = command("backtest", "forecast each day from the days before it", files=data)
    add = backtest.add_argument
    add("--start", metavar="DATE", help="the first day to forecast (default: the middle one)")
    add("--refit-every", type=int, metavar="DAYS", help="default: one fit")
    add("--window", type=int, metavar="DAYS", help="the most that a fit sees (default: all)")
    add("--long-only", action="store_true", help="for the minimum-variance portfolio")
    add("--target-return", type=float, help="add the portfolio with this expected return a day")
    add("--n-jobs", type=int, help="how many processes share the fits")
    _risk(backtest, whole_numbers)
    _regressors(backtest)
    _model(backtest, MODELS + BASELINES)
    _tables(backtest, "summary", "scores", "weights")

    demo = command("demo", "fit the ECB's exchange rates, print a forecast, and write a figure")
    output(demo, "torchfsv-demo.png", "default: %(default)s")
    demo.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    command("doctor", "report the build, and check each kernel against its twin on each device")
    return root
