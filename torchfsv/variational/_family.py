"""What every variational family shares: the model's log joint, on standardised returns."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfsv._utils import require_memory, resolve_seed, stream_key, whole_number
from torchfsv.inference import (
    Coordinates,
    FactorAnalysis,
    Problem,
    StandardisedRegression,
    analyse_factors,
    make_problem,
)
from torchfsv.models import Model, network_of, predict
from torchfsv.ops import GaussianLikelihood, PathDraw, gaussian_likelihood
from torchfsv.ops.internal import counter_normal
from torchfsv.variational._linear import Coefficients, LoadingsMap
from torchfsv.variational._priors import weight_prior
from torchfsv.variational._skew_leverage_likelihood import (
    PICKS,
    ShapedLikelihood,
    shaped_likelihood,
)
from torchfsv.variational._student_likelihood import HeavyLikelihood, heavy_likelihood

# Pairs of importance draws of a day's factors, where they cannot be integrated out exactly.
_PAIRS = 8

Likelihood = GaussianLikelihood | HeavyLikelihood | ShapedLikelihood


class Parameters(NamedTuple):
    """A draw of everything but the paths. Leading axes are a batch."""

    x: Tensor
    """(parameters, processes): see `Coordinates`."""
    value: Tensor
    loadings: Tensor
    """(assets, latent factors), standardised: see `LoadingsMap`."""
    coefficients: Tensor | None
    """See `Coefficients`."""
    terms: list[Tensor]
    """Sums over the batch, for the ELBO: the log prior of x, and the Gaussians' log volumes."""


class PathBatch(NamedTuple):
    """The paths of a batch of draws: (draws, days, ...)."""

    path: PathDraw
    shock: Tensor | None
    """With leverage, each day's shock to the next log-variance."""
    y: Tensor
    """The returns less their means, then the observed factors. The draws may share it."""
    likelihood: Likelihood


class Batch(NamedTuple):
    """A few draws of everything, and their estimate of the ELBO."""

    elbo: Tensor
    parameters: Parameters
    days: PathBatch

    @property
    def size(self) -> int:
        return len(self.parameters.x)


class Posed(NamedTuple):
    """Stands for the returns, when the package makes a family."""

    problem: Problem
    static: FactorAnalysis | None = None
    """That of the family which this one continues."""


class Family(nn.Module):
    """The base of `GaussianSites` and `StructuredFamily`.

    Components are the residuals, the observed factors and the latent ones.
    """

    y: Tensor
    lags: Tensor
    regressors: Tensor
    covariates: Tensor
    scale: Tensor
    observed: Tensor
    offset: Tensor

    _kind: str
    _anchored: ClassVar[bool]
    _NUMBERS_PER_CELL: ClassVar[int]

    def __init__(
        self, model: Model, returns: Any, seed: int | None, covariates: Any, observed_factors: Any
    ) -> None:
        super().__init__()
        if not isinstance(returns, Posed):
            returns = Posed(make_problem(model, returns, covariates, observed_factors))
        self._seed, self._calls = resolve_seed(seed), 0
        self._problem = problem = returns.problem
        self._check(problem)
        structure, layout = problem.structure, StandardisedRegression(problem)
        assets, factors, known = layout.assets, layout.factors, layout.observed
        self._factors, self._common = slice(assets, assets + factors), structure.common
        self._latent = slice(assets + known, assets + factors)
        self._network = network_of(problem.model.mean)
        self._given_mean: Tensor | None = None

        start, residuals, products = layout.least_squares()
        y, lags = layout.without_gaps(start)
        if self._network is not None:
            residuals = _after_network(self._network, problem, residuals)
        self._static = static = returns.static or analyse_factors(
            residuals, structure, problem.scale
        )
        y = torch.cat([y, layout.regressors[:, :known]], 1)
        seen = pad(~y.isnan(), (0, factors - known), value=True).double()
        count = seen[: problem.scaling_days, :assets].sum(0).clamp(min=1)
        self._loadings = LoadingsMap(layout, static, self._anchored)
        self._means = (
            Coefficients(layout, start, products, static, count) if layout.known.any() else None
        )
        self._set_priors(layout, start)

        common = (0, int(structure.common))
        units = torch.cat([layout.size[: assets + known], self._loadings.divisor])
        offset = pad(units.square().log(), common)
        self._levels = pad(self._loadings.levels, (assets + known, common[1]))
        self._coordinates = Coordinates(structure, offset, self._levels[assets:])
        for name, value in {
            "y": y,
            "lags": lags,
            "regressors": layout.regressors[:, layout.known[: layout.regressors.shape[1]]],
            "covariates": problem.covariates,
            "scale": problem.scale,
            "observed": seen.sum(0),
            "offset": offset,
        }.items():
            self.register_buffer(name, value.contiguous(), persistent=False)
        parts = self._coordinates, self._loadings, self._means, *self._priors.values()
        self._constant = sum(part.constant for part in parts if part is not None)
        self._constant -= float(self.observed[: y.shape[1]] @ units[: y.shape[1]].log())

        latent = slice(known, factors)
        stiffness = layout.prior_precision.diagonal(0, 1, 2)[:, latent] * self._loadings.free
        tightness = (self._loadings.start.square() * stiffness).sum(0) * self._loadings.levels / 4
        guess = offset + pad(static.variance.log(), (0, len(offset) - assets))
        x, step = self._coordinates.start(guess, pad(tightness, (known, common[1])))
        self._delicate = bool((step < 0.02).any())
        self._build(x, step, count, residuals)
        if not self._needs_double():
            self.float()

    @property
    def parameter_count(self) -> int:
        """How many numbers shape the distribution of the loadings, the processes and the paths."""
        raise NotImplementedError

    def forward(self, draws: int = 1) -> Tensor:
        """An estimate of the ELBO, with every constant included.

        It averages `draws` draws. Their parameters come in mirrored pairs, which cancels much of
        the gradient's noise.
        """
        self._calls += 1
        batch = self._draw(f"call {self._calls}", whole_number("draws", draws, 1), False)
        if self.training:
            self._learn(batch)
        return batch.elbo

    @torch.no_grad()
    def elbo(self, draws: int = 100) -> float:
        """A finer estimate, from `draws` draws. The family does not change."""
        count = whole_number("draws", draws, 1)
        return math.fsum(float(x.elbo) * x.size for x in self._batches(count)) / count

    def get_extra_state(self) -> dict[str, Any]:
        return {"seed": self._seed, "calls": self._calls}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self._seed, self._calls = state["seed"], state["calls"]

    def _build(self, x: Tensor, step: Tensor, count: Tensor, residuals: Tensor) -> None:
        """Makes q from `Coordinates.start`, each asset's days, and the errors of the mean."""
        raise NotImplementedError

    def _draw(self, purpose: str, count: int, moments: bool) -> Batch:
        """Without `moments`, the paths need not have their means and variances."""
        raise NotImplementedError

    def _learn(self, batch: Batch) -> None:
        """Moves whatever the optimiser does not."""

    def _centre(self) -> Parameters:
        """A batch of one: the draw with no noise."""
        raise NotImplementedError

    def _final(self, count: int) -> tuple[Parameters, Tensor]:
        """Draws for the posterior, with their standardised log-variances on the last day and, under
        leverage, on the next: (count, 1 or 2, processes)."""
        raise NotImplementedError

    def _continue(self, days: int) -> list[Tensor]:
        """Prepares the days after these, when all earlier ones have been trained. Gives views of
        the parameters that the new days will move far."""
        raise NotImplementedError

    def _batches(self, count: int, moments: bool = False) -> Iterator[Batch]:
        """`count` draws that are independent of those of training, a few at a time."""
        for done in range(0, count, 4):
            yield self._draw(f"draw {done}", min(4, count - done), moments)

    def _noise(self, purpose: str, *shapes: tuple[int, ...]) -> list[Tensor]:
        sizes = [math.prod(shape) for shape in shapes]
        noise = counter_normal(self.y, sum(sizes), stream_key(self._seed, purpose)).split(sizes)
        return list(map(Tensor.view, noise, shapes))

    def _has(self, name: str) -> bool:
        beliefs = self._problem.structure.specs
        return name in beliefs or f"factor_{name}" in beliefs

    def _factor_noise(self, count: int, factors: int) -> tuple[int, ...]:
        pairs = _PAIRS * ("nu" in self._coordinates.names)
        return count, len(self.y), pairs + PICKS * ("rho" in self._coordinates.names), factors

    def _known_mean(self) -> Tensor | None:
        """Standardised: of the network, or what a `CovarianceLoss` was given."""
        mean = self._given_mean
        if self._network is not None:
            mean = predict(self._network, self.covariates, len(self.scale))
        return None if mean is None else mean.to(self.y) / self.scale

    def _errors(self, known: Tensor | None, coefficients: Tensor | None) -> Tensor:
        """`y` less the mean, with an axis of draws if there are `coefficients`."""
        if coefficients is not None:
            slopes, lags = coefficients.tensor_split([self.regressors.shape[1]], 2)
            mean = self.regressors @ slopes.mT
            for slope, values in zip(lags.unbind(2), self.lags, strict=True):
                mean = mean.addcmul(slope[:, None], values[:-1])
            known = mean if known is None else known + mean
        return (
            self.y if known is None else self.y - pad(known, (0, self.y.shape[1] - len(self.scale)))
        )

    def _likelihood(
        self,
        y: Tensor,
        loadings: Tensor,
        h: Tensor,
        value: Tensor,
        shock: Tensor | None,
        noise: Tensor,
    ) -> Likelihood:
        """Of a batch of draws. `h` and `shock` are by process. Columns of `y` beyond the assets
        load on nothing."""
        h, count = self._by_component(h), len(self.observed)
        if extra := y.shape[-1] - loadings.shape[1]:
            loadings = pad(loadings, (0, 0, 0, extra))
        if value.shape[1] == 3:
            return gaussian_likelihood(y, loadings, h)
        if value.shape[1] == 4:
            return heavy_likelihood(y, loadings, h, value[:, 3, :count], self.observed, noise)
        each = []
        for i, (z, columns, x) in enumerate(
            zip(y.expand(len(h), -1, -1), loadings, h, strict=True)
        ):
            nu, rho, *skew = value[i, 3:, :count]
            shape = nu, None if shock is None else rho, skew[0] if skew else None
            given = None if shock is None else shock[i, :, :count]
            each.append(shaped_likelihood(z, columns, x, *shape, given, self.observed, noise[i]))
        return stack_draws(each)

    def _weights(self, parameters: Parameters) -> dict[str, Tensor]:
        """The model's loadings and coefficients."""
        loadings = self._loadings(parameters.loadings, parameters.x[:, 0, self._latent])
        if self._means is None or parameters.coefficients is None:
            return {"loadings": loadings}
        known = self._latent.start - self._factors.start
        observed, rest = (parameters.coefficients * self._means.unit).tensor_split([known], 2)
        return {"loadings": torch.cat([observed, loadings], 2), "coefficients": rest}

    def _with_means(
        self, x: Tensor, value: Tensor, loadings: Tensor, noise: Tensor, terms: list[Tensor]
    ) -> Parameters:
        if self._means is None:
            return Parameters(x, value, loadings, None, terms)
        coefficients, log_volume = self._means(noise)
        return Parameters(x, value, loadings, coefficients, [*terms, log_volume])

    def _bound(self, parameters: Parameters, terms: list[Tensor]) -> Tensor:
        """The ELBO, from sums over the draws of all else in it."""
        terms = [*terms, *parameters.terms]
        if self._priors:
            weights = self._weights(parameters)
            terms += [prior(weights[name]) for name, prior in self._priors.items()]
        if self._anchored:
            terms.append(self._loadings.log_jacobian(parameters.x[:, 0, self._latent]))
        return torch.stack(terms).sum() / len(parameters.x) + self._constant

    def _by_component(self, paths: Tensor) -> Tensor:
        """Adds any common log-variance, the last column, to the residuals'."""
        if not self._common:
            return paths
        own, factors, common = paths.tensor_split([self._factors.start, self._factors.stop], -1)
        return torch.cat([own + common, factors], -1)

    @torch.no_grad()
    def _needs_double(self) -> bool:
        """Whether float32 has too few digits, as when factors explain an asset almost wholly."""
        mu, phi, _, *rest = self._centre().value[0]
        sizes = self._loadings.start.abs().amax(0)
        return bool(
            ((mu - self.offset).abs() > 6).any()
            or (phi.abs() > 1 - 1e-4).any()
            or (rest and (rest[0] < 2.01).any())
            or (sizes < 1e-6).any()
            or self._delicate
        )

    def _set_priors(self, layout: StandardisedRegression, start: Tensor) -> None:
        free, square = layout.free.clone(), start.square() + 1e-3
        latent = slice(layout.observed, layout.factors)
        free[:, latent] = self._loadings.free
        square[:, latent] = self._static.loadings.square() + self._static.sd.square()
        self._priors: Any = nn.ModuleDict()
        for name, part in layout.parts.items():
            belief, guess = layout.structure.specs.get(name), (square * layout.unit**2)[:, part]
            if belief is not None and (prior := weight_prior(belief, free[:, part], guess)):
                self._priors[name] = prior

    def _check(self, problem: Problem) -> None:
        if problem.structure.inclusion:
            raise ValueError(
                "variational Bayes cannot fit a SpikeSlab prior, since its draws are never exactly "
                "0: use method='mcmc'"
            )
        days, (assets, factors) = len(problem.panel.dates), problem.structure.zeros.shape
        cells = self._NUMBERS_PER_CELL * days * (assets + factors)
        cells *= 4 if self._has("rho") or self._has("skew") else 1
        require_memory(
            8 * (cells + (6 * assets + 4 * days) * factors**2),
            f"Fitting {days:,} days of {assets:,} assets with {factors:,} factors",
            "Use fewer factors, or a shorter period",
        )


def panel_shape(family: Family) -> tuple[int, int]:
    """Return the numbers of days and of assets."""
    return len(family.y), len(family.scale)


def observed_cells(family: Family) -> float:
    """Return how many returns the likelihood counts."""
    return float(family.observed[: len(family.scale)].sum())


def given_mean(family: Family) -> Tensor | None:
    """Return the mean that `set_given_mean` last set, if any."""
    return family._given_mean


def set_given_mean(family: Family, mean: Tensor) -> None:
    """Subtract `mean`, (days, assets) in the user's units, from the returns in later draws."""
    family._given_mean = mean


def stack_draws(draws: Sequence[Any]) -> Any:
    """A batch from single draws, which are tensors, `None`, or tuples of those."""
    if (first := draws[0]) is None:
        return None
    if isinstance(first, Tensor):
        return torch.stack(list(draws)) if len(draws) > 1 else first[None]
    return getattr(first, "_make", tuple)(map(stack_draws, zip(*draws, strict=True)))


@torch.no_grad()
def _after_network(network: nn.Module, problem: Problem, y: Tensor) -> Tensor:
    """The residuals to start from. An untrained network only adds noise, so it is then ignored."""
    rest = y - predict(network, problem.covariates, y.shape[1]) / problem.scale
    return rest.where(rest.square().nansum(0) < y.square().nansum(0), y)
