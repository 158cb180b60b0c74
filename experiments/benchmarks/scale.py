"""Measures how a step's cost grows with the panel, and the memory of a large fit."""

import resource
import sys
import time
import warnings
from statistics import median

import numpy as np
import torch

import torchfsv as fsv
from benchmarks import common

SIZES = [(1000, 100), (1000, 1000), (10_000, 100)]


def main() -> None:
    arguments = common.parser(__doc__).parse_args()
    torch.set_num_threads(2)
    warnings.simplefilter("ignore", fsv.DataWarning)
    print(common.machine())

    # First, so that the peak is this fit's. It includes Python and torch themselves.
    returns = common.read_returns(arguments.data / "sp471.csv.gz")
    start = time.perf_counter()
    posterior = fsv.fit(fsv.FactorSV(12), returns, seed=0, progress=False)
    elapsed = time.perf_counter() - start
    posterior.covariance()
    posterior.forecast(5).value_at_risk()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"{posterior}: {elapsed:.1f} s, converged {posterior.converged}, "
        f"peak memory {peak / (1e9 if sys.platform == 'darwin' else 1e9 / 1024):.2f} GB"
    )

    for tails in ("normal", "t"):
        model, steps = common.benchmark_model(tails=tails), []
        for days, assets in SIZES:
            truth = {"mu": 0, "phi": 0.9, "sigma": 0.3, "factor_phi": 0.97, "factor_sigma": 0.2}
            simulation = model.simulate(days, assets, seed=0, **truth)
            steps.append(common.stepper(fsv.GaussianSites(model, simulation, seed=0)))
        rounds = np.array([[common.seconds_each(step, 10) for step in steps] for _ in range(9)])
        for (days, assets), times in zip(SIZES, rounds.T, strict=True):
            print(
                f"{tails} tails, {days:,} days, {assets:,} assets: {1e3 * median(times):.1f} ms a "
                f"step, {median(times / rounds[:, 0]):.1f} times the first"
            )


if __name__ == "__main__":
    main()
