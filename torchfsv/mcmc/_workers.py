"""Sweeps on joblib's workers, with the same results as in one process."""

from typing import NamedTuple

import torch

from torchfsv.mcmc._sampler import Sampler
from torchfsv.mcmc._snapshots import DrawSelector, SweepSnapshot, joined

# A stage should outlast sending the state there and back, and its frames should fit in memory.
_LONGEST_STAGE = 250
_BYTES_PER_STAGE = 2**29


class _Result(NamedTuple):
    sampler: Sampler
    frames: list[SweepSnapshot]


def _sweeps(sampler: Sampler, camera: DrawSelector, end: int) -> _Result:
    """Stops early if these chains change to float64."""
    # A worker may be given read-only memory, or be asked to repeat a task.
    first, sampler = sampler.first_chain, sampler.part(0, sampler.chains)
    sampler.first_chain = first
    frames, dtype = [], sampler.arrays["returns"].dtype
    while sampler.sweeps < end and sampler.arrays["returns"].dtype == dtype:
        sampler.sweep()
        if frame := camera(sampler):
            frames.append(joined([frame]))
    return _Result(sampler, frames)


def stage(sampler: Sampler, camera: DrawSelector, total: int, workers: int) -> list[SweepSnapshot]:
    """Advances the sampler by some sweeps. If a worker fails, the sampler is unchanged."""
    from joblib import Parallel, delayed

    each = 32 * sampler.arrays["returns"].numel() // (camera.stride * camera.thin) + 1
    end = min(total, sampler.sweeps + max(10, min(_LONGEST_STAGE, _BYTES_PER_STAGE // each)))
    edges = [sampler.chains * j // workers for j in range(workers + 1)]
    parts = [sampler.part(edges[j], edges[j + 1]) for j in range(workers)]

    def run(until: int) -> list[_Result]:
        return Parallel(workers)(delayed(_sweeps)(part, camera, until) for part in parts)

    results = run(end)
    # In one process, all chains change to float64 when the first needs to.
    reached = {result.sampler.sweeps for result in results}
    results = results if len(reached) == 1 else run(min(reached))
    if any(result.sampler.arrays["returns"].dtype == torch.float64 for result in results):
        for result in results:
            result.sampler.cast(torch.float64)
    sampler.join([result.sampler for result in results])
    return [joined(list(frames)) for frames in zip(*(x.frames for x in results), strict=True)]
