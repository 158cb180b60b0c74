"""`torchfsv fit`: fit a model, save it, and print its parameters."""

import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import pandas as pd

import torchfsv as fsv
from torchfsv.cli._cash import constant_columns, remember_cash
from torchfsv.cli._engine_options import method_of
from torchfsv.cli._input import (
    check_output,
    data_paths,
    drop_unfittable,
    read_files,
    read_regressors,
)
from torchfsv.cli._model_options import explain_dynamic_factors, explaining_factors, model_of
from torchfsv.cli._output import tell
from torchfsv.cli._tables import as_text, print_tables


def run(arguments: Namespace) -> None:
    """Fit and save, then print the table that the options ask for, or else an overview."""
    check_output(arguments.output, [*data_paths(arguments), arguments.checkpoint])
    returns = read_files(arguments, arguments.files).returns
    posterior = fit_returns(arguments, returns, device=arguments.device)
    save_fit(posterior, arguments.output)
    if arguments.table or arguments.format:
        name = arguments.table or "parameters"
        table = posterior.summary() if name == "parameters" else getattr(posterior, name)()
        print_tables({name: table}, arguments.format)
    else:
        print_tables({"parameters, over the assets or factors": parameter_overview(posterior)})


def fit_returns(
    arguments: Namespace, table: pd.DataFrame, device: str | None = None
) -> fsv.Posterior:
    """Fit the model that the options describe, with the engine and regressors that they name.

    The columns of `table` that no model can fit are left out.
    """
    returns = drop_unfittable(table)
    regressors: dict[str, Any] = read_regressors(arguments)
    model = model_of(arguments, returns.shape[1], returns, regressors)
    with explaining_factors(arguments, model):
        posterior = fsv.fit(
            model,
            returns,
            method=method_of(arguments, model, checkpoint=arguments.checkpoint),
            seed=arguments.seed,
            device=device,
            progress=sys.stderr.isatty(),
            log_dir=arguments.log_dir,
            **regressors,
        )
    explain_dynamic_factors(model, posterior.model)
    remember_cash(posterior, constant_columns(table))
    return posterior


def save_fit(posterior: fsv.Posterior, path: Path) -> None:
    """Save the fit, and tell the user where it is and what it covers."""
    posterior.save(path)
    tell(f"Saved {path}: {len(posterior.assets):,} assets up to {as_text(posterior.dates[-1])}")


def parameter_overview(posterior: fsv.Posterior) -> pd.DataFrame:
    """Condense the summary to one row for each parameter that is not fixed."""
    summary = posterior.summary()
    by_parameter = summary[summary["sd"] != 0].groupby(level=0, sort=False)
    table = by_parameter["mean"].agg(["min", "median", "max"]).add_suffix(" mean")
    table["median sd"] = by_parameter["sd"].median()
    if "r_hat" in summary:
        table["least ESS"] = by_parameter["ess_bulk"].min()
        table["largest R-hat"] = by_parameter["r_hat"].max()
    return table
