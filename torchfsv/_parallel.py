"""How many of joblib's workers to use."""

import sys

from torchfsv._checks import whole_number


def checked_jobs(n_jobs: int | None) -> int | None:
    if n_jobs == 0:
        raise ValueError("n_jobs cannot be 0. Pass 1 for no workers, or -1 for all")
    return None if n_jobs is None else whole_number("n_jobs", n_jobs, -(2**15))


def worker_count(n_jobs: int | None) -> int:
    """`None` follows `joblib.parallel_config`, which nobody has called if joblib is not loaded."""
    if n_jobs == 1 or (n_jobs is None and "joblib" not in sys.modules):
        return 1
    import joblib

    return joblib.effective_n_jobs(joblib.Parallel(n_jobs).n_jobs)
