"""Where to compute."""

import torch


def usable_device(device: str | torch.device | None) -> torch.device:
    """Return the device, by default the CPU, if a tensor can be made on it."""
    try:
        return torch.zeros((), device=device or "cpu").device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ValueError(f"device {str(device)!r} cannot be used here: {cause}") from None
