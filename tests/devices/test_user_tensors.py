"""A user's priors, networks and data may be on a GPU, as they are if that is the default device."""

import pyro
import pytest
import torch
from pretend_gpu import pretend_gpu
from same_on_devices import GPU, arrays_of, assert_same, default_device, essentials, short_runs
from support import fit, market, noise
from torch import distributions as dist

import torchfsv as fsv
from torchfsv import SV, FactorSV, Loadings

pytestmark = short_runs

RETURNS = market(32, 4, 1).returns.to_numpy()
COVARIATES = noise(34, 1).numpy()
VB = fsv.VB(steps=2, draws=10)
MCMC = fsv.MCMC(4, 2, 2)


def check_with_gpu_as_default(work):
    """Require the same results of `work()` if its own tensors are made on the first GPU."""
    expected = arrays_of(work())
    with pretend_gpu() as gpu, default_device("cuda"):
        found = arrays_of(work())
    assert_same(found, expected)
    return gpu


def unless_on_cpu(device):
    """Return `device` in the run that has GPUs, and `None` in the one that it is compared with."""
    return device if torch.get_default_device().type != "cpu" else None


def standard_priors():
    residual = SV(
        "t", mu=dist.Normal(0.0, 3.0), phi=dist.Beta(20.0, 1.5), sigma2=dist.Gamma(0.5, 0.5), nu=8
    )
    loadings = Loadings(dist.Normal(0.0, 1.0), torch.eye(4, 2, dtype=torch.bool))
    mean = fsv.AR(1, dist.MultivariateNormal(torch.zeros(2), torch.eye(2)))
    return FactorSV(2, SV(phi=torch.tensor([0.9, 0.8])), residual, loadings, mean)


def transformed_priors():
    steps = [dist.ExpTransform().inv, dist.AffineTransform(torch.zeros(4), torch.ones(4))]
    mu = dist.TransformedDistribution(dist.Gamma(torch.full((4,), 2.0), 2.0), steps)
    return SV(mu=mu, phi=dist.Kumaraswamy(9.0, 2.0), sigma2=dist.InverseGamma(2.5, 0.1))


def spikes():
    return SV(leverage=True, rho=fsv.SpikeSlab(dist.Beta(4.0, 4.0), dist.Beta(2.0, 3.0)))


def moved_model():
    model = FactorSV(
        1,
        SV("skew-t", mu=0, skew=0, sigma=0.2),
        SV(phi=0.9),
        Loadings(torch.ones(4, 1)),
        fsv.Constant([0.1]),
    )
    return model.to(torch.get_default_device())


@pytest.mark.parametrize("device", [None, "cuda:1"])
@pytest.mark.parametrize(
    ("build", "method"),
    [
        (standard_priors, VB),
        (standard_priors, MCMC),
        (transformed_priors, VB),
        (transformed_priors, fsv.PMMH(4, 2, particles=16, chains=1)),
        (spikes, MCMC),
        (moved_model, VB),
    ],
)
def test_priors_and_fixed_values(build, method, device):
    def work():
        model = build()
        posterior = fit(model, torch.tensor(RETURNS), method, device=unless_on_cpu(device))
        return essentials(posterior), model.simulate(3, 4, seed=0)

    gpu = check_with_gpu_as_default(work)
    assert {event.device for event in gpu.kernels} == ({GPU} if device else set())


@pytest.mark.parametrize("device", [None, "cuda:0", "cuda:1"])
def test_a_network(tmp_path, device):
    def work():
        torch.manual_seed(0)
        network = torch.nn.Linear(1, 4)
        home = network.weight.device
        place = unless_on_cpu(device)
        returns = torch.tensor(RETURNS)
        past, later, future = torch.tensor(COVARIATES).tensor_split([30, 32])
        model = FactorSV(1, mean=network)
        fit(model, returns[:30], VB, covariates=past, device=place).save(tmp_path / "fit")
        posterior = fsv.load(tmp_path / "fit", mean=network)
        updated = posterior.update(returns[30:], "vb", covariates=later, device=place)
        assert network.weight.device == home
        mean = updated.forecast(2, covariates=future).mean()
        return essentials(updated, future), mean, model.simulate(2, 4, covariates=future, seed=0)

    check_with_gpu_as_default(work)


def test_data_weights_and_starting_values():
    def work():
        returns = torch.tensor(RETURNS)
        weights = torch.tensor([0.5, 0.25, 0.25, 0.0])
        start = {"phi": torch.full((4,), 0.9), "h": torch.zeros(30, 4)}
        method = fsv.MCMC(4, 2, 2, start=start)
        factor = torch.tensor(COVARIATES[:32])
        posterior = fit(FactorSV(1), returns[:30], method, observed_factors=factor[:30])
        updated = posterior.update(returns[30], observed_factors=factor[30])
        forecast = updated.forecast(scenarios=1000, seed=0)
        backtest = fsv.backtest(fsv.EWMA(), returns, 28, weights=weights, progress=False)
        density = forecast.distribution().log_prob(returns[31])
        assert density.device == returns.device
        return [
            forecast.value_at_risk(weights),
            forecast.contributions(weights),
            forecast.target_return_weights(0.1, expected=weights),
            forecast.conditional({0: returns[31, 0]}).mean(),
            forecast.log_prob(returns[31]),
            density.cpu(),
            backtest.scores,
            fsv.coverage_tests(returns[:, 0] < -1, 0.1),
            fsv.log_returns(returns.div(100).cumsum(0).exp()),
            FactorSV(1).simulate(3, 4, seed=0, loadings=weights[:, None]),
        ]

    assert check_with_gpu_as_default(work).kernels == []


def test_the_mean_of_a_pyro_program():
    def work():
        mean = torch.full((32, 4), 0.1, requires_grad=True)
        program = pyro.poutine.seed(fsv.pyro_model(FactorSV(1), RETURNS), 0)
        log_joint = pyro.poutine.trace(program).get_trace(mean).log_prob_sum()
        return log_joint, torch.autograd.grad(log_joint, mean)[0].cpu()

    check_with_gpu_as_default(work)


def test_a_loss_that_stays_on_the_cpu_takes_a_prediction_from_a_gpu():
    def work():
        predicted = torch.full((32, 4), 0.1, requires_grad=True)
        loss = fsv.CovarianceLoss(FactorSV(1), RETURNS, seed=0)
        value = loss(predicted)
        value.backward()
        return value, predicted.grad.cpu(), essentials(loss.posterior(draws=10))

    check_with_gpu_as_default(work)
