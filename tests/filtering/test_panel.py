"""The two panel filters, against independent computations and against each other."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from support import known, market

import torchfsv as fsv
from torchfsv.posterior import results_of

LOADINGS = np.array([[1.0], [0.7], [-0.4]])


def test_constant_variances_give_the_gaussian_density():
    mu, mean = np.array([0.2, -1, 0.5]), np.array([0.1, 0, -0.3])
    values = {"mu": mu, "sigma": 0, "factor_sigma": 0, "loadings": LOADINGS, "coefficients": mean}
    posterior, future = known(fsv.FactorSV(1, mean=fsv.Constant()), 3, 6, **values)
    future.iloc[2, 1] = future.iloc[4] = np.nan
    covariance = LOADINGS @ LOADINGS.T + np.diag(np.exp(mu))
    expected = [
        stats.multivariate_normal(mean[s], covariance[np.ix_(s, s)]).logpdf(y[s]) if s.any() else 0
        for y, s in zip(future.to_numpy(), future.notna().to_numpy(), strict=True)
    ]
    exact = posterior.update(future, "exact", particles=16)
    np.testing.assert_allclose(exact.log_scores()["log_score"], expected, atol=1e-4)
    np.testing.assert_allclose(exact.covariance(), covariance, atol=1e-4)
    fast = posterior.update(future).log_scores()
    # The grid of a log-variance is good to 1e-4.
    assert (abs(fast["log_score"] - expected) < 4 * fast["standard_error"] + 1e-3).all()
    assert fast["standard_error"].max() < 0.01


def simulated_filter(truth, y, common, count=200_000):
    """A plain filter, by day: the log density and its error, and each asset's volatility.

    It draws the factor's return from the model, and weighs by the residuals' densities.
    """
    rng = np.random.default_rng(0)

    def both(name, default=0.0):
        parts = (truth.get(x + name, np.full(n, default)) for x, n in (("", 3), ("factor_", 1)))
        return np.concatenate([np.asarray(x) for x in parts])

    mu, phi, sigma, rho, skew = map(both, ("mu", "phi", "sigma", "rho", "skew"))
    nu = both("nu", 1e9)
    mean_w = nu / (nu - 2)
    gamma = (mean_w + skew**2 * 2 * mean_w**2 / (nu - 4)) ** -0.5
    h = both("h_next") if "h_next" in truth else mu + phi * (both("h_last") - mu)
    h = h + ("h_next" not in truth) * sigma * rng.standard_normal((count, 4))
    g, rows = np.full((count, 1), float(truth["common_h_last"]) if common else 0), []
    for day in y:
        g = common[0] * g + common[1] * rng.standard_normal(g.shape) if common else g
        total = h + g * [1, 1, 1, 0]
        w = nu / rng.chisquare(nu, h.shape)
        centre, sd = (np.exp(total / 2) * gamma * x for x in (skew * (w - mean_w), w**0.5))
        epsilon = rng.standard_normal(h.shape)
        f = (centre + sd * epsilon)[:, 3:]
        seen = np.flatnonzero(~np.isnan(day))
        epsilon[:, seen] = ((day - f * LOADINGS[:, 0] - centre[:, :3]) / sd[:, :3])[:, seen]
        weight = (np.exp(-(epsilon**2) / 2) / sd / math.sqrt(2 * math.pi))[:, seen].prod(1)
        variance = np.exp(total[:, :3]) + np.exp(total[:, 3:]) * LOADINGS[:, 0] ** 2
        volatility = np.average(variance, 0, weight) ** 0.5
        rows.append([np.log(weight.mean()), weight.std() / weight.mean() / count**0.5, *volatility])
        keep = rng.choice(count, count, p=weight / weight.sum())
        eta = rho * epsilon[keep] + (1 - rho**2) ** 0.5 * rng.standard_normal(h.shape)
        h, g = mu + phi * (h[keep] - mu) + sigma * eta, g[keep]
    return np.array(rows)


VARIANTS = {
    "normal": (fsv.SV(), {}),
    "leverage": (fsv.SV(leverage=True), {"rho": -0.6}),
    "t": (fsv.SV("t"), {"nu": 6}),
    "skew and leverage": (fsv.SV("skew-t", True), {"nu": 9, "skew": -0.7, "rho": -0.6}),
}


def panel(variant, common, loadings, days, sigma):
    sv, values = VARIANTS[variant]
    values = values | {"phi": 0.95, "sigma": sigma}
    values |= {f"factor_{name}": x for name, x in values.items()}
    values |= {"common_phi": common[0], "common_sigma": common[1]} if common else {}
    model = fsv.FactorSV(loadings.shape[1], sv, sv, common_volatility=bool(common))
    return known(model, len(loadings), days, mu=-0.5, loadings=loadings, **values)


CASES = [(name, None) for name in VARIANTS] + [("normal", (0.8, 0.3)), ("t", (0.8, 0.3))]


@pytest.mark.parametrize(("variant", "common"), CASES)
def test_the_exact_filter_agrees_with_a_plain_one(variant, common):
    posterior, future = panel(variant, common, LOADINGS, 6, 0.4)
    future.iloc[2, 0] = np.nan
    truth = {
        name: x[0, 0].numpy().squeeze() if "common" in name else x[0, 0]
        for name, x in posterior.draws.items()
    }
    expected = simulated_filter(truth, future.to_numpy(), common)
    found = posterior.update(future, "exact", particles=4096)
    scores = found.log_scores()
    # Earlier days' resampling adds to the plain filter's error, up to the root of their number.
    error = np.hypot(scores["standard_error"], expected[:, 1] * np.arange(1, 7) ** 0.5)
    assert (abs(scores["log_score"] - expected[:, 0]) < 4 * error).all()
    assert error.max() < 0.05
    gap = abs(found.volatility()[-6:] / expected[:, 2:] - 1)
    assert (gap.max(axis=1) < 4 * error).all()


@pytest.mark.parametrize(("assets", "factors"), [(3, 1), (5, 2)])
@pytest.mark.parametrize(("variant", "common"), CASES)
def test_the_fast_filter_stays_near_the_exact_one(variant, common, assets, factors):
    loadings = market(1, assets, factors).parameters["loadings"].numpy()
    posterior, future = panel(variant, common, loadings, 100, 0.25)
    future.iloc[10:15, 0] = np.nan
    fast, exact = posterior.update(future), posterior.update(future, "exact", particles=2048)
    gap = abs(fast.volatility() / exact.volatility() - 1)[-100:].to_numpy()
    loss = (exact.log_scores() - fast.log_scores())["log_score"]
    print(f"median {np.median(gap):.2%}, most {gap.max():.1%}, loss {loss.mean():.4f}")
    # The filtered sd of a volatility is about 20%, and these are a tenth and a half of that.
    assert np.median(gap) < 0.02
    # The fast filter drops the covariance of the common and the own log-variance. That is at most
    # the product of their sds, and half of it shows in a volatility.
    dropped = 0
    if common:
        own, shared = (exact.moments(x + "log_variance").sd[-100:] for x in ("", "common_"))
        dropped = own.to_numpy() * shared.to_numpy() / 2
    assert (gap < np.maximum(0.1, dropped)).all()
    assert abs(loss.mean()) < 0.01


@pytest.mark.parametrize("variant", VARIANTS)
def test_one_series_agrees_with_its_particle_filter(variant):
    sv, values = VARIANTS[variant]
    values = values | {"mu": 0.5, "phi": 0.9, "sigma": 0.3}
    posterior, future = known(sv, 1, 150, **values)
    # After 50 days the start is forgotten.
    expected = fsv.particle_filter(future, **values, particles=100_000, seed=0)
    found = posterior.update(future)
    gap = found.volatility()[-100:] / expected.volatility[-100:].numpy() - 1
    assert abs(gap).max(axis=None) < 0.03
    loss = found.log_scores()["log_score"][-100:] - expected.log_score[-100:, 0].numpy()
    assert abs(loss.mean()) < 0.003


def test_the_score_of_later_steps_and_of_subsets_matches_simulation():
    posterior, future = panel("normal", (0.8, 0.3), LOADINGS, 4, 0.4)
    solution = results_of(posterior).solution
    many = {name: x[:, :1].expand(1, 100_000, *x.shape[2:]) for name, x in solution.draws.items()}
    wide = fsv.Posterior(replace(solution, draws=many)).forecast(4)
    for columns in ([0, 1, 2], [2, 0]):
        found = posterior.forecast(4).log_prob(future[columns], standard_error=True)
        for step in (1, 4):
            law = torch.distributions.MultivariateNormal(
                torch.zeros(len(columns)).double(),
                wide.covariance_draws(step)[:, columns][:, :, columns],
            )
            density = law.log_prob(torch.tensor(future.to_numpy()[step - 1, columns])).exp()
            error = (density.std() / density.mean() / 100_000**0.5).hypot(found[1][step - 1])
            assert abs(found.value[step - 1] - density.mean().log()) < 4 * error < 0.05


def test_the_standard_error_describes_the_scatter_of_scores():
    posterior, future = panel("t", (0.8, 0.3), LOADINGS, 1, 0.4)
    runs = [posterior.forecast(seed=j).log_prob(future, standard_error=True) for j in range(60)]
    values, errors = (torch.cat(x) for x in zip(*runs, strict=True))
    assert float(values.std() / errors.mean()) == pytest.approx(1, abs=4 / 118**0.5)


def test_the_exact_filter_says_when_it_collapses():
    posterior, future = known(fsv.SV(), 150, 3, mu=0, phi=0.9, sigma=0.8)
    with pytest.warns(fsv.DegeneracyWarning, match="method='filter'"):
        posterior.update(future, "exact", particles=16)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.filterwarnings("ignore::torchfsv.DataWarning")
def test_an_extreme_day_raises_the_volatility_and_passes(variant):
    posterior, future = panel(variant, (0.8, 0.3), LOADINGS, 120, 0.25)
    shocked = future.copy()
    shocked.iloc[5, 1] = -25
    calm, found = posterior.update(future), posterior.update(shocked)
    assert np.isfinite(found.log_scores()).all(axis=None)
    ratio = (found.volatility() / calm.volatility()).loc[future.index, 1]
    assert ratio.iloc[6] > 1.05
    assert ratio.iloc[-1] == pytest.approx(1, abs=0.02)
