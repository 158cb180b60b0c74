"""The speed of `DynamicFSV` beside factorstochvol and squeeze-kernel, and how it scales."""

import sys
from argparse import Namespace

import numpy as np
import pandas as pd

import torchfsv as fsv
from benchmarks import common, peers
from benchmarks.common import Tables, fit, in_own_process, timed
from benchmarks.page import spread

SEEDS = 5
NEW_DAYS = 1000
SINGLE_DAYS = 200
SIZES = ((500, 2500), (2500, 2500), (5000, 1250), (5000, 2500))
SCALE_FACTORS = 24
SCALE_NEW_DAYS = 250


def squeeze_seconds(past: pd.DataFrame, future: pd.DataFrame) -> float:
    """Time its updates of the `future`, and one covariance at the end. NaN if it is absent."""
    if not peers.python_version("squeeze-kernel"):
        return np.nan
    from squeeze_kernel import SqueezeKernel

    kernel = SqueezeKernel(lam=0.996)

    def see(returns: pd.DataFrame) -> None:
        for y in returns.to_numpy() / 100:
            kernel.update(y)
        kernel.covariance()

    see(past[-250:])
    return timed(see, future)[1]


def one_by_one(posterior: fsv.Posterior, future: pd.DataFrame) -> None:
    for day in range(len(future)):
        posterior = posterior.update(future[day : day + 1])


def speed(past: pd.DataFrame, future: pd.DataFrame) -> pd.DataFrame:
    """Everything takes turns, so that a change in the machine's speed touches all."""
    rows = []
    for seed in range(SEEDS):
        posterior, fitting = timed(fit, fsv.DynamicFSV(), past, seed=seed)
        sweep = peers.factorstochvol_sweep(past, 60)
        block = timed(posterior.update, future)[1]
        squeeze = squeeze_seconds(past, future)
        daily = timed(one_by_one, posterior, future[:SINGLE_DAYS])[1] * NEW_DAYS / SINGLE_DAYS
        rows.append((fitting, fitting / sweep, block, block / squeeze, daily, daily / squeeze))
    cells = pd.DataFrame(rows).apply(spread).to_numpy().reshape(3, 2)
    jobs = ["A fit", f"`update` with {NEW_DAYS:,} days", "The same, with a call for each day"]
    table = pd.DataFrame(cells, jobs, ["Seconds", "Times the peer's"])
    return table.assign(Peer=["A sweep of factorstochvol", *["squeeze-kernel's updates"] * 2])


def simulated_panel(days: int, assets: int) -> np.ndarray:
    """Return heavy-tailed returns with 24 factors, of which the first is a market."""
    rng = np.random.default_rng(0)
    loadings = rng.normal(0, 0.3, (SCALE_FACTORS, assets))
    loadings[0] += 1
    return rng.standard_t(8, (days, SCALE_FACTORS)) @ loadings + rng.standard_t(5, (days, assets))


def measure(assets: int, days: int, factors: int | None) -> dict[str, float]:
    """Fit, update and forecast a simulated panel with 24 factors, in a process of its own."""
    returns = simulated_panel(days + SCALE_NEW_DAYS, assets)
    posterior, fitting = timed(fit, fsv.DynamicFSV(factors), returns[:days])
    posterior, updating = timed(posterior.update, returns[days:])
    risk = timed(posterior.forecast().value_at_risk)[1]
    return {
        "Factors": posterior.loadings().shape[1],
        "Fit, seconds": fitting,
        "A new day, ms": 1e3 * updating / SCALE_NEW_DAYS,
        "VaR, seconds": risk,
        "Peak GB": common.peak_bytes() / 1e9,
    }


def scale() -> pd.DataFrame:
    cases: list[tuple[int, int, int | None]] = [(*size, SCALE_FACTORS) for size in SIZES]
    cases.append((*SIZES[-1], None))
    rows = {}
    for assets, days, factors in cases:
        title = f"{assets:,} × {days:,}" + ("" if factors else ", factors chosen")
        rows[title] = in_own_process(measure, assets, days, factors)
        print(title, rows[title], file=sys.stderr, flush=True)
    return pd.DataFrame(rows.values(), list(rows)).rename_axis("Assets × days")


def tables(options: Namespace) -> Tables:
    past = common.benchmark_panel(options.data)
    returns = common.read_returns(options.data / "us100.csv.gz")
    yield "dynamic speed", speed(past, returns[returns.index > past.index[-1]][:NEW_DAYS])
    yield "dynamic scale", scale()
