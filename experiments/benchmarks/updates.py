"""Daily updates: their cost beside factorstochvol, and their distance from a refit."""

import time
import warnings

import numpy as np
import pandas as pd

import torchfsv as fsv
from benchmarks import common, peers

DAYS = 20


def seconds_a_day(posterior: fsv.Posterior, future: pd.DataFrame) -> float:
    """Of a forecast's score and covariance, and then the update."""
    start = time.perf_counter()
    for day in range(len(future)):
        forecast, row = posterior.forecast(), future.iloc[day : day + 1]
        forecast.log_prob(row)
        forecast.covariance()
        posterior = posterior.update(row)
    return (time.perf_counter() - start) / len(future)


def main() -> None:
    past, future = common.period(common.parser(__doc__).parse_args().data, "calm")
    warnings.simplefilter("ignore", fsv.MixingWarning)
    model, method = common.benchmark_model(), fsv.MCMC(2000, chains=2)
    fits = {"VB": fsv.fit(model, past, seed=0, progress=False)}
    print(common.machine())
    for seen in (1, 200, 400):
        ours = seconds_a_day(fits["VB"].update(future[:seen]), future[seen : seen + 100])
        print(f"After {seen} days: {1e3 * ours:.1f} ms a day", end="")
        if peers.r_version("factorstochvol"):
            print(f", or {ours / peers.factorstochvol_sweep(past, 100):.2f} of a sweep", end="")
        print()

    fits["MCMC"] = fsv.fit(model, past, method, seed=0, progress=False)
    refit = fsv.fit(model, pd.concat([past, future[:DAYS]]), method, seed=1, progress=False)
    for name, posterior in fits.items():
        for days in (0, DAYS):
            found = (posterior.update(future[:days]) if days else posterior).volatility().iloc[-1]
            median, most = np.quantile(abs(found / refit.volatility().iloc[-1] - 1), [0.5, 1])
            print(f"{name} and {days} updates: median gap {median:.1%}, largest {most:.1%}")


if __name__ == "__main__":
    main()
