"""A model as a Pyro program. Importing this module does not import Pyro."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchfsv.inference import make_problem
from torchfsv.models import Model, network_of


def pyro_model(
    model: Model, returns: Any, *, covariates: Any = None, observed_factors: Any = None
) -> Callable[..., dict[str, Tensor]]:
    """Turn a model into a Pyro model function that is conditioned on these returns.

    docs/integrations.md lists the function's sites.

    Args:
        model: an `SV` or a `FactorSV`.
        returns, covariates, observed_factors: as in `fit`.

    Returns:
        The function `program(mean=None)`. Its `mean`, (days, assets), is added to the model's own,
        and may come from other sites. It returns the parameters and the paths, named as in
        `Posterior.draws`, in float64.

    Raises:
        DataError: if the returns or the regressors cannot be used.
        TypeError: if `model` is not a model.
        ValueError: if the model is a `PanicFSV`, or has a `SpikeSlab` prior.
    """
    from torchfsv.integrations._program import Program  # Pyro is slow to import

    problem = make_problem(model, returns, covariates, observed_factors)
    return Program(problem, network_of(model.mean))
