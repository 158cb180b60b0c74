"""The progress bar and the TensorBoard log of a fit."""

import os
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchfsv.variational._family import GaussianSites
from torchfsv.variational._schedule import WINDOW, Rates
from torchfsv.variational._solution import named_parameters


class Monitor:
    def __init__(
        self, family: GaussianSites, progress: bool, log_dir: str | os.PathLike[str] | None
    ) -> None:
        self._family = family
        self._blocks = [name.lstrip("_").partition(".")[0] for name, _ in family.named_parameters()]
        self._writer = None
        if log_dir is not None:
            from torch.utils.tensorboard import SummaryWriter

            Path(log_dir).mkdir(parents=True, exist_ok=True)
            self._writer = SummaryWriter(os.fspath(log_dir))
        self._bar = tqdm(desc="Fitting", unit="step", disable=not progress)

    def record(
        self, step: int, total: int | None, elbo: float, gradients: Sequence[Tensor], rates: Rates
    ) -> None:
        self._bar.total = total
        self._bar.set_postfix_str(f"ELBO {elbo:,.1f}", refresh=False)
        self._bar.update()
        if self._writer is None:
            return
        self._writer.add_scalar("elbo", elbo, step)
        self._writer.add_scalar("learning_rate", rates.adam, step)
        squares = dict.fromkeys(self._blocks, 0.0)
        for block, gradient in zip(self._blocks, gradients, strict=True):
            squares[block] += float(gradient.square().sum())
        for block, square in {**squares, "all": sum(squares.values())}.items():
            self._writer.add_scalar(f"gradient_norm/{block}", square**0.5, step)
        if step % WINDOW == 0 or step + 1 == total:
            family = self._family
            with torch.no_grad():
                centre = family._parameters_from(family.shift.new_zeros(1, family._noise_size()))
                for name, values in named_parameters(family, centre).items():
                    if values.numel():
                        self._writer.add_histogram(f"parameters/{name}", values, step)

    def close(self) -> None:
        self._bar.close()
        if self._writer is not None:
            self._writer.close()
