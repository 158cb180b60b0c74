"""Sequential VB (Gunawan, Kohn and Nott, 2021, section 3.5): more days, from the last optimum."""

import math

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import collecting_warnings
from torchfsv.inference import Problem, Solution, make_problem
from torchfsv.variational._family import approximation_of
from torchfsv.variational._network import seeded_dropout
from torchfsv.variational._optimiser import Stepper
from torchfsv.variational._schedule import Rates, update_rates
from torchfsv.variational._settings import draw_count
from torchfsv.variational._sites import SITES
from torchfsv.variational._solution import make_solution, require_room_for_draws
from torchfsv.variational._stored_family import (
    restore_family,
    stored_scaling_days,
    stored_settings,
)
from torchfsv.variational._stretch import StepFunction, longest_stretch, take_stretch
from torchfsv.variational._train import train

# With more new days than this share of the old, the optimum is too far for a few small steps.
_SMALL_SHARE = 0.1
# How many draws give the sites' daily moments after a few small steps.
_MOMENT_DRAWS = 16
# The last days of a path take this many times the steps of all else, which is near its optimum.
_RECENT_GAIN = 100
_STEPS_PER_READ = 30


def append_days(old: Solution, dates: pd.Index, rows: dict[str, Tensor]) -> Problem:
    """Return a problem with the fit's priors and units, for the old days and the new.

    `rows` holds all days' `returns`, `covariates` and `observed` factors.
    """
    returns = pd.DataFrame(rows["returns"].numpy(), dates, old.labels["assets"])
    covariates = pd.DataFrame(rows["covariates"].numpy(), dates, old.labels["covariates"])
    observed = pd.DataFrame(rows["observed"].numpy(), dates, old.labels["observed"])
    # The old days' warnings have been given, and the new days are screened.
    with collecting_warnings():
        return make_problem(
            old.model,
            returns,
            covariates=covariates if covariates.shape[1] else None,
            observed=observed if observed.shape[1] else None,
            scaling_days=stored_scaling_days(old),
        )


def resume_training(old: Solution, problem: Problem, device: torch.device) -> Solution:
    """Train the family of a fit on the problem that `append_days` gave."""
    old_days = len(old.labels["dates"])
    days = len(problem.panel.dates)
    family = restore_family(old, problem).to(device).train()
    approximation = approximation_of(family)
    recent = approximation.start_new_days(old_days)
    settings = stored_settings(old)
    new_share = days / old_days - 1
    if new_share > _SMALL_SHARE:
        require_room_for_draws(problem, draw_count(settings))
        return train(family, settings)

    rates = list(update_rates(approximation.kind, math.sqrt(new_share / _SMALL_SHARE)))
    network = approximation.joint.network
    with seeded_dropout(network, approximation.seed, f"update {days}", approximation.device):
        trace = _take_small_steps(Stepper(family, settings.network_rate), rates, recent)
    moment_draws = _MOMENT_DRAWS if approximation.kind == SITES else None
    return make_solution(
        family, settings, trace, converged=old.converged, moment_draws=moment_draws
    )


def _take_small_steps(stepper: Stepper, rates: list[Rates], recent: list[Tensor]) -> list[float]:
    """Take a step at each of `rates`, and return the ELBOs. The `recent` parameters go further."""

    def take(number: int, step: StepFunction) -> Tensor:
        before = [parameter.clone() for parameter in recent]
        elbo, _ = step(rates[number])
        for parameter, start in zip(recent, before, strict=True):
            parameter.lerp_(start, 1 - _RECENT_GAIN)
        return elbo

    steps = range(len(rates))
    length = longest_stretch(approximation_of(stepper.family).device, _STEPS_PER_READ)
    trace = []
    for first in steps[::length]:
        trace += take_stretch(stepper, steps[first : first + length], take)
    return trace
