"""False alarms and power of the check of the residuals, for docs/diagnostics.md.

Run: python experiments/residual_check.py
"""

import itertools
import warnings

import numpy as np
import pandas as pd

import torchfsv as fsv

# Assets, factors and days.
SIZES = [
    (2, 1, 60),
    (2, 1, 2000),
    (3, 1, 500),
    (5, 1, 60),
    (5, 2, 2000),
    (10, 2, 250),
    (30, 3, 60),
    (30, 3, 500),
    (100, 4, 60),
    (100, 4, 250),
]
VARIANTS = ["normal", "t", "skew-t", "leverage", "common", "gaps", "dominant"]
METHODS: dict[str, fsv.VB | fsv.MCMC] = {
    "vb": fsv.VB(draws=100),
    "mcmc": fsv.MCMC(100, 100, 1, n_jobs=1),
}
# Assets in the group, the correlation of their returns that is not the factor's, and days.
PLANTED = [
    (2, 0.7, 60),
    (2, 0.5, 60),
    (2, 0.5, 250),
    (2, 0.4, 1000),
    (2, 0.2, 1000),
    (8, 0.2, 1000),
]
REPEATS = 10


def simulate(
    variant: str, size: tuple[int, int, int], seed: int
) -> tuple[fsv.FactorSV, pd.DataFrame]:
    """Return a model, and returns from it that resemble daily stock returns in percent."""
    assets, factors, days = size
    generator = np.random.default_rng(seed)
    tails = {"t": "t", "skew-t": "skew-t", "gaps": "t"}.get(variant, "normal")
    process = fsv.SV(tails, leverage=variant == "leverage")
    model = fsv.FactorSV(factors, process, process, common_volatility=variant == "common")
    loadings = generator.normal(0, 0.5, (assets, factors))
    loadings[:, 0] += 1
    mu = generator.normal(-0.5, 0.5, assets)
    if variant == "dominant":  # the first asset all but determines a factor
        mu[0] = -6
    shared = {"phi": 0.96, "sigma": 0.25}
    shared |= {"t": {"nu": 4.0}, "skew-t": {"nu": 8.0, "skew": -0.5}}.get(tails, {})
    if variant == "leverage":
        shared["rho"] = -0.5
    truth = shared | {f"factor_{name}": value for name, value in shared.items()}
    if variant == "common":
        truth |= {"common_phi": 0.95, "common_sigma": 0.25}
    returns = model.simulate(days, assets, seed=seed, loadings=loadings, mu=mu, **truth).returns
    if variant == "gaps":
        returns = returns.mask(generator.random(returns.shape) < 0.15)
        returns.iloc[: days // 2, ::3] = np.nan
    return model, returns


def check(model: fsv.FactorSV, returns: object, method: str, seed: int) -> dict[str, float]:
    """Fit, and say whether that warned, and how the most suspect pair stands."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = fsv.fit(model, returns, METHODS[method], seed=seed, progress=False)
    p_value = posterior.residual_correlations(1)["p_value"].min()
    return {
        "fits": 1,
        "warned": any(warning.category is fsv.MisfitWarning for warning in caught),
        "p < 0.001": p_value < 0.001,
        "p < 0.05": p_value < 0.05,
    }


def false_alarms() -> pd.DataFrame:
    """Fit each model to its own simulations."""
    rows = []
    for seed, (method, variant, size) in enumerate(itertools.product(METHODS, VARIANTS, SIZES)):
        model, returns = simulate(variant, size, seed)
        rows.append({"method": method, "variant": variant} | check(model, returns, method, seed))
    return pd.DataFrame(rows).groupby(["method", "variant"], sort=False).sum()


def power() -> pd.DataFrame:
    """Fit one factor to 20 assets that have one, and to a group that moves apart from them."""
    rows = []
    for seed, (planted, _) in enumerate(itertools.product(PLANTED, range(REPEATS))):
        members, correlation, days = planted
        model, returns = simulate("normal", (20, 1, days), seed)
        noise = np.random.default_rng(seed).normal(size=(days, members + 1))
        group = correlation**0.5 * noise[:, :1] + (1 - correlation) ** 0.5 * noise[:, 1:]
        row = {"members": members, "correlation": correlation, "days": days}
        rows.append(row | check(model, np.hstack([returns, group]), "vb", seed))
    return pd.DataFrame(rows).groupby(["members", "correlation", "days"], sort=False).sum()


if __name__ == "__main__":
    print(false_alarms().to_string(), end="\n\n", flush=True)
    print(power().to_string())
