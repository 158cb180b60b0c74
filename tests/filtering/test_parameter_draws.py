"""The layout of the parameters that the panel filters take."""

import pandas as pd
import pytest
from support import noise

from torchfsv.distributions import NormalErrors
from torchfsv.filtering._parameter_draws import ParameterDraws
from torchfsv.models import RESIDUAL, ProcessGroup, ProcessGroups, Role


class UnknownErrors(NormalErrors):
    name = "unknown"


ASSETS = pd.Index(["a", "b"])
DRAWS = {"mu": noise(3, 2), "phi": noise(3, 2).tanh(), "sigma": noise(3, 2).exp()}


def test_a_role_that_the_kernels_lack_is_refused():
    role = Role("sector", "sector_", "sector", adds_to=RESIDUAL)
    groups = ProcessGroups([ProcessGroup(RESIDUAL, ASSETS), ProcessGroup(role, pd.Index(["all"]))])
    with pytest.raises(ValueError, match="the filter does not support the sector process"):
        ParameterDraws(DRAWS, groups, observed=0)


def test_a_law_that_the_kernels_lack_is_refused():
    groups = ProcessGroups([ProcessGroup(RESIDUAL, ASSETS, law=UnknownErrors)])
    with pytest.raises(ValueError, match="the filter does not support unknown tails"):
        ParameterDraws(DRAWS, groups, observed=0)
