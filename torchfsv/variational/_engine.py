"""Variational Bayes as an engine."""

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import resolve_seed, reusing_memory
from torchfsv.inference import Problem, RunOptions, Solution, StaticEngine
from torchfsv.mcmc import check_refinable, refine_by_mcmc
from torchfsv.models import network_of
from torchfsv.variational._checkpoint import Checkpoint
from torchfsv.variational._family import APPROXIMATIONS, make_family
from torchfsv.variational._likelihood import require_kernels
from torchfsv.variational._network import seeded_dropout, warm_up_network
from torchfsv.variational._sequential import append_days, resume_training
from torchfsv.variational._settings import VB, draw_count
from torchfsv.variational._solution import require_room_for_draws
from torchfsv.variational._stored_family import stored_settings
from torchfsv.variational._train import train


class VariationalEngine(StaticEngine[VB]):
    """Stochastic gradient ascent on the ELBO of a family."""

    name = "vb"
    title = "variational Bayes"
    settings_type = VB
    has_chains = False
    has_elbo = True

    def check(self, problem: Problem) -> None:
        settings = self.settings
        if settings.refine:
            check_refinable(problem)
        require_kernels(problem.structure.groups)
        APPROXIMATIONS[settings.family].check(problem, settings.family)
        require_room_for_draws(problem, draw_count(settings))

    def solve(self, problem: Problem, options: RunOptions) -> Solution:
        """Train a family, and refine its draws by MCMC if the settings ask for that."""
        settings = self.settings
        if settings.checkpoint is None:
            checkpoint = None
            seed = resolve_seed(options.seed)
        else:
            checkpoint = Checkpoint(problem, settings, options.seed)
            seed = checkpoint.seed

        warm_up_network(problem, settings.network_rate, seed)
        with seeded_dropout(network_of(problem.model.mean), seed, "start"):
            family = make_family(problem, settings.family, seed).to(options.device)
        solution = train(
            family,
            settings,
            progress=options.progress,
            log_dir=options.log_dir,
            checkpoint=checkpoint,
        )
        if settings.refine:
            return refine_by_mcmc(problem, solution, options.device, options.progress)
        return solution


def update_by_vb(
    old: Solution, dates: pd.Index, rows: dict[str, Tensor], device: torch.device
) -> Solution:
    """Continue a variational fit with more days.

    `dates` and `rows` cover the old days and the new. `rows` holds the `returns`, the `covariates`
    and the `observed` factors.
    """
    # The caller may be under no_grad or inference_mode.
    with torch.inference_mode(False), torch.enable_grad():
        problem = append_days(old, dates, rows)
        with reusing_memory(problem.working_cells):
            solution = resume_training(old, problem, device)
            if stored_settings(old).refine:
                return refine_by_mcmc(problem, solution, device, progress=False)
            return solution
