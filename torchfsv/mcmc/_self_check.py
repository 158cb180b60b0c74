"""A check of the sweep's kernels, for `torchfsv doctor`."""

import warnings

import numpy as np
import torch

from torchfsv._utils import FSVWarning
from torchfsv.inference import make_problem
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import plan_sweep
from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._start import starting_point
from torchfsv.models import AR, SV, FactorSV, Loadings, NormalGamma, SpikeSlab
from torchfsv.ops import use_backend
from torchfsv.ops.internal import examples

_COMPARED = ("parameters", "log_variance", "mixing", "coefficients", "selection", "returns")


def sweep_error(states: str, device: torch.device) -> float:
    """Return the largest relative error of one sweep on `device`, against the scalar kernels.

    `states` is a key of `STATE_SAMPLERS`. The sweep is in float64.
    """
    priors = (None, NormalGamma(1))  # each has code of its own in the kernels
    # On a GPU, teams span several warps only in a larger panel.
    size = (60, 5) if device.type == "cpu" else (270, 33)
    errors = [_error(_inputs_for_every_kernel(prior, *size), states, device) for prior in priors]
    return float(np.max(errors))  # unlike `max`, it keeps a NaN


def _error(inputs: SweepInputs, states: str, device: torch.device) -> float:
    plan = plan_sweep(inputs, states, loadings="marginal")
    start = starting_point(inputs, chains=2, seed=0, given=None)
    start.needs_double = True

    def state_after_sweep(place: torch.device) -> torch.Tensor:
        sampler = Sampler(inputs, plan, start, seed=0, warmup=0, device=place)
        sampler.sweep()
        return torch.cat([sampler.arrays[name].cpu().flatten() for name in _COMPARED]).nan_to_num()

    actual = state_after_sweep(device)
    with use_backend("scalar"):
        expected = state_after_sweep(torch.device("cpu"))
    return float(((actual - expected) / expected.abs().clamp(min=1)).abs().max())


def _inputs_for_every_kernel(prior: NormalGamma | None, days: int, assets: int) -> SweepInputs:
    sv = SV("skew-t", leverage=True, skew=SpikeSlab(), rho=SpikeSlab())
    model = FactorSV(2, sv, sv, Loadings(prior), AR(1), common_volatility=True)
    returns = examples(days, assets)["fit_proposal"][0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FSVWarning)
        return SweepInputs(make_problem(model, returns))
