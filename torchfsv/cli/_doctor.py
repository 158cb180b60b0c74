"""`torchfsv doctor`: report the build, and check every kernel on every device."""

import platform
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

import torchfsv as fsv
from torchfsv.cli._doctor_timings import print_timings
from torchfsv.mcmc import STATE_SAMPLERS, sweep_error
from torchfsv.ops.internal import (
    NEEDS_FLOAT64,
    built_with_cuda,
    cuda_architectures,
    examples,
    largest_error,
    uses_torch_threads,
)

_TOLERANCES = {torch.float64: 1e-8, torch.float32: 1e-3}
_NAME_WIDTH = 24
_COLUMN_WIDTH = 13


class Target(NamedTuple):
    """Somewhere that the kernels can run: one column of the table."""

    name: str
    backend: str
    device: torch.device
    dtype: torch.dtype = torch.float64

    def in_float32(self) -> "Target":
        return self._replace(name=f"{self.name} f32", dtype=torch.float32)


Check = Callable[[Target], float | None]
"""Runs a kernel there, and returns its relative error, or `None` if it cannot be checked there."""


def run(arguments: Namespace) -> int:
    """Return the exit status, which is 1 if any kernel fails its check, or any job fails."""
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    # The backend "torch" is the twins, which the others are checked against.
    backends = [name for name in fsv.ops.backends() if name != "torch"]
    _print_build(backends, gpus)

    usable_gpus = gpus if built_with_cuda() else []
    on_cpu = [Target(name, backend=name, device=torch.device("cpu")) for name in backends]
    on_gpus = [Target(str(gpu), backend=backends[0], device=gpu) for gpu in usable_gpus]
    # Fits run in float32 where they can, and those kernels are compiled apart.
    in_float32 = [target.in_float32() for target in (on_cpu[0], *on_gpus)]
    failures = _print_errors(_checks(), on_cpu + on_gpus + in_float32)
    if arguments.benchmark:
        failures += print_timings(usable_gpus)
    print()
    if failures:
        print("\n".join(failures))
        return 1
    print("Every kernel agrees.")
    if gpus and not usable_gpus:
        print("No GPU was checked, since this build has no CUDA kernels.")
    return 0


def _print_build(backends: list[str], gpus: list[torch.device]) -> None:
    pool = "torch's pool" if uses_torch_threads() else "NOT USED: torch's pool was not found"
    cuda = "not built: reinstall with nvcc on the path"
    if built_with_cuda():
        cuda = f"built for {cuda_architectures()}"
    facts = {
        "torchfsv": fsv.__version__,
        "torch": torch.__version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "CPU kernels": f"{', '.join(backends)}; {fsv.ops.backend()} is in use",
        "Threads": f"{torch.get_num_threads()}, from {pool}",
        "CUDA kernels": cuda,
        "GPUs": "; ".join(map(_describe, gpus)) or "none",
    }
    for name, value in facts.items():
        print(f"{name:<14}{value}")


def _describe(gpu: torch.device) -> str:
    major, minor = torch.cuda.get_device_capability(gpu)
    return f"{gpu} {torch.cuda.get_device_name(gpu)}, compute capability {major}.{minor}"


def _checks() -> dict[str, Check]:
    """Return a check of each operator, and of an MCMC sweep with each state sampler."""
    checks: dict[str, Check] = {name: partial(_operator_error, name) for name in examples()}
    for sampler in STATE_SAMPLERS:
        checks[f"sweep, {sampler}"] = partial(_sweep_error, sampler)
    return checks


def _operator_error(name: str, target: Target) -> float | None:
    if target.dtype != torch.float64 and name in NEEDS_FLOAT64:
        return None
    return largest_error(name, target.device, target.dtype)


def _sweep_error(sampler: str, target: Target) -> float | None:
    # In float32, rounding changes which moves are accepted.
    return sweep_error(sampler, target.device) if target.dtype == torch.float64 else None


def _print_errors(checks: dict[str, Check], targets: list[Target]) -> list[str]:
    """Print each check's error on each target as it is found, and return a line per failure."""
    print(
        "\nRelative error against the plain-torch twin. Sweeps have none, and are compared with "
        "scalar.\nColumns are in float64 unless marked. Samplers cannot be compared in float32."
    )
    print(" " * _NAME_WIDTH + "".join(target.name.rjust(_COLUMN_WIDTH) for target in targets))
    failures = []
    for name, check in checks.items():
        print(name.ljust(_NAME_WIDTH), end="")
        for target in targets:
            error, fault = _measure(check, target)
            cell = "-" if error is None else "FAILED" if fault else f"{error:.0e}"
            print(cell.rjust(_COLUMN_WIDTH), end="", flush=True)
            if fault:
                failures.append(f"{name} on {target.name}: {fault}")
        print()
    return failures


def _measure(check: Check, target: Target) -> tuple[float | None, str | None]:
    """Return the check's error on the target, and what is wrong if anything is."""
    try:
        with fsv.ops.use_backend(target.backend):
            error = check(target)
    except RuntimeError as exception:
        return torch.inf, str(exception).splitlines()[0]
    if error is None or error < _TOLERANCES[target.dtype]:
        return error, None
    return error, f"the error is {error:.1e}"
