"""What TensorBoard gets when a backtest has ended."""

import math
from typing import Any

import numpy as np
from torch.utils.tensorboard import SummaryWriter

from torchfsv import plot
from torchfsv._utils import (
    PathLike,
    add_figures,
    engine_hyperparameters,
    final_log,
    model_hyperparameters,
)
from torchfsv.models import is_model, traits_of
from torchfsv.scoring import Backtest, BacktestSettings, backtest_settings

_MOST_HISTOGRAMS = 100


def log_backtest(log_dir: PathLike, backtest: Backtest) -> None:
    """Log the daily scores, and the weights, exceedances and summary of the shortest horizon."""
    summary = backtest.summary()[backtest.horizons[0]].dropna()
    hyperparameters = _hyperparameters(backtest_settings(backtest))
    with final_log(log_dir, hyperparameters, summary.to_dict()) as writer:
        for horizon in backtest.horizons:
            _add_scores(writer, backtest, horizon)
        _add_weights(writer, backtest)
        add_figures(writer, backtest, {"exceedances": plot.exceedances})


def _hyperparameters(settings: BacktestSettings) -> dict[str, Any]:
    if is_model(settings.model):
        found = model_hyperparameters(settings.model, traits_of(settings.model).factors)
        found |= engine_hyperparameters(settings.method)
    else:
        found = model_hyperparameters(settings.model, factors=0)
    found["refit_every"] = str(settings.refit_every)
    found["window"] = str(settings.window)
    found["horizons"] = str(settings.horizons)
    return found


def _add_scores(writer: SummaryWriter, backtest: Backtest, horizon: int) -> None:
    scores = backtest.at(horizon).scores
    scores["total_log_score"] = scores["log_score"].cumsum()
    for name, column in scores.items():
        for day in np.flatnonzero(column.notna()).tolist():
            writer.add_scalar(f"horizon_{horizon}/{name}", column.iloc[day], day)


def _add_weights(writer: SummaryWriter, backtest: Backtest) -> None:
    weights = backtest.weights().to_numpy()
    step = math.ceil(len(weights) / _MOST_HISTOGRAMS)
    for day in range(0, len(weights), step):
        writer.add_histogram("minimum_variance_weights", weights[day], day)
