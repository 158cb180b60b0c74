"""How many factors to use."""

import copy
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from torchfsv._utils import (
    MisfitWarning,
    Monitor,
    Notice,
    as_list,
    checked_jobs,
    collecting_warnings,
    ignoring_warnings,
    one_of,
    resolve_seed,
    run_tasks,
    warn,
    whole_number,
    worker_count,
)
from torchfsv.evaluation._bai_ng import BAI_NG_COLUMNS, bai_ng
from torchfsv.evaluation._dataset import Dataset, as_dataset, first_forecast_day
from torchfsv.evaluation._evidence import marginal_likelihood, require_marginal_likelihood
from torchfsv.evaluation._methods import repeatable_engine
from torchfsv.fitting import fit
from torchfsv.inference import Engine, make_problem
from torchfsv.mcmc import MCMC
from torchfsv.models import FactorSV, is_model, traits_of
from torchfsv.posterior import Posterior
from torchfsv.variational import VB

_CRITERIA = ("elbo", "predictive", "bai-ng", "marginal-likelihood")
# These columns of the table describe the marginal likelihood's error, and choose nothing.
_ERROR_COLUMNS = ("standard_error", "effective_draws")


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
        model: the `FactorSV` to copy.
        factors: the numbers to try. By default, every number up to the model's own.
        by: one or more of `"elbo"`, `"predictive"`, `"bai-ng"` and `"marginal-likelihood"`. By
            default the first three, less the ELBO under MCMC.
        method: for the ELBO and the predictive score. The marginal likelihood uses it if it is an
            `MCMC`, and otherwise `MCMC()`.
        start: the predictive score sums the log scores from this day on, after one fit of the
            days before it. It is read as in `backtest`.
        returns, seed, covariates, observed_factors, n_jobs, progress: as in `backtest`.

    Returns:
        The table of every criterion for every number of factors, and each criterion's choice.

    Raises:
        DataError: if the returns or the regressors cannot be used.
        TypeError: if the model is not a `FactorSV`.
        ValueError: if a criterion does not suit the model, the method or a number of factors.
    """
    if not is_model(model) or traits_of(model).kind != "factor":
        raise TypeError(f"model must be a FactorSV, not {model!r}")
    data = as_dataset(returns, covariates, observed_factors)
    engine = repeatable_engine(method, model)
    if engine.name == "pmmh":
        raise ValueError("PMMH does not fit a FactorSV: use method='vb' or 'mcmc'")
    criteria = _checked_criteria(by, engine)
    counts = _checked_counts(factors, fewest=data.observed.shape[1], default_most=model.factors)
    first_day = first_forecast_day(data.returns.index, start) if "predictive" in criteria else 0
    comparison = _Comparison(data, criteria, engine, first_day=first_day, seed=resolve_seed(seed))
    workers = worker_count(checked_jobs(n_jobs))

    # Whatever is wrong with a candidate or a criterion comes to light before the first fit.
    candidates = {count: _with_factors(model, count) for count in counts}
    regressors = data.regressors()
    with collecting_warnings() as screening_notices:
        for candidate in candidates.values():
            problem = make_problem(
                candidate,
                data.returns,
                covariates=regressors["covariates"],
                observed=regressors["observed_factors"],
            )
    # `problem` is that of the candidate with the most factors.
    if "marginal-likelihood" in criteria:
        require_marginal_likelihood(problem)
    bai_ng_table = bai_ng(problem.panel.values, counts) if "bai-ng" in criteria else None

    fitted_table = _measure_all(
        comparison, candidates, screening_notices, workers=workers, progress=progress
    )
    table = pd.concat([fitted_table, bai_ng_table], axis=1).rename_axis("factors")
    return FactorSelection(table, _best_counts(table))


def _checked_criteria(by: object, engine: Engine[Any]) -> set[str]:
    if by is None:
        by = ["elbo", "predictive", "bai-ng"] if engine.has_elbo else ["predictive", "bai-ng"]
    criteria = {one_of("by", name, _CRITERIA) for name in as_list("by", by)}
    if "elbo" in criteria and not engine.has_elbo:
        raise ValueError(f"{engine.title} has no ELBO: use method='vb', or another criterion")
    return criteria


def _checked_counts(factors: object, fewest: int, default_most: int) -> list[int]:
    if factors is None:
        factors = range(fewest, default_most + 1)
    return sorted({whole_number("factors", count, fewest) for count in as_list("factors", factors)})


def _with_factors(model: FactorSV, count: int) -> FactorSV:
    candidate = copy.deepcopy(model)
    candidate.factors = count
    return candidate


@dataclass(frozen=True)
class _Comparison:
    """What is the same for every candidate."""

    data: Dataset
    criteria: set[str]
    engine: Engine[Any]
    first_day: int
    """The first day of the predictive score."""
    seed: int

    def measure(self, model: FactorSV) -> dict[str, float | None]:
        """Return a candidate's row of the table, for the criteria that need a fit."""
        row: dict[str, float | None] = {}
        if "elbo" in self.criteria:
            row["elbo"] = self._fit(model, self.data).elbo
        if "predictive" in self.criteria:
            row["predictive"] = self._predictive_score(model)
        if "marginal-likelihood" in self.criteria:
            evidence = marginal_likelihood(
                model,
                self.data.returns,
                self.engine.settings if self.engine.has_chains else MCMC(),
                seed=self.seed,
                progress=False,
                **self.data.regressors(),
            )
            row["marginal_likelihood"] = evidence.value
            row["standard_error"] = evidence.standard_error
            row["effective_draws"] = evidence.effective_draws
        return row

    def _predictive_score(self, model: FactorSV) -> float:
        past = self.data.rows(0, self.first_day)
        future = self.data.rows(self.first_day, len(self.data.returns))
        posterior = self._fit(model, past).update(future.returns, **future.regressors())
        return posterior.log_scores()["log_score"].sum()

    def _fit(self, model: FactorSV, data: Dataset) -> Posterior:
        method = self.engine.settings
        regressors = data.regressors()
        with ignoring_warnings(MisfitWarning):  # some candidates have too few factors on purpose
            return fit(model, data.returns, method, seed=self.seed, progress=False, **regressors)


def _measure_all(
    comparison: _Comparison,
    candidates: dict[int, FactorSV],
    screening_notices: list[Notice],
    *,
    workers: int,
    progress: bool,
) -> pd.DataFrame:
    """Return a row for each candidate, and give each warning once.

    A warning that the screening did not give says which candidate it is about.
    """
    counts = list(candidates)
    rows = {}
    notices = list(screening_notices)
    tasks = ((count, (candidate,)) for count, candidate in candidates.items())
    with closing(Monitor("Comparing", "model", progress, log_dir=None)) as monitor:
        for count, row, found in run_tasks(comparison.measure, tasks, min(workers, len(counts))):
            rows[count] = row
            for message, category in found:
                if (message, category) not in screening_notices:
                    notices.append((f"with factors={count}, {message}", category))
            monitor.advance(len(counts), f"{count} factors")
    for message, category in dict.fromkeys(notices):
        warn(message, category)
    return pd.DataFrame([rows[count] for count in counts], index=counts)


def _best_counts(table: pd.DataFrame) -> pd.Series:
    best = {
        name: column.idxmin() if name in BAI_NG_COLUMNS else column.idxmax()
        for name, column in table.items()
        if name not in _ERROR_COLUMNS
    }
    return pd.Series(best, name="factors")
