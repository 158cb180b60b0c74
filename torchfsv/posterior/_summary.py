"""The table of parameters."""

import numpy as np
import pandas as pd
import torch

from torchfsv.inference import Solution, diagnose
from torchfsv.models import LABELS, SELECTABLE
from torchfsv.ops.internal import PROCESS_PARAMETERS

_QUANTILES = (0.05, 0.5, 0.95)
_PROCESS = (*PROCESS_PARAMETERS, "h_last")


def _index(rows: list[tuple[str, object]]) -> pd.MultiIndex:
    # Levels in order of appearance keep `.loc` fast, and free of pandas' warning about sorting.
    levels = [
        pd.Index(part, tupleize_cols=False).factorize()
        for part in map(list, zip(*rows, strict=True))
    ]
    return pd.MultiIndex(
        [level for _, level in levels], [codes for codes, _ in levels], names=["parameter", "name"]
    )


def inclusion(solution: Solution) -> pd.DataFrame:
    rows, values = [], []
    for prefix, kind in LABELS.items():
        for name in (prefix + name for name in SELECTABLE):
            if f"{name}_inclusion" in solution.draws:
                rows += [(name, label) for label in solution.labels[kind]]
                values.append(solution.draws[name].flatten(0, 1))
    if not rows:
        raise ValueError("nothing was selected: give rho or skew a SpikeSlab prior")
    x = torch.cat(values, 1)
    count = (x != 0).sum(0).double()
    table = {"probability": count / len(x), "mean_if_included": x.sum(0) / count}
    return pd.DataFrame({name: column.numpy() for name, column in table.items()}, _index(rows))


def summarise(solution: Solution) -> pd.DataFrame:
    draws = {name: x.numpy() for name, x in solution.draws.items()}
    assets, factors = solution.labels["assets"], solution.labels["factors"]
    own = ("mu", "panicking") if "stay" in draws else _PROCESS
    blocks = [(name, assets, draws[name]) for name in own if name in draws]
    for j, term in enumerate(solution.labels["regressors"]):
        blocks.append((f"coefficients[{term}]", assets, draws["coefficients"][..., j]))
    names = [*(x + name for x in ("factor_", "panic_") for name in _PROCESS), "premium"]
    blocks += [(name, factors, draws[name]) for name in names if name in draws]
    for k, factor in enumerate(factors):
        blocks.append((f"loadings[{factor}]", assets, draws["loadings"][..., k]))
    names = [f"common_{name}" for name in _PROCESS[1:]]
    blocks += [(name, solution.labels["common"], draws[name]) for name in names if name in draws]
    chances = (name for name in draws if name.endswith(("_inclusion", "stay")))
    blocks += [(name, pd.Index(["all"]), draws[name][..., None]) for name in chances]

    by_chain = np.concatenate([block for _, _, block in blocks], axis=2)
    values = by_chain.reshape(-1, by_chain.shape[2])
    index = _index([(name, label) for name, labels, _ in blocks for label in labels])
    # Deviations from one draw make the sd of a fixed parameter exactly 0.
    deviations = values - values[0]
    table = pd.DataFrame({"mean": values[0] + deviations.mean(0), "sd": deviations.std(0)}, index)
    for level, row in zip(_QUANTILES, np.quantile(values, _QUANTILES, axis=0), strict=True):
        table[f"{level:.0%}"] = row
    return table.assign(**diagnose(by_chain)) if solution.method != "vb" else table
