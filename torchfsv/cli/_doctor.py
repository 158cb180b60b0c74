"""Reports the build, and checks every kernel on every device."""

import platform
import warnings
from collections.abc import Callable
from functools import partial

import torch

import torchfsv as fsv
from torchfsv.mcmc._design import Design
from torchfsv.mcmc._plan import STATE_SAMPLERS, plan_sweep
from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._start import starting_point
from torchfsv.models._problem import pose
from torchfsv.ops import _backend, _examples

_TOLERANCE = 1e-8
_CPU = torch.device("cpu")


def doctor() -> bool:
    """Whether all is well."""
    gpus = [torch.device("cuda", i) for i in range(torch.cuda.device_count())]
    built, backends = _backend.extension.WITH_CUDA, fsv.ops.backends()[:-1]
    pool = "torch's pool" if _backend._parallel_for() else "NOT USED: torch's pool was not found"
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
        name: partial(_examples.largest_error, name) for name in _examples.examples()
    }
    checks |= {f"sweep, {states}": partial(_sweep_error, states) for states in STATE_SAMPLERS}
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


def _sweep_error(states: str, device: torch.device) -> float:
    """After one sweep of a model that uses every kernel of the sampler."""
    sv = fsv.SV("skew-t", leverage=True, skew=fsv.SpikeSlab(), rho=fsv.SpikeSlab())
    model = fsv.FactorSV(
        2, sv, sv, fsv.Loadings(fsv.NormalGamma(1)), fsv.AR(1), common_volatility=True
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsv.FSVWarning)
        design = Design(pose(model, _examples.examples(60)["fit_proposal"][0]))
    start, plan = starting_point(design, 2, 0, None), plan_sweep(design, states)
    start.delicate = True

    def swept(place: torch.device) -> torch.Tensor:
        sampler = Sampler(design, plan, start, 0, 0, place)
        sampler.sweep()
        names = ("parameters", "log_variance", "mixing", "coefficients", "selection", "returns")
        return torch.cat([sampler.arrays[name].cpu().flatten() for name in names]).nan_to_num()

    actual = swept(device)
    with fsv.ops.use_backend("scalar"):
        expected = swept(_CPU)
    return float(((actual - expected) / expected.abs().clamp(min=1)).abs().max())
