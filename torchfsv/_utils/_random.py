"""Seeds. Given one, nothing in the package moves torch's global generator."""

import hashlib

import torch

from torchfsv._utils._checks import whole_number


def resolve_seed(seed: int | None) -> int:
    """Return the seed, or draw one from the global generator, so `torch.manual_seed` works too."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return whole_number("seed", seed, 0)


def stream_key(seed: int, purpose: str) -> int:
    """Return 64 bits that are unrelated to those of any other seed or purpose."""
    return int.from_bytes(hashlib.blake2b(f"{seed} {purpose}".encode(), digest_size=8).digest())


def random_stream(seed: int, purpose: str) -> torch.Generator:
    """Return a CPU generator that is independent of those for any other seed or purpose."""
    return torch.Generator().manual_seed(stream_key(seed, purpose))
