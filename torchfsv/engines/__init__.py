"""The list of engines, for the layers that work with any of them."""

from torchfsv.engines._table import ENGINES, Method, engine_of

__all__ = ["ENGINES", "Method", "engine_of"]
