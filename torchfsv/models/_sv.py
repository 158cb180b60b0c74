"""The univariate stochastic volatility model."""

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Beta, Distribution, Exponential, HalfNormal, Normal

from torchfsv._checks import one_of
from torchfsv.models._beliefs import Belief, Spec, describe, resolve, store
from torchfsv.models._means import Constant, checked_mean
from torchfsv.models._model import Model, Structure


class SV(Model):
    """Stochastic volatility. Fitted alone, it treats each column as an independent series.

        y_t     = mean + exp(h_t / 2) e_t               e_t normal or t, with variance 1
        h_{t+1} = mu + phi (h_t - mu) + sigma eta_t     h_1 stationary

    Each parameter takes a torch or Pyro distribution, which is truncated to its valid range, or a
    number, which fixes it. Either may hold one value for each series.

    Args:
        tails: `"normal"` or `"t"`.
        mean: `None` for zero, or `Constant()`.
        mu: the level of the log-variance, in the returns' units. By default it is normal, with
            variance 10 around the log of the series' variance.
        phi: the persistence. A `Beta` is on (phi + 1) / 2. The default is `Beta(20, 1.5)`.
        sigma: the sd of the log-variance's shocks; 0 gives a constant variance. The default is
            `HalfNormal(1)`.
        sigma2: the same as a variance, in place of `sigma`.
        nu: the t's degrees of freedom, above 2. The default is `Exponential(0.1)`.
    """

    mu: Distribution | Tensor | None
    phi: Distribution | Tensor | None
    sigma: Distribution | Tensor | None
    sigma2: Distribution | Tensor | None
    nu: Distribution | Tensor | None

    def __init__(
        self,
        tails: str = "normal",
        *,
        mean: Constant | None = None,
        mu: Spec = None,
        phi: Spec = None,
        sigma: Spec = None,
        sigma2: Spec = None,
        nu: Spec = None,
    ) -> None:
        super().__init__()
        self.tails = one_of("tails", tails, ("normal", "t"))
        if sigma is not None and sigma2 is not None:
            raise ValueError("give sigma or sigma2, not both")
        if nu is not None and tails == "normal":
            raise ValueError("nu has no meaning with normal tails: pass tails='t'")
        self.mean = checked_mean(mean)
        specs = {"mu": mu, "phi": phi, "sigma": sigma, "sigma2": sigma2, "nu": nu}
        for name, spec in specs.items():
            store(self, name, spec)

    def extra_repr(self) -> str:
        given = describe(self, "mu", "phi", "sigma", "sigma2", "nu")
        return ", ".join([f"tails={self.tails!r}", *given])

    def _beliefs(self, scale: Tensor, prefix: str = "", level: bool = True) -> dict[str, Belief]:
        """For components whose typical sd is `scale`. Without `level`, mu is 0."""
        one = scale.new_ones(())
        specs: dict[str, Distribution | Tensor] = {
            "mu": Normal(2 * scale.log(), 10**0.5, validate_args=False),
            "phi": Beta(20 * one, 1.5 * one),
            "sigma" if self.sigma2 is None else "sigma2": HalfNormal(one),
        }
        if self.tails == "t":
            specs["nu"] = Exponential(0.1 * one)
        beliefs = {}
        for name, default in specs.items():
            spec = default if getattr(self, name) is None else getattr(self, name)
            if name == "mu" and not level:
                spec = 0 * one
            beliefs[prefix + name.removesuffix("2")] = resolve(prefix + name, spec, (len(scale),))
        return beliefs

    def _latent_structure(self, assets: pd.Index, scale: Tensor) -> Structure:
        return Structure(self._beliefs(scale), torch.zeros(len(assets), 0, dtype=torch.bool))
