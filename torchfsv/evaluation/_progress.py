"""The windows of a backtest that have ended, and the file that keeps them."""

import json
import time
from dataclasses import fields
from typing import Any

import torch

from torchfsv._utils import (
    WARNING_CATEGORIES,
    FormatError,
    FSVWarning,
    Notice,
    PathLike,
    RunFile,
    began_in_version_1,
    checksum,
    collecting_warnings,
    cpu_tensor,
    read_version,
    resolve_seed,
    warn,
)
from torchfsv.evaluation._dataset import Dataset
from torchfsv.evaluation._methods import with_option
from torchfsv.models import encode_model_of_run, is_model
from torchfsv.scoring import BacktestRows, BacktestSettings

FORMAT_VERSION = 2
_KIND = "backtest checkpoint"
# When windows are many and quick, saving takes at most a tenth of the time.
_TIME_PER_SAVING_TIME = 10
# A NaN has many bit patterns, so the data's checksum takes this value in its place.
_MISSING = 1e300


class BacktestProgress:
    """The rows and warnings of the windows that have ended, resumed from `path` if it exists."""

    def __init__(
        self, settings: BacktestSettings, data: Dataset, seed: int | None, path: PathLike | None
    ) -> None:
        days, assets = data.returns.shape
        self.rows = BacktestRows.blank(settings, days - settings.start, assets)
        self.notices: dict[int, list[Notice]] = {}
        """The warnings of each window that has ended, by its first forecast day."""
        self._start = settings.start
        self._next_save_time = 0.0
        self._saved_windows = 0
        self._file = None
        if path is None:
            self.seed = resolve_seed(seed)
        else:
            identity = _identity(settings, data, path)
            self._file = RunFile(path, _KIND, FORMAT_VERSION, identity, seed)
            self.seed = self._file.seed
            self._restore(self._file)

    def add(self, day: int, rows: BacktestRows, notices: list[Notice]) -> None:
        """Take the results of the window that forecasts from `day`, and save if that is due."""
        self.rows.set_days(day - self._start, rows)
        self.notices[day] = notices
        now = time.monotonic()
        if now >= self._next_save_time:
            self.save()
            saving_time = time.monotonic() - now
            self._next_save_time = now + _TIME_PER_SAVING_TIME * saving_time

    def save(self) -> None:
        """Write the checkpoint, if there is one and it lacks a window."""
        if self._file is None or self._saved_windows == len(self.notices):
            return
        windows = [
            [day, [[message, category.__name__] for message, category in notices]]
            for day, notices in self.notices.items()
        ]
        tensors = {name: torch.from_numpy(array) for name, array in self.rows._asdict().items()}
        self._file.write({"windows": windows}, tensors)
        self._saved_windows = len(self.notices)

    def _restore(self, file: RunFile) -> None:
        saved = file.take()
        if saved is None:
            return
        header, tensors = saved
        if began_in_version_1(file.path):
            warn(
                f"{file.path} began in a release that kept no forecast of a portfolio's sd, so a "
                "bias covers only the windows run since. For all of them, start again",
                FSVWarning,
            )
        if read_version(file.path) == 1:
            tensors["standardised"] = torch.from_numpy(self.rows.standardised)
        try:
            for name, array in self.rows._asdict().items():
                array[:] = tensors[name].numpy()
            for day, notices in header["windows"]:
                self.notices[day] = [
                    (message, WARNING_CATEGORIES[name]) for message, name in notices
                ]
        except (LookupError, TypeError, ValueError) as error:
            raise FormatError(f"{file.path} is not a valid {_KIND}: {error!r}") from None
        self._saved_windows = len(self.notices)


def _identity(settings: BacktestSettings, data: Dataset, path: PathLike) -> dict[str, Any]:
    """Return all that must be the same for a checkpoint to resume, as it reads back from JSON."""
    identity = {entry.name: getattr(settings, entry.name) for entry in fields(settings)}
    # A checkpoint that lacks this entry reads as `None`, and its run added no assets.
    identity["adds_assets"] = settings.adds_assets or None
    method = with_option(settings.method, "n_jobs", None)  # workers change no result
    identity["method"] = {"engine": type(method).__name__} | vars(method)
    if is_model(settings.model):
        with collecting_warnings():  # about priors that cannot be saved
            identity["model"] = encode_model_of_run(settings.model, path)
    else:
        identity["model"] = repr(settings.model)
    tables = {
        name: cpu_tensor(table).nan_to_num(_MISSING) for name, table in data._asdict().items()
    }
    identity["data"] = checksum("", tables)
    return json.loads(json.dumps(identity, default=repr))
