"""PMMH against the mixture sampler and importance sampling; its options and its checkpoints."""

import warnings

import numpy as np
import pytest
import torch
from pyro.distributions import InverseGamma
from support import assert_usable, fit, market, panic_market, pmmh, sample
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import distributions as d

import torchfsv as fsv
from torchfsv.filtering import PanicDraws
from torchfsv.inference._mixing import diagnose
from torchfsv.ops.internal import FilterScores
from torchfsv.pmmh._chains import Chains


def mean_and_error(x):
    """(chain, draw, ...)"""
    x = x.reshape(*x.shape[:2], -1)
    size = torch.tensor(diagnose(x.numpy(), tail=False)["ess_bulk"]).nan_to_num(1)
    return x.mean((0, 1)), x.std((0, 1)) / size.sqrt()


@pytest.mark.statistics
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (fsv.SV(sigma2=InverseGamma(3, 0.3), constant=["s1"]), {"particles": 4, "filters": 3}),
        (fsv.SV("skew-t", True, fsv.Constant(), nu=d.Gamma(8, 0.8), initial_variance=1), {}),
    ],
    ids=["plain", "rich"],
)
def test_on_single_series_it_agrees_with_the_mixture_sampler(model, options):
    y = market(80, 2, 0, sigma=0.4).returns.copy()
    y.iloc[40, 0] = np.nan
    ours, theirs = (
        pmmh(model, y, 1500, 600, chains=4, **options),
        sample(model, y, 1500, 300, 8, states="mixture"),
    )
    assert ours.draws.keys() == theirs.draws.keys()
    for name, exact in theirs.draws.items():
        pair = ours.draws[name], exact
        for both in (pair, [(x - exact.mean((0, 1))).abs() for x in pair]):
            (a, first), (b, second) = map(mean_and_error, both)
            assert ((a - b).abs() <= 4 * first.hypot(second)).all(), name
    # Each path is the mean of at least 100 effective draws.
    gaps = (ours.log_variance() - theirs.log_variance()) / theirs.moments("log_variance").sd
    assert gaps.abs().max(axis=None) < 0.4
    assert ours.forecast().value_at_risk() == pytest.approx(theirs.forecast().value_at_risk(), 0.1)


@pytest.mark.statistics
def test_on_a_panic_model_it_agrees_with_importance_sampling_from_the_prior():
    sv = fsv.SV(mu=d.Normal(0.5, 0.5), phi=d.Uniform(0.2, 0.9), sigma=d.HalfNormal(0.7))
    priors = {"mu": d.Normal(-1, 0.4), "premium": d.Normal(0, 0.5), "stay": d.Beta(4, 2)}
    model = fsv.PanicFSV(1, 1, sv, sv, fsv.Loadings(d.Normal(1, 0.3)), **priors)
    y, count = panic_market(8, 3, max_panic=1).returns, 200_000
    torch.manual_seed(0)
    drawn = {"mu": priors["mu"].sample((count, 3)), "premium": priors["premium"].sample((count, 1))}
    drawn |= {
        "stay": priors["stay"].sample((count,)),
        "loadings": 1 + 0.3 * torch.randn(count, 3, 1),
    }
    drawn["loadings"][:, 0] = 1
    for name in ("mu", "phi", "sigma"):
        drawn |= {x + name: getattr(sv, name).sample((count, 1)) for x in ("factor_", "panic_")}
    parameters = PanicDraws({name: x.double() for name, x in drawn.items()}, 1)
    run = parameters.filter(torch.tensor(y.to_numpy()), 8, 0)
    weights = FilterScores(*run.daily).log_density.sum(0).softmax(0)

    posterior = pmmh(model, y, 1500, 500, particles=4, filters=2, chains=8)
    for name, x in (parameters.draws | parameters.last_states(run.path[-1], run.regime)).items():
        x = x.reshape(count, -1)
        expected, (found, error) = weights @ x, mean_and_error(posterior.draws[name])
        error = error.hypot((weights.square() @ (x - expected).square()).sqrt())
        assert ((found - expected).abs() <= 4 * error + 1e-9).all(), name
    h = posterior.moments("panic_log_variance")
    gaps = (h.mean - (run.path[..., 1] @ weights)[:, None].numpy()) / h.sd
    assert gaps.abs().max(axis=None) < 4 / 200**0.5


def test_warm_up_chooses_the_particles_and_then_nothing_adapts(monkeypatch):
    states, advance = [], Chains.advance

    def watched(self, iteration):
        advance(self, iteration)
        names = ("centre", "scale_tril", "step_size", "particles", "likelihood_variance")
        states.append({name: getattr(self.state, name).clone() for name in names})

    monkeypatch.setattr(Chains, "advance", watched)
    pmmh(fsv.PanicFSV(1, 1), panic_market(250, 4).returns, 60, 200, chains=4)
    assert not torch.equal(states[0]["scale_tril"], states[199]["scale_tril"])
    torch.testing.assert_close(states[200], states[-1], rtol=0, atol=0)
    assert 0.3 < states[-1]["likelihood_variance"] < 3


def test_too_few_particles_and_too_few_draws_are_reported():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        posterior = fit(fsv.PanicFSV(), panic_market(300, 4), fsv.PMMH(30, 10, 1))
    assert {x.category for x in caught} == {fsv.DegeneracyWarning, fsv.MixingWarning}
    assert posterior.converged is False


def test_units_threads_and_the_global_generator_do_not_matter():
    y, state, threads = panic_market(40, 4).returns, torch.get_rng_state(), torch.get_num_threads()
    first = pmmh(fsv.PanicFSV(), y)
    try:
        torch.set_num_threads(3)
        torch.testing.assert_close(pmmh(fsv.PanicFSV(), y).draws, first.draws, rtol=0, atol=0)
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(torch.get_rng_state(), state)
    # Too few iterations for rounding to part the chains.
    short = [pmmh(fsv.PanicFSV(), y * unit, 3, 0, 1).volatility() / unit for unit in (1, 1e-4)]
    np.testing.assert_allclose(*short, rtol=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        fsv.PanicFSV(2, 3),
        fsv.PanicFSV(1, 1, panic=fsv.SV(sigma=0), stay=0.9, loadings=fsv.Loadings(1), premium=0),
        fsv.SV("t", mu=0, phi=0.9, sigma=0.2, nu=8),
    ],
    ids=["two factors", "some fixed", "all fixed"],
)
def test_other_models_with_gaps_thinning_and_one_draw(model):
    y = panic_market(40, 6).returns.copy()
    y.iloc[:9, 0] = y.iloc[20] = y.iloc[-3:, 2] = np.nan
    assert_usable(pmmh(model, y, 1, 0, chains=1))
    posterior = pmmh(model, y, 7, 5, thin=3)
    assert posterior.draws["mu"].shape == (2, 7, 6)
    assert_usable(posterior)


def test_a_killed_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    y, advance, taken = panic_market(30, 4).returns, Chains.advance, []
    whole, options = pmmh(fsv.PanicFSV(), y, 20, 60), {"checkpoint": tmp_path / "run"}

    def mortal(self, iteration):
        taken.append(iteration)
        if len(taken) in (25, 70):
            raise SystemExit
        advance(self, iteration)

    monkeypatch.setattr(Chains, "advance", mortal)
    for _ in range(2):
        with pytest.raises(SystemExit):
            pmmh(fsv.PanicFSV(), y, 20, 60, checkpoint_every=1e-9, **options)
    resumed = pmmh(fsv.PanicFSV(), y, 20, 60, seed=None, **options)
    assert len(taken) == 82
    torch.testing.assert_close(resumed.draws, whole.draws, rtol=0, atol=0)
    assert resumed.volatility().equals(whole.volatility())
    with pytest.raises(ValueError, match="data or model"):
        pmmh(fsv.PanicFSV(1, 1), y, 20, 60, **options)


def test_tensorboard_gets_the_rates_and_the_parameters(tmp_path):
    pmmh(fsv.PanicFSV(), panic_market(30, 4), 50, 50, 32, log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert [(x.step, x.value) for x in events.Scalars("particles")] == [(50, 32), (100, 32)]
    assert 0 < events.Scalars("acceptance/mean")[-1].value < 1
    assert "parameters/stay" in events.Tags()["histograms"]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (fsv.FactorSV(1), "an SV or a PanicFSV"),
        (fsv.SV(mean=fsv.AR(1)), "method='mcmc'"),
        (fsv.SV(leverage=True, rho=fsv.SpikeSlab()), "method='mcmc'"),
    ],
)
def test_what_it_cannot_fit_is_named(returns, model, message):
    with pytest.raises(ValueError, match=message):
        pmmh(model, returns)
