"""The windows of a backtest that have ended, and the file that keeps them."""

import json
import time
from dataclasses import fields, replace
from typing import Any

import torch

from torchfsv._utils import (
    WARNING_CATEGORIES,
    FormatError,
    Notice,
    PathLike,
    RunFile,
    checksum,
    collecting_warnings,
    resolve_seed,
)
from torchfsv.evaluation._baselines import Baseline
from torchfsv.evaluation._forecasters import Data
from torchfsv.evaluation._window import BacktestSettings, Rows
from torchfsv.mcmc import MCMC
from torchfsv.models import encode_model

FORMAT_VERSION = 1
_KIND = "backtest checkpoint"


class BacktestProgress:
    def __init__(
        self, study: BacktestSettings, data: Data, seed: int | None, path: PathLike | None
    ) -> None:
        days, assets = data.returns.shape
        self.rows = Rows.blank(study, days - study.start, assets)
        self.notices: dict[int, list[Notice]] = {}
        """By the first forecast day of each window that has ended."""
        self._start, self._due, self._saved = study.start, 0.0, 0
        self._file = None
        if path is not None:
            self._file = RunFile(path, _KIND, FORMAT_VERSION, _identity(study, data), seed)
            self._restore(self._file)
        self.seed = self._file.seed if self._file else resolve_seed(seed)

    def add(self, day: int, rows: Rows, notices: list[Notice]) -> None:
        for whole, part in zip(self.rows, rows, strict=True):
            whole[day - self._start :][: len(part)] = part
        self.notices[day] = notices
        if (now := time.monotonic()) >= self._due:
            self.save()
            # When windows are many and quick, saving takes at most a tenth of the time.
            self._due = now + 10 * (time.monotonic() - now)

    def save(self) -> None:
        if self._file is None or self._saved == len(self.notices):
            return
        windows = [
            [day, [[message, category.__name__] for message, category in notices]]
            for day, notices in self.notices.items()
        ]
        tensors = {name: torch.from_numpy(x) for name, x in self.rows._asdict().items()}
        self._file.write({"windows": windows}, tensors)
        self._saved = len(self.notices)

    def _restore(self, file: RunFile) -> None:
        if (saved := file.take()) is None:
            return
        header, tensors = saved
        try:
            for name, whole in self.rows._asdict().items():
                whole[:] = tensors[name].numpy()
            for day, notices in header["windows"]:
                self.notices[day] = [
                    (message, WARNING_CATEGORIES[name]) for message, name in notices
                ]
            self._saved = len(self.notices)
        except (LookupError, TypeError, ValueError) as error:
            raise FormatError(f"{file.path} is not a valid {_KIND}: {error!r}") from None


def _identity(study: BacktestSettings, data: Data) -> dict[str, Any]:
    settings = {x.name: getattr(study, x.name) for x in fields(study)}
    method = replace(study.method, n_jobs=None) if isinstance(study.method, MCMC) else study.method
    settings["method"] = {"engine": type(method).__name__} | vars(method)
    with collecting_warnings():
        baseline = isinstance(study.model, Baseline)
        settings["model"] = repr(study.model) if baseline else encode_model(study.model)
    tables = {
        name: torch.tensor(x.to_numpy()).nan_to_num(1e300) for name, x in data._asdict().items()
    }
    settings["data"] = checksum("", tables)
    return json.loads(json.dumps(settings, default=repr))
