import numpy as np
import pytest
import torch
from scipy import stats

from torchfsv.inference._variance_cap import cap_variance_draws


@pytest.mark.parametrize("sd", [0, 0.5, 2, 6])
def test_a_capped_lognormal_has_the_mean_that_quadrature_gives(sd):
    means = torch.tensor([[-1.0], [0.3], [6.0]], dtype=torch.float64)
    found = cap_variance_draws((means + sd**2 / 2).exp(), sd=torch.full_like(means, sd))
    z = np.linspace(-12, 12, 240_001)
    values = np.minimum(np.exp(means.numpy() + sd * z), 50 * np.exp(0.3))
    np.testing.assert_allclose(found[:, 0], values @ stats.norm.pdf(z) * 1e-4, rtol=1e-6)
