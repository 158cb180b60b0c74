"""A model as a Pyro program."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchfsv.inference import make_problem
from torchfsv.models import Model, network_of


def pyro_model(
    model: Model, returns: Any, *, covariates: Any = None, observed_factors: Any = None
) -> Callable[..., dict[str, Tensor]]:
    """A Pyro model function, `program(mean=None)`, that is conditioned on these returns.

    `mean`, (days, assets), is added to the model's own, and may come from other sites. The function
    returns the parameters and the paths, named as in `Posterior.draws`, in float64.
    docs/integrations.md lists the sites. The arguments are those of `fit`.
    """
    from torchfsv.integrations._program import Program  # Pyro is slow to import

    return Program(
        make_problem(model, returns, covariates, observed_factors), network_of(model.mean)
    )
