"""A network as the mean, and under the covariance loss."""

import copy

import numpy as np
import pytest
import torch
from support import fit, market, quick, sample
from torch import nn

import torchfsv as fsv

X = np.random.default_rng(0).normal(size=(500, 2))
SLOPES = np.random.default_rng(1).normal(size=(2, 6))
Y = market(500, 6, 1).returns + X @ SLOPES


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.out = nn.GRU(2, 3), nn.Linear(3, 6)

    def forward(self, x):
        return self.out(self.cell(x)[0])


@pytest.fixture(autouse=True)
def _weights():
    torch.manual_seed(0)


@pytest.fixture(scope="module")
def exact():
    """The mean and sd of the slopes, when they are a regression's."""
    model = fsv.FactorSV(1, mean=fsv.Regression())
    draws = sample(model, Y, 500, 200, covariates=X).draws["coefficients"]
    return draws.mean((0, 1)), draws.std((0, 1))


def test_a_linear_network_finds_the_regressions_posterior_mean(exact):
    network = nn.Linear(2, 6, bias=False)
    start = network.weight.clone()
    posterior = fit(fsv.FactorSV(1, mean=network), Y, fsv.VB(network_rate=0.03), covariates=X)
    found = posterior.model.mean.weight.detach()
    assert ((found - exact[0]) / exact[1]).square().mean().sqrt() < 0.3
    assert torch.equal(network.weight, start)
    assert found.dtype == torch.float32
    forecast = posterior.forecast(2, covariates=X[:2])
    np.testing.assert_allclose(forecast.mean(), X[:2] @ found.numpy().T, atol=1e-5)


def test_the_loss_finds_it_too_where_least_squares_does_not(exact):
    network, loss = nn.Linear(2, 6, bias=False), fsv.CovarianceLoss(fsv.FactorSV(1), Y, seed=0)
    optimiser = torch.optim.Adam([*network.parameters(), *loss.parameters()], 0.05, (0.9, 0.98))
    for step in range(500):
        optimiser.param_groups[0]["lr"] = 0.05 * min(1, (500 - step) / 200)
        optimiser.zero_grad()
        (value := loss(network(torch.tensor(X).float()))).backward()
        optimiser.step()
    plain = torch.tensor(np.linalg.lstsq(X, Y, rcond=None)[0].T)
    errors = [((x - exact[0]) / exact[1]).square().mean().sqrt() for x in (network.weight, plain)]
    assert errors[0] < 0.3 < errors[1]
    posterior, direct = loss.posterior(), fit(fsv.FactorSV(1), Y - X @ exact[0].numpy().T)
    assert -value.item() == pytest.approx(direct.elbo / Y.size, abs=0.01)
    assert (posterior.volatility() / direct.volatility() - 1).abs().median(axis=None) < 0.03
    assert copy.deepcopy(loss)(torch.zeros(500, 6)) > value


def test_a_recurrent_mean_sees_its_past_through_updates_and_files(tmp_path):
    posterior = quick(fsv.FactorSV(1, mean=Recurrent()), Y[:90], covariates=X[:90])
    expected = posterior.model.mean(torch.tensor(X[:100]).float()).detach()
    posterior.update(Y[90:95], covariates=X[90:95]).save(tmp_path / "fit")
    loaded = fsv.load(tmp_path / "fit", mean=Recurrent()).update(Y[95:98], covariates=X[95:98])
    forecast = loaded.forecast(2, covariates=X[98:100])
    np.testing.assert_allclose(forecast.mean(), expected[98:], atol=1e-5)
    score = loaded.update(Y[98:99], covariates=X[98:99]).log_scores()["log_score"].iloc[-1]
    assert forecast.log_prob(Y[98:99]).item() == pytest.approx(score)
    moved = loaded.update(Y[98:99], "vb", covariates=X[98:99])
    assert not torch.equal(moved.model.mean.out.bias, loaded.model.mean.out.bias)

    bare = fsv.load(tmp_path / "fit")
    bare.save(tmp_path / "again")
    assert fsv.load(tmp_path / "again", mean=Recurrent()).volatility().equals(bare.volatility())
    with pytest.raises(ValueError, match="mean=network"):
        bare.forecast(covariates=X[:1])
    with pytest.raises(ValueError, match="weights"):
        fsv.load(tmp_path / "fit", mean=nn.Linear(2, 6))


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: fit(fsv.SV(mean=nn.Linear(2, 6)), Y), "needs covariates"),
        (lambda: fit(fsv.SV(mean=nn.Linear(2, 5)), Y, covariates=X), r"\(500, 6\), not \(500, 5\)"),
        (lambda: sample(fsv.SV(mean=nn.Linear(2, 6)), Y, covariates=X), "method='vb'"),
        (lambda: fsv.CovarianceLoss(fsv.SV(), Y)(torch.zeros(5, 6)), "the prediction must"),
        (lambda: fsv.CovarianceLoss(fsv.SV(), Y).posterior(), "call the loss"),
        (lambda: fsv.CovarianceLoss(fsv.SV(mean=fsv.AR(1)), Y), "AR mean"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises(ValueError, match=message):
        action()
