"""Tasks for joblib's workers."""

import sys
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from torchfsv._utils._checks import whole_number
from torchfsv._utils._warnings import Notice, collecting_warnings

T = TypeVar("T")
# joblib counts a negative n_jobs back from the number of cores.
_LEAST_JOBS = -(2**15)


def checked_jobs(n_jobs: int | None) -> int | None:
    """Return `n_jobs`, if joblib would accept it."""
    if n_jobs == 0:
        raise ValueError("n_jobs cannot be 0. Pass 1 for no workers, or -1 for all")
    return None if n_jobs is None else whole_number("n_jobs", n_jobs, _LEAST_JOBS)


def worker_count(n_jobs: int | None) -> int:
    """Return how many workers `n_jobs` stands for. `None` follows `joblib.parallel_config`."""
    # Nobody has called `parallel_config` if joblib is not loaded.
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        return 1
    import joblib

    return joblib.effective_n_jobs(joblib.Parallel(n_jobs).n_jobs)


def run_tasks(
    function: Callable[..., T], tasks: Iterable[tuple[int, tuple[Any, ...]]], workers: int
) -> Iterator[tuple[int, T, list[Notice]]]:
    """Call `function` once for each task, which is a number and a tuple of arguments.

    As each call ends, in any order, yield its number, its result and the warnings that it held.
    """
    if workers <= 1:
        yield from (_call(function, number, arguments) for number, arguments in tasks)
        return
    from joblib import Parallel, delayed

    calls = (delayed(_call)(function, number, arguments) for number, arguments in tasks)
    try:
        pool = Parallel(workers, return_as="generator_unordered", batch_size=1)
    except ValueError:
        # Some backends give results only when all are done.
        while wave := list(islice(calls, workers)):
            yield from Parallel(workers)(wave)
    else:
        yield from pool(calls)


def _call(
    function: Callable[..., T], number: int, arguments: tuple[Any, ...]
) -> tuple[int, T, list[Notice]]:
    with collecting_warnings() as notices:
        return number, function(*arguments), notices
