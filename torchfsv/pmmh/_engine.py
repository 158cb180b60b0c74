"""PMMH as an engine."""

from torchfsv.inference import Problem, RunOptions, Solution, StaticEngine
from torchfsv.models import JointNormal, network_of, traits_of
from torchfsv.pmmh._kinds import TARGETS
from torchfsv.pmmh._run import run_pmmh
from torchfsv.pmmh._settings import PMMH


class PMMHEngine(StaticEngine[PMMH]):
    """Metropolis-Hastings on the parameters, with a particle filter's likelihood."""

    name = "pmmh"
    title = "PMMH"
    settings_type = PMMH
    has_chains = True
    has_elbo = False

    def check(self, problem: Problem) -> None:
        """Refuse a model that has no target, and a mean or a prior that `Space` cannot hold."""
        target = TARGETS.get(traits_of(problem.model).kind)
        if target is None:
            raise ValueError(
                "PMMH fits an SV or a PanicFSV. For a FactorSV, use method='vb' or 'mcmc'"
            )
        structure = problem.structure
        structure.groups.require_supported(self.title, roles=target.roles, laws=target.laws)
        has_joint_prior = isinstance(structure.specs.get("coefficients"), JointNormal)
        if structure.inclusion or structure.terms.lags or has_joint_prior:
            raise ValueError(
                "PMMH takes no AR mean, and no SpikeSlab or MultivariateNormal prior: use "
                "method='mcmc'"
            )
        if network_of(problem.model.mean) is not None:
            raise ValueError("PMMH cannot train a network: use method='vb'")

    def solve(self, problem: Problem, options: RunOptions) -> Solution:
        return run_pmmh(problem, self.settings, options)
