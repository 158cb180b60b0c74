"""Saves a run, and takes it up again.

The file's tensors are named `section/name`, and all are in standardised units:

    state/       `Sampler.arrays`
    draws/       `Record.raw_draws`, as far as they go
    origin/      `RunningSums.origins`
    sums/        `RunningSums.sums`
    snapshots/   `CovarianceSample.tensors`

`reference` stands alone. Until the first draw is kept, there is only `state/`.
"""

import json
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchfsv._utils import FormatError, RunFile, checksum, from_folder
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._record import Record
from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._settings import MCMC
from torchfsv.models import COMMON

FORMAT_VERSION = 2

_IDENTIFYING_SETTINGS = (
    "draws",
    "warmup",
    "thin",
    "matrices",
    "align",
    "states",
    "particles",
    "loadings",
)


class Checkpoint:
    """The file of one run. Opening it raises a `ValueError` if it belongs to another."""

    def __init__(
        self, inputs: SweepInputs, settings: MCMC, chains: int, kept_days: Tensor, seed: int | None
    ) -> None:
        assert settings.checkpoint is not None
        identity: dict[str, Any] = {name: getattr(settings, name) for name in _IDENTIFYING_SETTINGS}
        identity["chains"] = chains
        identity["keep"] = kept_days.tolist()
        identity["data or model"] = _posterior_checksum(inputs)
        self._file = RunFile(settings.checkpoint, "checkpoint", FORMAT_VERSION, identity, seed)
        self.seed = self._file.seed

    def save(self, sampler: Sampler, record: Record) -> None:
        """Write the run as it stands between two sweeps."""
        record.flush()
        sections = {
            "state": sampler.arrays,
            "draws": {name: x[: record.count] for name, x in record.raw_draws.items()},
            "origin": record.moments.running.origins,
            "sums": record.moments.running.sums,
            "snapshots": record.covariance_sample.tensors,
        }
        tensors = {
            f"{section}/{name}": x for section, part in sections.items() for name, x in part.items()
        }
        if record.reference is not None:
            tensors["reference"] = record.reference
        self._file.write({"sweeps": sampler.sweeps, "count": record.count}, tensors)

    def restore(self, sampler: Sampler, record: Record) -> None:
        """Put a new sampler and record in the state that the file holds, if the file exists."""
        saved = self._file.take()
        if saved is None:
            return
        header, tensors = saved
        device = sampler.device
        try:
            for name, x in sampler.arrays.items():
                key = f"state/{name}"
                # A file need not know of the empty arrays of a kernel that its model does not use.
                if x.numel() or key in tensors:
                    sampler.arrays[name] = tensors[key].to(device)
            sampler.sweeps = header["sweeps"]
            record.count = header["count"]
        except KeyError as error:
            raise FormatError(f"the checkpoint {self._file.path} lacks {error}") from None
        sampler.cast(sampler.dtype)  # any such arrays take the type of the file's

        for name, x in _section(tensors, "draws", device).items():
            room = x.new_zeros(header["draws"] - len(x), *x.shape[1:])
            record.raw_draws[name] = torch.cat([x, room])
        record.moments.running.origins = _section(tensors, "origin", device)
        record.moments.running.sums = _section(tensors, "sums", device)
        record.covariance_sample.tensors = _section(tensors, "snapshots", device)
        record.reference = tensors.get("reference")


def _section(
    tensors: Mapping[str, Tensor], section: str, device: torch.device
) -> dict[str, Tensor]:
    return {name: x.to(device) for name, x in from_folder(section, tensors).items()}


def _posterior_checksum(inputs: SweepInputs) -> str:
    """Return a checksum of all that defines the posterior. It covers the tables' names too."""
    tables = inputs.component_tables() | {
        "values": inputs.values,
        "regressors": inputs.regressors,
        "fixed": inputs.fixed,
        "prior_mean": inputs.prior_mean,
        "prior_precision": inputs.prior_precision,
        "zeros": inputs.structure.zeros,
    }
    # The format covers the common volatility's tables even when they are empty.
    tables |= inputs.offset_tables(COMMON)
    for offset in inputs.groups.offsets:
        tables |= inputs.offset_tables(offset.role)

    shrinkage = inputs.shrinkage
    hyperparameters = None
    if shrinkage is not None:
        hyperparameters = [shrinkage.a, shrinkage.c, shrinkage.d, shrinkage.by]
        tables["shrinkage"] = shrinkage.unit
    if inputs.scales is not None:
        hyperparameters = [inputs.scales.shape, inputs.scales.rate, inputs.scales.first]
    if inputs.structure.spread_prior is not None:
        tables["on_spread"] = inputs.structure.spread_prior.covered
    # Rounded, because another machine may standardise the same data to other last bits.
    rounded = {name: x.float() for name, x in tables.items()}
    return checksum(json.dumps([inputs.structure.pattern, hyperparameters]), rounded)
