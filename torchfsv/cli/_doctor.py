"""`torchfsv doctor`: report the build, and check every kernel on every device."""

import platform
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch

import torchfsv as fsv
from torchfsv.mcmc import STATE_SAMPLERS, sweep_error
from torchfsv.ops.internal import built_with_cuda, examples, largest_error, uses_torch_threads

_TOLERANCE = 1e-8
_NAME_WIDTH = 24
_COLUMN_WIDTH = 10

Check = Callable[[torch.device], float]
"""Runs a kernel on a device, and returns its relative error."""


class Target(NamedTuple):
    """Somewhere that the kernels can run: one column of the table."""

    name: str
    backend: str
    device: torch.device


def run(arguments: Namespace) -> int:
    """Return the exit status, which is 1 if any kernel fails its check."""
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    # The backend "torch" is the twins, which the others are checked against.
    backends = [name for name in fsv.ops.backends() if name != "torch"]
    _print_build(backends, gpus)

    targets = [Target(name, backend=name, device=torch.device("cpu")) for name in backends]
    if built_with_cuda():
        targets += [Target(str(gpu), backend=backends[0], device=gpu) for gpu in gpus]
    failures = _print_errors(_checks(), targets)
    print()
    if failures:
        print("\n".join(failures))
        return 1
    print("Every kernel agrees.")
    return 0


def _print_build(backends: list[str], gpus: list[torch.device]) -> None:
    pool = "torch's pool" if uses_torch_threads() else "NOT USED: torch's pool was not found"
    cuda = "built" if built_with_cuda() else "not built: reinstall with nvcc on the path"
    facts = {
        "torchfsv": fsv.__version__,
        "torch": torch.__version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "CPU kernels": f"{', '.join(backends)}; {fsv.ops.backend()} is in use",
        "Threads": f"{torch.get_num_threads()}, from {pool}",
        "CUDA kernels": cuda,
        "GPUs": ", ".join(f"{gpu} {torch.cuda.get_device_name(gpu)}" for gpu in gpus) or "none",
    }
    for name, value in facts.items():
        print(f"{name:<14}{value}")


def _checks() -> dict[str, Check]:
    """Return a check of each operator, and of an MCMC sweep with each state sampler."""
    checks: dict[str, Check] = {name: partial(largest_error, name) for name in examples()}
    for sampler in STATE_SAMPLERS:
        checks[f"sweep, {sampler}"] = partial(sweep_error, sampler)
    return checks


def _print_errors(checks: dict[str, Check], targets: list[Target]) -> list[str]:
    """Print each check's error on each target as it is found, and return a line per failure."""
    print(
        "\nRelative error against the plain-torch twin. Sweeps have none, and are compared with "
        "scalar."
    )
    print(" " * _NAME_WIDTH + "".join(target.name.rjust(_COLUMN_WIDTH) for target in targets))
    failures = []
    for name, check in checks.items():
        print(name.ljust(_NAME_WIDTH), end="")
        for target in targets:
            error, fault = _measure(check, target)
            cell = "FAILED" if fault else f"{error:.0e}"
            print(cell.rjust(_COLUMN_WIDTH), end="", flush=True)
            if fault:
                failures.append(f"{name} on {target.name}: {fault}")
        print()
    return failures


def _measure(check: Check, target: Target) -> tuple[float, str | None]:
    """Return the check's error on the target, and what is wrong if anything is."""
    try:
        with fsv.ops.use_backend(target.backend):
            error = check(target.device)
    except RuntimeError as exception:
        return torch.inf, str(exception).splitlines()[0]
    if error < _TOLERANCE:
        return error, None
    return error, f"the error is {error:.1e}"
