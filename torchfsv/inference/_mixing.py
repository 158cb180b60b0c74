"""R-hat and effective sample sizes, and the warnings that every sampler gives."""

import numpy as np
import torch
from torch import Tensor

from torchfsv._utils import ConvergenceWarning, MixingWarning, PathLike, first_few, warn

LARGEST_R_HAT = 1.05
SMALLEST_ESS = 100
_FEWEST_DRAWS = 8
_MOST_SUSPECTS = 12


def diagnose(values: np.ndarray, tail: bool = True) -> dict[str, np.ndarray]:
    """Return the bulk ESS, the `tail` ESS and R-hat of draws, (chain, draw, parameters).

    They are NaN for a fixed parameter, or with too few draws.
    """
    from arviz_stats.base import array_stats

    names = ["ess_bulk", "ess_tail", "r_hat"] if tail else ["ess_bulk", "r_hat"]
    table = {name: np.full(values.shape[2], np.nan) for name in names}
    varies = (values != values[:1, :1]).any((0, 1))
    if values.shape[1] >= _FEWEST_DRAWS and varies.any():
        x = np.ascontiguousarray(values[..., varies].transpose(2, 0, 1))
        # R-hat compares chains, so a lone one is cut in two.
        halves = x if x.shape[1] > 1 else x[..., : x.shape[2] // 2 * 2].reshape(len(x), 2, -1)
        with np.errstate(all="ignore"):
            table["ess_bulk"][varies] = array_stats.ess(x, method="bulk")
            table["r_hat"][varies] = array_stats.rhat(halves)
            if tail:
                table["ess_tail"][varies] = array_stats.ess(x, method="tail", prob=(0.05, 0.95))
    return table


def report_interrupt(checkpoint: PathLike | None, count: int, wanted: int) -> None:
    """Raise after Ctrl-C, or only warn if the `count` draws so far would otherwise be lost."""
    if checkpoint:
        raise KeyboardInterrupt(f"the same call resumes the run from {checkpoint}")
    if count == 0:
        raise KeyboardInterrupt
    warn(f"interrupted: each chain has {count:,} of {wanted:,} draws", ConvergenceWarning)


def check_chains(values: Tensor, names: list[str]) -> bool:
    """Return whether the draws, (chain, draw, names), mix well. Warn if not."""
    chains, count, _ = values.shape
    if count < _FEWEST_DRAWS:
        warn(f"{count} draws a chain are too few to tell whether the chains mix", MixingWarning)
        return False

    # The full diagnostics of every parameter would outlast the fit. Batch means find the suspects.
    rough_ess = _batch_means_ess(values)
    limit = max(3 * SMALLEST_ESS, 25 * chains)
    suspects = [int(i) for i in rough_ess.argsort()[:_MOST_SUSPECTS] if rough_ess[i] < limit]
    if not suspects:
        return True
    table = diagnose(values[..., suspects].numpy(), tail=False)
    poor = [
        f"{names[i]} (R-hat {r_hat:.2f}, ESS {ess:.0f})"
        for i, r_hat, ess in zip(suspects, table["r_hat"], table["ess_bulk"], strict=True)
        if not (r_hat <= LARGEST_R_HAT and ess >= SMALLEST_ESS)
    ]
    if poor:
        warn(
            f"the chains mix poorly, most of all for {first_few(poor[:3])}. Raise draws or thin, "
            "or use fewer factors. summary() has every R-hat and ESS",
            MixingWarning,
        )
    return not poor


def _batch_means_ess(values: Tensor) -> Tensor:
    """Return a rough ESS: the number of batches times var(draws) / var(batch means)."""
    chains, count, _ = values.shape
    batches = min(count // 2, max(4, 40 // chains))
    centred = (values - values[:1, :1])[:, : count // batches * batches]
    means = centred.unflatten(1, (batches, -1)).mean(2)
    ess = chains * batches * centred.var((0, 1)) / means.var((0, 1))
    return ess.nan_to_num(torch.inf, torch.inf)
