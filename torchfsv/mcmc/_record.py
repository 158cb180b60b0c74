"""What a run keeps: its draws, running moments of the paths, and a few whole factor paths."""

import math

from torch import Tensor

from torchfsv.mcmc._alignment import Alignment, Relabelling
from torchfsv.mcmc._draws import public_draws
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._moments import PathMoments
from torchfsv.mcmc._settings import MCMC
from torchfsv.mcmc._snapshots import SweepSnapshot

_WHOLE_DRAWS = 256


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
        for name, x in {"loadings": loadings, "variance": factor_variance.cpu()}.items():
            if index == 0:
                self.tensors[name] = x.new_zeros(_WHOLE_DRAWS + self._chains, *x.shape[1:])
            self.tensors[name][first : first + self._chains] = x

    def results(self, offered: int, scale: Tensor) -> dict[str, Tensor]:
        """Return the draws as `Solution.paths` holds them. `scale` is each asset's unit."""
        taken = math.ceil(offered / self._stride) * self._chains
        return {
            "snapshot_loadings": self.tensors["loadings"][:taken] * scale[:, None],
            "snapshot_variance": self.tensors["variance"][:taken].double(),
        }


class Record:
    """Takes the kept sweeps one by one. It holds them in standardised units."""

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

    def add(self, snapshot: SweepSnapshot) -> None:
        """Copy in one kept sweep."""
        for name, x in snapshot.draw.items():
            if self.count == 0:
                self.raw_draws[name] = x.new_zeros(self._capacity, *x.shape)
            if self.raw_draws[name].dtype != x.dtype:  # the chains have changed to float64
                self.raw_draws[name] = self.raw_draws[name].to(x.dtype)
            self.raw_draws[name][self.count] = x
        if snapshot.paths:
            self._add_paths(snapshot)
        self.count += 1

    def draws(self, seed: int) -> dict[str, Tensor]:
        """Return `Solution.draws`."""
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
        scale = self._inputs.problem.scale
        sweeps = math.ceil(self.count / self._stride)
        paths = self.moments.results(sweeps * self._chains)
        paths |= self.covariance_sample.results(sweeps, scale)
        return paths | self._inputs.problem.by_series

    def _add_paths(self, snapshot: SweepSnapshot) -> None:
        """Align a sweep's factors, and pass its paths to the moments and the sample."""
        # Sums must not depend on how the tensors are laid out.
        paths = {name: x.contiguous() for name, x in snapshot.paths.items()}
        loadings = snapshot.draw["coefficients"][..., : self._inputs.factors].cpu()
        if self.reference is None:
            self.reference = self._alignment.reference(loadings[0])
        order, sign = self._alignment.match(loadings, self.reference)
        h = paths["h"]
        relabelling = Relabelling(order.to(h.device)[:, None], sign.to(h.device)[:, None])
        parameters = snapshot.draw["parameters"]
        factor_variance = self.moments.add(paths, parameters, loadings.to(h), relabelling)
        self.covariance_sample.offer(self.count // self._stride, loadings, factor_variance)
