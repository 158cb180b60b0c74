"""The factor model whose loadings and levels drift."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Generator, Tensor

from torchfsv._utils import first_few, random_stream, require_memory, resolve_seed, whole_number
from torchfsv.distributions import REAL, standard_normal
from torchfsv.models._default import factors_by_size
from torchfsv.models._dynamic_parameters import DYNAMIC_PARAMETERS
from torchfsv.models._dynamic_simulation import simulate_dynamic
from torchfsv.models._factor_sv import name_factors
from torchfsv.models._groups import COMMON, FACTOR, RESIDUAL, ProcessGroup, ProcessGroups
from torchfsv.models._model import Model, ModelTraits, asset_names
from torchfsv.models._simulation import Simulation
from torchfsv.models._specs import fixed_values, resolve
from torchfsv.models._structure import Structure

ONLY_SEQUENTIAL = (
    "only the sequential engine fits a DynamicFSV: call fit with method='vb', which means that "
    "engine here, or with a Sequential(...). For the other engines, use a FactorSV"
)

# The sd of simulated first loadings, around 1 on the market and 0 on the minor factors.
_LOADINGS_SD = 0.3


class DynamicFSV(Model):
    """Factor stochastic volatility with drifting loadings, for forecasts that need no refit.

        y_t = loadings_t f_t + u_t

    Each element of f and of u has t tails, and a log-variance that is the sum of a level, a slow
    AR(1), a fast AR(1), and a common log-variance with the same three parts. The first factor is
    the market: it is skewed, and its falls raise its own variance and the common one. The mean is
    0. docs/dynamic.md has the equations and the parameters.

    Args:
        factors: how many. By default `fit` chooses from the returns, up to 32.
        fixed: parameters to hold at a number and not learn, by name, as in `{"drift": 0}`.

    Raises:
        TypeError: if `factors` is not a whole number, or `fixed` is not a mapping.
        ValueError: if `factors` is below 1, or `fixed` has an unknown name or a value out of range.
    """

    def __init__(
        self, factors: int | None = None, *, fixed: Mapping[str, float] | None = None
    ) -> None:
        super().__init__()
        self.factors = None if factors is None else whole_number("factors", factors, 1)
        self.fixed = _checked_fixed(fixed)
        self.mean = None

    def extra_repr(self) -> str:
        return f"factors={self.factors}" + (f", fixed={self.fixed}" if self.fixed else "")

    def simulate(
        self,
        days: int,
        assets: int | Sequence[Any] = 1,
        *,
        seed: int | None = None,
        covariates: Any = None,
        **given: Any,
    ) -> Simulation:
        """Draw returns from the model. By default it has a factor for every 8 assets, up to 12.

        Args:
            days: how many rows to draw.
            assets: a count, or a list of names.
            seed: makes the draw repeatable, and leaves torch's global generator alone.
            covariates: must be `None`, since the model has no regression.
            **given: parameters by their names in `Posterior.draws`, as in `drift=0.01`, and the
                first day's `mu` and `loadings`. The other parameters are fixed by the model or take
                their typical values. By default `mu` is 0, and the loadings are drawn.

        Returns:
            The returns and the truth behind them, with `daily_loadings`.

        Raises:
            TypeError: if the model has no parameter of a given name.
            ValueError: if a given value has the wrong shape, or lies outside its valid range.
            TooLargeError: if the result would not fit in memory.
        """
        if covariates is not None:
            raise ValueError("a DynamicFSV has no mean, so it takes no covariates")
        days = whole_number("days", days, 1)
        names = asset_names(assets)
        factors = self.factors or max(1, factors_by_size(len(names)))
        require_memory(
            8 * (factors + 8) * days * len(names),
            f"Simulating {days:,} days of {len(names):,} assets",
            "Lower days, assets or factors",
        )
        generator = random_stream(resolve_seed(seed), "simulate")
        values = _simulated_values((self.fixed or {}) | given, len(names), factors, generator)
        return simulate_dynamic(
            values, pd.RangeIndex(days), names, name_factors(factors), generator
        )

    def _traits(self) -> ModelTraits:
        return ModelTraits(kind="dynamic", factors=self.factors or 0, has_mean=False)

    def _groups(self, assets: pd.Index, factor_names: pd.Index) -> ProcessGroups:
        """The groups give the processes' names and columns. Their dynamics are the model's own."""
        labels = {RESIDUAL: assets, FACTOR: factor_names, COMMON: pd.Index([COMMON.axis])}
        return ProcessGroups(ProcessGroup(role, names) for role, names in labels.items())

    def _latent_structure(
        self, assets: pd.Index, scale: Tensor, observed: pd.DataFrame
    ) -> Structure:
        raise ValueError(ONLY_SEQUENTIAL)


def _checked_fixed(fixed: object) -> dict[str, float] | None:
    if fixed is None:
        return None
    if not isinstance(fixed, Mapping):
        raise TypeError(f"fixed must map names to numbers, as in {{'drift': 0}}, not {fixed!r}")
    checked = {}
    for name, value in fixed.items():
        if name not in DYNAMIC_PARAMETERS:
            raise ValueError(f"fixed names {name!r}, but {_known_names()}")
        number = fixed_values(name, value, DYNAMIC_PARAMETERS[name].link.domain)
        if number.dim():
            raise ValueError(f"the fixed {name} must be one number")
        checked[name] = float(number)
    return checked or None


def _known_names() -> str:
    return f"a DynamicFSV has the parameters {', '.join(DYNAMIC_PARAMETERS)}"


def _simulated_values(
    given: dict[str, Any], assets: int, factors: int, generator: Generator
) -> dict[str, Tensor]:
    """Return every parameter and the first day's `mu` and `loadings`: as given, or by default."""
    loadings = torch.zeros(assets, factors, dtype=torch.float64, device="cpu")
    loadings[:, 0] = 1
    loadings += _LOADINGS_SD * standard_normal(loadings, generator)
    defaults: dict[str, Any] = {name: x.typical for name, x in DYNAMIC_PARAMETERS.items()}
    defaults |= {"mu": 0, "loadings": loadings}
    if unknown := sorted(given.keys() - defaults.keys()):
        raise TypeError(f"there is no {first_few(unknown)}: {_known_names()}, mu and loadings")

    given_shape = fixed_values("loadings", given.get("loadings", 0)).shape
    if len(given_shape) == 2 and given_shape[1] != factors:
        raise ValueError(f"these loadings need DynamicFSV(factors={given_shape[1]}), not {factors}")

    values = {}
    for name, value in (defaults | given).items():
        parameter = DYNAMIC_PARAMETERS.get(name)
        domain = REAL if parameter is None else parameter.link.domain
        shape: tuple[int, ...] = (assets,) if parameter is None or parameter.by_asset else ()
        if name == "loadings":
            shape = (assets, factors)
        resolved = resolve(name, fixed_values(name, value, domain), shape, domain)
        assert isinstance(resolved, Tensor)
        values[name] = resolved
    return values
