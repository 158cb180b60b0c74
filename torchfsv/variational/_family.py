"""The Gaussian-sites variational family."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfsv._checks import require_memory, whole_number
from torchfsv._random import key, resolve_seed
from torchfsv.models._beliefs import Shrinkage
from torchfsv.models._coordinates import Coordinates
from torchfsv.models._means import Constant
from torchfsv.models._model import Model
from torchfsv.models._problem import Problem, pose
from torchfsv.models._static import static_fit
from torchfsv.ops import GaussianLikelihood, PathDraw, draw_path, gaussian_likelihood
from torchfsv.ops._normal import normal
from torchfsv.ops._sites import step_sites
from torchfsv.variational._gaussians import BlockGaussian
from torchfsv.variational._heavy import HeavyLikelihood, heavy_likelihood
from torchfsv.variational._linear import AnchoredLoadings, Means, starting_mean

# Pairs of importance draws of a day's factors under t tails.
_PAIRS = 8


class Parameters(NamedTuple):
    """A draw of everything but the paths. Leading axes are a batch."""

    x: Tensor
    """(parameters, components): see `Coordinates`."""
    value: Tensor
    loadings: Tensor
    """(assets, factors), standardised and anchored."""
    mean: Tensor | None
    """(assets), standardised."""


class Batch(NamedTuple):
    """A few draws of everything, and their estimate of the ELBO."""

    elbo: Tensor
    parameters: Parameters
    paths: list[PathDraw]
    likelihoods: list[GaussianLikelihood | HeavyLikelihood]


class GaussianSites(nn.Module):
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
    As batch normalisation's statistics do, they move at each call in `train()` mode, a share `rate`
    of the way to their target. Lower `rate` together with the learning rate.
    """

    y: Tensor
    observed: Tensor
    offset: Tensor
    shift: Tensor
    precision: Tensor

    def __init__(
        self, model: Model, returns: Any, *, seed: int | None = None, rate: float = 0.1
    ) -> None:
        super().__init__()
        self.rate = rate
        self._seed, self._calls = resolve_seed(seed), 0
        self._problem = problem = returns if isinstance(returns, Problem) else pose(model, returns)
        _check_model(problem)
        _check_size(problem)
        structure, scale = problem.structure, problem.scale
        assets, factors = structure.zeros.shape
        y = torch.tensor(problem.panel.values) / scale
        seen = pad(~y.isnan(), (0, factors), value=True).double()
        count = seen.sum(0)

        mean_belief = structure.beliefs.get("coefficients")
        mean = 0 * scale if mean_belief is None else starting_mean(mean_belief, y, scale)
        static = static_fit(y - mean, structure, scale)
        self._means: Means | None = None
        if mean_belief is not None:
            self._means = Means(mean_belief, mean, static, scale, count[:assets])
        self._loadings = (
            AnchoredLoadings(structure, static, scale, count[:assets]) if factors else None
        )

        levels, units, tightness = torch.zeros(0, dtype=torch.bool), scale, None
        if self._loadings is not None:
            levels, units = self._loadings.levels, torch.cat([scale, self._loadings.divisor])
            tightness = self._loadings.level_precision()
        common = (0, int(structure.common))
        offset, levels = pad(units.square().log(), common), pad(levels, common)
        tightness = None if tightness is None else pad(tightness, common)
        self._coordinates = Coordinates(structure, offset, levels)
        guess = offset + pad(static.variance.log(), (0, len(offset) - assets))
        x, step = self._coordinates.start(guess, tightness)
        self._process = BlockGaussian(x, 0.1 * step, self._coordinates.free, step)

        parts = (self._coordinates, self._process, self._loadings, self._means)
        self._constant = sum(part.constant for part in parts if part is not None)
        self._constant -= float(count[:assets] @ scale.log())
        for name, value in {"y": y, "observed": count, "offset": offset}.items():
            self.register_buffer(name, value, persistent=False)
        self._factors, self._common = slice(assets, assets + factors), structure.common
        self.register_buffer("precision", 0.3 * self._by_process(seen))
        self.register_buffer("shift", self.precision * (self._coordinates(x)[0] - offset))
        if not self._needs_double():
            self.float()

    @property
    def rate(self) -> float:
        """The step size of the sites, between 0 and 1."""
        return self._rate

    @rate.setter
    def rate(self, value: float) -> None:
        if not 0 <= value <= 1:
            raise ValueError(f"rate must be between 0 and 1, not {value}")
        self._rate = float(value)

    def forward(self, draws: int = 1) -> Tensor:
        """An estimate of the ELBO, with every constant included.

        It averages `draws` draws. Their parameters come in mirrored pairs, which cancels much of
        the gradient's noise, and the sites take a step for each.
        """
        self._calls += 1
        batch = self._draw(f"call {self._calls}", whole_number("draws", draws, 1))
        if self.training:
            for path, likelihood in zip(batch.paths, batch.likelihoods, strict=True):
                self.shift, self.precision = step_sites(
                    self.shift,
                    self.precision,
                    path,
                    self._by_process(likelihood.slope),
                    self._by_process(likelihood.curvature),
                    self.rate,
                )
        return batch.elbo

    @torch.no_grad()
    def elbo(self, draws: int = 100) -> float:
        """A finer estimate, from `draws` draws. The family does not change."""
        count = whole_number("draws", draws, 1)
        return math.fsum(float(x.elbo) * len(x.paths) for x in self._batches(count)) / count

    def get_extra_state(self) -> dict[str, Any]:
        return {"seed": self._seed, "calls": self._calls, "rate": self.rate}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._seed, self._calls, self.rate = state["seed"], state["calls"], state["rate"]

    def _batches(self, count: int) -> Iterator[Batch]:
        """`count` draws that are independent of those of training, a few at a time."""
        for done in range(0, count, 4):
            yield self._draw(f"draw {done}", min(4, count - done))

    def _draw(self, purpose: str, count: int) -> Batch:
        days, assets = self.y.shape
        factors = self._factors.stop - assets
        pairs = _PAIRS if "nu" in self._coordinates.names else 0
        shapes = [
            ((count + 1) // 2, self._noise_size()),
            (count, *self.shift.shape),
            (count, days, pairs, factors),
        ]
        sizes = [math.prod(shape) for shape in shapes]
        noise = normal(self.shift, sum(sizes), key(self._seed, purpose)).split(sizes)
        half, path_noise, factor_noise = map(Tensor.view, noise, shapes)
        parameters = self._parameters_from(torch.cat([half, -half])[:count])

        paths, likelihoods = [], []
        for i, (value, loadings) in enumerate(
            zip(parameters.value, parameters.loadings, strict=True)
        ):
            mu, phi, sigma, *nu = value.unbind()
            path = draw_path(
                mu - self.offset, phi, sigma, self.shift, self.precision, path_noise[i]
            )
            y = self.y if parameters.mean is None else self.y - parameters.mean[i]
            paths.append(path)
            h = self._by_component(path.path)
            likelihoods.append(
                heavy_likelihood(
                    y, loadings, h, nu[0][: h.shape[1]], self.observed, factor_noise[i]
                )
                if nu
                else gaussian_likelihood(y, loadings, h)
            )
        terms = [x.total for x in likelihoods] + [x.log_ratio.sum() for x in paths]
        terms.append(self._coordinates.log_prior(parameters.x, parameters.value).sum())
        volume = self._process.log_volume()
        if self._loadings is not None:
            terms.append(
                self._loadings.log_prior(parameters.loadings, parameters.x[:, 0, self._factors])
            )
            volume = volume + self._loadings.q.log_volume()
        if self._means is not None and parameters.mean is not None:
            terms.append(self._means.log_prior(parameters.mean))
            volume = volume + self._means.q.log_volume()
        elbo = volume.add(torch.stack(terms).sum(), alpha=1 / count) + self._constant
        return Batch(elbo, parameters, paths, likelihoods)

    def _by_component(self, paths: Tensor) -> Tensor:
        """Adds any common log-variance, the last column, to the residuals'."""
        if not self._common:
            return paths
        own, factors, common = paths.tensor_split([self._factors.start, self._factors.stop], 1)
        return torch.cat([own + common, factors], 1)

    def _by_process(self, scores: Tensor) -> Tensor:
        """The adjoint of `_by_component`."""
        if not self._common:
            return scores
        return torch.cat([scores, scores[:, : self._factors.start].sum(1, keepdim=True)], 1)

    def _noise_size(self) -> int:
        assets = self.y.shape[1]
        return self._process.loc.numel() + assets * (self._factors.stop - assets + 1)

    def _parameters_from(self, noise: Tensor) -> Parameters:
        """`noise` is standard normal, (..., `_noise_size()`)."""
        process = self._process.loc
        x = self._process(noise[..., : process.numel()].unflatten(-1, process.shape))
        linear = noise[..., process.numel() :].unflatten(-1, (self.y.shape[1], -1))
        loadings = linear[..., 1:] if self._loadings is None else self._loadings.q(linear[..., 1:])
        mean = None if self._means is None else self._means.q(linear[..., :1])[..., 0]
        return Parameters(x, self._coordinates(x), loadings, mean)

    @torch.no_grad()
    def _needs_double(self) -> bool:
        """Whether float32 has too few digits, as when factors explain an asset almost wholly."""
        mu, phi, _, *nu = self._coordinates(self._process.gain * self._process.loc)
        return bool(
            ((mu - self.offset).abs() > 6).any()
            or (self._process.gain < 0.02).any()
            or (phi.abs() > 1 - 1e-4).any()
            or (nu and (nu[0] < 2.01).any())
            or (self._loadings is not None and self._loadings.q.start.abs().amax(0).min() < 1e-6)
        )


def _check_model(problem: Problem) -> None:
    beliefs, mean = problem.structure.beliefs, problem.model.mean
    for feature, present in {
        "leverage": "rho" in beliefs or "factor_rho" in beliefs,
        "skew-t tails": "skew" in beliefs or "factor_skew" in beliefs,
        "anchors": problem.structure.anchors and problem.structure.pattern != "unit-lower",
        "a NormalGamma prior": isinstance(beliefs.get("loadings"), Shrinkage),
        f"the mean {type(mean).__name__}": mean is not None and not isinstance(mean, Constant),
        "observed factors": problem.structure.observed,
        "an initial_variance": problem.structure.initial_variance,
    }.items():
        if present:
            raise ValueError(f"variational Bayes cannot fit {feature}: use method='mcmc'")


def _check_size(problem: Problem) -> None:
    days, (assets, factors) = len(problem.panel.dates), problem.structure.zeros.shape
    require_memory(
        8 * (64 * days * (assets + factors) + (6 * assets + 4 * days) * factors**2),
        f"Fitting {days:,} days of {assets:,} assets with {factors:,} factors",
        "Use fewer factors, or a shorter period",
    )
