"""Where to compute."""

from typing import Any

import torch
from torch import Tensor


def usable_device(device: str | torch.device | None) -> torch.device:
    """Return the device, by default the CPU, if a tensor can be made on it."""
    try:
        return torch.zeros((), device=device or "cpu").device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"device {str(device)!r} cannot be used here: {cause}") from None


def cpu_tensor(table: Any) -> Tensor:
    """Copy a pandas table or series to a tensor on the CPU, whatever torch's default device is."""
    return torch.tensor(table.to_numpy(), device="cpu")
