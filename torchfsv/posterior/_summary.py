"""The table of parameters."""

import numpy as np
import pandas as pd
from torch import Tensor

from torchfsv.models._model import PROCESS_PARAMETERS, factor_names

_QUANTILES = (0.05, 0.5, 0.95)
_PROCESS = (*PROCESS_PARAMETERS, "h_last")


def summarise(draws: dict[str, Tensor], assets: pd.Index) -> pd.DataFrame:
    pooled = {name: x.flatten(0, 1).numpy() for name, x in draws.items()}
    blocks = [(name, assets, pooled[name]) for name in _PROCESS if name in pooled]
    if "coefficients" in pooled:
        blocks.append(("coefficients[constant]", assets, pooled["coefficients"][..., 0]))
    if "loadings" in pooled:
        factors = factor_names(pooled["loadings"].shape[2])
        names = (f"factor_{name}" for name in _PROCESS)
        blocks += [(name, factors, pooled[name]) for name in names if name in pooled]
        for k, factor in enumerate(factors):
            blocks.append((f"loadings[{factor}]", assets, pooled["loadings"][..., k]))

    values = np.concatenate([block for _, _, block in blocks], axis=1)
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
    return table
