"""The progress bar and the TensorBoard log of a long run."""

import os
from pathlib import Path

from torch import Tensor
from tqdm.auto import tqdm

from torchfsv._utils._atomic_write import PathLike


class Monitor:
    """Reports a run's progress.

    Args:
        title: the text before the bar.
        unit: what the bar counts, such as "step".
        progress: whether to show the bar.
        log_dir: the directory of the TensorBoard log, or `None` for no log.
        done: how many units a resumed run has behind it.
    """

    def __init__(
        self, title: str, unit: str, progress: bool, log_dir: PathLike | None, done: int = 0
    ) -> None:
        self._writer = None
        if log_dir is not None:
            from torch.utils.tensorboard import SummaryWriter

            Path(log_dir).mkdir(parents=True, exist_ok=True)
            self._writer = SummaryWriter(os.fspath(log_dir))
        self._bar = tqdm(desc=title, unit=unit, initial=done, disable=not progress)

    @property
    def logging(self) -> bool:
        """Whether there is a log, without which `log` must not be called."""
        return self._writer is not None

    def advance(self, total: int | None, note: str, count: int = 1) -> None:
        """Move the bar on by `count` units, out of a `total` that may change or be unknown."""
        self._bar.total = total
        self._bar.set_postfix_str(note, refresh=False)
        self._bar.update(count)

    def log(self, step: int, scalars: dict[str, float], parameters: dict[str, Tensor]) -> None:
        """Write each scalar, and a histogram of each parameter, to the log."""
        assert self._writer is not None
        for name, value in scalars.items():
            self._writer.add_scalar(name, value, step)
        for name, values in parameters.items():
            if values.numel():
                self._writer.add_histogram(f"parameters/{name}", values, step)

    def close(self) -> None:
        self._bar.close()
        if self._writer is not None:
            self._writer.close()
