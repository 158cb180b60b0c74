"""What can be counted of the GPU path without a GPU: threads, serial chains, launches and waits."""

import sys
import time
from argparse import Namespace
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
import torch

import torchfsv as fsv
from benchmarks import common, machine_code
from torchfsv.dynamic._parameters import PooledParameters
from torchfsv.inference import make_problem
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import plan_sweep
from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._start import starting_point
from torchfsv.ops._backend import Launch, gpu_on_host
from torchfsv.variational._optimiser import Stepper

Job = Callable[[], object]

MANY_THREADS = 4000
CHAINS = 4

# Read from the code, at the benchmark panel's sizes. A scan of 1,000 days on 32 threads takes 32
# steps to rehearse, 31 to hand over and 32 to run.
SERIAL_CHAINS = {
    "Normal": "1 draw",
    "ProcessForward": "3 parameters",
    "ProcessBackward": "2 draws × 3 parameters",
    "LowRankForward": "3 passes × 16 rows",
    "LowRankBackward": "2 draws × 5 passes × 16 rows",
    "PathForward": "2 scans × 95 days",
    "PathBackward": "1 scan × 95 days",
    "GaussianForward": "3 passes × 13 components",
    "GaussianBackward": "8 days",
    "SiteStep": "2 draws",
    "StudentProposal": "2 passes a round × 13 components",
    "StudentForward": "A pass for each factor draw × 13 components",
    "StudentBackward": "8 days × the factor draws",
    "SkewLeverageDensity": "13 components × the factor draws",
    "Recurrence": "1 scan × 95 days",
    "PathEnd": "1,000 days",
    "BandedForward": "1,000 days",
    "BandedBackward": "1,000 days",
    "Ar1Forward": "1,000 days",
    "Ar1Backward": "1,000 days",
    "YeoJohnson": "1 entry",
    "FactorStep": "4 passes × 13 components",
    "GramStep": "14 sums × 32 days",
    "CoefficientStep": "52 moves, each of a few reductions",
    "ProcessStep": "15 scans × 95 days; 25 under PGAS",
    "ProposalFit": "2 relays a round × 64 to 1,000 days",
    "ConditionalSmc": "2 passes × 1,000 days",
    "MarginalStep": "100 assets × 5 passes × 4 days",
    "WeightStep": "32 days",
    "CommonVolatilityStep": "About 12 passes × 1,000 days",
    "InclusionStep": "8 passes × 104 components",
    "GapStep": "1,000 days",
    "ParticleFilter": "1,000 days × 4 particles",
    "PanicFilter": "1,000 days × the regimes, of 5 assets",
    "FastFilter": "104 components × its draws and rounds",
    "JointFilter": "4 particles × 104 components",
    "DynamicForward": "Every day, with over 100 barriers a day",
    "DynamicBackward": "2 passes × a window of 500 days",
}


def tables(options: Namespace) -> common.Tables:
    returns = common.benchmark_panel(options.data)
    main_jobs = {}
    for name, job in main_work(returns).items():
        job()  # the first call touches new memory
        main_jobs[name] = launches_of(job)
    yield "work", pd.DataFrame(map(work_row, main_jobs.values()), pd.Index(main_jobs, name="Work"))
    found = [*main_jobs.values(), *map(launches_of, other_work(returns))]
    yield "kernels", kernel_table([launch for job in found for launch, _ in job])
    yield "launches", launch_table(returns)
    yield "loads", machine_code.loads_and_stores()


def main_work(returns: pd.DataFrame) -> dict[str, Job]:
    model = common.benchmark_model()
    student = common.benchmark_model(tails="t")
    return {
        "A step of VB": common.stepper(common.family_of(model, returns, "sites")),
        "The same with t tails": common.stepper(common.family_of(student, returns, "sites")),
        "A sweep of MCMC": warm_sampler(model, returns, "mixture").sweep,
        "A sweep of PGAS": warm_sampler(model, returns, "pgas-eis").sweep,
        "The particle filter": partial(fsv.particle_filter, returns, mu=1, phi=0.95, sigma=0.3),
    }


def other_work(returns: pd.DataFrame) -> list[Job]:
    """Return work that launches each of the other kernels."""
    skewed = fsv.SV("skew-t", leverage=True)
    selecting = fsv.SV(leverage=True, rho=fsv.SpikeSlab())
    rich = fsv.FactorSV(common.FACTORS, selecting, mean=fsv.AR(1), common_volatility=True)
    model = common.benchmark_model()
    posterior = common.fit(model, returns[:-1])
    return [
        common.stepper(common.family_of(fsv.FactorSV(common.FACTORS, skewed), returns, "sites")),
        *(common.stepper(common.family_of(model, returns, kind)) for kind in ("q1", "q3")),
        partial(common.fit, model, returns, fsv.VB(steps=1)),
        warm_sampler(rich, returns, "mixture", loadings="marginal").sweep,
        partial(common.fit, fsv.DynamicFSV(), returns, fsv.Sequential(1)),
        partial(posterior.update, returns[-1:]),
        partial(posterior.update, returns[-1:], "exact"),
        partial(common.fit, fsv.PanicFSV(1, 1), returns.iloc[:, :5], fsv.PMMH(1, 0)),
    ]


def warm_sampler(
    model: fsv.FactorSV, returns: pd.DataFrame, states: str, loadings: str = "auto"
) -> Sampler:
    inputs = SweepInputs(make_problem(model, returns))
    plan = plan_sweep(inputs, states, loadings=loadings)
    start = starting_point(inputs, CHAINS, seed=0, given=None)
    sampler = Sampler(inputs, plan, start, seed=0, warmup=60, device=torch.device("cpu"))
    for _ in range(sampler.warmup):
        sampler.sweep()
    return sampler


def launches_of(job: Job) -> list[tuple[Launch, float]]:
    """Return each launch, with the seconds that one scalar thread takes to do all its work."""
    with fsv.ops.use_backend("scalar"), gpu_on_host(order=0) as launches:
        start = time.perf_counter()
        job()
    starts = [start, *(launch.ended_at for launch in launches)]
    return [(x, x.ended_at - since) for x, since in zip(launches, starts, strict=False)]


def work_row(launches: list[tuple[Launch, float]]) -> dict[str, str]:
    seconds = pd.Series([took for _, took in launches], [x.kernel for x, _ in launches])
    seconds = seconds.groupby(level=0).sum()
    total = seconds.sum()
    wide = sum(took for launch, took in launches if launch.threads >= MANY_THREADS)
    largest = [f"`{name}` {took / total:.0%}" for name, took in seconds.nlargest(3).items()]
    return {
        f"Share on {MANY_THREADS:,} threads or more": f"{wide / total:.0%}",
        "Largest shares": ", ".join(x for x in largest if not x.endswith(" 0%")),
    }


def kernel_table(launches: list[Launch]) -> pd.DataFrame:
    """Describe each kernel's first launch."""
    first = {launch.kernel: launch for launch in reversed(launches)}
    resources = machine_code.resources()
    rows = {
        f"`{name}`": {
            "Threads": f"{first[name].threads:,}",
            "Blocks": f"{first[name].blocks:,}",
            "Threads a task": first[name].threads_per_task,
            "Longest serial chain": chain,
            **resources[name],
        }
        for name, chain in SERIAL_CHAINS.items()
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("Kernel")


def launch_table(returns: pd.DataFrame) -> pd.DataFrame:
    model = common.benchmark_model()
    student = common.benchmark_model(tails="t")
    steps = fsv.VB(steps=61, draws=8)
    chain = partial(fsv.MCMC, draws=101, warmup=100, chains=CHAINS)
    vb = partial(counts_a_turn, Stepper, "step", range(30, 60))
    mcmc = partial(counts_a_turn, Sampler, "sweep", range(100, 200))
    dynamic = partial(counts_a_turn, PooledParameters, "forward", range(12, 24))
    rows = {
        "A step of VB": vb(model, returns, steps),
        "The same with the default priors": vb(fsv.FactorSV(common.FACTORS), returns, steps),
        "The same with t tails": vb(student, returns, steps),
        "A kept sweep of MCMC": mcmc(model, returns, chain()),
        "A kept sweep of PGAS": mcmc(model, returns, chain(states="pgas-eis")),
        "A learning step of DynamicFSV": dynamic(fsv.DynamicFSV(), returns, fsv.Sequential(25)),
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("Work")


def counts_a_turn(owner: type, method: str, turns: range, *to_fit: Any) -> dict[str, str]:
    """Count a fit's launches and waits on the tests' pretend GPU, over some turns of its loop.

    The loop calls `method` of `owner` once a turn. The first turn that is counted must not be one
    of those that end with a read.
    """
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    original = getattr(owner, method)
    marks: list[tuple[int, int]] = []
    launches: list[Launch] = []
    one_turn = ExitStack()

    def marked(*arguments: Any) -> Any:
        nonlocal launches
        one_turn.close()
        # Only the slow scalar backend lists our launches, which are the same in every turn.
        if len(marks) == turns.start:
            one_turn.enter_context(fsv.ops.use_backend("scalar"))
            launches = one_turn.enter_context(gpu_on_host(order=0))
        marks.append((len(gpu.operators), len(gpu.waits)))
        return original(*arguments)

    with import_module("pretend_gpu").pretend_gpu() as gpu, patch.object(owner, method, marked):
        common.fit(*to_fit, device="cuda")
    counts = pd.DataFrame(marks, columns=["torch", "waits"]).diff().shift(-1).loc[turns]
    reads = counts.waits[counts.waits > 0]
    return {
        "Our kernels": str(len(launches)),
        "Torch's operators": f"{counts.torch.mean():.0f}",
        "Waits": f"{counts.waits.iloc[0]:.0f}",
        "Reads in batches": f"{reads.mean():.0f} every {len(turns) / len(reads):.0f}",
    }
