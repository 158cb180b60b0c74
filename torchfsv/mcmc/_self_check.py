"""A check of the sweep's kernels, for `torchfsv doctor`."""

import warnings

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


def sweep_error(states: str, device: torch.device) -> float:
    """After one sweep of a model that uses every kernel of the sampler."""
    sv = SV("skew-t", leverage=True, skew=SpikeSlab(), rho=SpikeSlab())
    model = FactorSV(2, sv, sv, Loadings(NormalGamma(1)), AR(1), common_volatility=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FSVWarning)
        design = SweepInputs(make_problem(model, examples(60)["fit_proposal"][0]))
    start, plan = starting_point(design, 2, 0, None), plan_sweep(design, states)
    start.delicate = True

    def swept(place: torch.device) -> torch.Tensor:
        sampler = Sampler(design, plan, start, 0, 0, place)
        sampler.sweep()
        names = ("parameters", "log_variance", "mixing", "coefficients", "selection", "returns")
        return torch.cat([sampler.arrays[name].cpu().flatten() for name in names]).nan_to_num()

    actual = swept(device)
    with use_backend("scalar"):
        expected = swept(torch.device("cpu"))
    return float(((actual - expected) / expected.abs().clamp(min=1)).abs().max())
