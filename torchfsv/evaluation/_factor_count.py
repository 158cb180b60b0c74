"""How many factors to use."""

import copy
from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

import pandas as pd

from torchfsv._utils import (
    Monitor,
    Notice,
    as_list,
    checked_jobs,
    collecting_warnings,
    one_of,
    resolve_seed,
    run_tasks,
    warn,
    whole_number,
    worker_count,
)
from torchfsv.evaluation._backtest import as_data, first_day, repeatable
from torchfsv.evaluation._bai_ng import bai_ng
from torchfsv.evaluation._evidence import check_model, marginal_likelihood
from torchfsv.evaluation._forecasters import Data
from torchfsv.fitting import fit
from torchfsv.inference import make_problem
from torchfsv.mcmc import MCMC
from torchfsv.models import FactorSV
from torchfsv.pmmh import PMMH
from torchfsv.variational import VB

_CRITERIA = ("elbo", "predictive", "bai-ng", "marginal-likelihood")


class FactorSelection(NamedTuple):
    """The result of `select_factors`."""

    table: pd.DataFrame
    """Numbers of factors × criteria. Lower is better for Bai and Ng's, and higher for the rest."""
    best: pd.Series
    """The number that each criterion chooses."""


def select_factors(
    model: FactorSV,
    returns: Any,
    factors: Sequence[int] | None = None,
    *,
    by: str | Sequence[str] | None = None,
    method: str | VB | MCMC = "vb",
    start: Any = None,
    seed: int | None = None,
    covariates: Any = None,
    observed_factors: Any = None,
    n_jobs: int | None = None,
    progress: bool = True,
) -> FactorSelection:
    """Compare copies of a model that differ in their number of factors.

    Args:
        factors: the numbers to try. By default, every number up to the model's own.
        by: one or more of `"elbo"`, `"predictive"`, `"bai-ng"` and `"marginal-likelihood"`. By
            default the first three, less the ELBO under MCMC.
        method: for the ELBO and the predictive score. The marginal likelihood uses it if it is an
            `MCMC`, and otherwise `MCMC()`.
        start: the predictive score sums the log scores from this day on, after one fit of the
            days before it. It is read as in `backtest`.
        returns, seed, covariates, observed_factors, n_jobs, progress: as in `backtest`.
    """
    if not isinstance(model, FactorSV):
        raise TypeError(f"model must be a FactorSV, not {model!r}")
    data, settings = as_data(returns, covariates, observed_factors), repeatable(method, model)
    if isinstance(settings, PMMH):
        raise ValueError("PMMH does not fit a FactorSV: use method='vb' or 'mcmc'")
    usual = _CRITERIA[isinstance(settings, MCMC) : 3]
    criteria = {one_of("by", x, _CRITERIA) for x in as_list("by", usual if by is None else by)}
    if "elbo" in criteria and isinstance(settings, MCMC):
        raise ValueError("MCMC has no ELBO: use method='vb', or another criterion")
    least = data.observed.shape[1]
    given = as_list("factors", range(least, model.factors + 1) if factors is None else factors)
    counts = sorted({whole_number("factors", count, least) for count in given})
    day = first_day(data.returns.index, start) if "predictive" in criteria else 0
    seed, workers = resolve_seed(seed), worker_count(checked_jobs(n_jobs))
    models = {count: copy.deepcopy(model) for count in counts}
    with collecting_warnings() as screens:
        for count, candidate in models.items():
            candidate.factors = count
            problem = make_problem(candidate, data.returns, *data.regressors().values())
    if "marginal-likelihood" in criteria:
        check_model(problem)
    static = [bai_ng(problem.panel.values, counts)] if "bai-ng" in criteria else []

    rows: dict[int, dict[str, float]] = {}
    notices: dict[Notice, None] = dict.fromkeys(screens)
    tasks = ((count, (x, data, criteria, settings, day, seed)) for count, x in models.items())
    with closing(Monitor("Comparing", "model", progress, None)) as monitor:
        for count, rows[count], found in run_tasks(_measure, tasks, min(workers, len(counts))):
            new = (x for x in found if x not in screens)
            notices |= {(f"with factors={count}, {text}", kind): None for text, kind in new}
            monitor.advance(len(counts), f"{count} factors")
    for notice in notices:
        warn(*notice)
    table = pd.concat([pd.DataFrame([rows[x] for x in counts], counts), *static], axis=1)
    table = table.rename_axis("factors")
    best = {
        name: column.idxmin() if str(name).startswith("bai_ng") else column.idxmax()
        for name, column in table.items()
        if not str(name).endswith(("_error", "_draws"))
    }
    return FactorSelection(table, pd.Series(best, name="factors"))


def _measure(
    model: FactorSV, data: Data, criteria: set[str], method: VB | MCMC, day: int, seed: int
) -> dict[str, float]:
    row: dict[str, Any] = {}
    options: dict[str, Any] = {"seed": seed, "progress": False}
    if "elbo" in criteria:
        row["elbo"] = fit(model, data.returns, method, **options, **data.regressors()).elbo
    if "predictive" in criteria:
        past, rest = data.rows(0, day), data.rows(day, len(data.returns))
        posterior = fit(model, past.returns, method, **options, **past.regressors())
        scores = posterior.update(rest.returns, **rest.regressors()).log_scores()
        row["predictive"] = scores["log_score"].sum()
    if "marginal-likelihood" in criteria:
        exact = method if isinstance(method, MCMC) else MCMC()
        found = marginal_likelihood(model, data.returns, exact, **options, **data.regressors())
        row["marginal_likelihood"] = found.value
        row |= {"standard_error": found.standard_error, "effective_draws": found.effective_draws}
    return row
