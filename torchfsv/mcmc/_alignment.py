"""Gives every draw's factors the order and signs of one reference draw."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._rows import PriorTerm
from torchfsv.ops.internal import PROCESS_ROW

SIGNED_PARAMETERS = ("rho", "skew")
"""The parameters of a factor that change sign when the factor does."""

_FORBIDDEN_SCORE = -1e3


class Relabelling(NamedTuple):
    """What `Alignment.match` found for each draw, as (..., 1, factors)."""

    order: Tensor
    sign: Tensor

    def apply(self, x: Tensor, signed: bool = True) -> Tensor:
        """Reorder the factors on the last axis, and flip them if `x` changes sign with them."""
        reordered = x.take_along_dim(self.order, -1)
        return reordered * self.sign if signed else reordered


class Alignment:
    """Relabels the latent factors, in the ways that leave the posterior unchanged.

    Two factors may swap if they have the same restrictions and priors. A factor may change sign,
    together with its rho and skew, if the priors of all three are symmetric. Unless it is
    `enabled`, it changes nothing.
    """

    def __init__(self, inputs: SweepInputs, enabled: bool) -> None:
        movable = (torch.arange(inputs.factors, device="cpu") >= inputs.observed) & enabled
        self._swappable = _alike(inputs) & movable & movable[:, None]
        self._swappable |= torch.eye(inputs.factors, dtype=torch.bool, device="cpu")
        self._flippable = _symmetric(inputs) & movable
        self._leaders = torch.tensor(inputs.leaders, dtype=torch.long, device="cpu")
        self.log_copies = self._count_relabellings(inputs)
        """The log of the number of relabellings."""

    def reference(self, loadings: Tensor) -> Tensor:
        """Return a draw, (assets, factors), with each factor's leader positive, or else its sum."""
        direction = loadings.sum(0)
        led = torch.arange(len(self._leaders), device="cpu")
        direction[led] = loadings[self._leaders, led]
        return loadings * torch.where((direction < 0) & self._flippable, -1, 1)

    def match(self, loadings: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
        """Return which factor takes each place, and with what sign, both as (batch, factors).

        For each draw of `loadings`, (batch, assets, factors), the relabelling maximises the sum of
        the cosines between its columns and those of `reference`.
        """
        batch, _, factors = loadings.shape
        order = torch.arange(factors, device="cpu").repeat(batch, 1)
        if not factors:
            return order, order.double()
        unit = loadings / loadings.norm(dim=1, keepdim=True).clamp(min=1e-300)
        unit_reference = reference / reference.norm(dim=0).clamp(min=1e-300)
        cosine = unit_reference.T @ unit
        score = cosine.abs().where(self._flippable[:, None], cosine)
        score = score.where(self._swappable, _FORBIDDEN_SCORE)

        out_of_order = (score.argmax(2) != order).any(1)
        for draw in out_of_order.nonzero().flatten():
            order[draw] = _best_assignment(score[draw])
        matched = cosine.gather(2, order[..., None])[..., 0]
        flipped = (matched < 0) & self._flippable
        return order, torch.where(flipped, -1, 1).double()

    def _count_relabellings(self, inputs: SweepInputs) -> float:
        """Return log(n! for each set of n swappable factors, times 2 for each flippable one)."""
        log_orders = self._swappable.tril().sum(1).double().log()
        log_signs = torch.full_like(log_orders, math.log(2)).where(self._flippable, 0)
        has_free_loadings = inputs.free[:, : inputs.factors].any(0)
        return float((log_orders + log_signs)[has_free_loadings].sum())


def _alike(inputs: SweepInputs) -> Tensor:
    """Return (factors, factors): whether two factors have the same restrictions and priors."""
    precision = inputs.prior_precision.diagonal(dim1=1, dim2=2)
    of_loadings = (inputs.free, inputs.fixed, inputs.prior_mean, precision)
    traits = [table[:, : inputs.factors] for table in of_loadings]
    for table in inputs.component_tables().values():
        traits.append(table[..., inputs.assets :].flatten(0, -2))
    by_factor = torch.cat(traits)
    return (by_factor[:, :, None] == by_factor[:, None]).all(0)


def _symmetric(inputs: SweepInputs) -> Tensor:
    """Return (factors): whether the priors of a factor's loadings, rho and skew are even."""
    loadings = inputs.parts["loadings"]
    prior_mean = inputs.prior_mean[:, loadings].where(inputs.free[:, loadings], 0)
    symmetric = ~(inputs.fixed[:, loadings].any(0) | prior_mean.any(0))
    for name in SIGNED_PARAMETERS:
        prior = inputs.priors[PROCESS_ROW[name], :, inputs.assets : inputs.components]
        fixed = prior[PriorTerm.LOWER] == prior[PriorTerm.UPPER]
        symmetric &= prior[PriorTerm.LOWER] == -prior[PriorTerm.UPPER]
        symmetric &= prior[PriorTerm.LOG_ONE_PLUS] == prior[PriorTerm.LOG_ONE_MINUS]
        symmetric &= (prior[PriorTerm.CENTRE] == 0) | fixed
    return symmetric


def _best_assignment(score: Tensor) -> Tensor:
    """Return the column for each row, all different, that maximises the total score."""
    from scipy.optimize import linear_sum_assignment

    _, columns = linear_sum_assignment(score.numpy(), maximize=True)
    return torch.from_numpy(columns)
