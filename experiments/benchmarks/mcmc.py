"""Effective draws a second, warm-up included, beside factorstochvol and stochvol if installed."""

import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from arviz_stats.base import array_stats
from torch import Tensor

import torchfsv as fsv
from benchmarks import common, peers
from torchfsv.mcmc._alignment import Alignment
from torchfsv.mcmc._design import Design
from torchfsv.models._problem import pose

WARMUP = 500


def ess(x: Tensor) -> np.ndarray:
    """Bulk, of each parameter in (chain, draw, ...)."""
    return array_stats.ess(x.flatten(2).permute(2, 0, 1).contiguous().numpy())


def timed_fit(
    model: fsv.SV | fsv.FactorSV, y: pd.DataFrame | pd.Series, method: fsv.MCMC, threads: int
) -> tuple[float, dict[str, Tensor]]:
    torch.set_num_threads(threads)
    start = time.perf_counter()
    posterior = fsv.fit(model, y, method, seed=0, progress=False)
    return time.perf_counter() - start, posterior.draws


def panel_row(seconds: float, draws: dict[str, Tensor], alignment: Alignment) -> dict[str, float]:
    """Medians over assets. An inefficiency factor (IF) is the sweeps for one effective draw."""
    count = draws["phi"].shape[1]
    row = {"seconds": seconds, "ms a sweep": 1e3 * seconds / (count + WARMUP)}
    for name in ("phi", "sigma"):
        size = np.median(ess(draws[name]))
        row |= {f"{name}: IF": count / size, f"{name}: ESS a second": size / seconds}
    # Both samplers' draws get the same alignment.
    loadings = draws["loadings"][0]
    order, sign = alignment.match(loadings, loadings[-1])
    aligned = loadings.take_along_dim(order[:, None], 2) * sign[:, None]
    factors = (count / ess(aligned[None])).reshape(loadings.shape[1:])
    for k, value in enumerate(np.sort(np.median(factors, 0))):
        row[f"loadings: IF of column {k + 1}, best first"] = value
    # Every variance, and each asset's covariance with the next three.
    columns = loadings * (draws["factor_h_last"][0, :, None] / 2).exp()
    entries = torch.stack([(columns * columns.roll(shift, 1)).sum(2) for shift in range(4)], 2)
    entries[..., 0] += draws["h_last"][0].exp()
    factors = count / ess(entries[None])
    return row | {
        "last covariance: IF": np.median(factors),
        "last covariance: worst IF": factors.max(),
    }


def panel(data: Path, draws: int, versions: dict[str, str | None]) -> None:
    returns, model = common.benchmark_panel(data), common.benchmark_model()
    method = fsv.MCMC(draws, WARMUP, chains=1)
    runs = {"1 thread": timed_fit(model, returns, method, 1)}
    if versions["factorstochvol"]:
        runs["factorstochvol"] = peers.factorstochvol_draws(returns, draws, WARMUP)
    runs["2 threads"] = timed_fit(model, returns, method, 2)
    alignment = Alignment(Design(pose(model, returns)), True)
    table = pd.DataFrame({name: panel_row(*run, alignment) for name, run in runs.items()})
    if versions["factorstochvol"]:
        for name in ("phi", "sigma"):
            speeds = table.loc[f"{name}: ESS a second"]
            table.loc[f"{name}: times factorstochvol"] = speeds / speeds["factorstochvol"]
    print(f"\nThe benchmark panel\n{table.round(1).to_string()}")


def series(data: Path, versions: dict[str, str | None]) -> None:
    y, rows = common.single_series(data)["usd"], {}
    for sampler, sv in common.stochvol_models().items():
        seconds, draws = timed_fit(sv, y, fsv.MCMC(), 2)
        worst = min(ess(x).min() for name, x in draws.items() if not name.startswith("h_"))
        row = {
            "seconds": seconds,
            "IF": draws["mu"].numel() / worst,
            "ESS a second": worst / seconds,
        }
        if versions["stochvol"]:
            seconds, theirs = peers.stochvol_draws(y, sampler, 30_000, WARMUP)
            worst = ess(theirs).min()
            row |= {"stochvol: IF": 30_000 / worst, "stochvol: ESS a second": worst / seconds}
            row["ratio"] = row["ESS a second"] * seconds / worst
        rows[sampler] = row
    print(f"\nOne series: the worst parameter\n{pd.DataFrame(rows).T.round(1).to_string()}")


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--draws", type=int, default=6000, help="on the panel; 0 leaves it out")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fsv.MixingWarning)
    versions = {name: peers.r_version(name) for name in ("factorstochvol", "stochvol")}
    print(common.machine(), versions)
    if arguments.draws:
        panel(arguments.data, arguments.draws, versions)
    series(arguments.data, versions)


if __name__ == "__main__":
    main()
