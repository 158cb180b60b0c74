"""What `fit` and the results need of an engine."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import torch

from torchfsv._utils import PathLike, checksum, collecting_warnings, reusing_memory
from torchfsv.inference._problem import Problem, Solution, make_problem
from torchfsv.models import encode_model_of_run

Settings = TypeVar("Settings")


@dataclass(frozen=True)
class RunOptions:
    """The arguments of `fit` that mean the same for every engine."""

    seed: int | None
    """`None` takes a checkpoint's seed, or else one from torch's global generator."""
    device: torch.device
    progress: bool = False
    log_dir: PathLike | None = None


class FitData(NamedTuple):
    """The data that a user gives to `fit`, not yet checked."""

    returns: Any
    covariates: Any
    observed_factors: Any


class Engine(ABC, Generic[Settings]):
    """A method of inference, with the user's settings for it.

    The settings are a public dataclass, such as `VB`. The engine stands apart from them so that its
    methods are not public, and so that their fields, which identify a backtest, stay as they are.
    """

    name: ClassVar[str]
    """The value of `fit(method=...)` that chooses it, which `Solution.method` also holds."""
    title: ClassVar[str]
    """What reports call it."""
    settings_type: ClassVar[type[Any]]
    """A dataclass with a default for every field. It has the attribute `checkpoint`."""
    has_chains: ClassVar[bool]
    """Whether its draws come from Markov chains, and so have an ESS and an R-hat."""
    has_elbo: ClassVar[bool]

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    @abstractmethod
    def run(self, model: object, data: FitData, options: RunOptions) -> Solution:
        """Check the model and the data, and fit them."""


class StaticEngine(Engine[Settings]):
    """An engine for the models whose parameters are constant, which it takes as a `Problem`."""

    def run(self, model: object, data: FitData, options: RunOptions) -> Solution:
        problem = make_problem(model, *data)
        with reusing_memory(problem.working_cells):
            self.check(problem)
            return self.solve(problem, options)

    @abstractmethod
    def check(self, problem: Problem) -> None:
        """Raise a `ValueError` that names another way, if the engine cannot fit this model."""

    @abstractmethod
    def solve(self, problem: Problem, options: RunOptions) -> Solution:
        """Fit a problem that has passed `check`, resuming from any checkpoint in the settings."""


def problem_checksum(problem: Problem, checkpoint: PathLike) -> str:
    """Return a checksum of the model and the data, by which a checkpoint knows its run."""
    with collecting_warnings():  # about priors that cannot be saved
        model = json.dumps(encode_model_of_run(problem.model, checkpoint))
    tables = (torch.tensor(problem.panel.given, device="cpu"), problem.covariates, problem.observed)
    return checksum(model, {str(place): x.nan_to_num(1e300) for place, x in enumerate(tables)})
