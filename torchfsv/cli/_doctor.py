"""Reports the build, and checks every kernel on every device."""

import platform
from collections.abc import Callable
from functools import partial

import torch

import torchfsv as fsv
from torchfsv.mcmc import (
    STATE_SAMPLERS,
    sweep_error,
)
from torchfsv.ops.internal import built_with_cuda, examples, largest_error, uses_torch_threads

_TOLERANCE = 1e-8
_CPU = torch.device("cpu")


def doctor() -> bool:
    """Whether all is well."""
    gpus = [torch.device("cuda", i) for i in range(torch.cuda.device_count())]
    built, backends = built_with_cuda(), fsv.ops.backends()[:-1]
    pool = "torch's pool" if uses_torch_threads() else "NOT USED: torch's pool was not found"
    for name, value in {
        "torchfsv": fsv.__version__,
        "torch": torch.__version__,
        "Python": f"{platform.python_version()} on {platform.system()} {platform.machine()}",
        "CPU kernels": f"{', '.join(backends)}; {fsv.ops.backend()} is in use",
        "Threads": f"{torch.get_num_threads()}, from {pool}",
        "CUDA kernels": "built" if built else "not built: reinstall with nvcc on the path",
        "GPUs": ", ".join(f"{x} {torch.cuda.get_device_name(x)}" for x in gpus) or "none",
    }.items():
        print(f"{name:<14}{value}")

    checks: dict[str, Callable[[torch.device], float]] = {
        name: partial(largest_error, name) for name in examples()
    }
    checks |= {f"sweep, {states}": partial(sweep_error, states) for states in STATE_SAMPLERS}
    places = {name: (name, _CPU) for name in backends}
    places |= {str(gpu): (backends[0], gpu) for gpu in gpus if built}
    print(
        "\nRelative error against the plain-torch twin. Sweeps have none, and are compared with "
        f"scalar.\n{'':<24}{''.join(f'{name:>10}' for name in places)}"
    )
    failures = []
    for name, check in checks.items():
        print(f"{name:<24}", end="")
        for place, (backend, device) in places.items():
            try:
                with fsv.ops.use_backend(backend):
                    error = check(device)
                cause = "" if error < _TOLERANCE else f"the error is {error:.1e}"
            except RuntimeError as exception:
                error, cause = torch.inf, str(exception).splitlines()[0]
            print(f"{'FAILED' if cause else f'{error:.0e}':>10}", end="", flush=True)
            failures += [f"{name} on {place}: {cause}"] * bool(cause)
        print()
    print("", *failures or ["Every kernel agrees."], sep="\n")
    return not failures
