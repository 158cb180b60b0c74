"""The modules follow `.to(device)`, and the functions of tensors follow their arguments."""

import pytest
import torch
from pretend_gpu import pretend_gpu
from same_on_devices import GPU, check_on_all_devices, essentials, short_runs
from support import market, noise, panel_inputs, path_inputs

import torchfsv as fsv
from torchfsv import SV, FactorSV

pytestmark = short_runs

RETURNS = market(30, 4, 1).returns
# These are made here, so that they hold data under any default device.
PREDICTION = noise(30, 4).float() / 10
LOC = noise(2, 3)


def fetched(tensors, device):
    """Require the tensors to be on the device, and return them on the CPU."""
    assert {x.device for x in tensors} == {device or torch.device("cpu")}
    return [x.detach().cpu() for x in tensors]


def with_gradients(value, leaves, device):
    gradients = torch.autograd.grad(value.sum(), list(leaves), materialize_grads=True)
    return fetched([value, *gradients], device)


@pytest.mark.parametrize(
    "build",
    [
        lambda: fsv.GaussianSites(FactorSV(1), RETURNS, seed=0),
        lambda: fsv.GaussianSites(FactorSV(1, SV("skew-t", True)), RETURNS, seed=0).double(),
        lambda: fsv.StructuredFamily(FactorSV(1), RETURNS, seed=0),
    ],
    ids=["sites", "sites in float64", "structured"],
)
def test_a_family(build):
    def work(device):
        family = build().to(device)
        step = with_gradients(family(2), family.parameters(), device)
        posterior = fsv.Posterior.from_family(family, draws=10)
        return step, family.elbo(4), essentials(posterior)

    check_on_all_devices(work, ["normal"])


def test_the_loss():
    def work(device):
        loss = fsv.CovarianceLoss(FactorSV(1), RETURNS, seed=0).to(device)
        predicted = PREDICTION.to(device, copy=True).requires_grad_()
        step = with_gradients(loss(predicted), [predicted, *loss.parameters()], device)
        return step, essentials(loss.posterior(draws=10))

    check_on_all_devices(work, ["gaussian_likelihood"])


@pytest.mark.parametrize("moves", ["loc", "module"])
@pytest.mark.parametrize(
    ("kind", "kernel"),
    [(fsv.YeoJohnsonCopula, "yeo_johnson"), (fsv.ConditionalGaussian, "banded_forward")],
)
def test_a_density(kind, kernel, moves):
    def work(device):
        density = kind(LOC.to(device), 2) if moves == "loc" else kind(LOC, 2).to(device)
        torch.manual_seed(0)
        *values, log_prob = density()
        total = log_prob + density.log_prob(*(x.detach() for x in values))
        return fetched(values, device), with_gradients(total, density.parameters(), device)

    check_on_all_devices(work, [kernel])


@pytest.mark.parametrize(
    ("operator", "inputs", "kernel"),
    [
        (fsv.ops.draw_path, path_inputs(7, 3), "path_backward"),
        (fsv.ops.gaussian_likelihood, panel_inputs(7, 3, 2), "gaussian_likelihood"),
    ],
    ids=["draw_path", "gaussian_likelihood"],
)
@pytest.mark.parametrize("backend", [fsv.ops.backends()[0], "torch"], ids=["kernel", "twin"])
def test_a_public_operator(operator, inputs, kernel, backend):
    def work(device):
        arguments = [x.to(device, copy=True) for x in inputs]
        with fsv.ops.use_backend(backend):
            outputs = operator(*arguments[:1], arguments[1].requires_grad_(), *arguments[2:])
        return fetched(outputs, device), with_gradients(outputs[0], arguments[1:2], device)

    check_on_all_devices(work, [] if backend == "torch" else [kernel])


def test_a_public_operator_refuses_mixed_devices():
    returns, loadings, log_variance = panel_inputs(7, 3, 2)
    with pretend_gpu(), pytest.raises(ValueError, match="device"):
        fsv.ops.gaussian_likelihood(returns.to(GPU), loadings, log_variance.to(GPU))


@pytest.mark.parametrize("proposal", ["bootstrap", "eis"])
def test_the_particle_filter(proposal):
    def work(device):
        returns = PREDICTION.to(device) * 10
        parameters = {"mu": returns.new_zeros(2, 4), "phi": 0.9, "sigma": 0.2, "nu": 8, "rho": -0.3}
        found = fsv.particle_filter(returns, particles=64, proposal=proposal, seed=0, **parameters)
        return fetched(list(vars(found).values()), device)

    check_on_all_devices(work, ["particle_filter"])


def test_the_skew_t():
    def work(device):
        nu = (9 + LOC).to(device).requires_grad_()
        law = fsv.SkewT(nu, -0.5).expand((4, 2, 3))
        torch.manual_seed(0)
        total = law.log_prob(law.rsample()) + law.skewness + law.kurtosis.nan_to_num(posinf=0)
        return with_gradients(total, [nu], device)

    check_on_all_devices(work, [])
