"""Particle filters."""

from torchfsv.filtering._series import Filtered, particle_filter

__all__ = ["Filtered", "particle_filter"]
