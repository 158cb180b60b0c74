"""The sequential engine: it learns the parameters of a `DynamicFSV`, and filters the days."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import torch

from torchfsv._utils import first_few, require_memory, resolve_seed, whole_number
from torchfsv.data import as_panel, has_traded, label
from torchfsv.dynamic._learning import learn
from torchfsv.dynamic._parameters import PooledParameters
from torchfsv.dynamic._start import choose_factors, first_belief, typical_size, without_stale_days
from torchfsv.dynamic._state import DynamicState
from torchfsv.inference import Engine, FitData, RunOptions, Solution, returns_table
from torchfsv.models import COMMON, DYNAMIC_PARAMETERS, DynamicFSV, name_factors
from torchfsv.ops.internal import PartMoments

# The returns, their daily figures, and the work of the factor analysis.
_BYTES_PER_CELL = 120
# Each window of the learning keeps every day's belief.
_BYTES_PER_LOADING = 4000
_DAILY_BY_ASSET = ("returns", "h_mean", "h_sd", "residual_mean", "systematic_variance")


@dataclass(frozen=True)
class Sequential:
    """The engine of a `DynamicFSV`, for `fit(method=...)`. For that model, `"vb"` means it too.

    Args:
        steps: how many steps of Adam. By default there are at least 24, and two passes over the
            days. With 0, the parameters keep their typical values.

    Raises:
        TypeError: if `steps` is not a whole number.
        ValueError: if it is negative.
    """

    steps: int | None = None
    checkpoint: ClassVar[None] = None
    """A fit takes seconds, so it has none."""

    def __post_init__(self) -> None:
        if self.steps is not None:
            whole_number("steps", self.steps, 0)


class SequentialEngine(Engine[Sequential]):
    """An assumed-density filter, whose parameters maximise its own penalised log score."""

    name = "sequential"
    title = "a sequential filter"
    settings_type = Sequential
    has_chains = False
    has_elbo = False

    def run(self, model: object, data: FitData, options: RunOptions) -> Solution:
        if not isinstance(model, DynamicFSV):
            raise ValueError(
                f"the sequential engine fits only a DynamicFSV, not a {type(model).__name__}. "
                "Use method='vb' or 'mcmc'"
            )
        if data.covariates is not None or data.observed_factors is not None:
            raise ValueError(
                "a DynamicFSV takes no covariates and no observed_factors. Use a FactorSV, or take "
                "their effect out of the returns first"
            )
        # The filter has a floor under its variances, so two columns may be the same, and ties
        # need no spreading.
        panel = as_panel(returns_table(data.returns), joint=False)
        return _solve(model, panel.given, panel.dates, panel.assets, self.settings, options)


def refit(
    old: Solution, dates: pd.Index, rows: dict[str, torch.Tensor], device: torch.device
) -> Solution:
    """Fit a solution's model again, to the checked `returns` in `rows`, on all the `dates`."""
    values = rows["returns"].numpy()
    untraded = old.labels["assets"][~has_traded(values).any(0)]
    if len(untraded):
        raise ValueError(
            f"these have not traded, so cannot be fitted: {first_few(map(label, untraded))}. "
            "Use method='filter' until they have"
        )
    assert isinstance(old.model, DynamicFSV)
    options = RunOptions(old.seed, device)
    # The caller may be under no_grad or inference_mode.
    with torch.inference_mode(False), torch.enable_grad():
        return _solve(old.model, values, dates, old.labels["assets"], Sequential(), options)


def _solve(
    model: DynamicFSV,
    values: np.ndarray,
    dates: pd.Index,
    assets: pd.Index,
    settings: Sequential,
    options: RunOptions,
) -> Solution:
    seed = resolve_seed(options.seed)
    require_memory(
        len(assets) * (_BYTES_PER_CELL * len(dates) + _BYTES_PER_LOADING * (model.factors or 0)),
        f"A fit of {len(dates):,} days and {len(assets):,} assets",
        "Use fewer days, assets or factors",
    )
    returns = torch.tensor(values, device="cpu")
    scale = typical_size(values)
    y = without_stale_days(returns / scale)
    factors = model.factors or choose_factors(y)
    first = first_belief(y, factors)

    device = options.device
    parameters = PooledParameters(len(assets), model.fixed).to(device)
    y = y.float().to(device)
    learn(parameters, y, first.to(device), steps=settings.steps, seed=seed, options=options)
    learned = {name: x.detach().cpu().contiguous() for name, x in parameters().items()}

    state, results = DynamicState.at(learned, scale, first).through_fit(returns, device)
    if not state.packed_belief.isfinite().all():
        raise FloatingPointError("the filter overflowed. Look for a value that is not a return")
    no_names = pd.Index([])
    return Solution(
        model=DynamicFSV(factors, fixed=model.fixed),
        method=SequentialEngine.name,
        labels={"dates": dates, "assets": assets, "factors": name_factors(factors)}
        | {COMMON.axis: pd.Index([COMMON.axis])}
        | dict.fromkeys(("regressors", "observed", "covariates"), no_names),
        seed=seed,
        converged=None,
        elbo=None,
        elbo_trace=scale.new_empty(0),
        **results,
    )


def check_stored(solution: Solution) -> None:
    """Raise an error unless a stored fit has all that the filter needs, in the right shapes."""
    days, assets, factors = (len(solution.labels[axis]) for axis in ("dates", "assets", "factors"))
    belief = (len(PartMoments._fields) + 2 * factors, assets + factors + 1)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_DAILY_BY_ASSET, (days, assets))
    shapes |= {"scale": (assets,), "first_belief": belief, "last_belief": belief}
    wrong = [name for name, shape in shapes.items() if solution.paths[name].shape != shape]
    for name, parameter in DYNAMIC_PARAMETERS.items():
        if solution.draws[name].shape[2:] != ((assets,) if parameter.by_asset else ()):
            wrong.append(name)
    if wrong:
        raise ValueError(f"{wrong[0]} does not match the labels")
