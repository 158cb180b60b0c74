"""Small arguments for every operator, for the tests and for `torchfsv doctor`."""

from typing import Any

import torch
from torch import Tensor

# Importing an operator's module defines it.
from torchfsv.ops import (  # noqa: F401
    _ar1,
    _banded,
    _dynamic,
    _filters,
    _gaussian,
    _normal,
    _panic,
    _parameters,
    _particles,
    _path,
    _recurrence,
    _sites,
    _skew_leverage,
    _student,
    _yeo_johnson,
)
from torchfsv.ops._dynamic_example import dynamic_example
from torchfsv.ops._factors import augmented_loadings
from torchfsv.ops._filter_rows import TiltRows
from torchfsv.ops._parameters import CoordinateTable
from torchfsv.ops._process_rows import GAUSSIAN_NU, STATIONARY_START, ProcessRows
from torchfsv.ops._registry import ARGUMENT_NAMES

DIFFERENTIABLE = {
    "process_forward": 3,
    "low_rank_forward": 5,
    "path_forward": 5,
    "gaussian_likelihood": 3,
    "student_likelihood": 4,
    "recurrence": 3,
    "banded_forward": 2,
    "ar1_forward": 2,
    "yeo_johnson": 4,
    "dynamic_forward": 3,
}
"""How many of an operator's first arguments take a gradient."""

Arguments = dict[str, Any]
"""One operator's arguments, by the names of its schema."""

_KEY = {"key0": 1, "key1": 2}
_NORMAL, _STUDENT, _SKEW_T = range(3)


def examples(days: int = 70, assets: int = 5) -> dict[str, list[Any]]:
    """Return the arguments of each operator, in the order of its schema.

    The tensors are float64 and on the CPU, and their values are exact in float32.
    """
    found = {}
    for name, by_name in _Examples(days, assets).by_operator().items():
        arguments = [by_name[argument] for argument in ARGUMENT_NAMES[name]]
        found[name] = moved(moved(arguments, torch.float32), torch.float64)
    return found


def moved(arguments: list[Any], to: Any) -> list[Any]:
    """Return the arguments, with each tensor copied to a dtype or a device."""
    return [x.to(to, copy=True) if isinstance(x, Tensor) else x for x in arguments]


class _Examples:
    """Draws the arguments from one stream of noise, so the order of the draws sets their values."""

    def __init__(self, days: int, assets: int) -> None:
        self.days = days
        self.assets = assets
        self.generator = torch.Generator().manual_seed(0)
        self.mu = self.noise(assets)
        self.phi = 0.98 * (self.noise(assets) + 1).tanh()
        self.sigma = self.noise(assets).sigmoid()
        # These cells are not negative, so they can stand for any array of their shape.
        self.cells = self.cell_noise().relu()
        self.returns = self.cell_noise()
        self.returns[self.cell_noise() > 1] = torch.nan
        self.shift = self.cell_noise()
        self.path_noise = self.cell_noise()
        # The likelihoods have two factors.
        self.loadings = self.noise(assets, 2)
        self.log_variance = self.noise(days, assets + 2) / 2
        self.nu = self.noise(assets + 2).exp() + 5

    def noise(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu")

    def cell_noise(self) -> Tensor:
        return self.noise(self.days, self.assets)

    def by_operator(self) -> dict[str, Arguments]:
        """Draw every operator's arguments. An entry may hold more than its operator takes."""
        process = self.process()
        series = self.series(process)
        day = self.panel_day(process)
        return {
            "normal": {"like": self.noise(), "size": self.days * self.assets, **_KEY},
            **self.paths(),
            **self.likelihoods(),
            "site_step": self.site_step(),
            "fit_proposal": series,
            "particle_filter": series | {"threshold": 0.5, "traced": True},
            "conditional_smc": series | {"threshold": 0.8, "ancestor_sampling": True},
            **self.panel_filters(day),
            **self.structured_families(),
            "panic_filter": self.panic_filter(),
            **self.parameter_draws(),
            **dict.fromkeys(
                ("dynamic_forward", "dynamic_backward"), dynamic_example(self.returns, self.noise)
            ),
        }

    def process(self) -> ProcessRows:
        """Draw the parameters of series that take turns to be normal, t and skew t."""
        law = torch.arange(self.assets, device="cpu") % 3
        return ProcessRows(
            mu=self.mu / 2,
            phi=self.phi,
            sigma=self.sigma / 2,
            nu=self.nu[: self.assets].where(law != _NORMAL, GAUSSIAN_NU),
            rho=0.8 * self.noise(self.assets).tanh(),
            skew=self.noise(self.assets) * (law == _SKEW_T),
        )

    def series(self, process: ProcessRows) -> Arguments:
        """Draw the particle kernels' arguments. All series but the second start stationary."""
        is_second = torch.arange(self.assets, device="cpu") == 1
        return {
            "returns": self.returns,
            "parameters": torch.stack(process),
            "initial_variance": torch.where(is_second, 0.5, STATIONARY_START).double(),
            "tilts": torch.stack(TiltRows(self.cell_noise() / 3, self.cell_noise(), self.cells)),
            "log_variance": self.cell_noise() / 3,
            "mixing": (self.cell_noise() / 3).exp(),
            "particles": 37,
            **_KEY,
        }

    def panel_day(self, process: ProcessRows) -> Arguments:
        """Draw a day of three assets, one missing, with two factors and a common log-variance.

        There is a parameter set for each entry of `process`. A process has one law in all sets.
        """
        sets = self.assets
        returns = torch.cat([self.noise(3, 1), self.mu.new_zeros(2, 1)]).repeat(1, sets)
        returns[1] = torch.nan
        law = self.mu.new_tensor([_STUDENT, _NORMAL, _SKEW_T, _SKEW_T, _NORMAL, _NORMAL])[:, None]
        processes = len(law)
        parameters = ProcessRows(
            mu=process.mu.repeat(processes, 1),
            phi=process.phi.repeat(processes, 1),
            sigma=process.sigma.repeat(processes, 1),
            nu=self.nu[:sets].where(law != _NORMAL, GAUSSIAN_NU),
            rho=process.rho * (law != _STUDENT),
            skew=self.noise(sets) * (law == _SKEW_T),
        )
        loadings = self.noise(sets, 3, 2)
        mean = self.noise(processes, sets) / 2
        variance = self.noise(processes, sets).sigmoid()
        return {
            "returns": returns,
            "parameters": torch.stack(parameters),
            "augmented_loadings": augmented_loadings(loadings),
            "belief": torch.stack([mean, variance]),
            "common_volatility_assets": 3,
            **_KEY,
        }

    def panel_filters(self, day: Arguments) -> dict[str, Arguments]:
        sets_last = day["augmented_loadings"].permute(1, 2, 0).contiguous()
        _, processes, sets = day["belief"].shape
        return {
            "fast_filter": day | {"augmented_loadings": sets_last, "draws": 16},
            "joint_filter": day | {"particles": self.noise(sets, processes, 48) / 2},
        }

    def paths(self) -> dict[str, Arguments]:
        """Return the arguments of a path's draw, of its adjoint, and of its end for three draws."""
        prior = {"mu": self.mu, "phi": self.phi, "sigma": self.sigma}
        sites = {"shift": self.shift, "precision": self.cells}
        forward = prior | sites | {"noise": self.path_noise}
        saved = dict.fromkeys(["path", "message_shift", "message_precision"], self.cells)
        grads = {"grad_path": self.cells, "grad_log_ratio": self.mu}
        return {
            "path_forward": forward,
            "path_backward": {**forward, **saved, **grads, "sites": True},
            "path_end": {name: x[:, None].repeat(1, 3) for name, x in prior.items()} | sites,
        }

    def panel(self) -> Arguments:
        return {
            "returns": self.returns,
            "loadings": self.loadings,
            "augmented_loadings": augmented_loadings(self.loadings),
            "log_variance": self.log_variance,
            "nu": self.nu,
        }

    def likelihoods(self) -> dict[str, Arguments]:
        panel = self.panel()
        proposal = {"noise": self.noise(self.days, 4, 2), "rounds": 2}
        draws = {
            "factor_draws": self.noise(self.days, 3, 2),
            "log_proposal": self.noise(self.days, 3),
        }
        return {
            "gaussian_likelihood": panel,
            "student_proposal": panel | proposal,
            "student_likelihood": panel | draws,
        }

    def site_step(self) -> Arguments:
        two_draws = torch.stack([self.cells, self.cells.flip(0)])
        drawn = dict.fromkeys(["path", "mean", "variance", "slope", "curvature"], two_draws)
        rate = self.cells.new_full((), 0.1)
        return {"shift": self.cells, "precision": self.cells, **drawn, "rate": rate}

    def skew_leverage_density(self) -> Arguments:
        """Draw components with and without leverage and skew. The first is normal."""
        nu = self.nu.clone()
        nu[0] = GAUSSIAN_NU
        rho = self.noise(len(nu)).tanh() / 1.1
        rho[::2] = 0
        b = self.noise(len(nu))
        b[::3] = 0
        return self.panel() | {
            "error_parameters": torch.stack([nu, rho, b]),
            "shock": self.noise(*self.log_variance.shape),
            "factor_draws": self.noise(self.days, 3, 2),
        }

    def structured_families(self) -> dict[str, Arguments]:
        """Draw the arguments of the operators that the richer variational families use."""
        cells = self.cells
        banded = {
            "weights": self.noise(self.days, 3, 3, self.assets) / 5,
            "gap": self.noise(2, self.assets),
            "noise": self.cell_noise(),
        }
        skew_leverage = self.skew_leverage_density()
        ar1 = {"process": self.noise(3, self.assets).tanh() / 1.1, "x": self.cell_noise()}
        margins = {
            "median": self.mu,
            "log_sd": self.noise(self.assets) - 1,
            "skew": self.noise(self.assets).tanh() / 2,
            "u": self.cell_noise(),
        }
        grads = {"grad_path": cells, "grad_log_density": self.mu}
        return {
            "skew_leverage_density": skew_leverage,
            "recurrence": {"b": cells, "a": cells.sigmoid(), "c": cells.flip(0), "backward": True},
            "banded_forward": banded,
            "banded_backward": banded | grads | {"path": cells},
            "ar1_forward": ar1,
            "ar1_backward": ar1 | grads,
            "yeo_johnson": margins,
        }

    def panic_filter(self) -> Arguments:
        """Draw a model of three assets and two factors, in which up to two assets panic."""
        sets = self.assets
        pad = 3
        members = [[pad, pad], [0, pad], [1, pad], [2, pad], [0, 1], [0, 2], [1, 2]]
        mean = self.noise(sets, 3, 1) / 9
        precision = self.noise(sets, 3, 1).exp()
        loadings = self.noise(sets, 3, 2)
        mu = self.noise(sets, 4)
        phi = self.noise(sets, 4).tanh()
        sigma = self.noise(sets, 4).sigmoid()
        return {
            "returns": self.returns[:, :3],
            "members": mean.new_tensor(members),
            "rows": torch.cat([mean, precision, loadings], 2),
            "process": torch.stack([mu, phi, sigma], 1),
            "stay": self.sigma,
            "cloud": mean.new_zeros(0, 4 + len(members), 41),
            "threshold": 0.5,
            **_KEY,
        }

    def parameter_draws(self) -> dict[str, Arguments]:
        """Draw the arguments for two draws of a block of three rows, alone and at low rank."""
        columns = self.assets
        block = self.gaussian_block()
        table = CoordinateTable(*self.noise(len(CoordinateTable._fields), 3, columns))
        table = table._replace(limit=torch.full_like(table.limit, 2), width=1 + table.width.abs())
        noise, grad_x, grad_value, grad_rows = self.noise(4, 2, 3, columns)
        process = block | {"table": torch.stack(table), "noise": noise}
        process_grads = {"grad_x": grad_x, "grad_value": grad_value, "grad_bound": grad_rows[:, 0]}
        low_rank = block | self.low_rank()
        low_rank_grads = {
            "grad_value": self.noise(2, self.days, columns),
            "grad_log_volume": self.noise(2, columns),
        }
        return {
            "process_forward": process,
            "process_backward": process | process_grads,
            "low_rank_forward": low_rank,
            "low_rank_backward": low_rank | low_rank_grads,
        }

    def gaussian_block(self) -> Arguments:
        columns = self.assets
        below = self.mu.new_ones(3, 3).tril(-1)[..., None] * self.noise(3, 3, columns)
        loc, log_sd = self.noise(2, 3, columns)
        return {
            "loc": loc,
            "log_sd": log_sd,
            "coupling": self.noise(3, 3, columns),
            "gain": self.noise(3, columns),
            "below": below,
            "free": self.noise(3, columns),
        }

    def low_rank(self) -> Arguments:
        """Draw a low-rank Gaussian's arguments but its block, with a row for each day."""
        rows, columns = self.cells.shape
        constants = {
            "start": self.cell_noise(),
            "sd": self.cells,
            "axes": self.noise(3, rows, columns) / rows,
            "stretch": self.noise(3, columns),
        }
        shift, log_sd = self.noise(2, rows, columns) / 2
        noise = self.noise(2, rows, columns)
        return {"shift": shift, "own_log_sd": log_sd, **constants, "noise": noise, "step": 2.0}
