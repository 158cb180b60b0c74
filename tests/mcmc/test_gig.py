import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

from torchfsv.ops._gig import log_gig


def draws(p, log_chi, log_psi, count=20_000):
    return log_gig(
        *(torch.full((count,), x, dtype=torch.float64) for x in (p, log_chi, log_psi)), 1
    ).numpy()


@pytest.mark.parametrize(
    ("p", "chi", "psi"), [(0.5, 1, 2), (-0.4, 0.01, 3), (7, 30, 0.2), (0, 1, 1)]
)
def test_it_agrees_with_scipy(p, chi, psi):
    law = stats.geninvgauss(p, (chi * psi) ** 0.5, scale=(chi / psi) ** 0.5)
    assert stats.kstest(np.exp(draws(p, math.log(chi), math.log(psi), 2000)), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize("shape", [1e-3, 0.3, 1, 1e6])
def test_without_chi_it_is_a_gamma(shape):
    assert (
        stats.kstest(draws(shape, -math.inf, math.log(2)), stats.loggamma(shape).cdf).pvalue > 1e-4
    )


@pytest.mark.parametrize("p", [-1e4, -0.499, -1e-8, 0, 1e-3, 0.5, 1e4])
@pytest.mark.parametrize(
    ("log_chi", "log_psi"), [(-1300, -900), (-1300, 5), (-30, -30), (25, 25), (700, -690)]
)
def test_extreme_arguments_agree_with_quadrature(p, log_chi, log_psi):
    x = draws(p, log_chi, log_psi)
    centre = np.median(x)
    width = np.ptp(x)
    y = np.linspace(x.min() - centre - width, x.max() - centre + width, 400_001).astype(
        np.longdouble
    )
    with np.errstate(over="ignore"):
        log_density = p * y - (np.exp(log_chi - centre - y) + np.exp(log_psi + centre + y)) / 2
    cdf = integrate.cumulative_trapezoid(
        np.exp(log_density - log_density.max()).astype(float), initial=0
    )
    assert (
        stats.kstest(np.interp(x - centre, y.astype(float), cdf / cdf[-1]), "uniform").pvalue > 1e-4
    )
