"""PMMH as an engine."""

from torchfsv._utils import RunFile, resolve_seed
from torchfsv.inference import Engine, Problem, RunOptions, Solution, problem_checksum
from torchfsv.models import traits_of
from torchfsv.pmmh._run import FORMAT_VERSION, KIND, run_pmmh
from torchfsv.pmmh._settings import PMMH

_IDENTIFYING_SETTINGS = ("draws", "warmup", "particles", "filters", "chains", "thin")


class PMMHEngine(Engine[PMMH]):
    name = "pmmh"
    title = "PMMH"
    settings_type = PMMH
    has_chains = True
    has_elbo = False

    def check(self, problem: Problem) -> None:
        if traits_of(problem.model).kind not in ("sv", "panic"):
            raise ValueError(
                "PMMH fits an SV or a PanicFSV. For a FactorSV, use method='vb' or 'mcmc'"
            )

    def solve(self, problem: Problem, options: RunOptions) -> Solution:
        file = self._run_file(problem, options.seed)
        seed = file.seed if file else resolve_seed(options.seed)
        return run_pmmh(
            problem, self.settings, seed, options.device, options.progress, options.log_dir, file
        )

    def _run_file(self, problem: Problem, seed: int | None) -> RunFile | None:
        if self.settings.checkpoint is None:
            return None
        identity = {name: getattr(self.settings, name) for name in _IDENTIFYING_SETTINGS}
        identity["data or model"] = problem_checksum(problem)
        return RunFile(self.settings.checkpoint, KIND, FORMAT_VERSION, identity, seed)
