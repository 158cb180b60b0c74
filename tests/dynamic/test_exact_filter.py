"""The assumed-density filter beside a bootstrap particle filter of the same model.

The particle filter is written from the equations in docs/dynamic.md, and shares no code with the
library. Two runs of each filter measure its Monte Carlo error. The rest is the approximation.
"""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import torchfsv as fsv
from torchfsv.dynamic import DynamicState
from torchfsv.models import DYNAMIC_PARAMETERS
from torchfsv.ops.internal import DynamicBelief, PartMoments

DAYS = 60
PARTICLES = 60_000
ASSETS = 3
FIRST_VARIANCES = (0.03, 0.1, 0.1)  # of the level, the slow part and the fast part
LOADING_VARIANCE = 0.02
LOADINGS = np.array([[1.0, 0.6], [1.2, -0.6], [0.7, 0.0]])
TRUTH = {name: x.typical for name, x in DYNAMIC_PARAMETERS.items()} | {"drift": 0.02}


def by_column(name, factors):
    """The value for each asset, the market, each minor factor and the common process."""
    owners = [""] * ASSETS + ["market_"] + ["minor_"] * (factors - 1) + ["common_"]
    return np.array([TRUTH.get(owner + name, 0.0) for owner in owners])


def draw_hansen(rng, nu, skew):
    c = np.exp(special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2)) / np.sqrt(np.pi * (nu - 2))
    a = 4 * skew * c * (nu - 2) / (nu - 1)
    size = np.abs(rng.standard_t(nu, PARTICLES)) * np.sqrt((nu - 2) / nu)
    side = np.where(rng.random(PARTICLES) < (1 + skew) / 2, 1 + skew, skew - 1)
    return (size * side - a) / np.sqrt(1 + 3 * skew**2 - a**2)


def particle_filter(returns, factors, seed):
    """Return each day's log score, and the means and sds of its log-variances and loadings."""
    rng = np.random.default_rng(seed)
    columns = ASSETS + factors + 1

    def normal(sd, *shape):
        return sd * rng.standard_normal((PARTICLES, *shape), dtype=np.float32)

    def moved(part, name, shock):
        response = by_column(f"{name}_leverage", factors) * shock[:, None]
        noise = normal(by_column(f"{name}_sigma", factors), columns)
        return by_column(f"{name}_phi", factors) * part + response + noise

    level, slow, fast = (normal(x**0.5, columns) for x in FIRST_VARIANCES)
    loadings = LOADINGS[:, :factors] + normal(LOADING_VARIANCE**0.5, ASSETS, factors)
    link, shock, usual = np.zeros((3, PARTICLES))  # `link` is the second factor's on the market
    nu = TRUTH["nu"]
    days = []
    for y in returns:
        slow, fast = moved(slow, "slow", shock - usual), moved(fast, "fast", shock - usual)
        usual = usual + (shock - usual) / 500
        own_sd = np.exp((level + slow) / 2)
        ratio = [TRUTH["market_drift_ratio"], 1][:factors] / np.exp(level[:, ASSETS:-1] / 2)
        step = TRUTH["drift"] * own_sd[:, :ASSETS, None] * ratio[:, None]
        loadings = loadings + normal(step, ASSETS, factors)
        link_step = TRUTH["minor_drift"] * own_sd[:, -2] * ratio[:, 0] * (factors - 1)
        link = TRUTH["minor_drift_phi"] * link + normal(link_step)
        level = level + normal(by_column("level_sigma", factors), columns)

        h = level + slow + fast
        sd = np.exp((h[:, :-1] + h[:, -1:]) / 2)
        error = draw_hansen(rng, TRUTH["market_nu"], TRUTH["market_skew"])
        market = sd[:, ASSETS] * error
        minor = link * market + sd[:, -1] * draw_hansen(rng, TRUTH["minor_nu"], 0)
        fitted = (loadings * np.stack([market, minor], 1)[:, None, :factors]).sum(2)
        densities = stats.t.logpdf(y, nu, fitted, sd[:, :ASSETS] * np.sqrt((nu - 2) / nu))
        log_weights = np.nansum(densities, 1)
        weights = special.softmax(log_weights)

        states = np.column_stack([h, loadings[:, :, 0] + link[:, None] * loadings[:, :, -1]])
        mean = weights @ states
        score = special.logsumexp(log_weights) - np.log(PARTICLES)
        days.append((score, mean, np.sqrt(weights @ (states - mean) ** 2)))
        kept = weights.cumsum().searchsorted((np.arange(PARTICLES) + 0.5) / PARTICLES)
        shock = error / np.sqrt(1 + error**2 / 16)
        particles = (level, slow, fast, loadings, link, shock, usual)
        level, slow, fast, loadings, link, shock, usual = (x[kept] for x in particles)
    return [np.array(x) for x in zip(*days, strict=True)]


def our_filter(returns, factors, seed):
    """The same three results, with no sd for the loadings."""
    zeros = torch.zeros(ASSETS + factors + 1, dtype=torch.float64)
    names = ("level_level", "slow_slow", "fast_fast")
    variances = {name: zeros + x for name, x in zip(names, FIRST_VARIANCES, strict=True)}
    parts = PartMoments(*[zeros] * len(PartMoments._fields))._replace(**variances)
    loadings, uncertainty = zeros.repeat(2, factors, 1)
    loadings[:, :ASSETS] = torch.tensor(LOADINGS[:, :factors]).T
    uncertainty[:, :ASSETS] = LOADING_VARIANCE
    values = {
        name: zeros.new_full((ASSETS,) if x.by_asset else (), TRUTH[name])
        for name, x in DYNAMIC_PARAMETERS.items()
    }
    belief = DynamicBelief(parts, loadings, uncertainty).pack()
    state = DynamicState.at(values, 1 + zeros[:ASSETS], belief)
    days = []
    for y in torch.tensor(returns):
        state, figures = state.advance(y[None], seed, torch.device("cpu"))
        mean = torch.cat([state.belief.parts.mean, state.loadings(state.belief)[:, 0]])
        days.append((figures["scores"][0, 0], mean, state.belief.parts.variance.sqrt()))
    return [torch.stack(x).numpy() for x in zip(*days, strict=True)]


def gaps(found, exact, unit):
    (score, mean, sd), (exact_score, exact_mean, exact_sd) = found, exact
    columns = mean.shape[1] - ASSETS
    errors = (mean - exact_mean) / unit
    return {
        "mean score": abs((score - exact_score).mean()),
        "daily score": (score - exact_score).std(),
        "log-variance": np.sqrt(np.mean(errors[:, :columns] ** 2)),
        "loading": np.sqrt(np.mean(errors[:, columns:] ** 2)),
        "sd": np.sqrt(np.mean((sd[:, :columns] / exact_sd[:, :columns] - 1) ** 2)),
    }


@pytest.mark.statistics
@pytest.mark.parametrize("factors", [1, 2])
def test_the_moments_and_the_scores_agree(factors):
    model = fsv.DynamicFSV(factors)
    returns = model.simulate(DAYS, ASSETS, seed=0, loadings=LOADINGS[:, :factors], **TRUTH).returns
    returns = returns.to_numpy(copy=True)
    returns[10:13, 1] = np.nan
    exact, again = (particle_filter(returns, factors, seed) for seed in (1, 2))
    ours, ours_again = (our_filter(returns, factors, seed) for seed in (1, 2))
    _, _, sd = exact
    found = gaps(ours, exact, sd)
    # The gap between two runs has twice the variance of one run's error.
    repeats = (gaps(again, exact, sd), gaps(ours_again, ours, sd))
    monte_carlo = {x: np.hypot(repeats[0][x], repeats[1][x]) / 2**0.5 for x in found}
    print(pd.DataFrame({"gap": found, "Monte Carlo error": monte_carlo}).round(3))
    # In nats a day, in the exact filter's sds, and as a share of those.
    allowed = {
        "mean score": 0.03,
        "daily score": 0.1,
        "log-variance": 0.15,
        "loading": 0.15,
        "sd": 0.05,
    }
    assert [x for x in found if found[x] > allowed[x] + 2 * monte_carlo[x]] == []
