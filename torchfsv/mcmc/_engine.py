"""Exact MCMC as an engine."""

from torchfsv.inference import Problem, RunOptions, Solution, StaticEngine
from torchfsv.mcmc._run import run_mcmc
from torchfsv.mcmc._settings import MCMC
from torchfsv.mcmc._support import require_conjugate_regression, require_kernels


class MCMCEngine(StaticEngine[MCMC]):
    """Gibbs sweeps, with Metropolis-Hastings steps where a conditional is not standard."""

    name = "mcmc"
    title = "MCMC"
    settings_type = MCMC
    has_chains = True
    has_elbo = False

    def check(self, problem: Problem) -> None:
        require_conjugate_regression(problem.structure)
        require_kernels(problem.structure.groups)

    def solve(self, problem: Problem, options: RunOptions) -> Solution:
        return run_mcmc(problem, self.settings, options)
