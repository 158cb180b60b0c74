"""The model's side of the ELBO: its data, coordinates, priors and likelihood.

Everything is standardised: each series is divided by its unit, and a log-variance is that of the
standardised series. The components are the residuals, the observed factors and the latent ones.
"""

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfsv.inference import Coordinates
from torchfsv.models import network_of, predict
from torchfsv.ops.internal import PROCESS_ROW
from torchfsv.variational._batch import AR1_PARAMETERS, Likelihood, ParameterBatch, ProcessValues
from torchfsv.variational._likelihood import LikelihoodInputs, choose_kernel
from torchfsv.variational._linear import LoadingsMap
from torchfsv.variational._priors import weight_prior
from torchfsv.variational._start import Start

# Keeps the first guess of a coefficient's mean square away from 0.
_SMALLEST_SQUARE = 1e-3


class StandardisedData(nn.Module):
    """The tensors that a problem fixes. They follow a family's dtype and device, and are not saved.

    Attributes:
        y: (days, assets + observed factors), with NaN where a return is missing.
        lags: (lags, days + 1, assets), newest first.
        regressors: (days, regressors): the observed factors, then those that all assets share.
        coefficient_unit: (assets, regressors + lags): turns a coefficient into the user's.
        covariates: (days, covariates), in the user's units, for a network.
        scale: (assets): the unit of each asset's returns.
        observed_days: (components): on how many days each is not missing.
        log_unit: (processes): the log of each one's unit of variance, which is 0 for an offset.
        initial_variance: (processes): of h on the day before the first, or `STATIONARY_START`.
        on_spread: (processes): `SpreadPrior.covered`, or 0 if the model has no such prior.
    """

    y: Tensor
    lags: Tensor
    regressors: Tensor
    coefficient_unit: Tensor
    covariates: Tensor
    scale: Tensor
    observed_days: Tensor
    log_unit: Tensor
    initial_variance: Tensor
    on_spread: Tensor

    def __init__(self, start: Start, latent_unit: Tensor) -> None:
        """`latent_unit`, (latent factors), turns a standardised factor into the user's."""
        super().__init__()
        regression = start.regression
        problem = regression.problem
        groups = problem.structure.groups
        spread_prior = problem.structure.spread_prior
        data_unit = regression.size[: start.y.shape[1]]
        unit = torch.cat([data_unit, latent_unit])
        log_unit = pad(unit.square().log(), (0, groups.size - groups.component_count))
        seen = pad(~start.y.isnan(), (0, len(latent_unit)), value=True)
        is_data = regression.known[: regression.regressors.shape[1]]

        buffers = {
            "y": start.y,
            "lags": start.lags,
            "regressors": regression.regressors[:, is_data],
            "coefficient_unit": regression.unit[:, regression.known],
            "covariates": problem.covariates,
            "scale": problem.scale,
            "observed_days": seen.double().sum(0),
            "log_unit": log_unit,
            "initial_variance": groups.initial_variances(),
            "on_spread": 0 * log_unit if spread_prior is None else spread_prior.covered,
        }
        for name, value in buffers.items():
            self.register_buffer(name, value.contiguous(), persistent=False)
        self.constant = -float(self.observed_days[: len(data_unit)] @ data_unit.log())
        """The log Jacobian that turns a density of `y` into one of the user's data."""


class LogJoint:
    """The terms of log p(returns, paths, parameters) that do not depend on the form of q.

    It is no module itself. A `Family` registers its parts, under the names that saved states have.
    """

    def __init__(self, start: Start, anchored: bool) -> None:
        """If `anchored`, a factor's level carries the scale of its loadings: see `LoadingsMap`."""
        regression = start.regression
        self.problem = regression.problem
        self.structure = self.problem.structure
        self.groups = self.structure.groups
        self.days = len(start.y)
        self.assets = regression.assets
        self.observed_factors = regression.observed
        self.latent_factors = regression.factors - regression.observed
        self.offset_count = self.groups.size - self.groups.component_count
        self.factor_columns = slice(self.assets, self.assets + regression.factors)
        self.latent_columns = slice(self.assets + regression.observed, self.factor_columns.stop)
        self.has_leverage = self.groups.has("rho")
        self.anchored = anchored

        self.kernel = choose_kernel(self.groups)
        self.network = network_of(self.problem.model.mean)
        self.given_mean: Tensor | None = None
        """(days, assets), in the user's units: what a `CovarianceLoss` was last given."""
        self.loadings_map = LoadingsMap(regression, start.factor_analysis, anchored)
        self.data = StandardisedData(start, self.loadings_map.factor_unit)
        self.priors = self._weight_priors(start)
        self.carries_scale = pad(
            self.loadings_map.carries_scale, (self.latent_columns.start, self.offset_count)
        )
        """(processes): the factors whose level is the scale of their loadings."""
        self.coordinates = Coordinates(
            self.structure, self.data.log_unit, self.carries_scale[self.assets :]
        )

    def start_coordinates(self, start: Start) -> tuple[Tensor, Tensor]:
        """Return the processes' first x and the size of steps from it. See `Coordinates.start`."""
        latent = slice(self.observed_factors, start.regression.factors)
        scaling = self.loadings_map
        prior_precision = start.regression.prior_precision.diagonal(0, 1, 2)[:, latent]
        # A column grows as exp(level / 2), so the prior of its loadings also holds the level.
        column_precision = (scaling.start.square() * (prior_precision * scaling.free)).sum(0)
        level_precision = column_precision * scaling.carries_scale / 4
        log_variance = start.factor_analysis.variance.log()
        return self.coordinates.start(
            self.data.log_unit + pad(log_variance, (0, self.groups.size - self.assets)),
            pad(level_precision, (self.observed_factors, self.offset_count)),
        )

    def ar1_origin(self) -> Tensor:
        """Return what to subtract from the rows of `AR1_PARAMETERS` to standardise them."""
        rows_after_mu = len(AR1_PARAMETERS) - 1
        return pad(self.data.log_unit[None], (0, 0, 0, rows_after_mu))

    def levels(self, unconstrained: Tensor) -> Tensor:
        """Return a view of the latent factors' levels, (draws, latent factors), in a batch of x."""
        return unconstrained[:, PROCESS_ROW["mu"], self.latent_columns]

    def errors(self, coefficients: Tensor | None) -> Tensor:
        """Return `data.y` less the mean, with a first axis of draws if there are `coefficients`."""
        mean = self._known_mean()
        if coefficients is not None:
            linear = self._linear_mean(coefficients)
            mean = linear if mean is None else mean + linear
        if mean is None:
            return self.data.y
        return self.data.y - pad(mean, (0, self.observed_factors))

    def factor_noise_shape(self, draws: int, factors: int) -> tuple[int, ...]:
        """Return the shape of the noise with which `likelihood` integrates out `factors`."""
        return draws, self.days, self.kernel.noise_rows, factors

    def likelihood(
        self,
        y: Tensor,
        loadings: Tensor,
        h: Tensor,
        *,
        value: Tensor,
        shock: Tensor | None,
        noise: Tensor,
    ) -> Likelihood:
        """Return log p(y | paths, parameters) for a batch of draws, with the factors integrated.

        The arguments are those of `LikelihoodInputs`, except that `h` is by process, and that the
        columns of `y` beyond the assets load on nothing.
        """
        h = self.groups.by_component(h)
        unloaded = y.shape[-1] - loadings.shape[1]
        if unloaded:
            loadings = pad(loadings, (0, 0, 0, unloaded))
        inputs = LikelihoodInputs(
            y=y,
            loadings=loadings,
            h=h,
            value=value,
            shock=shock,
            observed_days=self.data.observed_days,
            noise=noise,
        )
        return self.kernel.evaluate(inputs)

    def weights(self, parameters: ParameterBatch) -> dict[str, Tensor]:
        """Return the model's `loadings` and any `coefficients`, in the user's units."""
        loadings = self.loadings_map(parameters.loadings, self.levels(parameters.unconstrained))
        if parameters.coefficients is None:
            return {"loadings": loadings}
        known = parameters.coefficients * self.data.coefficient_unit
        observed, coefficients = known.tensor_split([self.observed_factors], 2)
        return {"loadings": torch.cat([observed, loadings], 2), "coefficients": coefficients}

    def weight_terms(self, parameters: ParameterBatch) -> list[Tensor]:
        """Return the weights' log priors and log Jacobian, summed over a batch, less constants."""
        terms = []
        if self.priors:
            weights = self.weights(parameters)
            terms += [prior(weights[name]) for name, prior in self.priors.items()]
        if self.anchored:
            terms.append(self.loadings_map.log_jacobian(self.levels(parameters.unconstrained)))
        return terms

    def spread_terms(self, parameters: ParameterBatch) -> list[Tensor]:
        """Return what any `SpreadPrior` adds to the processes' log prior, summed over a batch."""
        prior = self.structure.spread_prior
        if prior is None:
            return []
        values = ProcessValues(*parameters.value.unbind(1))
        return [prior.log_correction(values.phi * self.data.on_spread, values.sigma).sum()]

    def _known_mean(self) -> Tensor | None:
        """Return the network's prediction or else the given mean, standardised."""
        mean = self.given_mean
        if self.network is not None:
            mean = predict(self.network, self.data.covariates, self.assets)
        return None if mean is None else mean.to(self.data.y) / self.data.scale

    def _linear_mean(self, coefficients: Tensor) -> Tensor:
        """Return the part of the mean, (draws, days, assets), that the regressors and lags give."""
        regressors = self.data.regressors
        slopes, lag_slopes = coefficients.tensor_split([regressors.shape[1]], 2)
        mean = regressors @ slopes.mT
        for slope, lagged in zip(lag_slopes.unbind(2), self.data.lags, strict=True):
            mean = mean.addcmul(slope[:, None], lagged[:-1])
        return mean

    def _weight_priors(self, start: Start) -> nn.ModuleDict:
        """Return the priors of the `loadings` and the `coefficients`, where any entry is free."""
        regression = start.regression
        analysis = start.factor_analysis
        latent = slice(regression.observed, regression.factors)
        free = regression.free.clone()
        free[:, latent] = self.loadings_map.free
        mean_square = start.coefficients.square() + _SMALLEST_SQUARE
        mean_square[:, latent] = analysis.loadings.square() + analysis.sd.square()
        mean_square = mean_square * regression.unit**2

        priors = nn.ModuleDict()
        for name, columns in regression.parts.items():
            if name in self.structure.specs:
                spec = self.structure.specs[name]
                prior = weight_prior(spec, free[:, columns], mean_square[:, columns])
                if prior is not None:
                    priors[name] = prior
        return priors
