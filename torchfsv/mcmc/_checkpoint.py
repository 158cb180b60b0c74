"""Saves a run, and takes it up again."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfsv import _files
from torchfsv._errors import FormatError
from torchfsv._paths import writable
from torchfsv.mcmc._design import Design
from torchfsv.mcmc._record import Record
from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._settings import MCMC

FORMAT_VERSION = 1


class Checkpoint:
    """The noise is a function of the seed and the sweep, so the state is all that there is."""

    def __init__(self, design: Design, method: MCMC, chains: int, days: Tensor) -> None:
        assert method.checkpoint is not None
        self.path = method.checkpoint
        writable(self.path)
        prior = design.shrinkage
        # Rounded, because another machine may standardise the same data to other last bits.
        tables = {name: x.float() for name, x in design.tables().items()}
        self._identity: dict[str, Any] = {
            name: getattr(method, name)
            for name in (
                "draws",
                "warmup",
                "thin",
                "matrices",
                "align",
                "states",
                "particles",
                "loadings",
            )
        }
        model = json.dumps(
            [design.structure.pattern, prior and [prior.a, prior.c, prior.d, prior.by]]
        )
        if prior is not None:
            tables["shrinkage"] = prior.unit.float()
        self._identity |= {"chains": chains, "keep": days.tolist()}
        self._identity["data or model"] = _files.digest(model, tables)
        self._saved = None
        if Path(self.path).exists():
            self._saved = _files.read(self.path, "checkpoint", FORMAT_VERSION)

    def seed(self, asked: int | None) -> int | None:
        """The seed to run with. Raises if the file belongs to another run."""
        if self._saved is None:
            return asked
        header = self._saved[0]
        expected = self._identity | ({} if asked is None else {"seed": asked})
        _files.require_same_run(self.path, header, expected)
        return header["seed"]

    def restore(self, sampler: Sampler, record: Record) -> None:
        if self._saved is None:
            return
        (header, tensors), self._saved = self._saved, None
        device = sampler.arrays["returns"].device
        try:
            for name in sampler.arrays:
                sampler.arrays[name] = tensors.pop(f"state/{name}").to(device)
            sampler.sweeps, record.count = header["sweeps"], header["count"]
        except KeyError as error:
            raise FormatError(f"the checkpoint {self.path} lacks {error}") from None
        for name, x in tensors.items():
            if name.startswith("draws/"):
                x = torch.cat([x, x.new_zeros(header["draws"] - len(x), *x.shape[1:])])
            record.arrays[name] = (
                x.to(device) if name.startswith(("draws/", "sums/", "origin/")) else x
            )

    def save(self, sampler: Sampler, record: Record, seed: int) -> None:
        tensors = {f"state/{name}": x for name, x in sampler.arrays.items()}
        for name, x in record.arrays.items():
            tensors[name] = x[: record.count] if name.startswith("draws/") else x
        header = self._identity | {"seed": seed, "sweeps": sampler.sweeps, "count": record.count}
        _files.write(self.path, "checkpoint", FORMAT_VERSION, header, tensors)
