"""The warning that a forecast's variance has left the range that the data support.

A variance that reverts to its mean moves from the last day's toward the sample's. One that ends far
above both, or far below every fitted day's, comes from the priors or from a poor fit.
"""

import torch
from torch import Tensor

from torchfsv._utils import ForecastWarning, cpu_tensor, first_few, warn
from torchfsv.data import label
from torchfsv.inference import Solution
from torchfsv.models import has_fixed_scales
from torchfsv.posterior._predictor import ModelPredictor
from torchfsv.posterior._results import FitResults

_LIMIT = 2.0
"""The ratio of sds at which one asset is out of range."""
_MEDIAN_LIMIT = 1.4
"""The ratio at which a panel's median asset is. A portfolio then errs by about `_LIMIT`, since it
keeps the factors' variance and averages the residuals' away."""
_FEWEST_IN_PANEL = 10
_STEP_RATIO = 4
"""A variance may peak before the horizon, so steps this many times apart are checked."""


def check_range(results: FitResults, predictor: ModelPredictor) -> None:
    """Give a `ForecastWarning` at the first checked step whose variances are out of range."""
    sample_sd = _sample_sd(results)
    last_sd = results.present_sd()
    for step in _checked_steps(predictor.horizon):
        sd = predictor.innovation_variance(step).sqrt().nan_to_num(nan=torch.inf, posinf=torch.inf)
        sd = sd.where(predictor.settings.active, last_sd)  # an asset with no trades has no data
        fault = _too_high(results, sd / sample_sd.maximum(last_sd))
        if fault is None and (_LIMIT * sd < sample_sd.minimum(last_sd)).any():
            fault = _too_low(results, sd)
        if fault is not None:
            warn(
                f"at step {step:,} the forecast sd of {fault}, so it rests on the priors or on a "
                f"poor fit, and not on the data. {_remedy(results.solution, step)}",
                ForecastWarning,
            )
            return


def _checked_steps(horizon: int) -> list[int]:
    """Return the horizon, a quarter of it, a sixteenth and so on, in increasing order."""
    steps = [horizon]
    while steps[0] >= _STEP_RATIO:
        steps.insert(0, steps[0] // _STEP_RATIO)
    return steps


def _sample_sd(results: FitResults) -> Tensor:
    """Return each asset's sd over the fitted days. A file that lacks it gives the model's."""
    if "scale" in results.solution.paths:
        return results.solution.paths["scale"]
    return results.fitted.variance().mean(0).sqrt()


def _too_high(results: FitResults, ratio: Tensor) -> str | None:
    """Describe the assets whose `ratio` to the highest supported sd is too large, if any are."""
    is_panel = len(ratio) >= _FEWEST_IN_PANEL
    limit = _MEDIAN_LIMIT if is_panel and ratio.median() > _MEDIAN_LIMIT else _LIMIT
    if not (ratio > limit).any():
        return None
    return (
        f"{_names_above(results, ratio, limit)} is up to {ratio.max():.3g} times the larger of the "
        "sample's and the last day's"
    )


def _too_low(results: FitResults, sd: Tensor) -> str | None:
    """Describe the assets whose `sd` is far below that of their calmest day, if any are."""
    ratio = cpu_tensor(results.volatility().min()) / sd
    if not (ratio > _LIMIT).any():
        return None
    return (
        f"{_names_above(results, ratio, _LIMIT)} is as little as {1 / ratio.max():.2g} times that "
        "of the calmest day so far"
    )


def _names_above(results: FitResults, ratio: Tensor, limit: float) -> str:
    """Return the first few assets whose ratio is above the limit, the worst first."""
    order = ratio.argsort(descending=True)
    return first_few(map(label, results.assets[order[ratio[order] > limit].numpy()]))


def _remedy(solution: Solution, step: int) -> str:
    """Return what to try, starting with the likeliest cause that the fit shows."""
    state = solution.variational_state
    if solution.method == "vb" and state is not None and state.settings["family"] == "mean-field":
        return "Fit with the default family, since mean-field misjudges phi and sigma"
    if has_fixed_scales(solution.model, observed=len(solution.labels["observed"])):
        return (
            "Fit again with the default prior of the loadings, which gives each factor its own "
            "scale; or else fit more days, or narrow the priors of phi and sigma"
        )
    shorter = "Shorten the horizon, fit" if step > 1 else "Fit"
    if solution.method == "sequential":
        return f"{shorter} more days, or fit again with the latest ones"
    return f"{shorter} more days, or narrow the priors of phi and sigma"
