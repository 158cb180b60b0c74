"""Saves a variational fit in progress, and takes it up again."""

from typing import Any

import torch
from torch import Tensor

from torchfsv._utils import FormatError, RunFile
from torchfsv.variational._family import Family
from torchfsv.variational._optimiser import Stepper
from torchfsv.variational._schedule import Schedule
from torchfsv.variational._settings import VB

KIND, FORMAT_VERSION = "variational checkpoint", 1


class Checkpoint:
    """The noise is a function of the seed and the step, so the state is all that there is."""

    def __init__(self, file: RunFile) -> None:
        self._file, self.path = file, file.path

    def restore(
        self, family: Family, method: VB, schedule: Schedule
    ) -> tuple[Stepper, list[float]]:
        """Also changes the family and the schedule. Gives the ELBO of each step so far."""
        if (saved := self._file.take()) is None:
            return Stepper(family, method.network_rate), []
        header, tensors = saved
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
            raise FormatError(f"{self.path} is not a valid {KIND}: {error!r}") from None

    def save(self, stepper: Stepper, schedule: Schedule, trace: list[float]) -> None:
        family, (progress, before) = stepper.family, schedule.state()
        header: dict[str, Any] = {"calls": family._calls}
        header |= {"schedule": progress, "double": family.y.dtype == torch.float64}
        tensors = _state(stepper) | {"trace": torch.tensor(trace, dtype=torch.float64)}
        tensors |= {} if before is None else {"before": before}
        self._file.write(header, tensors)


def _state(stepper: Stepper) -> dict[str, Tensor]:
    state = stepper.family.state_dict()
    tensors = {f"family/{name}": x for name, x in state.items() if isinstance(x, Tensor)}
    for group, optimiser in enumerate(stepper.optimisers):
        for name, values in optimiser.state.items():
            tensors |= {f"adam/{group}/{name}/{j}": x for j, x in enumerate(values)}
    return tensors
