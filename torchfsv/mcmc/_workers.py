"""Sweeps on joblib's workers, with the same results as in one process."""

from itertools import pairwise
from typing import NamedTuple

import torch

from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._snapshots import DrawSelector, SweepSnapshot, join_chains

# A stage should outlast sending the state there and back, and its snapshots should fit in memory.
_SHORTEST_STAGE = 10
_LONGEST_STAGE = 250
_BYTES_PER_STAGE = 2**29


class _WorkerResult(NamedTuple):
    sampler: Sampler
    snapshots: list[SweepSnapshot]


def run_stage(
    sampler: Sampler, selector: DrawSelector, total: int, workers: int
) -> list[SweepSnapshot]:
    """Advance the sampler by some sweeps, to at most `total`, and return those that are kept.

    If a worker fails, the sampler is unchanged.
    """
    edges = [sampler.chains * worker // workers for worker in range(workers + 1)]
    parts = [sampler.part(first, end) for first, end in pairwise(edges)]
    end = min(total, sampler.sweeps + _stage_length(sampler, selector))
    results = _run_parts(parts, selector, end)

    # In one process, all chains change to float64 when the first needs to.
    reached = {result.sampler.sweeps for result in results}
    if len(reached) > 1:
        results = _run_parts(parts, selector, min(reached))
    advanced = [result.sampler for result in results]
    if any(part.dtype == torch.float64 for part in advanced):
        for part in advanced:
            part.cast(torch.float64)

    sampler.join(advanced)
    by_sweep = zip(*(result.snapshots for result in results), strict=True)
    return [join_chains(snapshots) for snapshots in by_sweep]


def _stage_length(sampler: Sampler, selector: DrawSelector) -> int:
    bytes_of_paths = 32 * sampler.arrays["returns"].numel()
    bytes_per_sweep = bytes_of_paths // (selector.stride * selector.thin) + 1
    return max(_SHORTEST_STAGE, min(_LONGEST_STAGE, _BYTES_PER_STAGE // bytes_per_sweep))


def _run_parts(parts: list[Sampler], selector: DrawSelector, end: int) -> list[_WorkerResult]:
    from joblib import Parallel, delayed

    return Parallel(len(parts))(delayed(_sweep_until)(part, selector, end) for part in parts)


def _sweep_until(given: Sampler, selector: DrawSelector, end: int) -> _WorkerResult:
    """Sweep a copy of some chains until `end`, or until they change to float64."""
    # A worker may be given read-only memory, or be asked to repeat a task.
    sampler = given.part(0, given.chains)
    snapshots = []
    while sampler.sweeps < end and sampler.dtype == given.dtype:
        sampler.sweep()
        snapshot = selector.snapshot(sampler)
        if snapshot is not None:
            snapshots.append(join_chains([snapshot]))  # a copy, which outlasts the next sweep
    return _WorkerResult(sampler, snapshots)
