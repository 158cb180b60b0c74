"""`torchfsv backtest`: forecast each day from the days before it."""

import sys
from argparse import Namespace

import torchfsv as fsv
from torchfsv.cli._engine_options import method_of
from torchfsv.cli._input import drop_unfittable, read_files, read_regressors, read_weights
from torchfsv.cli._model_options import model_of
from torchfsv.cli._tables import print_tables


def run(arguments: Namespace) -> None:
    """Run the backtest, and print its summary or the table that `--table` names."""
    returns = drop_unfittable(read_files(arguments, arguments.files).returns)
    regressors = read_regressors(arguments)
    model = model_of(arguments, returns.shape[1], regressors.get("observed_factors"))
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
        weights=read_weights(arguments.weights, returns.columns),
        target_return=arguments.target_return,
        long_only=arguments.long_only,
        n_jobs=arguments.n_jobs,
        checkpoint=arguments.checkpoint,
        progress=sys.stderr.isatty(),
        log_dir=arguments.log_dir,
        **regressors,
    )
    summary = backtest.summary().add_prefix("horizon ").rename_axis(index="measure", columns=None)
    tables = {"summary": summary, "scores": backtest.scores, "weights": backtest.weights()}
    print_tables(tables, arguments.format, only=arguments.table or "summary")
