"""The arrays that hold the chains' whole state, at their first values.

csrc/bindings/sweep.hpp gives each one's shape and meaning. A lane is one component of one chain.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfsv.inference import forward_fill
from torchfsv.mcmc._default_start import Start
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._plan import Plan
from torchfsv.mcmc._rows import PathMean, PriorTerm, Tuning
from torchfsv.mcmc._support import OFFSET_KERNELS
from torchfsv.models import Role
from torchfsv.ops.internal import PROCESS_ROW, TiltRows

_OFFSET_WORK_ARRAYS = 6


def _of_offsets(*names: str) -> set[str]:
    return {role.key(name) for role in OFFSET_KERNELS for name in names}


SHARED = {"free", "prior_precision", "prior_shift", "unit"} | _of_offsets("priors", "settings")
"""The arrays that all chains share."""

_DOUBLE_BY_CHAIN = {"coefficients", "loading_precision", "work"} | _of_offsets("parameters", "work")

BY_CHAIN = {"regressors", "design"} | _DOUBLE_BY_CHAIN
"""The arrays whose first axis is the chains. The rest, unless shared, end in an axis of lanes."""

ALWAYS_DOUBLE = SHARED | _DOUBLE_BY_CHAIN
"""The arrays that the kernels hold in float64, whatever the type of the rest."""


def first_arrays(inputs: SweepInputs, plan: Plan, start: Start) -> dict[str, Tensor]:
    """Return every array of the sweep in float64. Some are views, so a sweep needs copies."""
    builder = _Builder(inputs, plan, start)
    # `returns` comes first, because the first array gives a launch its dtype.
    arrays = builder.data()
    arrays |= builder.regression()
    arrays |= builder.regression_priors()
    arrays |= builder.processes()
    arrays |= builder.particles()
    for role in OFFSET_KERNELS:
        arrays |= builder.offset(role)
    return arrays


class _Builder:
    """Each public method gives the arrays of one part of the sweep."""

    def __init__(self, inputs: SweepInputs, plan: Plan, start: Start) -> None:
        self._inputs = inputs
        self._plan = plan
        self._start = start
        self._chains = len(start.h)
        self._lanes = self._chains * inputs.components
        self._zeros = inputs.values.new_zeros

    def data(self) -> dict[str, Tensor]:
        inputs = self._inputs
        history = forward_fill(inputs.values)
        gaps = inputs.modelled & inputs.values.isnan()
        days_of_lags = inputs.days if inputs.lags else 0
        return {
            "returns": self._in_lanes(history.where(inputs.modelled, torch.nan)),
            "history": self._in_lanes(history[:days_of_lags]),
            "gaps": self._in_lanes(gaps[:days_of_lags].double()),
            "regressors": inputs.regressors.expand(self._chains, -1, -1),
        }

    def regression(self) -> dict[str, Tensor]:
        """Return the coefficients, and room for what the kernels derive from them."""
        inputs = self._inputs
        width = inputs.unit.shape[1]
        # A factor's lane has returns of 0 and a coefficient of -1 on the factor itself.
        of_factors = -inputs.values.new_ones(inputs.factors).diag()
        of_factors = pad(of_factors, (0, width - inputs.factors)).expand(self._chains, -1, -1)
        coefficients = torch.cat([self._start.coefficients, of_factors], 1)
        return {
            "coefficients": coefficients,
            "design": coefficients,
            "effective": self._zeros(width, self._lanes),
            "weight": self._by_day(),
            "offset": self._by_day(),
            "gram": self._zeros(width * (width + 3) // 2, self._lanes),
            "work": self._zeros(self._chains, (inputs.components + 2 * width + 1) * width),
        }

    def regression_priors(self) -> dict[str, Tensor]:
        """Return the coefficients' priors. Shrinkage starts at variances that suit the loadings."""
        inputs = self._inputs
        loadings = inputs.parts["loadings"]
        means = inputs.parts["coefficients"]
        unit = inputs.unit[:, loadings]
        if inputs.shrinkage is None:
            precision = inputs.prior_precision.diagonal(dim1=1, dim2=2)[:, loadings]
        else:
            precision = 1 / (self._start.coefficients[..., loadings].square() + 0.01)
            unit = unit / inputs.shrinkage.unit
        if inputs.scales is not None:
            unit = unit / inputs.scales.unit
        return {
            "free": pad(inputs.free, (0, 0, 0, inputs.factors)).double(),
            "prior_precision": inputs.prior_precision[:, means, means],
            "prior_shift": inputs.prior_shift,
            "loading_precision": precision.expand(self._chains, -1, -1),
            "unit": unit,
        }

    def processes(self) -> dict[str, Tensor]:
        """Return the priors, parameters and paths of the components."""
        inputs = self._inputs
        h = self._components_in_lanes(self._start.h)
        path_means = self._zeros(len(PathMean), *h.shape)
        path_means[PathMean.MEAN_OF_H] = h
        path_means[PathMean.MEAN_OF_PRECISION] = (-h).exp()
        tables = {name: x.tile(self._chains) for name, x in inputs.component_tables().items()}
        return tables | {
            "parameters": self._components_in_lanes(self._start.parameters),
            "on_spread": inputs.on_spread(slice(inputs.components)).tile(self._chains),
            "tuning": _first_tuning(inputs).tile(self._chains),
            "log_variance": h,
            "mixing": self._by_day(used=self._plan.heavy_tails) + 1,
            "residuals": self._by_day(),
            "reference": path_means,
            "running_means": path_means,
        }

    def particles(self) -> dict[str, Tensor]:
        terms = len(TiltRows._fields) if self._plan.tilted else 0
        return {
            "tilts": self._zeros(terms, self._inputs.days, self._lanes),
            "renewals": self._by_day(used=self._plan.particles > 0),
        }

    def offset(self, role: Role) -> dict[str, Tensor]:
        """Return an offset's arrays. Its path is repeated in every lane that it is added to."""
        inputs = self._inputs
        columns = inputs.columns_of(role)
        path = self._by_day(used=role in inputs.groups)
        if role in inputs.groups:
            assert role.adds_to is not None
            by_chain = path.view(inputs.days, self._chains, inputs.components).transpose(0, 1)
            by_chain[..., inputs.columns_of(role.adds_to)] = self._start.h[..., columns]
        parameters = self._start.parameters[..., columns].mT.flatten(0, 1)
        return inputs.offset_tables(role) | {
            role.name: path,
            role.key("parameters"): parameters,
            role.key("work"): self._zeros(len(parameters), _OFFSET_WORK_ARRAYS, inputs.days),
        }

    def _by_day(self, used: bool = True) -> Tensor:
        """Return zeros, (days, lanes). An array that the sweep does not use has no days."""
        return self._zeros(self._inputs.days if used else 0, self._lanes)

    def _in_lanes(self, by_asset: Tensor) -> Tensor:
        """Turn (days, assets) into (days, lanes), with 0 for the factors."""
        return pad(by_asset, (0, self._inputs.factors)).tile(self._chains)

    def _components_in_lanes(self, by_chain: Tensor) -> Tensor:
        """Turn (chains, rows, processes) into (rows, lanes)."""
        return by_chain.transpose(0, 1)[..., : self._inputs.components].flatten(1)


def _first_tuning(inputs: SweepInputs) -> Tensor:
    """Return (rows of `tuning`, components): steps that suit the coordinates of the walks."""

    def diagonal_root(*steps: float) -> Tensor:
        return inputs.values.new_tensor(steps).diag()[..., None].repeat(1, 1, inputs.components)

    dynamics = diagonal_root(6, 4, 4)  # phi, sigma and rho
    tails = diagonal_root(10, 5)  # nu and skew
    phi_prior = inputs.priors[PROCESS_ROW["phi"], :, : inputs.components]
    unbounded = phi_prior[PriorTerm.LOWER].isinf() & phi_prior[PriorTerm.UPPER].isinf()
    # A phi without bounds has no logit, in which a step near 0.9 counts for a tenth.
    phi_step = dynamics[0, 0]
    phi_step *= torch.where(unbounded, 0.1, 1)

    tuning = inputs.values.new_zeros(Tuning.ACCEPTED + 1, inputs.components)
    tuning[Tuning.JOINT_WALK : Tuning.TRANSPORT_WALK] = dynamics.flatten(0, 1)
    tuning[Tuning.TRANSPORT_WALK : Tuning.TAIL_WALK] = 2 * dynamics.flatten(0, 1)
    tuning[Tuning.TAIL_WALK : Tuning.ACCEPTED] = tails.flatten(0, 1)
    return tuning / (inputs.days + 30) ** 0.5
