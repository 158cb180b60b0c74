import numpy as np
import pytest
from support import fit, market, sample
from torch.distributions import Beta

import torchfsv as fsv


def test_both_engines_recover_the_common_process():
    model = fsv.FactorSV(1, common_volatility=True)
    truth = market(1, 25, 1).parameters | {"common_phi": 0.9, "common_sigma": 0.3}
    data = model.simulate(500, 25, seed=0, **truth)
    fits = fit(model, data), sample(model, data, 600, 200)
    paths = [x.moments("common_log_variance") for x in fits]
    exact = fits[1].summary().droplevel(1)
    for name in ("common_phi", "common_sigma"):
        mean, sd = exact.loc[name, ["mean", "sd"]]
        assert abs(mean - truth[name]) < 4 * sd
        assert abs(float(fits[0].draws[name].mean()) - mean) < sd
    for mean, _ in paths:
        assert mean["common"].corr(data.common_log_variance["common"]) > 0.9
    # The level trades against every mu, so is known less well than the shape.
    gap = (paths[0].mean - paths[1].mean)["common"]
    assert gap.std() < 0.3 * paths[1].sd["common"].mean()
    assert np.median(abs(fits[0].volatility() / fits[1].volatility() - 1)) < 0.03


def test_it_takes_priors_and_nothing_else():
    model = fsv.FactorSV(0, common_volatility=fsv.SV(phi=Beta(5, 2), sigma=0.1))
    assert model.simulate(5, 2, seed=0).parameters["common_sigma"] == 0.1
    with pytest.raises(ValueError, match="only phi, sigma"):
        fsv.FactorSV(1, common_volatility=fsv.SV("t"))
    with pytest.raises(TypeError, match="True, False or an SV"):
        fsv.FactorSV(1, common_volatility="yes")
