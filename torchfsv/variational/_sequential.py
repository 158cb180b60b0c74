"""Sequential VB (Gunawan, Kohn and Nott, 2021, section 3.5): more days, from the last optimum."""

import math
from dataclasses import fields

import pandas as pd
import torch
from torch import Tensor

from torchfsv._utils import FormatError, collecting_warnings
from torchfsv.inference import FactorAnalysis, Problem, Solution, make_problem
from torchfsv.variational._family import Family, Posed
from torchfsv.variational._optimiser import Stepper
from torchfsv.variational._schedule import continuing
from torchfsv.variational._settings import VB
from torchfsv.variational._solution import solution
from torchfsv.variational._train import make_family, seeded, train

# With more new days than this share of the old, the optimum is too far for a few small steps.
_SMALL_SHARE = 0.1
_MOMENT_DRAWS = 16
# The last days of a path take this many times the steps of all else, which is near its optimum.
_RECENT_GAIN = 100


def append_days(old: Solution, dates: pd.Index, rows: dict[str, Tensor]) -> Problem:
    """The fit's priors and units, with all days' `returns`, `covariates` and `observed`."""
    assert old.variational_state is not None
    labels, kept = old.labels, old.variational_state.tensors
    columns = {"returns": "assets", "covariates": "covariates", "observed": "observed"}
    returns, *others = (
        pd.DataFrame(rows[name].numpy(), dates, labels[kind]) for name, kind in columns.items()
    )
    covariates, observed = (x if x.shape[1] else None for x in others)
    with (
        collecting_warnings()
    ):  # the old days' warnings have been given, and the new days are screened
        return make_problem(old.model, returns, covariates, observed, int(kept["settled"]))


def resume_training(old: Solution, problem: Problem, device: torch.device) -> Solution:
    assert old.variational_state is not None
    days, total = len(old.labels["dates"]), len(problem.panel.dates)
    family = _restored(old, problem).to(device).train()
    recent = family._continue(days)
    method = VB(**old.variational_state.settings)
    if (share := total / days - 1) > _SMALL_SHARE:
        return train(family, method, False, None)
    stepper, trace = Stepper(family, method.network_rate), []
    with seeded(family._network, family._seed, f"update {total}"):
        for rates in continuing(family._kind, math.sqrt(share / _SMALL_SHARE)):
            before = [x.clone() for x in recent]
            trace.append(stepper.step(rates)[0])
            for x, start in zip(recent, before, strict=True):
                x.lerp_(start, 1 - _RECENT_GAIN)
    draws = _MOMENT_DRAWS if family._kind == "sites" else None
    return solution(family, method, torch.tensor(trace, dtype=torch.float64), old.converged, draws)


def _restored(old: Solution, problem: Problem) -> Family:
    assert old.variational_state is not None
    kept = old.variational_state.tensors
    try:
        loadings, sd, variance, zeros = (
            kept[f"static/{x.name}"] for x in fields(FactorAnalysis)[:4]
        )
        posed = Posed(problem, FactorAnalysis(loadings, sd, variance, zeros.bool()))
        family = make_family(posed, old.variational_state.settings["family"], old.seed)
        if kept["double"]:
            family.double()
        for name, x in family.state_dict().items():
            if isinstance(x, Tensor) and not name.startswith("_network"):
                saved = kept[f"family/{name}"]
                x[tuple(map(slice, saved.shape))] = saved
    except KeyError as error:
        raise FormatError(f"the saved family lacks {error}. Fit again") from None
    family._calls = int(kept["calls"])
    return family
