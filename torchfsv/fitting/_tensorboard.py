"""What TensorBoard gets when a fit or a backtest has ended."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from torchfsv import plot
from torchfsv._utils import PathLike
from torchfsv.posterior import Posterior

if TYPE_CHECKING:
    from torchfsv.evaluation import Backtest

_MOST_HISTOGRAMS = 100


def log_fit(log_dir: PathLike, posterior: Posterior, method: Any, seconds: float) -> None:
    figures: dict[str, Callable[..., object]] = {"volatility": plot.volatility}
    figures |= {"correlation": plot.correlation} if len(posterior.assets) > 1 else {}
    figures |= {"elbo": plot.elbo} if len(posterior.elbo_trace) else {}
    figures |= {"panics": plot.panic_probability} if "stay" in posterior.draws else {}
    results = {"seconds": seconds, "converged": float(bool(posterior.converged))}
    results |= {} if posterior.elbo is None else {"elbo": posterior.elbo}
    settings = _settings(posterior.model, method) | {"seed": str(posterior._solution.seed)}
    with _run(log_dir, settings, results) as writer:
        _add_figures(writer, posterior, figures)


def log_backtest(log_dir: PathLike, backtest: "Backtest") -> None:
    study, summary = backtest._study, backtest.summary().iloc[:, 0].dropna()
    settings = _settings(study.model, study.method if hasattr(study.model, "simulate") else None)
    settings |= {x: str(getattr(study, x)) for x in ("refit_every", "window", "horizons")}
    with _run(log_dir, settings, summary.to_dict()) as writer:
        for horizon in backtest.horizons:
            scores = backtest.at(horizon).scores
            scores["total_log_score"] = scores["log_score"].cumsum()
            for name, column in scores.items():
                for day in np.flatnonzero(column.notna()).tolist():
                    writer.add_scalar(f"horizon_{horizon}/{name}", column.iloc[day], day)
        weights = backtest.weights().to_numpy()
        for day in range(0, len(weights), -(-len(weights) // _MOST_HISTOGRAMS)):
            writer.add_histogram("minimum_variance_weights", weights[day], day)
        _add_figures(writer, backtest, {"exceedances": plot.exceedances})


@contextmanager
def _run(
    log_dir: PathLike, settings: dict[str, Any], results: dict[str, float]
) -> Iterator[SummaryWriter]:
    with SummaryWriter(os.fspath(log_dir), filename_suffix=".end") as writer:
        yield writer
    with SummaryWriter(os.fspath(log_dir), filename_suffix=".settings") as writer:
        writer.add_hparams(settings, {f"result/{x}": y for x, y in results.items()}, run_name=".")


def _settings(model: Any, method: Any) -> dict[str, Any]:
    found = {"model": type(model).__name__, "specification": " ".join(repr(model).split())}
    found |= {"factors": getattr(model, "factors", 0)}
    if method is None:
        return found
    given = {x.name: getattr(method, x.name) for x in fields(method)}
    plain = {name: x for name, x in given.items() if isinstance(x, str | int | float)}
    return found | {"engine": type(method).__name__} | plain


def _add_figures(
    writer: SummaryWriter, source: Any, figures: dict[str, Callable[..., object]]
) -> None:
    for name, draw in figures.items():
        canvas = FigureCanvasAgg(Figure((8, 4.5), layout="constrained"))
        draw(source, ax=canvas.figure.subplots())
        canvas.draw()
        writer.add_image(
            f"figures/{name}", np.array(canvas.buffer_rgba())[..., :3], 0, dataformats="HWC"
        )
