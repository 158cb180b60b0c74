"""The table of parameters."""

import numpy as np
import pandas as pd

from torchfsv.mcmc._diagnostics import diagnose
from torchfsv.models._problem import Solution
from torchfsv.models._structure import PROCESS_PARAMETERS

_QUANTILES = (0.05, 0.5, 0.95)
_PROCESS = (*PROCESS_PARAMETERS, "h_last")


def summarise(solution: Solution) -> pd.DataFrame:
    draws = {name: x.numpy() for name, x in solution.draws.items()}
    assets, factors = solution.labels["assets"], solution.labels["factors"]
    blocks = [(name, assets, draws[name]) for name in _PROCESS if name in draws]
    for j, term in enumerate(solution.labels["regressors"]):
        blocks.append((f"coefficients[{term}]", assets, draws["coefficients"][..., j]))
    names = (f"factor_{name}" for name in _PROCESS)
    blocks += [(name, factors, draws[name]) for name in names if name in draws]
    for k, factor in enumerate(factors):
        blocks.append((f"loadings[{factor}]", assets, draws["loadings"][..., k]))

    by_chain = np.concatenate([block for _, _, block in blocks], axis=2)
    values = by_chain.reshape(-1, by_chain.shape[2])
    rows = [(name, label) for name, labels, _ in blocks for label in labels]
    # Levels in order of appearance keep `.loc` fast, and free of pandas' warning about sorting.
    levels = [
        pd.Index(part, tupleize_cols=False).factorize()
        for part in map(list, zip(*rows, strict=True))
    ]
    index = pd.MultiIndex(
        [level for _, level in levels], [codes for codes, _ in levels], names=["parameter", "name"]
    )
    # Deviations from one draw make the sd of a fixed parameter exactly 0.
    deviations = values - values[0]
    table = pd.DataFrame({"mean": values[0] + deviations.mean(0), "sd": deviations.std(0)}, index)
    for level, row in zip(_QUANTILES, np.quantile(values, _QUANTILES, axis=0), strict=True):
        table[f"{level:.0%}"] = row
    return table.assign(**diagnose(by_chain)) if solution.method == "mcmc" else table
