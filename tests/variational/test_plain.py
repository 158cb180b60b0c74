"""The step without autograd, against autograd."""

import copy

import numpy as np
import pytest
import torch
from torch.distributions import Normal, StudentT

import torchfsv as fsv
from torchfsv.variational._manual_gradient import DRAWS, ManualGradient, is_plain

SV, FactorSV, Loadings = fsv.SV, fsv.FactorSV, fsv.Loadings
PLAIN = {
    "default": FactorSV(2),
    "one factor": FactorSV(1),
    "a prior off zero": FactorSV(2, loadings=Loadings(Normal(0.7, 0.3))),
    "lower": FactorSV(2, loadings=Loadings(Normal(0.7, 0.3), "lower")),
    "unit lower": FactorSV(2, loadings=Loadings(Normal(0.7, 0.3), "unit-lower")),
    "fixed parameters": FactorSV(2, SV(phi=0.9), SV(sigma=0.2)),
}
OTHERS = {
    "no factors": SV(),
    "t": FactorSV(2, SV("t")),
    "leverage": FactorSV(2, SV(leverage=True)),
    "a first variance": FactorSV(2, SV(initial_variance=1.0)),
    "a prior outside the table": FactorSV(2, idiosyncratic=SV(mu=StudentT(4))),
    "a heavy prior": FactorSV(2, loadings=Loadings(StudentT(4))),
    "shrinkage": FactorSV(2, loadings=Loadings(fsv.NormalGamma())),
    "a mean": FactorSV(2, mean=fsv.Constant()),
    "a common volatility": FactorSV(2, common_volatility=True),
}


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-11)])
@pytest.mark.parametrize("new_days", [False, True])
@pytest.mark.parametrize("name", PLAIN)
def test_it_equals_autograd(returns, name, new_days, dtype, tolerance):
    gaps = np.random.default_rng(0).random(returns.shape) < 0.05
    family = fsv.GaussianSites(PLAIN[name], returns.mask(gaps), seed=0).to(dtype)
    assert is_plain(family)
    if new_days:
        family._continue(len(returns) - 5)
    twin, generator = copy.deepcopy(family), torch.Generator().manual_seed(0)
    plain = ManualGradient(family, list(family.parameters()))
    for _ in range(3):
        with torch.no_grad():
            for p, q in zip(family.parameters(), twin.parameters(), strict=True):
                q.copy_(p.add_(0.05 * torch.randn(p.shape, generator=generator)))
        (elbo, size, gradients), estimate = plain(), twin(DRAWS)
        expected = torch.autograd.grad(estimate, list(twin.parameters()))
        assert elbo == pytest.approx(estimate.item(), rel=tolerance / 100)
        norm = torch.cat([x.flatten() for x in expected]).norm()
        assert size == pytest.approx(float(norm), rel=tolerance)
        pairs = zip(
            (*gradients, family.shift, family.precision),
            (*expected, twin.shift, twin.precision),
            strict=True,
        )
        for found, wanted in pairs:
            assert (found - wanted).abs().max() <= tolerance * wanted.abs().max()


@pytest.mark.parametrize("name", OTHERS)
def test_other_models_are_left_to_autograd(returns, name):
    assert not is_plain(fsv.GaussianSites(OTHERS[name], returns, seed=0))
