"""An iteration of PMMH at the size of Brown (2022), on the kernel and on its twin."""

from itertools import count

import torch
from brown import LAST_FITTED, papers_model, read

import torchfsv as fsv
from benchmarks import common
from torchfsv.mcmc._pmmh._chains import Chains
from torchfsv.mcmc._pmmh._run import target_of
from torchfsv.mcmc._pmmh._space import Space
from torchfsv.models._problem import pose


def main() -> None:
    problem = pose(papers_model(), read(common.parser(__doc__).parse_args().data).loc[:LAST_FITTED])
    target, method = target_of(problem, torch.device("cpu")), fsv.PMMH(1, 0, 50, 28, chains=1)
    chains, iterations = Chains(target, Space(problem.structure, 1), method, 0), count()

    def iterate() -> None:
        chains.advance(next(iterations))

    print(common.machine())
    iterate()
    for _ in range(3):
        ours = common.seconds_each(iterate, 300)
        with fsv.ops.use_backend("torch"):
            twin = common.seconds_each(iterate, 3)
        print(
            f"{1e3 * ours:.1f} ms, or {ours * 1e5 / 60:.0f} minutes for 100,000. "
            f"The twin takes {1e3 * twin:.0f} ms: {twin / ours:.0f} times that"
        )


if __name__ == "__main__":
    main()
