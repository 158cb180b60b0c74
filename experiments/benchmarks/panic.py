"""An iteration of PMMH at the size of Brown (2022), on the kernel and on its twin."""

from argparse import Namespace
from itertools import count

import numpy as np
import pandas as pd
import torch
from brown import LAST_FITTED, papers_model, read

import torchfsv as fsv
from benchmarks import common
from benchmarks.common import Tables
from torchfsv.inference import make_problem
from torchfsv.pmmh._chains import Chains
from torchfsv.pmmh._kinds import target_of
from torchfsv.pmmh._space import Space


def tables(options: Namespace) -> Tables:
    problem = make_problem(papers_model(), read(options.data).loc[:LAST_FITTED])
    target = target_of(problem, torch.device("cpu"))
    settings = fsv.PMMH(draws=1, warmup=0, particles=50, filters=28, chains=1)
    chains = Chains(target, Space(problem.structure, target.blocks), settings, seed=0)
    iterations = count()

    def iterate() -> None:
        chains.advance(next(iterations))

    def both() -> tuple[float, float]:
        ours = common.seconds_each(iterate, 200)
        with fsv.ops.use_backend("torch"):
            return ours, common.seconds_each(iterate, 1)

    iterate()
    seconds = pd.Series(np.median([both() for _ in range(3)], 0), ["The kernel", "Its twin"])
    table = {"Milliseconds an iteration": 1e3 * seconds, "Hours for 100,000": seconds * 1e5 / 3600}
    yield "pmmh", pd.DataFrame(table)
