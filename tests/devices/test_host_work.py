"""The functions that always compute on the CPU do so whatever torch's default device is."""

import matplotlib.figure
import pyro
import pytest
from same_on_devices import check_under_meta, short_runs
from support import dated, fit, market

import torchfsv as fsv
from torchfsv import SV, FactorSV, Loadings
from torchfsv.integrations.sklearn import FactorSVCovariance

pytestmark = short_runs

RETURNS = dated(market(40, 4, 1).returns)
VB = fsv.VB(steps=2, draws=10)


@pytest.mark.parametrize(
    "build",
    [
        lambda: SV("skew-t", True, fsv.AR(1), rho=fsv.SpikeSlab(), skew=fsv.SpikeSlab(None, 0.5)),
        lambda: SV(phi=0.9, constant=[True, False, False]),
        lambda: FactorSV(2, loadings=Loadings(fsv.NormalGamma(), "lower"), common_volatility=True),
        lambda: fsv.PanicFSV(1, 1),
        lambda: fsv.DynamicFSV(2),
    ],
)
def test_building_a_model_and_simulating(build):
    check_under_meta(lambda: build().simulate(5, 3, seed=0))


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (FactorSV(1), VB),
        (fsv.DynamicFSV(1), fsv.Sequential(2)),
        (fsv.EWMA(), "vb"),
        (fsv.LedoitWolf(), "vb"),
    ],
    ids=["factors", "dynamic", "ewma", "ledoit-wolf"],
)
def test_a_backtest_and_its_checkpoint(tmp_path, model, method):
    path = tmp_path / "checkpoint"
    options = {"horizon": 2, "long_only": True, "checkpoint": path, "seed": 0, "progress": False}

    def work():
        path.unlink(missing_ok=True)
        runs = [fsv.backtest(model, RETURNS, RETURNS.index[36], method, **options) for _ in "ab"]
        return [(x.scores, x.weights(), x.summary()) for x in runs]

    check_under_meta(work)


@pytest.mark.parametrize("model", [SV("t"), FactorSV(1)], ids=["series", "factors"])
def test_the_marginal_likelihood(model):
    options = {"draws": 32, "particles": 16, "seed": 0, "progress": False}
    check_under_meta(
        lambda: fsv.marginal_likelihood(model, RETURNS, fsv.MCMC(100, 20, 2), **options)
    )


def test_the_choice_of_factors_and_of_their_restriction():
    def work():
        chosen = fsv.select_factors(
            FactorSV(1), RETURNS, [1, 2], by="elbo", method=VB, seed=0, progress=False
        )
        order = RETURNS.columns.get_indexer(fsv.order_assets(RETURNS, 2))
        return chosen.table, order, fsv.find_restriction(RETURNS, 2)

    check_under_meta(work)


def test_a_pyro_program():
    model = FactorSV(2, SV("t", True), loadings=Loadings(restrict="lower"), mean=fsv.Constant())

    def work():
        program = pyro.poutine.seed(fsv.pyro_model(model, RETURNS), 0)
        trace = pyro.poutine.trace(program).get_trace()
        return trace.nodes["_RETURN"]["value"], trace.log_prob_sum()

    check_under_meta(work)


def test_the_estimator_for_scikit_learn():
    def work():
        estimator = FactorSVCovariance(FactorSV(1), method=VB, random_state=0).fit(RETURNS[:38])
        return estimator.partial_fit(RETURNS[38:]).covariance_, estimator.score(RETURNS[38:])

    check_under_meta(work)


def test_diagnostics_and_a_plot_of_a_prior():
    def work():
        posterior = fit(FactorSV(1), RETURNS, fsv.MCMC(10, 2, 2))
        ax = matplotlib.figure.Figure().subplots()
        fsv.plot.density(posterior, "phi", "s0", ax=ax)
        curves = [line.get_xydata() for line in ax.lines]
        return curves, posterior.residual_correlations(), posterior.eigenvalues()

    check_under_meta(work)
