"""Skew, selection, anchors and the state samplers, through the public interface."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import assert_usable, dated, fit, market, sample
from torch import distributions as d

import torchfsv as fsv

STATES = ["mixture", "pgas-eis", "pg-eis", "pgas-bootstrap", "multi-move"]
T = fsv.SV("t")
SKEW = fsv.SV("skew-t")
SPARSE = fsv.SV("skew-t", skew=fsv.SpikeSlab())
FULL = fsv.SV("skew-t", leverage=True, skew=fsv.SpikeSlab(), rho=fsv.SpikeSlab())


@pytest.mark.parametrize("states", STATES)
def test_every_sampler_fits_the_full_model_on_hard_data(returns, states):
    returns.iloc[:50, 2] = returns.iloc[100] = np.nan
    returns.iloc[200:204, 1] = 0
    returns.iloc[300, 0] = -20 * returns.iloc[:, 0].std()
    assert_usable(sample(fsv.FactorSV(2, FULL, FULL), returns, states=states))


@pytest.mark.parametrize("states", STATES[1:])
def test_threads_and_checkpoints_change_no_draw(returns, tmp_path, states):
    model = fsv.FactorSV(1, FULL, FULL)
    before = torch.get_num_threads()
    expected = sample(model, returns, 5, 25, states=states, checkpoint=tmp_path / "run").draws
    try:
        torch.set_num_threads(3)
        actual = sample(model, returns, 5, 25, states=states).draws
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(actual, expected, rtol=0, atol=0)
    with pytest.raises(ValueError, match="other states"):
        sample(model, returns, 5, 25, checkpoint=tmp_path / "run")


def test_selection_finds_the_skewed_and_leveraged_series():
    truth = {"mu": 0, "phi": 0.95, "sigma": 0.3, "nu": 8}
    data = FULL.simulate(
        2500, list("abcd"), seed=0, skew=[-1, 0, 0, 1], rho=[0, -0.8, 0, 0], **truth
    )
    posterior = sample(FULL, data, 300, 200, 4)
    table = posterior.inclusion()
    for name, present in (("skew", "ad"), ("rho", "b")):
        chance = table.loc[name, "probability"]
        assert chance[list(present)].min() > 0.95
        assert chance.drop(list(present)).max() < 0.7
        # Given the indicators, the probability is Beta(2 + included, 2 + excluded).
        drawn = posterior.draws[f"{name}_inclusion"]
        assert float(drawn.mean()) == pytest.approx(
            (2 + chance.sum()) / 8, abs=4 * 0.17 / 1200**0.5
        )
    assert table.loc[("skew", "a"), "mean_if_included"] < 0
    assert posterior.summary().loc["skew_inclusion"].index.tolist() == ["all"]


@pytest.mark.parametrize(
    ("factor", "own", "names"),
    [
        (T, T, []),
        (T, SKEW, ["skew"]),
        (SKEW, T, ["factor_skew"]),
        (SKEW, SKEW, ["skew", "factor_skew"]),
        (SPARSE, SPARSE, ["skew", "factor_skew", "skew_inclusion", "factor_skew_inclusion"]),
    ],
    ids=["S0", "SY", "SF", "SYF", "SSYF"],
)
def test_nakajimas_models_fit_and_survive_saving(returns, tmp_path, factor, own, names):
    posterior = sample(fsv.FactorSV(1, factor, own, fsv.Loadings(restrict="unit-lower")), returns)
    assert [name for name in posterior.draws if "skew" in name] == names
    posterior.save(tmp_path / "fit")
    loaded = fsv.load(tmp_path / "fit")
    assert repr(loaded.model) == repr(posterior.model)
    assert loaded.forecast().value_at_risk() == posterior.forecast().value_at_risk()
    if factor is SPARSE:
        assert torch.equal(*(loaded.draws[name] for name in names[2:]))
        assert loaded.inclusion().index.levels[0].tolist() == names[:2]


def test_forecasts_are_skewed_and_carry_the_last_return():
    truth = {"mu": 0.0, "phi": 0.9, "sigma": 0.4, "nu": 7.0, "rho": -0.8, "skew": -1.0}
    model = fsv.SV("skew-t", leverage=True, **truth)
    y = model.simulate(60, seed=0).returns
    y.iloc[-1] = -3
    posterior = sample(model, y, 1500, 50, 32)
    # The filter's moments after one more, missing day are the forecast's.
    ahead = fsv.particle_filter(np.append(y, np.nan), **truth, particles=200_000, seed=0)
    h = posterior.draws["h_next"][..., 0]
    error = 5 * float(h.mean(1).std()) / 32**0.5 + 0.005
    assert float(h.mean()) == pytest.approx(float(ahead.log_variance[-1]), abs=error)

    forecast = posterior.forecast(2)
    x = torch.linspace(-80, 0, 4001, dtype=torch.float64)
    loss = forecast.value_at_risk()
    sd = (h.flatten()[::24, None] / 2).exp()
    first = posterior.forecast().value_at_risk()
    cdf = torch.cumulative_trapezoid(fsv.SkewT(7.0, -1.0).log_prob(x).exp(), x)
    assert np.interp(-first / sd, x[1:], cdf).mean() == pytest.approx(
        0.01, abs=4 * (0.01 / 20_000) ** 0.5
    )
    draws = forecast.sample(200_000, seed=0)[..., 0]
    assert float((draws.sum(1) < -loss).double().mean()) == pytest.approx(
        0.01, abs=4 * (0.01 / 20_000) ** 0.5
    )
    assert stats.spearmanr(draws[:, 0], draws[:, 1].abs()).statistic < -0.03


def test_anchors_make_factors_of_stacked_series():
    data = market(1500, 8, 3)
    noise = 0.05 * np.random.default_rng(0).normal(size=(1500, 2))
    indices = (data.factors.iloc[:, :2] + noise).set_axis(["market", "size"], axis=1)
    model = fsv.FactorSV(3, loadings=fsv.Loadings(anchors=["market", "size"]))
    posterior = sample(model, data.returns.join(indices), 200, 200)
    assert posterior.loadings().loc[["market", "size"]].values.tolist() == [[1, 0, 0], [0, 1, 0]]
    assert (posterior.draws["factor_mu"][..., 2] == 0).all()
    x = posterior.draws["loadings"][..., :8, :2].flatten(0, 1)
    assert ((x.mean(0) - data.parameters["loadings"][:, :2]).abs() < 4 * x.std(0)).all()
    assert x.std(0).max() < 0.06


def test_marginal_loadings_mix_where_an_asset_has_no_noise_of_its_own():
    mu = [0, 0, -14, 0, 0]
    data = market(500, 5, 2, mu=mu)
    model = fsv.FactorSV(
        2, idiosyncratic=fsv.SV(mu=mu), loadings=fsv.Loadings(restrict="unit-lower")
    )
    x = sample(model, data, 300, 100, 4, loadings="marginal").draws["loadings"][..., 2, 0]
    assert (
        abs(x.mean() - data.parameters["loadings"][2, 0] / data.parameters["loadings"][0, 0])
        < 4 * x.std()
    )
    assert (x.std(1) > 0.5 * x.std()).all()


def test_comovement_is_that_of_the_kept_draws(returns):
    posterior = sample(fsv.FactorSV(2, SKEW, T), returns, 20, keep="all")
    day = returns.index[123]
    covariance = posterior.covariance_draws(day)
    own = posterior.draws["h"][:, :, 123].exp()
    variance = covariance.diagonal(dim1=2, dim2=3)
    correlation = covariance / (variance[..., None] * variance[..., None, :]).sqrt()
    found = posterior.moments("comovement").mean
    expected = (1 - own / variance).mean(), (correlation.sum((2, 3)).mean() - 6) / 30
    np.testing.assert_allclose(found.loc[day].iloc[:2], expected, rtol=1e-4)
    # A day on which every asset falls far is put down to the factors' mixing variables.
    returns.loc[day] = -8
    row = sample(fsv.FactorSV(1, T, T), returns).moments("comovement").mean.loc[day]
    assert row["correlation_given_mixing"] > row["correlation"]


def test_degenerate_particles_are_reported():
    y = dated(market(600, 1, 0).returns)
    y.loc["2020-06-01"] = 15
    model = fsv.SV(phi=0.98, sigma=0.1)
    with pytest.warns(fsv.DegeneracyWarning, match="'s0' on 2020.*redrawn in [01].*pgas-eis"):
        sample(model, y, 100, 30, 4, states="pgas-bootstrap", particles=8)
    assert_usable(sample(model, y, 100, 30, 4, states="pgas-eis"))


def test_nu_may_fall_below_4_only_without_skew():
    y = fsv.SV("t").simulate(1000, seed=0, mu=0, phi=0.9, sigma=0.1, nu=2.8)
    assert sample(fsv.SV("skew-t", skew=0), y, warmup=100).draws["nu"].median() < 4
    assert sample(SKEW, y, warmup=100).draws["nu"].min() > 4


def test_simulation_draws_the_spikes():
    model = fsv.SV("skew-t", skew=fsv.SpikeSlab(d.Normal(-1, 0.1), 0.25))
    skew = model.simulate(1, 4000, seed=0).parameters["skew"]
    assert stats.binomtest(int((skew != 0).sum()), 4000, 0.25).pvalue > 1e-3
    assert skew[skew != 0].max() < -0.5


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda y: fsv.SV("t", skew=1), "tails='skew-t'"),
        (lambda y: fsv.SV("skew-t", nu=3), "finite only above 4"),
        (lambda y: fsv.SV(phi=fsv.SpikeSlab()), "for rho or skew"),
        (lambda y: fsv.SpikeSlab(inclusion=1), "below 1"),
        (lambda y: fsv.SpikeSlab(0.5), "slab must be"),
        (lambda y: fsv.SV("skew-t", skew=0).simulate(5, skew=1, nu=3), "above 4"),
        (lambda y: fsv.MCMC(particles=10), "uses no particles"),
        (lambda y: fsv.MCMC(states="pgas-eis", particles=1), "between 2"),
        (lambda y: sample(T, y, states="pgas-eis", particles=10**7), r"MCMC\(particles"),
        (lambda y: fsv.Loadings(restrict="lower", anchors=["s0"]), "anchors go with"),
        (lambda y: sample(fsv.FactorSV(1, loadings=fsv.Loadings(anchors=["x"])), y), "Join them"),
        (lambda y: fit(fsv.SV("skew-t", skew=fsv.SpikeSlab()), y), "SpikeSlab.*method='mcmc'"),
        (lambda y: sample(SKEW, y).inclusion(), "SpikeSlab"),
        (lambda y: sample(SKEW, y).moments("comovement"), "without factors"),
    ],
)
def test_mistakes_are_named(returns, action, message):
    with pytest.raises((ValueError, TypeError, fsv.TooLargeError), match=message):
        action(returns)
