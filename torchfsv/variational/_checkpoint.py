"""Saves a variational fit in progress, and takes it up again."""

import torch
from torch import Tensor

from torchfsv._utils import FormatError, RunFile
from torchfsv.inference import Problem, problem_checksum
from torchfsv.variational._family import Family, approximation_of
from torchfsv.variational._optimiser import Stepper
from torchfsv.variational._schedule import Schedule
from torchfsv.variational._settings import VB

KIND = "variational checkpoint"
FORMAT_VERSION = 2

_IDENTIFYING_SETTINGS = ("family", "steps", "network_rate")


class Checkpoint:
    """The file that `settings.checkpoint` names.

    The noise is a function of the seed and the step, so the file needs no generator's state.
    """

    def __init__(self, problem: Problem, settings: VB, seed: int | None) -> None:
        """Raise a `ValueError` if the file belongs to another run."""
        assert settings.checkpoint is not None
        identity = {name: getattr(settings, name) for name in _IDENTIFYING_SETTINGS}
        identity["data or model"] = problem_checksum(problem, settings.checkpoint)
        self._file = RunFile(settings.checkpoint, KIND, FORMAT_VERSION, identity, seed)
        self._network_rate = settings.network_rate
        self.path = self._file.path
        self.seed = self._file.seed

    def restore(self, family: Family, schedule: Schedule) -> tuple[Stepper, list[float]] | None:
        """Put the family and the schedule in their saved state.

        Returns the stepper and the ELBO of each step so far, or `None` if nothing was saved.
        """
        saved = self._file.take()
        if saved is None:
            return None
        header, tensors = saved
        approximation = approximation_of(family)
        try:
            if header["double"]:
                family.double()
            stepper = Stepper(family, self._network_rate)
            for name, tensor in _training_tensors(stepper).items():
                tensor.detach().copy_(tensors[name])
            approximation.calls = header["calls"]
            reviewed = tensors.get("before")
            if reviewed is not None:
                reviewed = reviewed.to(approximation.device)
            schedule.restore(header["schedule"], reviewed)
            return stepper, tensors["trace"].tolist()
        except (KeyError, RuntimeError) as error:
            raise FormatError(f"{self.path} is not a valid {KIND}: {error!r}") from None

    def save(self, stepper: Stepper, schedule: Schedule, trace: list[float]) -> None:
        approximation = approximation_of(stepper.family)
        progress, reviewed = schedule.state()
        header = {
            "calls": approximation.calls,
            "schedule": progress,
            "double": approximation.dtype == torch.float64,
        }
        tensors = _training_tensors(stepper)
        tensors["trace"] = torch.tensor(trace, dtype=torch.float64, device="cpu")
        if reviewed is not None:
            tensors["before"] = reviewed
        self._file.write(header, tensors)


def _training_tensors(stepper: Stepper) -> dict[str, Tensor]:
    """Return the tensors of the family and of its optimisers, by their keys in the file."""
    tensors = {
        f"family/{name}": entry
        for name, entry in stepper.family.state_dict().items()
        if isinstance(entry, Tensor)
    }
    for group, optimiser in enumerate(stepper.optimisers):
        for name, by_parameter in optimiser.state.items():
            for place, tensor in enumerate(by_parameter):
                tensors[f"adam/{group}/{name}/{place}"] = tensor
    return tensors
