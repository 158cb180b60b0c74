"""The `torchfsv` command."""

from torchfsv.cli._main import main

__all__ = ["main"]
