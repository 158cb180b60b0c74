"""The particle filter beside `particles`, and each state sampler beside factorstochvol."""

import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd
import torch

import torchfsv as fsv
from benchmarks import common, peers
from benchmarks.mcmc import WARMUP, ess, timed_fit

STATES = ("mixture", "multi-move", "pgas-eis", "pg-eis", "pgas-bootstrap")


def filters(python: str) -> None:
    torch.set_num_threads(1)
    truth: dict = {"mu": 0, "phi": 0.98, "sigma": 0.2}
    y = fsv.SV().simulate(2000, seed=0, **truth).returns.to_numpy()[:, 0]
    for turn in range(3):
        runs = (common.seconds_each(lambda: fsv.particle_filter(y, **truth), 5) for _ in range(3))
        ours, found = min(runs), fsv.particle_filter(y, **truth, seed=turn).log_likelihood
        print(
            f"Ours: {2 / ours:.0f} million particle steps a second; log-likelihood {found[0]:.1f}"
        )
        if theirs := peers.particles_filter(python, y, truth["phi"], truth["sigma"], 1000):
            print(
                f"particles: {2 / theirs[0]:.1f} million; log-likelihood {theirs[1]:.1f}. "
                f"Ratio {theirs[0] / ours:.0f}"
            )


def by_model(returns: pd.DataFrame) -> None:
    """The two quickest samplers, with each kind of errors."""
    rows = {}
    for tails, leverage, states in product(("normal", "t", "skew-t"), (False, True), STATES[:2]):
        sv, method = (
            fsv.SV(tails, leverage),
            fsv.MCMC(2000, 300, 1, 1, states, loadings="conditional"),
        )
        seconds, draws = timed_fit(fsv.FactorSV(2, sv, sv), returns, method, 1)
        speeds = ess(draws["sigma"]) / seconds
        rows[tails, leverage, states] = {"median": np.median(speeds), "least": speeds.min()}
    print(f"\nESS a second of sigma\n{pd.DataFrame(rows).T.round(1).to_string()}")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--python", default=sys.executable, help="one that has `particles`")
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--states", nargs="*", default=STATES[:-1], choices=STATES)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fsv.ConvergenceWarning)
    print(common.machine())
    filters(arguments.python)
    by_model(common.period(arguments.data, "crisis")[0].iloc[:, :30])

    sv = fsv.SV("skew-t", leverage=True, skew=fsv.SpikeSlab(), rho=fsv.SpikeSlab())
    model, returns = fsv.FactorSV(common.FACTORS, sv, sv), common.benchmark_panel(arguments.data)
    rows = {}
    for states in arguments.states:
        seconds, draws = timed_fit(
            model, returns, fsv.MCMC(arguments.draws, WARMUP, 1, 1, states), 2
        )
        sweep = seconds / (arguments.draws + WARMUP)
        row = {"ms a sweep": 1e3 * sweep}
        if peers.r_version("factorstochvol"):
            row["factorstochvol sweeps"] = sweep / peers.factorstochvol_sweep(returns, 100)
        sizes = {name: np.nanmedian(ess(draws[name])) for name in ("mu", "phi", "sigma", "nu")}
        row |= {f"{name}: IF": arguments.draws / size for name, size in sizes.items()}
        rows[states] = row | {"least ESS a second": min(sizes.values()) / seconds}
    print(f"\nThe full model on the benchmark panel\n{pd.DataFrame(rows).round(2).to_string()}")


if __name__ == "__main__":
    main()
