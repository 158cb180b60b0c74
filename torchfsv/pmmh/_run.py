"""The loop of a PMMH fit."""

import time
from contextlib import closing

import torch
from torch import Tensor

from torchfsv._utils import (
    DegeneracyWarning,
    FormatError,
    MixingWarning,
    Monitor,
    PathLike,
    RunFile,
    deferred_interrupt,
    require_memory,
    warn,
)
from torchfsv.data import label
from torchfsv.inference import Problem, Solution, check_values, report_interrupt
from torchfsv.models import SV, PanicFSV, names_of
from torchfsv.pmmh._chains import Chains
from torchfsv.pmmh._panic import PanicTarget
from torchfsv.pmmh._settings import PMMH
from torchfsv.pmmh._space import Space
from torchfsv.pmmh._targets import SeriesTarget, Target

KIND, FORMAT_VERSION = "PMMH checkpoint", 1
_ITERATIONS_PER_LOG = 50
# The daily moments come from this many draws, as far as their working memory allows.
_SNAPSHOTS, _FEWEST_SNAPSHOTS, _SNAPSHOT_CELLS = 1024, 16, 2**25
_LARGEST_VARIANCE = 4


def target_of(problem: Problem, device: torch.device) -> Target:
    if isinstance(problem.model, PanicFSV):
        return PanicTarget(problem, problem.model.max_panic, device)
    if isinstance(problem.model, SV):
        return SeriesTarget(problem, device)
    raise ValueError("PMMH fits an SV or a PanicFSV. For a FactorSV, use method='vb' or 'mcmc'")


class _Record:
    """Every kept point and the end of its state, and the whole state of every `stride`th."""

    def __init__(self, target: Target, space: Space, method: PMMH) -> None:
        wanted = min(_SNAPSHOTS, max(_FEWEST_SNAPSHOTS, _SNAPSHOT_CELLS // target.cells))
        self.stride = -(-method.draws * method.chains // wanted)
        shape, snapshots = (method.chains, target.blocks), -(-method.draws // self.stride)
        require_memory(
            48 * (method.draws + method.warmup) * shape[0] * shape[1] * (space.size + target.tail)
            + 8 * snapshots * method.chains * target.cells,
            f"Keeping {method.draws * method.chains:,} draws",
            "Lower draws and raise thin",
        )
        self.arrays = {
            "points": torch.zeros(method.draws, *shape, space.size, dtype=torch.float64),
            "tails": torch.zeros(method.draws, *shape, target.tail, dtype=torch.float32),
            "states": torch.zeros(snapshots, *shape, target.length, dtype=torch.float32),
        }

    def add(self, place: int, x: Tensor, state: Tensor) -> None:
        tails = self.arrays["tails"]
        self.arrays["points"][place], tails[place] = x, state[..., -tails.shape[3] :]
        if place % self.stride == 0:
            self.arrays["states"][place // self.stride] = state


def run_pmmh(
    problem: Problem,
    method: PMMH,
    seed: int,
    device: torch.device,
    progress: bool,
    log_dir: PathLike | None,
    file: RunFile | None,
) -> Solution:
    target = target_of(problem, device)
    space = Space(problem.structure, target.blocks)
    record, chains, done = _Record(target, space, method), Chains(target, space, method, seed), 0
    if file and (found := file.take()):
        try:
            done = found[0]["iterations"]
            record.arrays = {name: found[1].pop(name) for name in record.arrays}
            chains.arrays = {name: found[1][name] for name in (*chains.arrays, "density", "state")}
        except KeyError as error:
            raise FormatError(f"the checkpoint {file.path} lacks {error}") from None

    total, saved = method.warmup + method.draws * method.thin, time.monotonic()
    monitor = Monitor("Sampling", "iteration", progress, log_dir, done)
    with closing(monitor), deferred_interrupt() as interrupt:
        while done < total and not interrupt.is_set():
            chains.advance(done)
            done += 1
            kept, rest = divmod(done - method.warmup, method.thin)
            if kept > 0 and not rest:
                record.add(kept - 1, chains.arrays["x"], chains.arrays["state"])
            monitor.advance(
                total, f"{'kept' if kept > 0 else 'warm-up'}, {chains.particles} particles"
            )
            if monitor.logging and (done % _ITERATIONS_PER_LOG == 0 or done == total):
                _log(monitor, done, chains, space)
            due = time.monotonic() - saved > method.checkpoint_every
            if file and (due or done == total or interrupt.is_set()):
                file.write({"iterations": done}, chains.arrays | record.arrays)
                saved = time.monotonic()
    count = max(done - method.warmup, 0) // method.thin
    if done < total:
        report_interrupt(method.checkpoint, count, method.draws)
    if chains.arrays["density"].min() < -1e29:
        raise FloatingPointError(
            "a chain found no parameters with a finite density. The usual cause is a prior or a "
            "fixed parameter that is far from the units of the returns"
        )

    points = record.arrays["points"][:count]
    values = space.values(points.transpose(0, 1).flatten(0, 1))
    tails = record.arrays["tails"][:count].transpose(0, 1).flatten(0, 1).double()
    everything = values | target.last_states(values, tails)
    draws = {
        name: x.unflatten(0, (method.chains, -1)).contiguous() for name, x in everything.items()
    }
    few = points[:: record.stride]
    states = record.arrays["states"][: len(few)].flatten(0, 1).double()
    paths = target.paths(space.values(few.flatten(0, 1)), states, draws, seed)
    paths["scale"] = problem.scale
    converged = done == total and _check(problem, draws, chains)
    trace = torch.zeros(0, dtype=torch.float64)
    return Solution(
        problem.model, "pmmh", problem.labels, draws, paths, seed, converged, None, trace
    )


def _log(monitor: Monitor, done: int, chains: Chains, space: Space) -> None:
    arrays, rate = chains.arrays, chains.arrays["accepted"] / done
    scalars = {
        "acceptance/mean": rate.mean(),
        "acceptance/least": rate.min(),
        "log_posterior": arrays["density"].sum(1).mean(),
        "particles": arrays["particles"],
        "likelihood_variance": arrays["variance"],
    }
    monitor.log(done, {name: float(x) for name, x in scalars.items()}, space.values(arrays["x"]))


def _check(problem: Problem, draws: dict[str, Tensor], chains: Chains) -> bool:
    if noisy := (variance := float(chains.arrays["variance"])) > _LARGEST_VARIANCE:
        warn(
            f"with {chains.particles:,} particles, the log-likelihood's estimate has a variance of "
            f"{variance:.3g}, so the chains stick. Raise particles or filters",
            DegeneracyWarning,
        )
    columns, names = [], []
    for name, belief in problem.structure.specs.items():
        if not isinstance(belief, Tensor):
            x, rows = draws[name], names_of(name, problem.labels)
            columns.append(x := x.reshape(*x.shape[:2], -1))
            names += [f"{name} of {label(row)}" for row in rows.repeat(x.shape[2] // len(rows))]
    mixed = not columns or check_values(torch.cat(columns, 2), names)
    if mixed and not chains.arrays["accepted"].all():
        warn("a chain never moved. Raise warmup or particles", MixingWarning)
        return False
    return mixed and not noisy
