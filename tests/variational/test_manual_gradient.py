"""The step without autograd, against autograd."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from torch.distributions import Normal, StudentT

import torchfsv as fsv
from torchfsv.inference import make_problem
from torchfsv.models import Structure
from torchfsv.variational._family import approximation_of, make_family
from torchfsv.variational._manual_gradient import ManualGradient, has_manual_gradient
from torchfsv.variational._sites import SiteRates

SV, FactorSV, Loadings = fsv.SV, fsv.FactorSV, fsv.Loadings
SUPPORTED = {
    "default": FactorSV(2),
    "one factor": FactorSV(1),
    "a prior off zero": FactorSV(2, loadings=Loadings(Normal(0.7, 0.3))),
    "lower": FactorSV(2, loadings=Loadings(Normal(0.7, 0.3), "lower")),
    "unit lower": FactorSV(2, loadings=Loadings(Normal(0.7, 0.3), "unit-lower")),
    "scales beside an anchor": FactorSV(2, loadings=Loadings(anchors=["s1"])),
    "a constant factor": FactorSV(3, SV(constant=[False, True, False])),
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
@pytest.mark.parametrize("name", SUPPORTED)
def test_it_equals_autograd(returns, name, new_days, dtype, tolerance):
    gaps = np.random.default_rng(0).random(returns.shape) < 0.05
    family = fsv.GaussianSites(SUPPORTED[name], returns.mask(gaps), seed=0).to(dtype)
    q = approximation_of(family)
    assert has_manual_gradient(q)
    if new_days:
        q.start_new_days(len(returns) - 5)
    twin, generator = copy.deepcopy(family), torch.Generator().manual_seed(0)
    manual = ManualGradient(q, list(family.parameters()))
    rates = SiteRates(*q.shift.new_zeros(2))
    for _ in range(3):
        with torch.no_grad():
            for p, other in zip(family.parameters(), twin.parameters(), strict=True):
                other.copy_(p.add_(0.05 * torch.randn(p.shape, generator=generator)))
        manual.draw_noise()
        elbo, size, gradients = manual.evaluate()
        q.write_rates(rates)
        manual.move_sites(rates)
        estimate = twin(q.draws_per_step)
        expected = torch.autograd.grad(estimate, list(twin.parameters()))
        assert float(elbo) == pytest.approx(estimate.item(), rel=tolerance / 100)
        norm = torch.cat([x.flatten() for x in expected]).norm()
        assert float(size) == pytest.approx(float(norm), rel=tolerance)
        pairs = zip(
            (*gradients, family.shift, family.precision),
            (*expected, twin.shift, twin.precision),
            strict=True,
        )
        for found, wanted in pairs:
            assert (found - wanted).abs().max() <= tolerance * wanted.abs().max()


@pytest.mark.parametrize("name", OTHERS)
def test_other_models_are_left_to_autograd(returns, name):
    family = fsv.GaussianSites(OTHERS[name], returns, seed=0)
    assert not has_manual_gradient(approximation_of(family))


def test_other_families_are_left_to_autograd(returns):
    family = fsv.StructuredFamily(FactorSV(2), returns, seed=0)
    assert not has_manual_gradient(approximation_of(family))


def test_a_feature_that_nobody_has_listed_is_left_to_autograd(returns):
    @dataclass(frozen=True)
    class WithJumps(Structure):
        jumps: bool = False

    problem = make_problem(FactorSV(2), returns)

    def is_manual(structure):
        family = make_family(replace(problem, structure=structure), "sites", seed=0)
        return has_manual_gradient(approximation_of(family))

    structure = WithJumps(**vars(problem.structure))
    assert is_manual(structure)
    assert not is_manual(replace(structure, jumps=True))
    assert not is_manual(replace(structure, specs=structure.specs | {"jump_size": torch.ones(1)}))
