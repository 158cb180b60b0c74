"""From a model and returns to a posterior."""

import os
from typing import Any

import torch

from torchfsv.models import SV, FactorSV
from torchfsv.posterior import Posterior
from torchfsv.variational import VB, GaussianSites
from torchfsv.variational._train import train


def fit(
    model: SV | FactorSV,
    returns: Any,
    method: str | VB = "vb",
    *,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool = True,
    log_dir: str | os.PathLike[str] | None = None,
) -> Posterior:
    """Estimate a model. Neither the model nor the returns are changed.

    Args:
        model: an `SV` or a `FactorSV`.
        returns: (days, assets) in any unit, oldest first, with NaN where missing: a DataFrame, a
            Series, an array, a tensor or a `Simulation`.
        method: `"vb"`, or a `VB` with its settings.
        seed: makes the fit repeatable, and leaves torch's global generator alone.
        device: where to compute; by default the CPU. The results are always on the CPU.
        progress: whether to show a progress bar.
        log_dir: a directory for TensorBoard's event files.
    """
    settings = VB() if isinstance(method, str) and method == "vb" else method
    if not isinstance(settings, VB):
        raise ValueError(f"method must be 'vb' or a VB(...), not {method!r}")
    target = _usable(device)
    # The caller may be under no_grad or inference_mode.
    with torch.inference_mode(False), torch.enable_grad():
        family = GaussianSites(model, returns, seed=seed).to(target)
        return Posterior(train(family, settings, progress, log_dir))


def _usable(device: str | torch.device | None) -> torch.device:
    try:
        return torch.zeros((), device=device or "cpu").device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"device {str(device)!r} cannot be used here: {cause}") from None
