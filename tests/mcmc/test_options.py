import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from arviz_stats.base import array_stats
from scipy import stats
from support import assert_usable, dated, fit, market, noise, quick, sample
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import distributions as d

import torchfsv as fsv
from torchfsv.inference._problem import make_problem
from torchfsv.mcmc._alignment import Alignment
from torchfsv.mcmc._inputs import SweepInputs
from torchfsv.mcmc._record import Record

MODEL = fsv.FactorSV(2)
RICH = fsv.FactorSV(
    2, fsv.SV("t", True), fsv.SV("t", True), fsv.Loadings(fsv.NormalGamma()), fsv.AR(1)
)


def test_a_seed_gives_the_same_draws_on_one_thread_and_on_two():
    returns = market(300, 40).returns
    threads = torch.get_num_threads()
    state = torch.get_rng_state()
    runs = []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            runs.append(sample(RICH, returns, 20, 20, 2).draws)
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(*runs, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(*runs[0]["phi"])


def test_thinning_keeps_every_nth_draw_and_needs_no_more_memory(returns, monkeypatch):
    sizes = []
    paths = Record.paths

    def measured(record):
        running = record.moments.running
        parts = (record.raw_draws, running.origins, running.sums, record.covariance_sample.tensors)
        sizes.append(record.reference.nbytes + sum(x.nbytes for p in parts for x in p.values()))
        return paths(record)

    monkeypatch.setattr(Record, "paths", measured)
    every, thinned, _ = (
        sample(MODEL, returns, n, thin=thin) for n, thin in ((40, 1), (2, 20), (2, 1))
    )
    assert torch.equal(every.draws["phi"][:, 19::20], thinned.draws["phi"])
    assert sizes[1] == sizes[2] < sizes[0]


@pytest.fixture(scope="module")
def kept():
    """So short a run takes its moments from every draw."""
    returns = dated(market(60).returns) * [1, 2, 3, 1, 2, 3]
    returns.iloc[7, 2] = np.nan
    model = fsv.FactorSV(2, loadings=fsv.Loadings(restrict="unit-lower"), mean=fsv.Constant())
    return returns, sample(model, returns, 100, 50, 2, keep="all", matrices=True)


def test_running_moments_equal_those_of_the_kept_draws(kept):
    returns, posterior = kept
    draws = posterior.draws
    covariance = torch.stack([posterior.covariance_draws(date) for date in returns.index], 2)
    variance = covariance.diagonal(dim1=3, dim2=4)
    fitted = draws["factors"] @ draws["loadings"].mT + draws["coefficients"].mT
    for name, x in {
        "log_variance": draws["h"],
        "factor_log_variance": draws["factor_h"],
        "factors": draws["factors"],
        "volatility": variance.sqrt(),
        "communality": 1 - draws["h"].exp() / variance,
        "residuals": (torch.tensor(returns.to_numpy()) - fitted) * (-draws["h"] / 2).exp(),
        "covariance": covariance.flatten(2, 3),
        "correlation": (covariance / (variance[..., None] * variance[..., None, :]).sqrt()).flatten(
            2, 3
        ),
    }.items():
        mean, sd = posterior.moments(name)
        np.testing.assert_allclose(mean, x.mean((0, 1)), rtol=1e-4, atol=1e-4, err_msg=name)
        np.testing.assert_allclose(
            sd, x.std((0, 1), correction=0), rtol=1e-3, atol=1e-4, err_msg=name
        )
    assert posterior.kept_dates.equals(returns.index)
    assert posterior.residuals().isna().equals(returns.isna())


def test_a_day_that_was_not_kept_has_the_same_covariance(kept):
    returns, whole = kept
    lean = sample(whole.model, returns, 100, 50, 2, keep=["2020-01-03"])
    assert torch.equal(lean.draws["h"][:, :, 0], whole.draws["h"][:, :, 2])
    expected = whole.moments("covariance").mean.loc["2020-02-03"]
    for posterior in (lean, whole):
        np.testing.assert_allclose(
            posterior.covariance("2020-02-03"), expected, rtol=1e-4, atol=1e-5
        )
    np.testing.assert_allclose(lean.volatility(), whole.volatility(), rtol=1e-4)
    with pytest.raises(KeyError, match="not kept"):
        lean.covariance_draws("2020-02-03")
    with pytest.raises(ValueError, match="matrices=True"):
        lean.moments("correlation")


def test_the_summary_has_arvizs_diagnostics(kept):
    summary = kept[1].summary()
    x = kept[1].draws["phi"][..., 3].numpy()
    expected = [
        array_stats.ess(x),
        array_stats.ess(x, method="tail", prob=(0.05, 0.95)),
        array_stats.rhat(x),
    ]
    np.testing.assert_allclose(
        summary.loc[("phi", "s3"), ["ess_bulk", "ess_tail", "r_hat"]], expected
    )
    assert summary.loc[("loadings[factor_1]", "s0"), ["ess_bulk", "r_hat"]].isna().all()


def test_poor_mixing_is_a_named_warning(returns):
    with pytest.warns(fsv.MixingWarning, match=r"of 's\d' \(R-hat"):
        assert fit(MODEL, returns, fsv.MCMC(20, 0, 2)).converged is False
    with pytest.warns(fsv.MixingWarning, match="too few"):
        fit(MODEL, returns, fsv.MCMC(1, 0, 1))
    assert fit(fsv.SV(), returns, "mcmc").converged is True


def test_a_variational_fit_or_a_dict_starts_the_chains(returns):
    for start in (fit(MODEL, returns), sample(MODEL, returns)):
        first = sample(MODEL, returns, 1, 0, 3, start=start)
        assert (first.log_variance() - start.log_variance()).abs().median(axis=None) < 0.3
    first = sample(fsv.SV(), returns, 1, 0, start={"sigma": 1e-3, "phi": -0.5, "h": 0.7, "mu": 0.7})
    assert first.draws["sigma"].max() < 0.02
    assert first.draws["phi"].max() < 0.7


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (MODEL, {"start": {"rho": 0}}, "start names rho"),
        (MODEL, {"start": {"phi": 1.5}}, "phi must lie"),
        (fsv.SV(phi=d.Uniform(0, 1)), {"start": {"phi": -0.5}}, "outside its prior's support"),
        (MODEL, {"start": {"h": np.zeros((3, 6))}}, r"shape \(400, 6\)"),
        (MODEL, {"start": "vb"}, "Posterior or a dict"),
        (MODEL, {"keep": ["1999-01-01"]}, "not one of the fitted days"),
        (MODEL, {"keep": "some"}, "keep must be"),
        (MODEL, {"states": "magic"}, "states must be"),
        (MODEL, {"thin": 0}, "thin must be at least 1"),
        (MODEL, {"checkpoint": "no/such/place"}, "no directory"),
        (MODEL, {"draws": 10**10}, r"GB.*MCMC\(draws="),
        (MODEL, {"draws": 10**6, "keep": "all"}, "keep fewer days"),
        (fsv.SV(sigma=d.Weibull(1, 1)), {}, "MCMC cannot use the Weibull prior on sigma"),
        (fsv.SV(sigma2=d.HalfNormal(1)), {}, "MCMC cannot use the HalfNormal prior on sigma2"),
        (fsv.FactorSV(1, loadings=fsv.Loadings(d.Laplace(0, 1))), {}, "Laplace prior on loadings"),
        (fsv.SV(constant=["XYZ"]), {}, "constant names XYZ"),
        (fsv.SV(mean=fsv.AR(400)), {}, r"column 's0' has no value after 400 in a row"),
    ],
)
def test_bad_options_are_named_before_any_sweep(returns, monkeypatch, model, options, message):
    monkeypatch.delattr("torchfsv.mcmc._sampler.launch")
    with pytest.raises((KeyError, OSError, TypeError, ValueError), match=message):
        fit(model, returns, fsv.MCMC(**options))


@pytest.mark.parametrize("engine", [quick, sample])
def test_chosen_series_have_a_constant_variance(returns, engine):
    sv = fsv.SV(sigma2=d.Gamma(2, 9), constant=["s4", "s1"])
    posterior = engine(fsv.FactorSV(2, fsv.SV(constant=[False, True]), sv), returns)
    assert_usable(posterior)
    assert (posterior.draws["sigma"] == 0).all(1).all(0).tolist() == [0, 1, 0, 0, 1, 0]
    assert (posterior.draws["factor_sigma"] == 0).all(1).all(0).tolist() == [0, 1]
    assert (posterior.log_variance().std() < 1e-5).tolist() == [0, 1, 0, 0, 1, 0]


def test_observed_factors_keep_their_names_and_units():
    truth = market(1000, 8, 2)
    returns = dated(truth.returns)
    observed = dated(50 * truth.factors[["factor_1"]]).set_axis(["Mkt"], axis=1)
    posterior = sample(fsv.FactorSV(2), returns[5:], 400, 200, observed_factors=observed)
    assert posterior.loadings().columns.tolist() == ["Mkt", "factor_2"]
    np.testing.assert_allclose(
        posterior.factors()["Mkt"], observed["Mkt"][5:], rtol=1e-4, atol=1e-4
    )
    draws = posterior.draws["loadings"][..., 0].flatten(0, 1)
    assert (
        (draws.mean(0) - truth.parameters["loadings"][:, 0] / 50) / draws.std(0)
    ).abs().max() < 4
    assert float(posterior.draws["factor_mu"][..., 0].mean()) == pytest.approx(np.log(2500), abs=1)
    assert not posterior.draws["factor_mu"][..., 1].any()


@pytest.mark.parametrize(("assets", "factors"), [(1, 0), (1, 1), (1, 2), (4, 2)])
@pytest.mark.parametrize("restrict", ["none", "lower", "unit-lower", "auto", "mask"])
@pytest.mark.parametrize("prior", [None, fsv.NormalGamma(by="column")])
def test_the_smallest_sizes_work_with_every_option(returns, assets, factors, restrict, prior):
    if restrict == "mask":
        restrict = np.eye(assets, factors, dtype=bool)
    elif restrict == "unit-lower":
        factors = min(factors, assets)
    sv = fsv.SV("t", True)
    model = fsv.FactorSV(factors, sv, sv, fsv.Loadings(prior, restrict), fsv.AR(1))
    posterior = sample(model, returns.iloc[:40, :assets], 1, 3, 1)
    assert_usable(posterior)
    shapes = {name: tuple(x.shape[2:]) for name, x in posterior.draws.items() if name != "lags"}
    assert shapes == {name: x.shape for name, x in model.simulate(1, assets).parameters.items()}


def test_any_subset_of_parameters_can_be_fixed(returns):
    fixed = {"mu": -0.3, "phi": 0.91, "sigma": 0.2, "nu": 7.1, "rho": -0.4}
    for names in (x for count in range(6) for x in itertools.combinations(fixed, count)):
        sv = fsv.SV("t", True, **{name: fixed[name] for name in names})
        loadings = fsv.Loadings(0.3 if "phi" in names else None, "unit-lower")
        mean = fsv.Constant(0.1 if "nu" in names else None)
        draws = sample(fsv.FactorSV(2, sv, sv, loadings, mean), returns[:60], 20, 5, 1).draws
        for (name, value), prefix in itertools.product(fixed.items(), ("", "factor_")):
            assert bool((draws[prefix + name] == value).all()) == (name in names)
            assert bool(draws[prefix + name].diff(dim=1).any()) == (name not in names)


@pytest.mark.parametrize("unit", [0.01, 100])
def test_units_do_not_matter(returns, unit):
    percent, other = (sample(RICH, y, 300, 200) for y in (returns, returns * unit))
    assert (other.volatility() / unit / percent.volatility() - 1).abs().median(axis=None) < 0.02


@pytest.mark.parametrize(
    "prior", [fsv.NormalGamma(0.001), fsv.NormalGamma(1, 1, 1e-40), d.Normal(0, 1e-30)]
)
@pytest.mark.filterwarnings("ignore::torchfsv.MisfitWarning")  # the priors may leave no factor
def test_heavy_shrinkage_does_not_underflow(returns, prior):
    posterior = sample(fsv.FactorSV(3, loadings=fsv.Loadings(prior, "lower")), returns, 300, 300)
    assert_usable(posterior)
    zeros = torch.ones(6, 3).triu(1).bool()
    assert torch.equal((posterior.draws["loadings"] == 0).any(1).any(0), zeros)


@pytest.mark.parametrize("states", ["mixture", "multi-move"])
def test_ragged_stale_and_nearly_duplicated_series(returns, states):
    returns.iloc[:150, 0] = returns.iloc[-150:, 1] = returns.iloc[200] = np.nan
    returns.iloc[50:120, 2] = 0
    returns["copy"] = returns["s3"].round(3)
    for model in (MODEL, RICH):
        with pytest.warns(fsv.DataWarning, match="stale"):
            posterior = sample(model, returns, 200, 300, states=states)
        assert_usable(posterior)
        assert (posterior.volatility().median() / returns.std()).between(0.5, 1.5).all()
        # A chain that has run away has a sigma of 3 to 8 for the two copies.
        assert posterior.draws["sigma"].mean((0, 1)).max() < 2


def test_a_series_that_ended_long_ago_has_no_spike_on_the_days_that_were_drawn(returns):
    returns.iloc[40:, 0] = np.nan
    model = fsv.FactorSV(1, idiosyncratic=fsv.SV(phi=0.999, sigma=0.4))
    posterior = sample(model, returns, 400, 100, keep=[returns.index[-10]])
    assert posterior.draws["h_last"][..., 0].std() > 4
    volatility = posterior.volatility()
    for day in (-1, -10):
        # The days between have one limit, of 50 times exp(mean h). These have it on each draw.
        assert 0.2 < volatility.iloc[day, 0] / volatility.iloc[-5, 0] < 2
        date = returns.index[day]
        diagonal = np.diag(posterior.covariance(date))
        np.testing.assert_allclose(diagonal, volatility.loc[date] ** 2)
        drawn = posterior.covariance_draws(date).mean((0, 1)).diagonal()
        np.testing.assert_allclose(diagonal[1:], drawn[1:])


def test_alignment_undoes_swaps_and_sign_changes_that_the_model_allows(returns):
    def match(**options):
        alignment = Alignment(SweepInputs(make_problem(fsv.FactorSV(3, **options), returns)), True)
        reference = noise(6, 3)
        order, sign = alignment.match(
            (reference[:, [2, 0, 1]] * torch.tensor([1, -1, 1]))[None], reference
        )
        return order[0].tolist(), sign[0].tolist()

    assert match() == ([1, 2, 0], [-1, 1, 1])
    assert match(factor=fsv.SV(leverage=True)) == ([1, 2, 0], [-1, 1, 1])
    assert match(factor=fsv.SV(leverage=True, rho=d.Beta(2, 5)))[1] == [1, 1, 1]
    assert match(loadings=fsv.Loadings(d.Normal(1, 1)))[1] == [1, 1, 1]
    assert match(loadings=fsv.Loadings(restrict="lower"))[0] == [0, 1, 2]
    assert match(loadings=fsv.Loadings(restrict="unit-lower")) == ([0, 1, 2], [1, 1, 1])


def test_alignment_makes_chains_agree_and_changes_no_covariance():
    truth = market(800, 10, factor_sigma=[0.1, 0.5], factor_phi=[0.99, 0.7])
    model = fsv.FactorSV(2, fsv.SV(leverage=True))
    # Fitted to other dates, so that its paths, which are not swapped below, are not used.
    one = sample(model, truth.returns[1:], 2, 200, 1)
    for name, x in one.draws.items():
        if name.startswith("factor_") or name == "loadings":
            x[:, 0] = x[:, 1].flip(-1) * (-1 if name in ("loadings", "factor_rho") else 1)
    raw, aligned = (sample(model, truth, 1500, 100, 2, start=one, align=x) for x in (False, True))
    gaps = [x.draws["loadings"].mean(1).diff(dim=0).abs().max() for x in (raw, aligned)]
    assert gaps[1] < 0.2 * gaps[0]
    assert aligned.draws["factor_phi"].mean(1).diff(dim=0).abs().max() < 0.1
    torch.testing.assert_close(raw.covariance_draws(), aligned.covariance_draws())
    implied = [x.draws["loadings"] @ x.draws["factor_rho"][..., None] for x in (raw, aligned)]
    torch.testing.assert_close(*implied)


def test_the_automatic_restriction_finds_the_pure_assets():
    loadings = np.full((8, 2), 0.7) * [1.5, 1]
    loadings[5] = [2, 0]
    loadings[2] = [0, 1.5]
    returns = market(1500, 8, loadings=loadings, factor_sigma=0.3).returns
    assert fsv.order_assets(returns, 2).tolist()[:3] == ["s5", "s2", "s0"]
    mask = fsv.find_restriction(returns, 2)
    assert mask.stack().loc[lambda x: x].index.tolist() == [("s5", "factor_2")]
    posterior = sample(fsv.FactorSV(2, loadings=fsv.Loadings(restrict="auto")), returns)
    assert (posterior.loadings() == 0).equals(mask)
    assert (posterior.draws["loadings"][..., [5, 2], [0, 1]] > 0).all()


def test_eigenvalues_show_the_number_of_factors():
    model = fsv.FactorSV(4, loadings=fsv.Loadings(fsv.NormalGamma()))
    posterior = sample(model, market(1000, 16).returns, 300, 500)
    loadings = posterior.draws["loadings"][0, 0].numpy()
    np.testing.assert_allclose(
        posterior.eigenvalues().iloc[0], np.linalg.svd(loadings)[1] ** 2, atol=1e-9
    )
    values = posterior.eigenvalues().median()
    assert values[2] > 4 * values[3]


def test_standardised_residuals_look_standard_normal():
    residuals = sample(fsv.SV(), market(2000, 1, 0, sigma=0.1, phi=0.99).returns, 200).residuals()
    assert stats.kstest(residuals["s0"], "norm").pvalue > 1e-3


def test_tensorboard_gets_acceptance_rates_and_histograms(returns, tmp_path):
    sample(MODEL, returns, 70, 50, log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path), {"scalars": 0, "histograms": 0}).Reload()
    assert [x.step for x in events.Histograms("parameters/factor_phi")] == [50, 100, 120]
    assert 0.7 < events.Scalars("acceptance/mean")[-1].value < 1


def test_every_result_survives_saving(returns, tmp_path):
    x = pd.DataFrame({"x": noise(400).numpy()}, returns.index)
    sv = fsv.SV("t", True, constant=["s1"])
    prior = d.MultivariateNormal(torch.zeros(2), torch.eye(2) + 1)
    model = fsv.FactorSV(
        2,
        fsv.SV(initial_variance=2),
        sv,
        fsv.Loadings(fsv.NormalGamma(d=2)),
        fsv.Regression(prior, intercept=True),
    )
    posterior = sample(model, returns, covariates=x, keep=["2020-01-02"])
    posterior.save(tmp_path / "fit")
    loaded = fsv.load(tmp_path / "fit")
    for table in ("summary", "volatility", "residuals", "eigenvalues"):
        assert getattr(loaded, table)().equals(getattr(posterior, table)())
    assert loaded.covariance("2020-01-06").equals(posterior.covariance("2020-01-06"))
    assert (
        loaded.forecast(2, covariates=x[:2])
        .mean()
        .equals(posterior.forecast(2, covariates=x[:2]).mean())
    )
    assert torch.equal(
        sample(loaded.model, returns, covariates=x).draws["rho"], posterior.draws["rho"]
    )


@pytest.mark.cuda
def test_the_sweep_runs_on_a_gpu(returns):
    gpu, cpu = (sample(RICH, returns, 300, 200, device=device) for device in ("cuda", "cpu"))
    assert (gpu.volatility() / cpu.volatility() - 1).abs().median(axis=None) < 0.02
