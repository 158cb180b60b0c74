"""Particle filters."""

from torchfsv.filtering._series import Filtered, particle_filter
from torchfsv.filtering._state import Estimate

__all__ = ["Estimate", "Filtered", "particle_filter"]
