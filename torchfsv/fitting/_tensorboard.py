"""What TensorBoard gets when a fit has ended."""

from collections.abc import Callable

from torchfsv import plot
from torchfsv._utils import (
    PathLike,
    add_figures,
    engine_hyperparameters,
    final_log,
    model_hyperparameters,
)
from torchfsv.engines import Method
from torchfsv.models import traits_of
from torchfsv.posterior import Posterior, results_of

# A figure is logged under the name of its function in `plot`, unless it is listed here.
_FIGURE_TAGS = {"panic_probability": "panics"}


def log_fit(log_dir: PathLike, posterior: Posterior, settings: Method, seconds: float) -> None:
    """Log a fit's figures, its model and settings, and how it ended."""
    solution = results_of(posterior).solution
    hyperparameters = model_hyperparameters(solution.model, traits_of(solution.model).factors)
    hyperparameters |= engine_hyperparameters(settings)
    hyperparameters["seed"] = str(solution.seed)
    metrics = {"seconds": seconds}
    if solution.converged is not None:
        metrics["converged"] = 1.0 if solution.converged else 0.0
    if solution.elbo is not None:
        metrics["elbo"] = solution.elbo
    with final_log(log_dir, hyperparameters, metrics) as writer:
        add_figures(writer, posterior, _figures(posterior))


def _figures(posterior: Posterior) -> dict[str, Callable[..., object]]:
    """Return, by tag, the functions in `plot` that have something to show for this fit."""
    names = ["volatility"]
    if len(posterior.assets) > 1:
        names.append("correlation")
    if not posterior.elbo_trace.empty:
        names.append("elbo")
    names.extend(results_of(posterior).kind.extra_figures)
    return {_FIGURE_TAGS.get(name, name): getattr(plot, name) for name in names}
