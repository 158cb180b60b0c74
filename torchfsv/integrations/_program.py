"""The function that `pyro_model` returns: the order of its sites, and its likelihood."""

from dataclasses import replace

import pyro
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchfsv.inference import Problem, StandardisedRegression, analyse_factors
from torchfsv.integrations._parameter_sites import ParameterSites
from torchfsv.integrations._process_sites import ERROR_SITES, GaussianReturns, sample_group
from torchfsv.models import FACTOR, OFFSET_ROLES, RESIDUAL, Role, checked_prediction, predict
from torchfsv.ops import gaussian_likelihood

_ROLES = (RESIDUAL, FACTOR, *OFFSET_ROLES)


class Program:
    """A model and its returns, as a Pyro model function.

    The paths are made of standard normal shocks, and the latent factors are integrated out.
    """

    def __init__(self, problem: Problem, network: nn.Module | None) -> None:
        structure = problem.structure
        regression = StandardisedRegression(problem)
        structure.groups.require_supported("pyro_model", roles=_ROLES, laws=ERROR_SITES)
        if structure.inclusion:
            raise ValueError(
                "a SpikeSlab prior has no density for Pyro to use: fit it with method='mcmc'"
            )

        coefficients, residuals, _ = regression.least_squares()
        if structure.pattern == "auto":
            latent_zeros = analyse_factors(residuals, structure, problem.scale).zeros
            structure = replace(structure, zeros=pad(latent_zeros, (regression.observed, 0)))
        returns, lags = regression.without_gaps(coefficients)

        self._problem = problem
        self._structure = structure
        self._network = network
        self._parameter_sites = ParameterSites(structure)
        self._returns = returns * problem.scale
        """(days, assets), in the user's units, with NaN where a return is not modelled."""
        self._lags = lags[:, :-1] * problem.scale
        """(lags, days, assets), newest first."""

    def __call__(self, mean: Tensor | None = None) -> dict[str, Tensor]:
        """Sample every site, and return the parameters and the paths.

        `mean`, (days, assets), is added to the model's own.
        """
        values = self._parameter_sites.sample(like=self._returns)
        errors = self._less_mean(values, mean)
        laws: dict[Role, GaussianReturns] = {}
        for group in self._structure.groups:
            if group.size:
                h, laws[group.role] = sample_group(group, values, days=len(errors))
                values[group.key("h")] = h
            else:  # an empty group has no sites
                empty = errors.new_zeros(len(errors), 0)
                laws[group.role] = GaussianReturns(mean=empty, log_variance=empty)
        log_likelihood = self._log_likelihood(errors, laws, values)
        with log_likelihood.device:  # Pyro moves a factor to torch's default device
            pyro.factor("returns", log_likelihood)
        return values

    def _less_mean(self, parameters: dict[str, Tensor], given_mean: Tensor | None) -> Tensor:
        """Return the returns less the caller's mean and the model's own, (days, assets)."""
        errors = self._returns
        days, assets = errors.shape
        covariates = self._problem.covariates
        if given_mean is not None:
            errors = errors - checked_prediction("mean", given_mean, days, assets).to(errors.device)
        if self._network is not None:
            errors = errors - predict(pyro.module("mean", self._network), covariates, assets)
        if "coefficients" in parameters:
            regressors = self._structure.terms.shared(covariates)
            slopes, lag_slopes = parameters["coefficients"].tensor_split([regressors.shape[1]], 1)
            errors = errors - regressors @ slopes.T
            for slope, lagged in zip(lag_slopes.T, self._lags, strict=True):
                errors = errors - slope * lagged
        return errors

    def _with_offsets(self, role: Role, laws: dict[Role, GaussianReturns]) -> GaussianReturns:
        """Return the law of a role's z exp(offset / 2), for the sum of the offsets added to it."""
        groups = self._structure.groups
        mean = laws[role].mean
        for offset in groups.offsets_of(role):
            mean = mean * (laws[offset.role].log_variance / 2).exp()
        log_variance = groups.with_offsets(role, lambda group: laws[group.role].log_variance)
        return GaussianReturns(mean, log_variance)

    def _log_likelihood(
        self, errors: Tensor, laws: dict[Role, GaussianReturns], parameters: dict[str, Tensor]
    ) -> Tensor:
        """Return the log density of the errors and of any observed factors, given all sites.

        errors_t = loadings f_t + u_t, where the factors f and the residuals u follow their `laws`.
        An observed factor enters as one more series, which loads on no latent factor.
        """
        residuals = self._with_offsets(RESIDUAL, laws)
        centred = errors - residuals.mean
        if FACTOR not in laws:
            no_loadings = errors.new_zeros(errors.shape[1], 0)
            return gaussian_likelihood(centred, no_loadings, residuals.log_variance).total

        factors = self._with_offsets(FACTOR, laws)
        loadings = parameters["loadings"]
        observed = self._problem.observed
        observed_count = observed.shape[1]
        expected_factors = torch.cat([observed, factors.mean[:, observed_count:]], 1)
        centred = centred - expected_factors @ loadings.T
        series = torch.cat([centred, observed - factors.mean[:, :observed_count]], 1)
        log_variances = torch.cat([residuals.log_variance, factors.log_variance], 1)
        latent_loadings = pad(loadings[:, observed_count:], (0, 0, 0, observed_count))
        return gaussian_likelihood(series, latent_loadings, log_variances).total
