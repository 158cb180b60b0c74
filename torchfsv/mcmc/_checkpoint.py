"""Saves a run, and takes it up again."""

import json
from typing import Any

import torch
from torch import Tensor

from torchfsv._utils import FormatError, RunFile, checksum
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._record import Record
from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._settings import MCMC

FORMAT_VERSION = 1


class Checkpoint:
    """The noise is a function of the seed and the sweep, so the state is all that there is."""

    def __init__(
        self, design: SweepInputs, method: MCMC, chains: int, days: Tensor, seed: int | None
    ) -> None:
        assert method.checkpoint is not None
        self.path = method.checkpoint
        prior = design.shrinkage
        # Rounded, because another machine may standardise the same data to other last bits.
        tables = {name: x.float() for name, x in design.tables().items()}
        identity: dict[str, Any] = {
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
        identity |= {"chains": chains, "keep": days.tolist()}
        identity["data or model"] = checksum(model, tables)
        self._file = RunFile(self.path, "checkpoint", FORMAT_VERSION, identity, seed)
        self.seed = self._file.seed

    def restore(self, sampler: Sampler, record: Record) -> None:
        if (saved := self._file.take()) is None:
            return
        header, tensors = saved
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

    def save(self, sampler: Sampler, record: Record) -> None:
        tensors = {f"state/{name}": x for name, x in sampler.arrays.items()}
        for name, x in record.arrays.items():
            tensors[name] = x[: record.count] if name.startswith("draws/") else x
        self._file.write({"sweeps": sampler.sweeps, "count": record.count}, tensors)
