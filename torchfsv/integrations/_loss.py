"""A loss for networks, whose errors have a changing covariance."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torchfsv.models import AR, Model, checked_prediction, network_of
from torchfsv.posterior import Posterior
from torchfsv.variational import GaussianSites


class CovarianceLoss(nn.Module):
    """Minus the ELBO, per observed cell, of a model for `returns` less a prediction of them.

    It takes the place of a squared error. Its own parameters describe the covariance, so give them
    to the optimiser too, at a learning rate near 0.03. Each call needs a prediction for all days.
    The arguments are those of `GaussianSites`, and `family` is that family.
    """

    def __init__(
        self,
        model: Model,
        returns: Any,
        *,
        seed: int | None = None,
        rate: float = 0.1,
        covariates: Any = None,
        observed_factors: Any = None,
    ) -> None:
        super().__init__()
        mean = model.mean if isinstance(model, Model) else None
        if network_of(mean) is not None or (isinstance(mean, AR) and mean.p):
            raise ValueError(
                "the prediction is the mean, so the model cannot have a network or an AR mean too. "
                "Leave it out, or use fit(..., method='vb')"
            )
        self.family = GaussianSites(
            model,
            returns,
            seed=seed,
            rate=rate,
            covariates=covariates,
            observed_factors=observed_factors,
        )
        self._cells = float(self.family.observed[: len(self.family.scale)].sum())

    def forward(self, predicted: Tensor) -> Tensor:
        """`predicted` is (days, assets), in the units of the returns."""
        family = self.family
        mean = checked_prediction("the prediction", predicted, len(family.y), len(family.scale))
        family._given_mean = mean
        try:
            return -family(2) / self._cells
        finally:
            family._given_mean = mean.detach()

    def posterior(self, *, draws: int = 1000) -> Posterior:
        """Of the model for the errors of the last prediction. Its forecasts are of later errors."""
        if self.family._given_mean is None:
            raise ValueError("call the loss on a prediction first")
        return Posterior(
            replace(
                Posterior.from_family(self.family, draws=draws)._solution, variational_state=None
            )
        )
