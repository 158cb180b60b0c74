"""What the final TensorBoard logs of a fit and of a backtest share."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from torchfsv._utils._atomic_write import PathLike

_FIGURE_INCHES = (8, 4.5)


@contextmanager
def final_log(
    log_dir: PathLike, hyperparameters: dict[str, Any], results: Mapping[str, float]
) -> Iterator[SummaryWriter]:
    """Give a writer for the events at a run's end, then log its hyperparameters and results."""
    with SummaryWriter(os.fspath(log_dir), filename_suffix=".end") as writer:
        yield writer
    metrics = {f"result/{name}": value for name, value in results.items()}
    with SummaryWriter(os.fspath(log_dir), filename_suffix=".settings") as writer:
        writer.add_hparams(hyperparameters, metrics, run_name=".")


def model_hyperparameters(model: object, factors: int) -> dict[str, Any]:
    """Return what TensorBoard's table of runs says of a model or a baseline."""
    one_line = " ".join(repr(model).split())
    return {"model": type(model).__name__, "specification": one_line, "factors": factors}


def engine_hyperparameters(settings: Any) -> dict[str, Any]:
    """Return an engine's name, and those fields of its settings that TensorBoard can show."""
    found: dict[str, Any] = {"engine": type(settings).__name__}
    for entry in fields(settings):
        value = getattr(settings, entry.name)
        if isinstance(value, str | int | float):
            found[entry.name] = value
    return found


def add_figures(
    writer: SummaryWriter, result: object, figures: Mapping[str, Callable[..., object]]
) -> None:
    """Draw each figure as `draw(result, ax=...)`, without pyplot, and log it under its name."""
    for name, draw in figures.items():
        canvas = FigureCanvasAgg(Figure(_FIGURE_INCHES, layout="constrained"))
        draw(result, ax=canvas.figure.subplots())
        canvas.draw()
        rgb = np.array(canvas.buffer_rgba())[..., :3]
        writer.add_image(f"figures/{name}", rgb, global_step=0, dataformats="HWC")
