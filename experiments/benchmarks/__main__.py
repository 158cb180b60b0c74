"""Runs the benchmarks, each beside its peers as far as they are installed, and prints the tables.

Nothing else should run during the timed parts. The others use one thread.
"""

import sys
import time
import warnings
from importlib import import_module
from pathlib import Path

import torch

import torchfsv as fsv
from benchmarks import common, peers
from benchmarks.page import publish

TIMED = (
    "dynamic",
    "risk",
    "speed",
    "mcmc",
    "states",
    "updates",
    "panic",
    "kernels",
    "reading",
    "scale",
)
UNTIMED = (
    "league",
    "dynamic_horizons",
    "universe",
    "accuracy",
    "variational",
    "forecasts",
    "backtests",
    "horizons",
    "bias",
    "gpu",
)


def main() -> None:
    parser = common.parser(__doc__)
    every = [*TIMED, *UNTIMED]
    parser.add_argument("--parts", nargs="+", default=every, choices=[*every, "choice"])
    parser.add_argument("--reference", type=Path, help="the directory of the R packages' results")
    parser.add_argument("--python", default=sys.executable, help="one that has `particles`")
    parser.add_argument("--write", action="store_true", help="into the pages under docs")
    options = parser.parse_args()
    warnings.simplefilter("ignore", fsv.FSVWarning)
    torch.set_num_threads(2)
    if set(options.parts) & set(TIMED):
        setting = f"Measured on {common.machine()}.\nPeers: {peers.versions(options.python)}."
        publish("performance.md", "machine", setting, options.write)
    for part in options.parts:
        torch.set_num_threads(2 if part in TIMED else 1)
        start = time.perf_counter()
        for name, table in import_module(f"benchmarks.{part}").tables(options):
            page = "gpu.md" if part == "gpu" else "performance.md"
            publish(page, name, table, options.write and part in every)
        print(f"\n{part} took {time.perf_counter() - start:.0f} s", file=sys.stderr, flush=True)


if __name__ == "__main__":
    main()
