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
from torchfsv.ops.internal import ABSENT_VALUES, PROCESS_PARAMETERS

# Operations in one lane, counted roughly from csrc/core. A multiply-add is 1, and a division or a
# root is 6.
EXP = 14
LOG = 24
DIV = 6
NORMAL = 67
_GRAM = K * (K + 1) / 2 + 2 * K


Arrays = dict[str, Tensor]
Numbers = dict[str, float]


class Work(NamedTuple):
    """What a kernel does for each cell, and how to count the cells of a call."""

    cell: str
    argument: str
    """The array that has an entry for each cell."""
    operations: float
    times: Callable[[Arrays, Numbers], float] = lambda arrays, numbers: 1
    """How many cells there are for each of those entries."""


def _days(arrays: Arrays, numbers: Numbers) -> float:
    return len(arrays["shift"])


def _factor_draws(arrays: Arrays, numbers: Numbers) -> float:
    return arrays["factor_draws"].shape[-2]


def _particles(arrays: Arrays, numbers: Numbers) -> float:
    return numbers["particles"]


def _days_regimes_and_particles(arrays: Arrays, numbers: Numbers) -> float:
    return len(arrays["returns"]) * len(arrays["members"]) * arrays["cloud"].shape[2]


WORK = {
    "normal": Work("Number", "noise", NORMAL),
    "process_forward": Work("Parameter", "noise", 2 * EXP + LOG + 2 * DIV + 25),
    "process_backward": Work("Parameter", "noise", 4 * EXP + 4 * DIV + 35),
    "low_rank_forward": Work("Loading", "noise", EXP + 2 * K + 5),
    "low_rank_backward": Work("Loading", "noise", EXP + 3 * K + 7),
    "path_forward": Work("Cell", "noise", 3 * DIV + LOG + 32),
    "path_backward": Work("Cell", "noise", 2 * DIV + 58),
    "path_end": Work("Cell × draw", "mu", DIV + 8, _days),
    "gaussian_likelihood": Work("Cell", "log_variance", 2 * EXP + 3 * _GRAM + K + 22),
    "student_proposal": Work("Cell", "log_variance", EXP + 5 * _GRAM + 2 * DIV + 8),
    "student_likelihood": Work("Cell", "log_variance", 2 * EXP + 16 * (2 * LOG + DIV + 3 * K + 16)),
    "skew_leverage_density": Work(
        "Cell × draw", "log_variance", 4 * LOG + 7 * DIV + 40, _factor_draws
    ),
    "site_step": Work("Cell", "path", EXP + DIV + 20),
    "recurrence": Work("Cell", "b", 1),
    "banded_forward": Work("Cell", "noise", EXP + 17),
    "banded_backward": Work("Cell", "noise", EXP + DIV + 45),
    "ar1_forward": Work("Cell", "x", 5),
    "ar1_backward": Work("Cell", "x", 10),
    "yeo_johnson": Work("Entry", "u", 5 * EXP + 4 * LOG + 11 * DIV + 50),
    "sweep": Work(
        "Cell", "returns", 280 + 9 * EXP + 3 * LOG + 21 * DIV + 2 * NORMAL + 2 * _GRAM + 220
    ),
    "fit_proposal": Work("Cell", "returns", 4 * (3 * EXP + 3 * DIV + 70)),
    "particle_filter": Work("Cell × particle", "returns", NORMAL + EXP + DIV + 30, _particles),
    "conditional_smc": Work("Cell × particle", "returns", NORMAL + 3 * EXP + 30, _particles),
    "panic_filter": Work(
        "Day × regime × particle", "regime", EXP + 2 * DIV + 15, _days_regimes_and_particles
    ),
    "fast_filter": Work("Component × set", "returns", 32 * (14 * 18 + LOG + DIV + K + 12) + 1400),
    "joint_filter": Work("Component × set × particle", "particles", NORMAL + EXP + _GRAM + K + 10),
}


class Call(NamedTuple):
    """One timed call of a kernel."""

    cells: float
    size: int
    """The bytes of all its arrays."""
    seconds: float


@contextmanager
def watching(*names: str) -> Iterator[dict[str, list[Call]]]:
    """Time the extension's functions of these names, without the Python around them."""
    calls: dict[str, list[Call]] = defaultdict(list)
    handed: dict[int, Tensor] = {}  # by the id of the DLPack capsule that the extension gets
    to_dlpack = _backend.to_dlpack

    def hand(x: Tensor) -> Any:
        capsule = to_dlpack(x)
        handed[id(capsule)] = x
        return capsule

    def watched(name: str, function: Any, target: Any, capsules: dict, numbers: Numbers) -> None:
        arrays = {key: handed[id(capsule)] for key, capsule in capsules.items()}
        start = time.perf_counter()
        function(target, capsules, numbers)
        seconds = time.perf_counter() - start
        work = WORK[name]
        cells = arrays[work.argument].numel() * work.times(arrays, numbers)
        calls[name].append(Call(cells, sum(x.nbytes for x in arrays.values()), seconds))

    def released(function: Any, *arguments: Any) -> None:
        function(*arguments)
        handed.clear()

    with ExitStack() as stack:
        stack.enter_context(patch.object(_backend, "to_dlpack", hand))
        for name in WORK:
            function = getattr(_backend.extension, name)
            if name in names:
                function = partial(watched, name, function)
            stack.enter_context(patch.object(_backend.extension, name, partial(released, function)))
        yield calls


def jobs(past: pd.DataFrame, future: pd.DataFrame) -> dict[str, Callable[[], object]]:
    """Return the jobs to time, each under the names of the kernels that it is run for."""
    model = common.benchmark_model()
    skewed = fsv.SV("skew-t", leverage=True)
    posterior = fit(model, past)
    y = torch.tensor(past.to_numpy(), dtype=torch.float32)
    series: dict = {"mu": 0, "phi": 0.95, "sigma": 0.2}
    gaussian = series | ABSENT_VALUES
    parameters = torch.tensor([[gaussian[name]] * y.shape[1] for name in PROCESS_PARAMETERS])

    def steps(model: fsv.FactorSV, family: str = "sites") -> Callable[[], object]:
        return lambda: common.seconds_each(
            common.stepper(common.family_of(model, past, family)), 15
        )

    def conditional() -> None:
        stationary = -torch.ones(y.shape[1])
        for _ in range(5):
            tilts = torch.ops.torchfsv.fit_proposal(y, parameters, stationary)[0]
            torch.ops.torchfsv.conditional_smc(
                y,
                parameters,
                stationary,
                tilts,
                log_variance=torch.zeros_like(y),
                mixing=torch.ones_like(y),
                particles=16,
                threshold=0.8,
                key0=0,
                key1=0,
                ancestor_sampling=True,
            )

    return {
        "normal process_forward process_backward low_rank_forward low_rank_backward path_forward "
        "path_backward gaussian_likelihood site_step": steps(model),
        "path_end": lambda: [fit(model, past, fsv.VB(steps=1)) for _ in range(3)],
        "student_proposal student_likelihood": steps(common.benchmark_model(tails="t")),
        "skew_leverage_density recurrence": steps(fsv.FactorSV(K, skewed, skewed)),
        "banded_forward banded_backward ar1_forward ar1_backward yeo_johnson": steps(model, "q1"),
        "sweep": lambda: fit(model, past, fsv.MCMC(draws=100, warmup=50, chains=1)),
        "fit_proposal conditional_smc": conditional,
        "particle_filter": lambda: [fsv.particle_filter(y[:, :4], **series) for _ in range(5)],
        "panic_filter": lambda: fit(
            fsv.PanicFSV(),
            past.iloc[:100, :9],
            fsv.PMMH(draws=20, warmup=0, particles=64, filters=8),
        ),
        "fast_filter": lambda: posterior.update(future[:15]),
        "joint_filter": lambda: posterior.update(future[:5], "exact", particles=256),
    }


def fastest(work: Callable[[], object]) -> float:
    """Return the least seconds that `work` took in many tries."""
    return min(common.seconds_each(work, 3) for _ in range(20))


def measure(calls: list[Call]) -> tuple[float, float]:
    """Return the seconds for a cell, and their memory floor, in the calls that do most work."""
    total_cells: dict[tuple[float, int], float] = defaultdict(float)
    for call in calls:
        total_cells[call.cells, call.size] += call.cells
    cells, size = max(total_cells, key=lambda kind: (total_cells[kind], kind))
    seconds = median(x.seconds for x in calls if (x.cells, x.size) == (cells, size))
    source, target = torch.ones(2, max(size // 8, 2**16))
    seconds_per_byte = fastest(partial(torch.mul, source, 2, out=target)) / (2 * source.nbytes)
    return seconds / cells, seconds_per_byte * size / cells


def tables(options: Namespace) -> Tables:
    """Yield the table of each kernel's nanoseconds for a cell, beside its floors."""
    torch.set_num_threads(1)
    matrix = torch.ones(600, 600)
    products = []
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
    higher_floor = table[["Memory floor", "Arithmetic floor"]].max(axis=1)
    table["Times the higher"] = table["Nanoseconds"] / higher_floor
    table.insert(0, "For each", [WORK[name].cell for name in rows])
    yield "kernels", table.rename("`{}`".format).rename_axis("Kernel")
