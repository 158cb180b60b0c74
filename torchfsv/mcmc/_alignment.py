"""Gives every draw's factors the order and signs of one reference draw."""

import math

import torch
from torch import Tensor

from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._priors import TERMS


class Alignment:
    """Only relabellings that leave the posterior unchanged are used.

    Two factors may swap if they have the same restrictions and priors. A factor may change sign,
    together with its rho and skew, if the priors of all three are symmetric.
    """

    def __init__(self, design: SweepInputs, enabled: bool) -> None:
        factors = design.factors
        free, fixed = design.free[:, :factors], design.fixed[:, :factors]
        mean = design.prior_mean[:, :factors]
        precision = design.prior_precision.diagonal(dim1=1, dim2=2)[:, :factors]
        priors, settings = design.priors[..., design.assets :], design.settings[:, design.assets :]
        latent = (torch.arange(factors) >= design.observed) & enabled
        traits = torch.cat([free, fixed, mean, precision, priors.flatten(0, 1), settings])
        traits = torch.cat([traits, design.selection[..., design.assets :].flatten(0, 1)])
        self._alike = (traits[:, :, None] == traits[:, None]).all(0) & latent & latent[:, None]
        self._alike |= torch.eye(factors, dtype=torch.bool)
        odd = dict(zip(TERMS, priors[-2:].unbind(1), strict=True))
        symmetric = (odd["lower"] == -odd["upper"]) & (odd["log_one_plus"] == odd["log_one_minus"])
        symmetric &= (odd["centre"] == 0) | (odd["lower"] == odd["upper"])
        self._flippable = latent & symmetric.all(0) & ~(fixed.any(0) | mean.where(free, 0).any(0))
        self._leaders = torch.tensor(design.leaders, dtype=torch.long)
        swaps = self._alike.tril().sum(1).double().log()
        self.log_copies = float((swaps + self._flippable.double() * math.log(2))[free.any(0)].sum())
        """The log of the number of relabellings."""

    def reference(self, loadings: Tensor) -> Tensor:
        """The (assets, factors) draw with each factor's leader positive, or else its sum."""
        sign, led = loadings.sum(0), torch.arange(len(self._leaders))
        sign[led] = loadings[self._leaders, led]
        return loadings * torch.where((sign < 0) & self._flippable, -1, 1)

    def match(self, loadings: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
        """For draws (batch, assets, factors): which factor takes each place, and with what sign."""
        batch, _, factors = loadings.shape
        order = torch.arange(factors).repeat(batch, 1)
        if not factors:
            return order, order.double()
        unit = loadings / loadings.norm(dim=1, keepdim=True).clamp(min=1e-300)
        cosine = (reference / reference.norm(dim=0).clamp(min=1e-300)).T @ unit
        score = cosine.abs().where(self._flippable[:, None], cosine).where(self._alike, -1e3)
        for i in (score.argmax(2) != order).any(1).nonzero().flatten():
            from scipy.optimize import linear_sum_assignment

            order[i] = torch.from_numpy(linear_sum_assignment(score[i].numpy(), maximize=True)[1])
        flipped = (cosine.gather(2, order[..., None])[..., 0] < 0) & self._flippable
        return order, 1 - 2 * flipped.double()
