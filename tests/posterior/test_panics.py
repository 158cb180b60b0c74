"""A panic model from its simulation to its backtest."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats
from support import dated, fit, panic_market, pmmh

import torchfsv as fsv

DATA = panic_market(90, 4)
Y = dated(DATA.returns)
LOADINGS, VARIANCE = np.array([1, 0.8, 1.3]), np.exp([-1, -0.5, 0])
# With constant log-variances it is a hidden Markov model, which is solved exactly below.
KNOWN = fsv.PanicFSV(
    1,
    2,
    fsv.SV(mu=0, phi=0, sigma=0),
    fsv.SV(mu=2, phi=0, sigma=0),
    fsv.Loadings(LOADINGS[:, None]),
    mu=np.log(VARIANCE),
    premium=0.3,
    stay=0.8,
)
STRUCK = np.array([x for x in itertools.product([0, 1], repeat=3) if sum(x) <= 2])
COVARIANCES = np.stack(
    [
        np.outer(LOADINGS, LOADINGS) * (1 + math.e**2 * np.outer(x, x)) + np.diag(VARIANCE)
        for x in STRUCK
    ]
)
TRANSITION = 0.8 * np.eye(7) + 0.2 / 6 * (1 - np.eye(7))


def densities(y):
    seen = ~np.isnan(y)
    laws = (stats.multivariate_normal(0.3 * LOADINGS[seen], x[seen][:, seen]) for x in COVARIANCES)
    return np.array([law.pdf(y[seen]) for law in laws])


def forward(y):
    """The filtered probabilities, and the log scores."""
    odds, rows = np.full(7, 1 / 7), []
    for day in y:
        joint = odds @ TRANSITION * densities(day)
        rows.append([*(odds := joint / joint.sum()), math.log(joint.sum())])
    return np.array(rows)[:, :-1], np.array(rows)[:, -1]


@pytest.fixture(scope="module")
def markov():
    y = KNOWN.simulate(30, 3, seed=1).returns.copy()
    y.iloc[[5, 25], 1] = np.nan
    return y.to_numpy(), pmmh(KNOWN, y[:20], 300, 0, 1, chains=4).update(y[20:])


@pytest.fixture(scope="module")
def posterior():
    return pmmh(fsv.PanicFSV(), Y[:70], 300, 300)


def test_the_probabilities_scores_and_covariances_are_the_markov_chains(markov):
    (y, posterior), (filtered, scores) = markov, forward(markov[0])
    smoothed, later = filtered.copy(), np.ones(7)
    for t in reversed(range(19)):
        later = TRANSITION @ (densities(y[t + 1]) * later)
        smoothed[t] = filtered[t] * later / (filtered[t] @ later)
    for flag, odds in ((False, filtered), (True, smoothed)):
        found = posterior.panic_probability(smoothed=flag)
        np.testing.assert_allclose(found.any, 1 - odds[:, 0], atol=1e-6)
        np.testing.assert_allclose(found.assets, odds @ STRUCK, atol=1e-6)
    np.testing.assert_allclose(posterior.log_scores()["log_score"], scores[20:], atol=1e-9)
    expected = np.tensordot(smoothed, COVARIANCES, 1)
    for day in (3, 19, 27):
        np.testing.assert_allclose(posterior.covariance(day), expected[day], rtol=1e-5)
    np.testing.assert_allclose(posterior.volatility() ** 2, expected.diagonal(0, 1, 2), rtol=1e-5)
    factor = smoothed[3] @ (
        np.linalg.solve(COVARIANCES, y[3, None, :, None] - 0.3 * LOADINGS[:, None])[..., 0]
        @ LOADINGS
    )
    assert posterior.factors().iloc[3, 0] == pytest.approx(factor, abs=4 / 600**0.5)
    draws = posterior.covariance_draws()[0].numpy()
    assert (abs(draws.mean(0) - expected[-1]) < 4 * draws.std(0) / len(draws) ** 0.5 + 1e-9).all()


def test_the_forecast_is_the_markov_chains(markov):
    (y, posterior), w = markov, np.array([0.2, 0.5, 0.3])
    first = forward(y)[0][-1] @ TRANSITION
    odds, forecast = np.stack([first, first @ TRANSITION]), posterior.forecast(2)
    np.testing.assert_allclose(forecast.mean(), 0.3 * np.stack([LOADINGS] * 2))
    np.testing.assert_allclose(forecast.covariance(None), np.tensordot(odds.sum(0), COVARIANCES, 1))
    expected = [math.log(p @ densities(row)) for p, row in zip(odds, y[4:6], strict=True)]
    np.testing.assert_allclose(forecast.log_prob(y[4:6]), expected)
    variances = COVARIANCES @ w @ w
    z = (-forecast.value_at_risk(w, 0.05) - 0.6 * LOADINGS @ w) / np.sqrt(
        variances[:, None] + variances
    )
    assert (first[:, None] * TRANSITION * special.ndtr(z)).sum() == pytest.approx(0.05, abs=0.001)


def test_a_simulation_has_the_models_law():
    data = KNOWN.simulate(20_000, ["a", "b", "c"], seed=0)
    panics, y = data.panics.to_numpy(), data.returns.to_numpy() - 0.3 * LOADINGS
    assert (panics[1:] == panics[:-1]).all(1).mean() == pytest.approx(
        0.8, abs=4 * 0.4 / 20_000**0.5
    )
    for struck, covariance in zip(STRUCK, COVARIANCES, strict=True):
        rows = y[(panics == struck).all(1)]
        assert len(rows) == pytest.approx(20_000 / 7, rel=0.25)
        z = np.linalg.solve(np.linalg.cholesky(covariance), rows.T)
        np.testing.assert_allclose(z @ z.T / len(rows), np.eye(3), atol=4 * (2 / len(rows)) ** 0.5)
    again = fsv.PanicFSV().simulate(9, 4, seed=3, **DATA.parameters)
    assert again.parameters["stay"] == 0.9


def test_samples_have_the_forecasts_moments_and_risk(posterior):
    forecast = posterior.forecast(3)
    x = forecast.sample(100_000, seed=0).sum(1)
    gaps = x - torch.tensor(forecast.mean().to_numpy().sum(0))
    products = gaps[:, :, None] * gaps[:, None]
    error = products.mean(0) - torch.tensor(forecast.covariance(None).to_numpy())
    assert (error.abs() < 4 * products.std(0) / 100_000**0.5).all()
    hits = (-x.mean(1) > forecast.value_at_risk(level=0.05)).double().mean()
    assert hits == pytest.approx(0.05, abs=4 * (0.05 / 50_000) ** 0.5)
    identity = forecast.covariance_draws(2) @ forecast.precision_draws(2)
    torch.testing.assert_close(identity, torch.eye(4).double().expand_as(identity))
    law, value = forecast.distribution(), x[0].clone().requires_grad_()
    (gradient,) = torch.autograd.grad(law.log_prob(value), value)
    ends = law.log_prob(x[0] + torch.tensor([[-1e-5], [1e-5]]).double())
    assert gradient.sum() == pytest.approx(ends.diff().item() / 2e-5, rel=1e-4)


def test_rows_one_by_one_and_a_saved_file_equal_one_batch(posterior, tmp_path):
    batch, stepped = posterior.update(Y[70:76]), posterior
    for day in range(70, 76):
        stepped.save(tmp_path / "fit")
        stepped = fsv.load(tmp_path / "fit").update(Y.iloc[day])
    assert repr(stepped.model) == repr(posterior.model)
    for result in (
        fsv.Posterior.volatility,
        fsv.Posterior.log_scores,
        fsv.Posterior.summary,
        lambda x: x.panic_probability().assets,
        lambda x: x.forecast(2).covariance(2),
    ):
        pd.testing.assert_frame_equal(result(stepped), result(batch), check_freq=False)
    first = batch.log_scores().iloc[0]
    assert posterior.forecast().log_prob(Y[70:71]).item() == pytest.approx(first["log_score"])
    finer = posterior.update(Y[70:71], "exact", particles=1000).log_scores().iloc[0]
    assert finer["effective_draws"] > 3 * first["effective_draws"]
    assert finer["log_score"] == pytest.approx(first["log_score"], abs=4 * first["standard_error"])


def test_a_fit_finds_the_panics_and_covers_the_truth(posterior):
    found, truth = posterior.panic_probability(smoothed=True).assets, DATA.panics[:70].to_numpy()
    assert found.to_numpy()[truth].mean() > found.to_numpy()[~truth].mean() + 0.2
    for name in ("mu", "loadings", "stay", "premium", "factor_mu", "panic_mu"):
        x = posterior.draws[name].flatten(0, 1)
        assert ((x.mean(0) - DATA.parameters[name]).abs() <= 4 * x.std(0)).all(), name
    assert {"stay", "premium", "panic_phi"} < set(posterior.summary().index.get_level_values(0))


@pytest.mark.filterwarnings("ignore::torchfsv.MixingWarning")
def test_a_backtest_does_not_look_ahead():
    changed = Y.copy()
    changed.iloc[85] += 1
    options = {"refit_every": 6, "horizon": [1, 2], "seed": 0, "progress": False}
    ours, other = (
        fsv.backtest(fsv.PanicFSV(), y, 80, fsv.PMMH(20, 20, 64), **options).scores
        for y in (Y, changed)
    )
    assert np.isfinite(ours).all(axis=None)
    assert ours[:5].equals(other[:5])
    assert (ours["log_score"][5:] != other["log_score"][5:]).all()


def test_too_many_regimes_are_refused_with_the_count_and_the_limit():
    with pytest.raises(fsv.TooLargeError, match=r"166,751 regimes, and the limit is 10,000"):
        fit(fsv.PanicFSV(1, 3), np.random.default_rng(0).normal(size=(50, 100)), "mcmc")
    with pytest.raises(fsv.TooLargeError, match=r"about 10\^602"):
        fsv.PanicFSV(1, 1000).simulate(5, 2000)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: fit(fsv.PanicFSV(), Y), "method='mcmc'"),
        (lambda: fit(fsv.PanicFSV(), Y, fsv.MCMC()), "PMMH"),
        (lambda: fsv.GaussianSites(fsv.PanicFSV(), Y), "method='mcmc'"),
        (lambda: fsv.pyro_model(fsv.PanicFSV(), Y), "method='mcmc'"),
        (lambda: fsv.marginal_likelihood(fsv.PanicFSV(), Y), "log scores"),
        (lambda: pmmh(fsv.PanicFSV(1, 4), Y), "below their number, 4"),
        (lambda: pmmh(fsv.PanicFSV(), Y, covariates=Y), "covariates"),
        (lambda: fsv.PanicFSV(factor=fsv.SV("t")), "heavy tails"),
        (lambda: fsv.PanicFSV(stay=1), r"\(0, 1\)"),
        (lambda: fsv.PanicFSV(loadings=fsv.Loadings(restrict="auto")), "unit-lower"),
        (lambda: pmmh(fsv.SV(), Y).panic_probability(), "no panics"),
        (lambda: pmmh(fsv.PanicFSV(), Y).moments("communality"), "no moments"),
        (lambda: fsv.PMMH(filters=0), "filters"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()
