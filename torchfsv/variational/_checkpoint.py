"""Saves a variational fit in progress, and takes it up again."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchfsv import _files
from torchfsv._errors import FormatError
from torchfsv.models._problem import Problem
from torchfsv.variational._family import Family
from torchfsv.variational._optimiser import Stepper
from torchfsv.variational._schedule import Schedule
from torchfsv.variational._settings import VB

FORMAT_VERSION = 1
_KIND = "variational checkpoint"


class Checkpoint:
    """The noise is a function of the seed and the step, so the state is all that there is."""

    def __init__(self, problem: Problem, method: VB, model: Any, seed: int | None) -> None:
        """`model` is the model as JSON, and `seed` the user's."""
        assert method.checkpoint is not None
        self.path, self.seed = method.checkpoint, seed
        _files.writable(self.path)
        tables = torch.tensor(problem.panel.given), problem.covariates, problem.observed
        self._identity = {
            name: getattr(method, name) for name in ("family", "steps", "network_rate")
        }
        self._identity["data or model"] = _files.digest(
            json.dumps(model), {str(j): x.nan_to_num(1e300) for j, x in enumerate(tables)}
        )
        self._saved = None
        if Path(self.path).exists():
            self._saved = _files.read(self.path, _KIND, FORMAT_VERSION)
            expected = self._identity | ({} if seed is None else {"seed": seed})
            _files.require_same_run(self.path, self._saved[0], expected)
            self.seed = self._saved[0]["seed"]

    def restore(
        self, family: Family, method: VB, schedule: Schedule
    ) -> tuple[Stepper, list[float]]:
        """Also changes the family and the schedule. Gives the ELBO of each step so far."""
        if self._saved is None:
            return Stepper(family, method.network_rate), []
        (header, tensors), self._saved = self._saved, None
        try:
            if header["double"]:
                family.double()
            stepper = Stepper(family, method.network_rate)
            for name, x in _state(stepper).items():
                x.detach().copy_(tensors[name])
            family._calls = header["calls"]
            before = tensors.get("before")
            schedule.restore(
                header["schedule"], None if before is None else before.to(family.y.device)
            )
            return stepper, tensors["trace"].tolist()
        except (KeyError, RuntimeError) as error:
            raise FormatError(f"{self.path} is not a valid {_KIND}: {error!r}") from None

    def save(self, stepper: Stepper, schedule: Schedule, trace: list[float]) -> None:
        family, (progress, before) = stepper.family, schedule.state()
        header = self._identity | {"seed": family._seed, "calls": family._calls}
        header |= {"schedule": progress, "double": family.y.dtype == torch.float64}
        tensors = _state(stepper) | {"trace": torch.tensor(trace, dtype=torch.float64)}
        tensors |= {} if before is None else {"before": before}
        _files.write(self.path, _KIND, FORMAT_VERSION, header, tensors)


def _state(stepper: Stepper) -> dict[str, Tensor]:
    state = stepper.family.state_dict()
    tensors = {f"family/{name}": x for name, x in state.items() if isinstance(x, Tensor)}
    for group, optimiser in enumerate(stepper.optimisers):
        for name, values in optimiser.state.items():
            tensors |= {f"adam/{group}/{name}/{j}": x for j, x in enumerate(values)}
    return tensors
