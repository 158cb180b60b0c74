"""Which likelihood serves a model, by the laws of its errors and its leverage."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchfsv.distributions import ErrorLaw, NormalErrors, SkewTErrors, StudentErrors
from torchfsv.models import FACTOR, OFFSET_ROLES, RESIDUAL, ProcessGroups
from torchfsv.ops import gaussian_likelihood
from torchfsv.ops.internal import PROCESS_ROW
from torchfsv.variational._batch import Likelihood, ProcessValues, stack_draws
from torchfsv.variational._skew_leverage_likelihood import (
    PICKS,
    estimate_skew_leverage_likelihood,
)
from torchfsv.variational._student_likelihood import estimate_student_likelihood

# Pairs of importance draws of a day's factors, where they cannot be integrated out exactly.
_PAIRS = 8


class LikelihoodInputs(NamedTuple):
    """What the likelihood of a batch of draws may depend on. All is standardised."""

    y: Tensor
    """(days, series), or with a first axis of draws."""
    loadings: Tensor
    """(draws, series, factors to integrate out)"""
    h: Tensor
    """(draws, days, components): the whole log-variances."""
    value: Tensor
    """(draws, parameters, processes): the processes' table."""
    shock: Tensor | None
    """With leverage, (draws, days, processes): each day's shock to the next log-variance."""
    observed_days: Tensor
    """(components): on how many days each is not missing."""
    noise: Tensor
    """(draws, days, `LikelihoodKernel.noise_rows`, factors to integrate out), standard normal."""


class LikelihoodKernel(NamedTuple):
    """A way to compute log p(y | paths, parameters), or to estimate it."""

    evaluate: Callable[[LikelihoodInputs], Likelihood]
    noise_rows: int
    """How many standard normals it takes for each day and factor."""


def _gaussian(inputs: LikelihoodInputs) -> Likelihood:
    return gaussian_likelihood(inputs.y, inputs.loadings, inputs.h)


def _student(inputs: LikelihoodInputs) -> Likelihood:
    components = inputs.h.shape[-1]
    return estimate_student_likelihood(
        inputs.y,
        inputs.loadings,
        inputs.h,
        nu=inputs.value[:, PROCESS_ROW["nu"], :components],
        observed_days=inputs.observed_days,
        noise=inputs.noise,
    )


def _skew_leverage(inputs: LikelihoodInputs) -> Likelihood:
    """Estimate the likelihood of one draw at a time."""
    count, _, components = inputs.h.shape
    draws = zip(inputs.y.expand(count, -1, -1), inputs.loadings, inputs.h, strict=True)
    estimates = []
    for draw, (y, loadings, h) in enumerate(draws):
        values = ProcessValues(*inputs.value[draw, :, :components])
        assert values.nu is not None
        estimate = estimate_skew_leverage_likelihood(
            y,
            loadings,
            h,
            nu=values.nu,
            rho=None if inputs.shock is None else values.rho,
            skew=values.skew,
            shock=None if inputs.shock is None else inputs.shock[draw, :, :components],
            observed_days=inputs.observed_days,
            noise=inputs.noise[draw],
        )
        estimates.append(estimate)
    return stack_draws(estimates)


GAUSSIAN = LikelihoodKernel(_gaussian, noise_rows=0)
STUDENT = LikelihoodKernel(_student, noise_rows=_PAIRS)
SKEW_LEVERAGE = LikelihoodKernel(_skew_leverage, noise_rows=_PAIRS + PICKS)

# Each kernel also serves the models of those before it.
_BY_GENERALITY = (GAUSSIAN, STUDENT, SKEW_LEVERAGE)


class _KernelsOfLaw(NamedTuple):
    without_leverage: LikelihoodKernel
    with_leverage: LikelihoodKernel


_KERNELS: dict[type[ErrorLaw], _KernelsOfLaw] = {
    NormalErrors: _KernelsOfLaw(GAUSSIAN, with_leverage=SKEW_LEVERAGE),
    StudentErrors: _KernelsOfLaw(STUDENT, with_leverage=SKEW_LEVERAGE),
    SkewTErrors: _KernelsOfLaw(SKEW_LEVERAGE, with_leverage=SKEW_LEVERAGE),
}


def require_kernels(groups: ProcessGroups) -> None:
    """Refuse a role or a law that no likelihood here serves."""
    roles = (RESIDUAL, FACTOR, *OFFSET_ROLES)
    groups.require_supported("variational Bayes", roles=roles, laws=_KERNELS)


def choose_kernel(groups: ProcessGroups) -> LikelihoodKernel:
    """Return the simplest kernel that serves every component. An empty group has no say."""
    require_kernels(groups)
    needed = []
    for group in groups.components:
        if group.size:
            kernels = _KERNELS[group.law]
            needed.append(kernels.with_leverage if group.leverage else kernels.without_leverage)
    return max(needed, key=_BY_GENERALITY.index)
