"""Variational Bayes as an engine."""

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import RunFile, resolve_seed, reusing_memory
from torchfsv.inference import Engine, Problem, RunOptions, Solution, problem_checksum
from torchfsv.mcmc import check_refinable, refine_by_mcmc
from torchfsv.models import network_of
from torchfsv.variational._checkpoint import FORMAT_VERSION, KIND, Checkpoint
from torchfsv.variational._family import Posed
from torchfsv.variational._sequential import append_days, resume_training
from torchfsv.variational._settings import VB
from torchfsv.variational._train import make_family, seeded, train, warm_up

_IDENTIFYING_SETTINGS = ("family", "steps", "network_rate")


class VariationalEngine(Engine[VB]):
    name = "vb"
    title = "variational Bayes"
    settings_type = VB
    has_chains = False
    has_elbo = True

    def check(self, problem: Problem) -> None:
        if self.settings.refine:
            check_refinable(problem)

    def solve(self, problem: Problem, options: RunOptions) -> Solution:
        settings = self.settings
        file = self._run_file(problem, options.seed)
        seed = file.seed if file else resolve_seed(options.seed)
        warm_up(problem, settings, seed)
        with seeded(network_of(problem.model.mean), seed, "start"):
            family = make_family(Posed(problem), settings.family, seed).to(options.device)
        checkpoint = Checkpoint(file) if file else None
        solution = train(family, settings, options.progress, options.log_dir, checkpoint)
        if settings.refine:
            return refine_by_mcmc(problem, solution, options.device, options.progress)
        return solution

    def _run_file(self, problem: Problem, seed: int | None) -> RunFile | None:
        if self.settings.checkpoint is None:
            return None
        identity = {name: getattr(self.settings, name) for name in _IDENTIFYING_SETTINGS}
        identity["data or model"] = problem_checksum(problem)
        return RunFile(self.settings.checkpoint, KIND, FORMAT_VERSION, identity, seed)


def update_by_vb(
    old: Solution, dates: pd.Index, rows: dict[str, Tensor], device: torch.device
) -> Solution:
    """Continue a variational fit with more days.

    `dates` and `rows` cover the old days and the new. `rows` holds the `returns`, the `covariates`
    and the `observed` factors.
    """
    assert old.variational_state is not None
    # The caller may be under no_grad or inference_mode.
    with torch.inference_mode(False), torch.enable_grad():
        problem = append_days(old, dates, rows)
        with reusing_memory(problem.panel.values.size):
            solution = resume_training(old, problem, device)
            if old.variational_state.settings["refine"]:
                return refine_by_mcmc(problem, solution, device, progress=False)
            return solution
