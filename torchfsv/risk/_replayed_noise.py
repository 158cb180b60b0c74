"""Noise that is kept, so that a scenario can be changed a little, or run again with more assets.

A simulation asks for its noise in pieces of the shape (..., scenarios, columns). Where the columns
include assets, those come first. A scenario's pieces lie side by side in one row of normals.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from torchfsv.distributions import ChosenNoise, gamma_of_normal, standard_gamma, standard_normal


class ShapeRecorder(ChosenNoise):
    """Notes the shape of each piece that the simulation of one scenario asks for."""

    def __init__(self) -> None:
        self.shapes: list[torch.Size] = []

    @property
    def size(self) -> int:
        """How many normals a scenario takes."""
        return sum(map(math.prod, self.shapes))

    def normal(self, shape: Sequence[int]) -> Tensor:
        if math.prod(shape):
            self.shapes.append(torch.Size(shape))
        return torch.zeros(tuple(shape), dtype=torch.float64, device="cpu")

    def gamma(self, concentration: Tensor) -> Tensor:
        return concentration + self.normal(concentration.shape)


class OtherAssets(NamedTuple):
    """What a run with all assets needs, if the noise was kept for only some."""

    kept: Tensor
    """The places of the assets that have kept noise, in increasing order."""
    generator: Generator
    """Draws the noise of the rest."""


class ReplayedNoise(ChosenNoise):
    """Hands out the rows of `normals`, (scenarios, size), in pieces of the recorded `shapes`."""

    def __init__(
        self, normals: Tensor, shapes: list[torch.Size], others: OtherAssets | None = None
    ) -> None:
        sizes = [shape.numel() for shape in shapes]
        self._pieces = zip(normals.split(sizes, 1), shapes, strict=True)
        self._others = others
        self.log_weight = normals.new_zeros(len(normals))
        """(scenarios): what makes the gamma variables so far exact."""

    def normal(self, shape: Sequence[int]) -> Tensor:
        if not math.prod(shape):
            return self.log_weight.new_empty(tuple(shape))
        piece = self._next_piece()
        if self._others is None or piece.shape[-1] == shape[-1]:
            return piece
        whole = standard_normal(piece.new_empty(tuple(shape)), self._others.generator)
        whole[..., _kept_columns(self._others.kept, piece, whole)] = piece
        return whole

    def gamma(self, concentration: Tensor) -> Tensor:
        piece = self._next_piece()
        if self._others is None or piece.shape == concentration.shape:
            values, log_weight = gamma_of_normal(concentration, piece)
            self.log_weight += log_weight.movedim(-2, 0).flatten(1).sum(1)
            return values
        whole = standard_gamma(concentration, self._others.generator)
        columns = _kept_columns(self._others.kept, piece, whole)
        whole[..., columns], _ = gamma_of_normal(concentration[..., columns], piece)
        return whole

    def _next_piece(self) -> Tensor:
        values, (*leading, _, columns) = next(self._pieces)
        return values.reshape(-1, *leading, columns).movedim(0, -2)


def _kept_columns(kept_assets: Tensor, piece: Tensor, whole: Tensor) -> Tensor:
    """Return a piece's places in the whole: the kept assets, then the columns after all assets."""
    width = whole.shape[-1]
    shared = piece.shape[-1] - len(kept_assets)
    return torch.cat([kept_assets, torch.arange(width - shared, width, device="cpu")])
