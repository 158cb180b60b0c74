"""A loss for networks, whose errors have a changing covariance."""

from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from torchfsv.models import Model, checked_prediction, is_model, lags_of, network_of
from torchfsv.posterior import Posterior
from torchfsv.variational import (
    GaussianSites,
    given_mean,
    observed_cells,
    panel_shape,
    set_given_mean,
    solution_of_family,
)

_DRAWS_PER_CALL = 2


class CovarianceLoss(nn.Module):
    """Minus the ELBO, per observed cell, of a model for `returns` less a prediction of them.

    It takes the place of a squared error. Its own parameters describe the covariance, so give them
    to the optimiser too, at a learning rate near 0.03. Its attribute `family` is the
    `GaussianSites` that holds them.

    Args:
        model: an `SV` or a `FactorSV`, for the errors of the prediction.
        returns, seed, rate, covariates, observed_factors: as in `GaussianSites`.

    Raises:
        DataError: if the returns or the regressors cannot be used.
        ValueError: if the model's own mean is a network or has lags, or if `GaussianSites` refuses
            the model.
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
        if is_model(model) and (network_of(model.mean) is not None or lags_of(model.mean) > 0):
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
        self._cells = observed_cells(self.family)

    def forward(self, predicted: Tensor) -> Tensor:
        """Estimate the loss of a prediction.

        Args:
            predicted: (days, assets), in the units of the returns. Each call needs all days, since
                the variances are a path.

        Returns:
            A scalar, which is differentiable in the prediction and in the loss's own parameters.

        Raises:
            ValueError: if the prediction is not a tensor of that shape.
        """
        days, assets = panel_shape(self.family)
        mean = checked_prediction("the prediction", predicted, days, assets)
        set_given_mean(self.family, mean)
        try:
            return -self.family(_DRAWS_PER_CALL) / self._cells
        finally:
            # `posterior` needs the values, but a tensor with a graph could not be deep-copied.
            set_given_mean(self.family, mean.detach())

    def posterior(self, *, draws: int = 1000) -> Posterior:
        """Return the posterior of the model for the errors of the last prediction.

        Args:
            draws: how many draws of the parameters to keep.

        Returns:
            A `Posterior`, whose forecasts are of later errors. It cannot be updated by `"vb"`.

        Raises:
            ValueError: if the loss has not been called, or if its ELBO is not finite.
            TooLargeError: if the draws would not fit in memory.
        """
        if given_mean(self.family) is None:
            raise ValueError("call the loss on a prediction first")
        solution = solution_of_family(self.family, draws)
        # The state holds the returns and not the errors, so training could not go on from it.
        return Posterior(replace(solution, variational_state=None))
