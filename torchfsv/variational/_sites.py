"""The Gaussian-sites variational family."""

from typing import Any

import torch
from torch import Tensor

from torchfsv.models import Model
from torchfsv.ops import PathDraw, draw_path
from torchfsv.ops.internal import draw_processes, path_end, step_sites
from torchfsv.variational._family import Batch, Family, Parameters, PathBatch, stack_draws
from torchfsv.variational._gaussians import BlockGaussian, LowRankGaussian
from torchfsv.variational._skew_leverage_likelihood import ShapedLikelihood
from torchfsv.variational._transitions import Transitions, step_hints


class GaussianSites(Family):
    """The variational posterior of a model for one panel of returns.

    Calling it gives an estimate of the ELBO, to be maximised by any optimiser:

        family = GaussianSites(model, returns, seed=0)
        optimiser = torch.optim.Adam(family.parameters(), lr=0.03)
        for _ in range(500):
            optimiser.zero_grad()
            (-family()).backward()
            optimiser.step()
        posterior = Posterior.from_family(family)

    Each log-variance path is its AR(1) prior times one Gaussian site a day. The sites are buffers.
    As batch normalisation's statistics do, they move at each draw in `train()` mode, a share `rate`
    of the way to their target. Lower `rate` together with the learning rate. The other arguments
    are those of `fit`.
    """

    shift: Tensor
    precision: Tensor
    hints: Tensor
    initial: Tensor

    _kind, _anchored, _NUMBERS_PER_CELL = "sites", True, 64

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
        self.rate = rate
        super().__init__(model, returns, seed, covariates, observed_factors)

    @property
    def rate(self) -> float:
        """The step size of the sites, between 0 and 1."""
        return self._rate

    @rate.setter
    def rate(self, value: float) -> None:
        if not 0 <= value <= 1:
            raise ValueError(f"rate must be between 0 and 1, not {value}")
        self._rate = float(value)

    @property
    def parameter_count(self) -> int:
        paths = (2 + 3 * self._has("rho")) * self.shift.numel()
        return paths + self._process.parameter_count + self._columns.parameter_count

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"rate": self.rate}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.rate = state["rate"]

    def _build(self, x: Tensor, step: Tensor, count: Tensor, residuals: Tensor) -> None:
        structure, start = self._problem.structure, self._loadings.start
        self._process = BlockGaussian(x, 0.1 * step, self._coordinates.free, step)
        basis, data_sd = start / (2 * count.max().sqrt()), (self._static.variance / count).sqrt()
        self._columns = LowRankGaussian(start, self._loadings.sd, basis, data_sd)
        self._constant += self._process.constant + self._columns.constant

        seen = torch.nn.functional.pad(~self.y.isnan(), (0, start.shape[1]), value=True)
        self.register_buffer("precision", 0.3 * self._by_process(seen.double()))
        self.register_buffer("shift", self.precision * (self._coordinates(x)[0] - self.offset))
        self._varying = bool(self._has("rho") or structure.initial_variance)
        self.register_buffer("hints", x.new_zeros(3, len(seen) * self._varying, x.shape[1]))
        self.register_buffer("initial", -torch.ones_like(x[0]), persistent=False)
        for prefix, variance in structure.initial_variance.items():
            self.initial[structure.legacy_groups[prefix]] = variance
        self._young: tuple[int, int] | None = None
        """After `_continue`: the first new day, and how many steps its sites have taken."""

    def _draw(self, purpose: str, count: int, moments: bool) -> Batch:
        half, path_noise, factor_noise = self._noise(
            purpose,
            ((count + 1) // 2, self._noise_size()),
            (count, len(self.y) + self._varying, len(self.offset)),
            self._factor_noise(count, self._loadings.start.shape[1]),
        )
        parameters = self._parameters_from(torch.cat([half, -half])[:count])
        _, value, loadings, coefficients, _ = parameters
        path, shock = self._paths(value, path_noise)
        y = self._errors(self._known_mean(), coefficients)
        likelihood = self._likelihood(y, loadings, path.path, value, shock, factor_noise)
        elbo = self._bound(parameters, [likelihood.total.sum(), path.log_ratio.sum()])
        return Batch(elbo, parameters, PathBatch(path, shock, y, likelihood))

    def _paths(self, value: Tensor, noise: Tensor) -> tuple[PathDraw, Tensor | None]:
        sites = self.shift, self.precision
        if self._varying:
            pairs = zip(map(self._transitions, value), noise, strict=True)
            path, shock = stack_draws([chain.draw(*sites, self.hints, x) for chain, x in pairs])
            return path, shock if self._has("rho") else None
        mu, phi, sigma, *_ = value.unbind(1)
        return draw_path(mu - self.offset, phi, sigma, *sites, noise), None

    def _transitions(self, value: Tensor) -> Transitions:
        mu, phi, sigma, *rest = value.unbind(-2)
        rho = rest[1] if len(rest) > 1 else torch.zeros_like(mu)
        return Transitions(mu - self.offset, phi, sigma, rho, self.initial)

    @torch.no_grad()
    def _learn(self, batch: Batch) -> None:
        path, shock, _, likelihood = batch.days
        slope, curvature = map(self._by_process, (likelihood.slope, likelihood.curvature))
        if shock is not None and isinstance(likelihood, ShapedLikelihood):
            first, quick = self._new_days()
            rates, extra = torch.full_like(shock[0, :, :1], self.rate), (0, int(self._common))
            rates[first:], slope = quick, slope.clone()
            for i, rho in enumerate(batch.parameters.value[:, 4]):
                given = tuple(torch.nn.functional.pad(x[i], extra) for x in likelihood.shock_scores)
                one = PathDraw(*(x[i] for x in path))
                self.hints, stood_for = step_hints(self.hints, rho, one, shock[i], given, rates)
                slope[i] -= stood_for
        self._move_sites(path, slope, curvature)

    def _move_sites(self, path: PathDraw, slope: Tensor, curvature: Tensor) -> None:
        sites = step_sites(self.shift, self.precision, path, slope, curvature, self.rate)
        if self._young:
            first, quick = self._new_days()
            old = self.shift[first:], self.precision[first:]
            end = PathDraw(*(x[:, first:] for x in path))
            sites[0][first:], sites[1][first:] = step_sites(
                *old, end, slope[:, first:], curvature[:, first:], quick
            )
            self._young = first, self._young[1] + len(slope)
        self.shift, self.precision = sites

    def _new_days(self) -> tuple[int, float]:
        """The first of them, and their rate. Their sites start from nothing, so they keep an
        average of their first targets."""
        first, steps = self._young or (len(self.y), 0)
        return first, max(self.rate, 2 / (steps + 3))

    def _centre(self) -> Parameters:
        return self._parameters_from(self.y.new_zeros(1, self._noise_size()))

    def _final(self, count: int) -> tuple[Parameters, Tensor]:
        sizes = [self._noise_size(), len(self.offset) * (1 + self._varying)]
        noise, end = self._noise("posterior", (count, sum(sizes)))[0].split(sizes, 1)
        parameters, end = self._parameters_from(noise), end.unflatten(1, (-1, len(self.offset)))
        if self._varying:
            chain = self._transitions(parameters.value)
            return parameters, chain.end(self.shift, self.precision, self.hints, end)
        mu, phi, sigma = parameters.value.permute(1, 2, 0)[:3]
        mean, variance = path_end(mu - self.offset[:, None], phi, sigma, self.shift, self.precision)
        return parameters, mean.T[:, None] + variance.T[:, None].sqrt() * end

    def _continue(self, days: int) -> list[Tensor]:
        self.shift[days:] = self.precision[days:] = 0
        self._young = days, 0
        return []

    def _by_process(self, scores: Tensor) -> Tensor:
        """The adjoint of `_by_component`."""
        if not self._common:
            return scores
        return torch.cat([scores, scores[..., : self._factors.start].sum(-1, keepdim=True)], -1)

    def _noise_size(self) -> int:
        means = 0 if self._means is None else self._means.start.numel()
        return self._process.loc.numel() + means + self._loadings.start.numel()

    def _parameters_from(self, noise: Tensor) -> Parameters:
        """`noise` is standard normal, (draws, `_noise_size()`)."""
        process, (assets, factors) = self._process.loc, self._loadings.start.shape
        own, linear = noise.tensor_split([process.numel()], 1)
        x, value, bound = draw_processes(
            self._process.block, self._coordinates.table, own.unflatten(1, process.shape)
        )
        linear = linear.unflatten(1, (assets, linear.shape[1] // assets))
        loadings, means = linear.tensor_split([factors], 2)
        terms = [bound, *self._coordinates.other_priors(value)]
        if factors:
            loadings, log_volume = self._columns(loadings)
            terms.append(log_volume)
        return self._with_means(x, value, loadings, means, [term.sum() for term in terms])
