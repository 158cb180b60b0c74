"""The engine of `DynamicFSV`: its filter, the learning of its parameters, and the days ahead."""

from torchfsv.dynamic._ahead import DaysAhead, SimulatedDay
from torchfsv.dynamic._engine import Sequential, SequentialEngine, check_stored, refit
from torchfsv.dynamic._history import DynamicHistory
from torchfsv.dynamic._listings import add_assets, filter_with_listings
from torchfsv.dynamic._replay import Replay
from torchfsv.dynamic._state import DynamicState

__all__ = [
    "DaysAhead",
    "DynamicHistory",
    "DynamicState",
    "Replay",
    "Sequential",
    "SequentialEngine",
    "SimulatedDay",
    "add_assets",
    "check_stored",
    "filter_with_listings",
    "refit",
]
