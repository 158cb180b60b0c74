"""Each kernel's time for a cell, on one thread and inside a real job, beside two floors.

The memory floor moves the kernel's arguments once, as fast as torch scales an array of their size.
The arithmetic floor does its operations as fast as torch multiplies matrices.
"""

import time
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import median
from typing import Any, NamedTuple
from unittest.mock import patch

import pandas as pd
import torch
from torch import Tensor

import torchfsv as fsv
from benchmarks import common
from benchmarks.common import FACTORS as K
from benchmarks.common import Tables, fit
from torchfsv.ops import _backend
from torchfsv.ops._process_rows import GAUSSIAN_NU

# Operations in one lane, counted roughly from csrc/core. A multiply-add is 1, and a division or a
# root is 6.
EXP, LOG, DIV, NORMAL = 14, 24, 6, 67
_GRAM = K * (K + 1) / 2 + 2 * K


class Work(NamedTuple):
    cell: str
    argument: int
    """The one that has an entry for each cell."""
    operations: float
    times: Callable[[list[Tensor], list[float]], float] = lambda arrays, numbers: 1
    """How many cells there are for each of those entries."""


WORK = {
    "normal": Work("Number", 1, NORMAL),
    "process_forward": Work("Parameter", 7, 2 * EXP + LOG + 2 * DIV + 25),
    "process_backward": Work("Parameter", 7, 4 * EXP + 4 * DIV + 35),
    "low_rank_forward": Work("Loading", 12, EXP + 2 * K + 5),
    "low_rank_backward": Work("Loading", 12, EXP + 3 * K + 7),
    "path_forward": Work("Cell", 5, 3 * DIV + LOG + 32),
    "path_backward": Work("Cell", 5, 2 * DIV + 58),
    "path_end": Work("Cell × draw", 0, DIV + 8, lambda x, _: len(x[3])),
    "gaussian_likelihood": Work("Cell", 2, 2 * EXP + 3 * _GRAM + K + 22),
    "student_proposal": Work("Cell", 2, EXP + 5 * _GRAM + 2 * DIV + 8),
    "student_likelihood": Work("Cell", 2, 2 * EXP + 16 * (2 * LOG + DIV + 3 * K + 16)),
    "shaped_density": Work("Cell × draw", 2, 4 * LOG + 7 * DIV + 40, lambda x, _: x[5].shape[-2]),
    "site_step": Work("Cell", 2, EXP + DIV + 20),
    "recurrence": Work("Cell", 0, 1),
    "banded_forward": Work("Cell", 2, EXP + 17),
    "banded_backward": Work("Cell", 2, EXP + DIV + 45),
    "ar1_forward": Work("Cell", 1, 5),
    "ar1_backward": Work("Cell", 1, 10),
    "yeo_johnson": Work("Entry", 3, 5 * EXP + 4 * LOG + 11 * DIV + 50),
    "sweep": Work("Cell", 0, 280 + 9 * EXP + 3 * LOG + 21 * DIV + 2 * NORMAL + 2 * _GRAM + 220),
    "fit_proposal": Work("Cell", 0, 4 * (3 * EXP + 3 * DIV + 70)),
    "particle_filter": Work("Cell × particle", 0, NORMAL + EXP + DIV + 30, lambda _, x: x[0]),
    "conditional_smc": Work("Cell × particle", 0, NORMAL + 3 * EXP + 30, lambda _, x: x[0]),
    "panic_filter": Work(
        "Day × regime × particle",
        -1,
        EXP + 2 * DIV + 15,
        lambda x, _: len(x[0]) * len(x[1]) * x[5].shape[2],
    ),
    "fast_filter": Work("Component × set", 0, 32 * (14 * 18 + LOG + DIV + K + 12) + 1400),
    "joint_filter": Work("Component × set × particle", 3, NORMAL + EXP + _GRAM + K + 10),
}


class Call(NamedTuple):
    cells: float
    size: int
    seconds: float


@contextmanager
def watching(*names: str) -> Iterator[dict[str, list[Call]]]:
    """Times the extension's functions of these names, without the Python around them."""
    calls: dict[str, list[Call]] = defaultdict(list)
    handed: list[Tensor] = []
    to_dlpack = _backend.to_dlpack

    def hand(x: Tensor) -> Any:
        handed.append(x)
        return to_dlpack(x)

    def watched(name: str, function: Any, target: Any, arrays: list, numbers: list) -> None:
        tensors, work, start = handed[-len(arrays) :], WORK[name], time.perf_counter()
        function(target, arrays, numbers)
        seconds = time.perf_counter() - start
        cells = tensors[work.argument].numel() * work.times(tensors, numbers)
        calls[name].append(Call(cells, sum(x.nbytes for x in tensors), seconds))

    def released(function: Any, *arguments: Any) -> None:
        function(*arguments)
        handed.clear()

    with ExitStack() as stack:
        stack.enter_context(patch.object(_backend, "to_dlpack", hand))
        for name in WORK:
            function = getattr(_backend.extension, name)
            function = partial(watched, name, function) if name in names else function
            stack.enter_context(patch.object(_backend.extension, name, partial(released, function)))
        yield calls


def jobs(past: pd.DataFrame, future: pd.DataFrame) -> dict[str, Callable[[], object]]:
    """By the kernels that each is run for."""
    model, skewed = common.benchmark_model(), fsv.SV("skew-t", leverage=True)
    posterior, y = fit(model, past), torch.tensor(past.to_numpy(), dtype=torch.float32)
    series: dict = {"mu": 0, "phi": 0.95, "sigma": 0.2}
    rows = torch.tensor([*series.values(), GAUSSIAN_NU, 0, 0])[:, None].repeat(1, y.shape[1])

    def steps(model: fsv.FactorSV, family: str = "sites") -> Callable[[], object]:
        return lambda: common.seconds_each(
            common.stepper(common.family_of(model, past, family)), 15
        )

    def conditional() -> None:
        given = y, rows, -torch.ones(y.shape[1])
        for _ in range(5):
            tilts = torch.ops.torchfsv.fit_proposal(*given)[0]
            torch.ops.torchfsv.conditional_smc(*given, tilts, 0 * y, 0 * y + 1, 16, 0.8, 0, 0, True)

    return {
        "normal process_forward process_backward low_rank_forward low_rank_backward path_forward "
        "path_backward gaussian_likelihood site_step": steps(model),
        "path_end": lambda: [fit(model, past, fsv.VB(steps=1)) for _ in range(3)],
        "student_proposal student_likelihood": steps(common.benchmark_model(tails="t")),
        "shaped_density recurrence": steps(fsv.FactorSV(K, skewed, skewed)),
        "banded_forward banded_backward ar1_forward ar1_backward yeo_johnson": steps(model, "q1"),
        "sweep": lambda: fit(model, past, fsv.MCMC(100, 50, 1)),
        "fit_proposal conditional_smc": conditional,
        "particle_filter": lambda: [fsv.particle_filter(y[:, :4], **series) for _ in range(5)],
        "panic_filter": lambda: fit(fsv.PanicFSV(), past.iloc[:100, :9], fsv.PMMH(20, 0, 64, 8)),
        "fast_filter": lambda: posterior.update(future[:15]),
        "joint_filter": lambda: posterior.update(future[:5], "exact", particles=256),
    }


def fastest(work: Callable[[], object]) -> float:
    return min(common.seconds_each(work, 3) for _ in range(20))


def measure(calls: list[Call]) -> tuple[float, float]:
    """The seconds for a cell, and their memory floor, in the calls that do most of the work."""
    sizes = [x[:2] for x in calls]
    cells, size = max(set(sizes), key=lambda x: (sizes.count(x) * x[0], x))
    source, target = torch.ones(2, max(size // 8, 2**16))
    byte = fastest(partial(torch.mul, source, 2, out=target)) / (2 * source.nbytes)
    return median(x.seconds for x in calls if x[:2] == (cells, size)) / cells, byte * size / cells


def tables(options: Namespace) -> Tables:
    torch.set_num_threads(1)
    matrix, products = torch.ones(600, 600), []
    rows: dict[str, tuple[float, float]] = {}
    for names, job in jobs(*common.period(options.data, "calm")).items():
        with watching(*names.split()) as calls:
            job()
        rows |= {name: measure(calls[name]) for name in names.split()}
        products.append(fastest(lambda: matrix @ matrix))
    table = 1e9 * pd.DataFrame(rows, ["Nanoseconds", "Memory floor"]).T
    # A floor is set by the machine at its best.
    operation = 1e9 * min(products) / len(matrix) ** 3
    table["Arithmetic floor"] = [operation * WORK[name].operations for name in rows]
    table["Times the higher"] = table["Nanoseconds"] / table.iloc[:, 1:].max(axis=1)
    table.insert(0, "For each", [WORK[name].cell for name in rows])
    yield "kernels", table.rename("`{}`".format).rename_axis("Kernel")
