"""`torchfsv backtest`: forecast each day from the days before it."""

import sys
from argparse import Namespace

import pandas as pd

import torchfsv as fsv
from torchfsv.cli._cash import constant_columns
from torchfsv.cli._engine_options import method_of
from torchfsv.cli._input import drop_unfittable, read_files, read_regressors, read_weights
from torchfsv.cli._model_options import explaining_factors, model_of
from torchfsv.cli._tables import print_tables
from torchfsv.evaluation import first_forecast_day
from torchfsv.scoring import standardised_returns


def run(arguments: Namespace) -> None:
    """Run the backtest, and print its summary or the table that `--table` names."""
    table = read_files(arguments, arguments.files).returns
    returns = drop_unfittable(table)
    regressors = read_regressors(arguments)
    sample = _first_window(arguments, table)
    model = model_of(arguments, returns.shape[1], sample, regressors, backtest=True)
    with explaining_factors(arguments, model):
        backtest = fsv.backtest(
            model,
            returns,
            start=arguments.start,
            method=method_of(arguments, model),
            refit_every=arguments.refit_every,
            window=arguments.window,
            horizon=arguments.horizon,
            seed=arguments.seed,
            level=arguments.level,
            weights=read_weights(arguments.weights, returns.columns, constant_columns(table)),
            target_return=arguments.target_return,
            long_only=arguments.long_only,
            new_assets=arguments.new_assets,
            n_jobs=arguments.n_jobs,
            checkpoint=arguments.checkpoint,
            progress=sys.stderr.isatty(),
            log_dir=arguments.log_dir,
            **regressors,
        )
    summary = backtest.summary().add_prefix("horizon ").rename_axis(index="measure", columns=None)
    tables = {"summary": summary, "scores": backtest.scores, "weights": backtest.weights()}
    if arguments.table == "bias":
        tables["bias"] = _bias_by_year(backtest)
    print_tables(tables, arguments.format, only=arguments.table or "summary")


def _bias_by_year(backtest: fsv.Backtest) -> pd.DataFrame:
    """Return each portfolio's bias statistic in each calendar year, at the shortest horizon."""
    standardised = standardised_returns(backtest)
    years = standardised.groupby(pd.DatetimeIndex(standardised.index).year.rename("year"))
    table = years.std().add_suffix("_bias")
    table.insert(0, "days", years["portfolio"].count())
    return table


def _first_window(arguments: Namespace, returns: pd.DataFrame) -> pd.DataFrame:
    """Return the rows that the first fit sees. No later day may bear on the choice of model."""
    past = returns.iloc[: first_forecast_day(returns.index, arguments.start)]
    return past if arguments.window is None else past.tail(arguments.window)
