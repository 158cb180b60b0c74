"""Users' tables in, checked panels out. Nothing here imports torch."""

from torchfsv.data._returns import log_returns

__all__ = ["log_returns"]
