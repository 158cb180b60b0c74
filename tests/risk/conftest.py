import numpy as np
import pytest
from support import fit, market, panic_market, pmmh, sample

import torchfsv as fsv

NAMES = [f"s{i}" for i in range(5)]


def dynamic():
    returns = fsv.DynamicFSV(2).simulate(400, NAMES, seed=0).returns
    return fit(fsv.DynamicFSV(2), returns)


def variational():
    return fit(fsv.FactorSV(2, fsv.SV("t"), mean=fsv.Constant()), market(400, 5).returns + 0.2)


def mcmc():
    """It has lags, skew, leverage and a common volatility."""
    rich = fsv.SV("skew-t", leverage=True)
    model = fsv.FactorSV(2, rich, rich, mean=fsv.AR(2), common_volatility=True)
    noise = market(400, 5).returns
    return sample(model, noise + 0.4 * noise.shift(fill_value=0), draws=100, warmup=200)


def filtered():
    returns = market(420, 5).returns
    return fit(fsv.FactorSV(2, common_volatility=True), returns[:400]).update(returns[400:])


def panic():
    returns = panic_market(200, 5).returns.set_axis(NAMES, axis=1)
    # With a free sigma, the returns' fourth moments are too large to judge a variance by.
    return pmmh(
        fsv.PanicFSV(1, 2, fsv.SV(sigma=0.2), fsv.SV(sigma=0.2)), returns, draws=40, warmup=100
    )


def univariate():
    return fit(fsv.SV("t"), market(400, 5).returns)


@pytest.fixture(
    scope="session",
    params=[dynamic, variational, mcmc, filtered, panic, univariate],
    ids=lambda make: make.__name__,
)
def any_posterior(request):
    """A fit of five assets, of each kind of model and by each engine."""
    return request.param()


@pytest.fixture
def weights():
    return np.array([1.0, -0.5, 0.3, 0.0, 0.4])
