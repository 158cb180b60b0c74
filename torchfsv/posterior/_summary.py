"""The tables of parameters: the summary, and what spike-and-slab priors selected."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch

from torchfsv.inference import diagnose
from torchfsv.models import SELECTABLE, VARIABLES, LabelledDraws, Variable, inclusion_key
from torchfsv.posterior._results import FitResults

_QUANTILES = (0.05, 0.5, 0.95)


def summary_table(results: FitResults) -> pd.DataFrame:
    """Return each value's mean, sd and quantiles, and the diagnostics of any Markov chains."""
    solution = results.solution
    vectors: list[LabelledDraws] = []
    for variable in _summarised_variables(results):
        vectors += variable.vectors(results.summarised_draws[variable.name], solution.labels)
    by_chain = np.concatenate([vector.values.numpy() for vector in vectors], axis=2)
    values = by_chain.reshape(-1, by_chain.shape[2])

    # Deviations from one draw make the sd of a fixed parameter exactly 0.
    deviations = values - values[0]
    moments = {"mean": values[0] + deviations.mean(0), "sd": deviations.std(0)}
    table = pd.DataFrame(moments, _row_index(vectors))
    for level, quantile in zip(_QUANTILES, np.quantile(values, _QUANTILES, axis=0), strict=True):
        table[f"{level:.0%}"] = quantile
    is_point = table.index.get_level_values("parameter").isin(results.kind.point_estimates)
    table.loc[is_point, table.columns[1:]] = np.nan
    if results.engine.has_chains:
        return table.assign(**diagnose(by_chain))
    return table


def inclusion_table(results: FitResults) -> pd.DataFrame:
    """Return the share of each selectable value's draws that are not 0, and the mean of those."""
    solution = results.solution
    vectors: list[LabelledDraws] = []
    for group in solution.groups:
        for name in map(group.key, SELECTABLE):
            if inclusion_key(name) in solution.draws and group.size:
                vectors += VARIABLES[name].vectors(solution.draws[name], solution.labels)
    if not vectors:
        raise ValueError("nothing was selected: give rho or skew a SpikeSlab prior")

    values = torch.cat([vector.values.flatten(0, 1) for vector in vectors], 1)
    included = (values != 0).sum(0).double()
    columns = {
        "probability": (included / len(values)).numpy(),
        "mean_if_included": (values.sum(0) / included).numpy(),
    }
    return pd.DataFrame(columns, _row_index(vectors))


def _summarised_variables(results: FitResults) -> Iterator[Variable]:
    for name, variable in VARIABLES.items():
        wanted = variable.summarised and name not in results.kind.unsummarised
        # After an update, the fit's states belong to a day that is not the last.
        stale = variable.is_state and results.summarised_are_old
        if wanted and not stale and name in results.solution.draws:
            yield variable


def _row_index(vectors: list[LabelledDraws]) -> pd.MultiIndex:
    """Return the index (parameter, name), with a row for each element of each vector."""
    titles = [vector.title for vector in vectors for _ in vector.labels]
    names = [name for vector in vectors for name in vector.labels]
    # Levels in order of appearance keep `.loc` fast, and free of pandas' warning about sorting.
    title_codes, title_level = pd.Index(titles).factorize()
    name_codes, name_level = pd.Index(names, tupleize_cols=False).factorize()
    return pd.MultiIndex(
        levels=[title_level, name_level],
        codes=[title_codes, name_codes],
        names=["parameter", "name"],
    )
