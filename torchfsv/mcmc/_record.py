"""What a run keeps: its draws, running moments of the paths, and a few whole factor paths."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.mcmc._alignment import Alignment, Relabelling
from torchfsv.mcmc._draws import public_draws
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._moments import PathMoments
from torchfsv.mcmc._settings import MCMC
from torchfsv.mcmc._snapshots import SweepSnapshot

_WHOLE_DRAWS = 256
# The most memory that a GPU gives to copies of paths that wait to be aligned.
_HELD_BYTES = 2**28


class CovarianceSample:
    """Evenly spaced draws of the loadings, each with its factors' variances on every day.

    They give any day's covariance, without the memory for assets² numbers a day.
    """

    def __init__(self, chains: int, sweeps: int) -> None:
        """Make room for a choice among the `sweeps` that will be offered."""
        self._chains = chains
        self._stride = math.ceil(sweeps * chains / _WHOLE_DRAWS)
        self.tensors: dict[str, Tensor] = {}

    def offer(self, index: int, loadings: Tensor, factor_variance: Tensor) -> None:
        """Keep every chain's draw if this sweep is due. `index` counts those offered before."""
        if index % self._stride:
            return
        first = index // self._stride * self._chains
        for name, x in {"loadings": loadings, "variance": factor_variance}.items():
            if index == 0:
                self.tensors[name] = x.new_zeros(_WHOLE_DRAWS + self._chains, *x.shape[1:])
            self.tensors[name][first : first + self._chains] = x

    def results(self, offered: int, scale: Tensor) -> dict[str, Tensor]:
        """Return the draws as `Solution.paths` holds them. `scale` is each asset's unit."""
        taken = math.ceil(offered / self._stride) * self._chains
        return {
            "snapshot_loadings": self.tensors["loadings"][:taken].cpu() * scale[:, None],
            "snapshot_variance": self.tensors["variance"][:taken].cpu().double(),
        }


class _HeldPaths(NamedTuple):
    """The paths of a sweep, with the parts of its draw that their moments need."""

    place: int
    """How many sweeps came with their paths before it."""
    paths: dict[str, Tensor]
    parameters: Tensor
    loadings: Tensor

    @property
    def nbytes(self) -> int:
        return sum(x.nbytes for x in (*self.paths.values(), self.parameters, self.loadings))

    def copy(self) -> "_HeldPaths":
        """Return a copy, which outlasts the next sweep."""
        layout = torch.contiguous_format
        paths = {name: x.clone(memory_format=layout) for name, x in self.paths.items()}
        return _HeldPaths(self.place, paths, self.parameters.clone(), self.loadings.clone())


class Record:
    """Takes the kept sweeps one by one. It holds them on their device, in standardised units.

    The host aligns a sweep's factors before its paths can join the moments. So that `add` need not
    wait for a GPU, the paths are held there until `flush`.
    """

    def __init__(self, inputs: SweepInputs, settings: MCMC, chains: int, stride: int) -> None:
        """Start an empty record, in which one draw in `stride` will come with its paths."""
        self._inputs = inputs
        self._capacity = settings.draws
        self._chains = chains
        self._stride = stride
        self._alignment = Alignment(inputs, settings.align)
        self.count = 0
        """How many draws each chain has."""
        self.raw_draws: dict[str, Tensor] = {}
        """Each is (draw, chain, ...), with room for the whole run."""
        self.reference: Tensor | None = None
        """The loadings that all draws are aligned with, which the first draw gives."""
        self.moments = PathMoments(inputs, settings.matrices)
        self.covariance_sample = CovarianceSample(chains, math.ceil(settings.draws / stride))
        self._held: list[_HeldPaths] = []

    def add(self, snapshot: SweepSnapshot) -> None:
        """Copy in one kept sweep."""
        for name, x in snapshot.draw.items():
            if self.count == 0:
                self.raw_draws[name] = x.new_zeros(self._capacity, *x.shape)
            if self.raw_draws[name].dtype != x.dtype:  # the chains have changed to float64
                self.raw_draws[name] = self.raw_draws[name].to(x.dtype)
            self.raw_draws[name][self.count] = x
        if snapshot.paths:
            self._hold_paths(snapshot)
        self.count += 1

    def flush(self) -> None:
        """Align the paths that are held, with one read of the device, and add them."""
        if not self._held:
            return
        on_device = torch.cat([held.loadings for held in self._held])
        loadings = on_device.cpu()
        if self.reference is None:
            self.reference = self._alignment.reference(loadings[0])
        order, sign = self._alignment.match(loadings, self.reference)
        shape = (len(self._held), self._chains, 1, self._inputs.factors)
        orders = order.to(on_device.device, non_blocking=True).view(shape)
        signs = sign.to(on_device.device, non_blocking=True).view(shape)
        for place, held in enumerate(self._held):
            self._add_paths(held, Relabelling(orders[place], signs[place]))
        self._held.clear()

    def draws(self, seed: int) -> dict[str, Tensor]:
        """Return `Solution.draws`."""
        self.flush()
        assert self.reference is not None
        factors = self._inputs.factors
        raw = {
            name: x[: self.count].cpu().double().transpose(0, 1)
            for name, x in self.raw_draws.items()
        }
        loadings = raw["coefficients"][..., :factors].flatten(0, 1)
        order, sign = self._alignment.match(loadings, self.reference)
        shape = (self._chains, self.count, 1, factors)
        relabelling = Relabelling(order.view(shape), sign.view(shape))
        return public_draws(self._inputs, raw, relabelling, seed)

    def paths(self) -> dict[str, Tensor]:
        """Return `Solution.paths`."""
        self.flush()
        scale = self._inputs.problem.scale
        sweeps = math.ceil(self.count / self._stride)
        paths = self.moments.results(sweeps * self._chains)
        paths |= self.covariance_sample.results(sweeps, scale)
        return paths | self._inputs.problem.by_series

    def _hold_paths(self, snapshot: SweepSnapshot) -> None:
        """Keep a sweep's paths for the next `flush`, or flush at once if there is no room."""
        held = _HeldPaths(
            place=self.count // self._stride,
            paths=snapshot.paths,
            parameters=snapshot.draw["parameters"],
            loadings=snapshot.draw["coefficients"][..., : self._inputs.factors],
        )
        # On the CPU there is no wait to save, and so no reason for a copy.
        has_room = not held.loadings.is_cpu and (len(self._held) + 1) * held.nbytes <= _HELD_BYTES
        self._held.append(held.copy() if has_room else held)
        if not has_room:
            self.flush()

    def _add_paths(self, held: _HeldPaths, relabelling: Relabelling) -> None:
        """Pass a sweep's paths to the moments and the sample."""
        # Sums must not depend on how the tensors are laid out.
        paths = {name: x.contiguous() for name, x in held.paths.items()}
        loadings = held.loadings.to(paths["h"].dtype)
        factor_variance = self.moments.add(paths, held.parameters, loadings, relabelling)
        self.covariance_sample.offer(held.place, held.loadings, factor_variance)
