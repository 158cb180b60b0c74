"""Exact MCMC as an engine."""

from torchfsv.inference import Engine, Problem, RunOptions, Solution
from torchfsv.mcmc._priors import require_samplable
from torchfsv.mcmc._run import run_mcmc
from torchfsv.mcmc._settings import MCMC


class MCMCEngine(Engine[MCMC]):
    name = "mcmc"
    title = "MCMC"
    settings_type = MCMC
    has_chains = True
    has_elbo = False

    def check(self, problem: Problem) -> None:
        require_samplable(problem)

    def solve(self, problem: Problem, options: RunOptions) -> Solution:
        return run_mcmc(
            problem, self.settings, options.seed, options.device, options.progress, options.log_dir
        )
