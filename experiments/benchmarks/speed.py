"""Times the default fit beside factorstochvol (if installed), Pyro and the plain-torch twins."""

import time
from statistics import median

import torch

import torchfsv as fsv
from benchmarks import common, peers


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    parser.add_argument("--pyro-steps", type=int, default=2000)
    arguments = parser.parse_args()
    torch.set_num_threads(2)
    returns, model = common.benchmark_panel(arguments.data), common.benchmark_model()
    version = peers.r_version("factorstochvol")
    print(common.machine())
    print(f"factorstochvol {version or 'is not installed, so it is left out'}")

    # The two alternate, so that a change in the machine's speed touches both. The first fit is
    # the first in this process, with nothing warmed up.
    seconds, ratios = [], []
    for seed in range(arguments.repeats):
        start = time.perf_counter()
        posterior = fsv.fit(model, returns, seed=seed, progress=False)
        seconds.append(time.perf_counter() - start)
        line = f"seed {seed}: {seconds[-1]:.2f} s, {len(posterior.elbo_trace)} steps"
        line += f", ELBO {posterior.elbo:,.0f}"
        if version:
            sweep = peers.factorstochvol_sweep(returns, 120)
            ratios.append(seconds[-1] / sweep)
            line += f"; a sweep {1e3 * sweep:.1f} ms; the fit is {ratios[-1]:.0f} sweeps"
        print(line, flush=True)
    print(f"Whole fit, median: {median(seconds):.2f} s")
    if ratios:
        print(f"In factorstochvol sweeps: median {median(ratios):.0f}, most {max(ratios):.0f}")

    step = common.stepper(fsv.GaussianSites(model, returns, seed=0))
    times: dict[str, list[float]] = {backend: [] for backend in fsv.ops.backends()}
    for backend in 7 * fsv.ops.backends():
        with fsv.ops.use_backend(backend):
            times[backend].append(common.seconds_each(step, 1 if backend == "torch" else 20))
    for backend, measured in times.items():
        each = median(measured)
        ratio = median(times["torch"]) / each
        print(f"A step on {backend}: {1e3 * each:.1f} ms, {ratio:.1f} times the twins' speed")

    start = time.perf_counter()
    elbo = peers.pyro_autonormal(returns, arguments.pyro_steps)
    elapsed = time.perf_counter() - start
    print(
        f"Pyro AutoNormal, {arguments.pyro_steps} steps: {elapsed:.1f} s, ELBO {elbo:,.0f}, "
        f"{elapsed / median(seconds):.0f} times our whole fit"
    )


if __name__ == "__main__":
    main()
