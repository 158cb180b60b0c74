"""`torchfsv doctor --benchmark`: time the main jobs on each device, as a Markdown table."""

import statistics
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import torch

import torchfsv as fsv

_DAYS = 1000
_ASSETS = 100
_FACTORS = 4
_NEW_DAYS = 20
_SWEEPS = 100
_PARTICLES = 1000
# A job is repeated up to this often, while it has taken less than this many seconds in all.
_MOST_RUNS = 5
_ENOUGH_SECONDS = 3

Job = Callable[[torch.device], object]
"""Does some work on a device, from the data on the host to a result."""


def print_timings(gpus: list[torch.device]) -> list[str]:
    """Print a row for each job as it ends, and return a line for each one that fails."""
    devices = [torch.device("cpu"), *gpus]
    columns = ["Job", *map(str, devices), *(f"cpu / {gpu}" for gpu in gpus)]
    print(f"\nMedian seconds, on {_DAYS:,} simulated days of {_ASSETS:,} assets.\n")
    _print_row(columns)
    _print_row(["---"] * len(columns))

    failures = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsv.FSVWarning)  # these short chains do not mix
        for name, job in _jobs().items():
            seconds: list[float | None] = []
            for device in devices:
                try:
                    seconds.append(_median_seconds(job, device))
                except (RuntimeError, ArithmeticError, MemoryError) as error:
                    seconds.append(None)
                    cause, _, _ = str(error).partition("\n")
                    failures.append(f"{name} on {device}: {cause}")
            _print_row([name, *_cells(seconds)])
    return failures


def _jobs() -> dict[str, Job]:
    """Return the jobs by their titles."""
    gaussian = fsv.FactorSV(_FACTORS)
    student = fsv.FactorSV(_FACTORS, idiosyncratic=fsv.SV("t"), common_volatility=True)
    process = {"mu": 0.0, "phi": 0.95, "sigma": 0.2}
    truth = process | {f"factor_{name}": value for name, value in process.items() if name != "mu"}
    all_days = gaussian.simulate(_DAYS + _NEW_DAYS, _ASSETS, seed=0, **truth).returns
    returns = all_days.iloc[:_DAYS]

    def fit(model: Any, method: Any, device: torch.device) -> fsv.Posterior:
        return fsv.fit(model, returns, method, seed=0, progress=False, device=device)

    chain = partial(fsv.MCMC, draws=_SWEEPS // 2, warmup=_SWEEPS // 2)
    fitted = fit(gaussian, fsv.VB(), torch.device("cpu"))
    return {
        f"VB fit, {_FACTORS} factors": partial(fit, gaussian, fsv.VB()),
        "VB fit, with t tails and a common volatility": partial(fit, student, fsv.VB()),
        "DynamicFSV fit": partial(fit, fsv.DynamicFSV(), "vb"),
        f"MCMC, {_SWEEPS} sweeps of 4 chains": partial(fit, gaussian, chain(chains=4)),
        "The same by PGAS": partial(fit, gaussian, chain(chains=4, states="pgas-eis")),
        f"Particle filter, {_PARTICLES:,} particles": partial(_filter, returns, process),
        f"Update by {_NEW_DAYS} days": lambda to: fitted.update(all_days.iloc[_DAYS:], device=to),
    }


def _filter(returns: pd.DataFrame, process: dict[str, float], device: torch.device) -> None:
    y = torch.tensor(returns.to_numpy(), dtype=torch.float32, device=device)
    mu, phi, sigma = process["mu"], process["phi"], process["sigma"]
    fsv.particle_filter(y, mu=mu, phi=phi, sigma=sigma, particles=_PARTICLES, seed=0)


def _median_seconds(job: Job, device: torch.device) -> float:
    """Time a job. On a GPU a first run, which loads its kernels, is not counted."""
    if device.type == "cuda":
        _seconds(job, device)
    runs: list[float] = []
    while len(runs) < _MOST_RUNS and sum(runs) < _ENOUGH_SECONDS:
        runs.append(_seconds(job, device))
    return statistics.median(runs)


def _seconds(job: Job, device: torch.device) -> float:
    start = time.perf_counter()
    job(device)
    if device.type == "cuda":
        torch.cuda.synchronize(device)
    return time.perf_counter() - start


def _cells(seconds: list[float | None]) -> list[str]:
    """Return each device's time, and then how many times as fast as the CPU each GPU is."""
    on_cpu, *on_gpus = seconds
    times = ["FAILED" if x is None else f"{x:.3g}" for x in seconds]
    return times + [f"{on_cpu / x:.2f}" if on_cpu and x else "" for x in on_gpus]


def _print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)
