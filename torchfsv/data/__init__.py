"""Users' tables in, checked panels out. Nothing here imports torch."""

from torchfsv.data._reading._read import read_returns
from torchfsv.data._returns import log_returns

__all__ = ["log_returns", "read_returns"]
