"""Figure 1 of Nakajima (2019): the skewness of returns, by which components are skewed."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.stats import skew as skewness

import torchfsv as fsv

DAYS = 1000
SETS = 1000
# The skew of three residuals, then of two factors.
CASES = {
    "(i) residuals": (-1, -1, -1, 0, 0),
    "(ii) first factor": (0, 0, 0, -1, 0),
    "(iii) both factors": (0, 0, 0, -1, -1),
    "(iv) all": (-1, -1, -1, -1, -1),
}
LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)


def simulate(skews: tuple[int, ...]) -> np.ndarray:
    """(sets, 3): each series' sample skewness."""
    nu = 8
    skew = np.array(skews)
    # The paper's errors are not standardised, which only shifts mu.
    variance = nu / (nu - 2) + skew**2 * 2 * nu**2 / ((nu - 2) ** 2 * (nu - 4))
    mu = np.array([-11, -11, -11, -10, -10]) + np.log(variance)
    model = fsv.SV("skew-t", leverage=True, phi=0.995, sigma=0.05, rho=-0.5, nu=nu)
    z = model.simulate(DAYS, 5 * SETS, seed=0, mu=np.tile(mu, SETS), skew=np.tile(skew, SETS))
    own, factors = np.split(z.returns.to_numpy().reshape(DAYS, SETS, 5), [3], axis=2)
    loadings = np.tril(np.random.default_rng(0).uniform(0.5, 1.5, (SETS, 3, 2)), -1) + np.eye(3, 2)
    return skewness(own + np.einsum("sik,tsk->tsi", loadings, factors))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("nakajima.png"))
    output = parser.parse_args().output
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    names = ["Y1", "Y2", "Y3"]
    panels = figure.subplots(1, len(CASES), sharey=True)
    for axes, (title, skews) in zip(panels, CASES.items(), strict=True):
        bands = np.quantile(simulate(skews), LEVELS, axis=0)
        print(f"{title}\n{pd.DataFrame(bands, LEVELS, names).round(2)}\n")
        for low, high in ((0, 4), (1, 3)):
            axes.fill_between(names, bands[low], bands[high], color="C0", alpha=0.25, linewidth=0)
        axes.plot(names, bands[2], "o-", color="C0")
        axes.axhline(0, color="grey", linewidth=0.5)
        axes.set_title(title)
    panels[0].set_ylabel("Skewness: median, 50% and 90%")
    figure.savefig(output, dpi=100)


if __name__ == "__main__":
    main()
