"""The table of checks in docs/input.md, a row at a time."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from support import assert_usable, dated, fit, market, quick
from torch.distributions import HalfNormal, Normal, Uniform

import torchfsv as fsv
from torchfsv.data import ecb_rates

TAILS = pytest.mark.parametrize("tails", ["normal", "t"])


def factor_model(factors=2, tails="normal", **options):
    return fsv.FactorSV(factors, fsv.SV(tails), fsv.SV(tails), **options)


@TAILS
def test_missing_cells_late_listings_delistings_and_a_missing_day(returns, tails):
    ragged = returns.mask(np.random.default_rng(0).random(returns.shape) < 0.05)
    ragged.iloc[:150, 0] = ragged.iloc[-150:, 1] = ragged.iloc[200] = ragged.iloc[-1] = np.nan
    posterior = fit(factor_model(tails=tails), ragged)
    whole = fit(factor_model(tails=tails), returns)
    assert_usable(posterior)
    assert posterior.volatility().index.equals(returns.index)
    # Filling with 0 would pull the volatility of the two short series toward 0.
    ratio = (posterior.volatility() / whole.volatility()).where(ragged.isna())
    assert ratio.median().between(0.75, 1.33).all()
    spread = posterior.draws["h_last"].std(1) / whole.draws["h_last"].std(1)
    assert spread[0, 1] > 1


def test_missing_days_are_marginalised_exactly(returns):
    """Trailing missing days change no evidence, and leave the forecast as their posterior."""
    model = fsv.SV(mu=0, phi=0.9, sigma=0.3)
    y = returns["s0"].to_numpy()[:100]
    short = fit(model, y)
    padded = fit(model, np.append(y, [np.nan] * 300))
    assert padded.elbo == pytest.approx(short.elbo, abs=0.5)
    assert padded.volatility().iat[-1, 0] == pytest.approx(np.exp(0.09 / 0.19 / 4), rel=1e-4)
    expected = short.forecast(3).volatility().iat[2, 0]
    assert padded.volatility().iat[102, 0] == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("model", [fsv.SV(), fsv.SV("t"), factor_model(mean=fsv.Constant())])
@pytest.mark.parametrize("value", [0.0, -0.03], ids=["zeros", "demeaned zeros"])
def test_a_stale_series_warns_and_stays_finite(returns, model, value):
    returns.iloc[100:250, 2] = value
    with pytest.warns(fsv.DataWarning, match=r"stale: column 's2' \(150 days .* 2020-05-20"):
        posterior = fit(model, returns)
    assert_usable(posterior)
    assert posterior.forecast(5).volatility()["s2"].max() < 5 * returns["s2"].std()


def test_many_scattered_zeros_give_a_sane_volatility(returns):
    y = returns.mask(np.random.default_rng(0).random(returns.shape) < 0.4, 0.0)
    posterior = fit(fsv.SV(), y)
    assert (posterior.forecast(5).volatility().mean() / y.std()).between(0.4, 2.5).all()


@TAILS
def test_the_franc_on_2015_01_15(tails):
    rates = ecb_rates().loc["2014":"2015", ["CHF", "USD", "GBP", "JPY", "CAD", "DKK"]]
    y = 100 * fsv.log_returns(rates)
    for model in (fsv.SV(tails), factor_model(2, tails)):
        posterior = fit(model, y)
        assert_usable(posterior)
        franc = posterior.volatility()["CHF"]
        assert franc["2015-01-15"] > 3 * franc[:"2014-12"].median()
        assert franc.iloc[-1] == pytest.approx(y["CHF"].iloc[-60:].std(), rel=0.6)


@pytest.mark.parametrize("restrict", ["none", "unit-lower"])
@pytest.mark.parametrize("unit", [0.01, 100])
def test_percent_decimal_and_basis_points_give_the_same_answer(returns, unit, restrict):
    model = factor_model(loadings=fsv.Loadings(restrict=restrict), mean=fsv.Constant())
    percent = fit(model, returns)
    other = fit(model, returns * unit)
    np.testing.assert_allclose(other.volatility() / unit, percent.volatility(), rtol=1e-3)
    np.testing.assert_allclose(other.correlation(), percent.correlation(), atol=1e-3)
    risk = percent.forecast(2).value_at_risk()
    assert other.forecast(2).value_at_risk() == pytest.approx(unit * risk, rel=1e-3)
    assert other.elbo + returns.size * np.log(unit) == pytest.approx(percent.elbo, abs=0.1)


def test_prices_passed_as_returns_warn(returns):
    returns["s3"] = 50 * np.exp(returns["s3"].cumsum() / 100)
    with pytest.warns(fsv.DataWarning, match="prices.*column 's3' from 2020-01-01"):
        assert_usable(quick(factor_model(), returns))


@pytest.mark.parametrize("unit", [1, 100, 10_000])
@pytest.mark.parametrize("move", [np.log(1 / 2), -1 / 2, np.log(2 / 3), -3 / 4, np.log(10)])
def test_an_unadjusted_split_warns(returns, unit, move):
    y = returns / 100
    y.loc["2020-06-01", "s4"] += move
    with pytest.warns(fsv.DataWarning, match="split at column 's4', row 2020-06-01"):
        fsv.GaussianSites(fsv.SV(), y * unit)


def with_cell(value):
    def change(table):
        table = table.astype({"s1": object}) if isinstance(value, str) else table
        table.loc["2020-01-08", "s1"] = value
        return table

    return change


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_cell(np.inf), "inf at column 's1', row 2020-01-08"),
        (with_cell("1,5"), "'1,5', which is not a number, at column 's1', row 2020-01-08"),
        (with_cell(1e300), "column 's1' peaks at 1e.300 in row 2020-01-08"),
        (lambda y: y.assign(s1=0.5), "column 's1' is constant.*row 2020-01-01"),
        (lambda y: y.assign(s1=np.nan), "column 's1' is empty from row 2020-01-01"),
        (lambda y: y.assign(s1=y["s1"] > 0), "not a number, at column 's1'"),
        (lambda y: y.iloc[[0, 1, 2, 2, 3]], "repeat the row 2020-01-03"),
        (lambda y: y.rename(columns={"s2": "s1"}), "repeat the column 's1'"),
        (lambda y: y[::-1], "oldest to newest"),
        (lambda y: y.set_axis(y.index.astype(str))[::-1], "oldest to newest"),
        (lambda y: y.set_axis([pd.NaT, *y.index[1:]]), "no date in the row at position 0"),
        (lambda y: y.reset_index(), "column 'date', row 0. Dates belong in the index"),
        (lambda y: y[:0], "empty"),
        (lambda y: y[:1], "constant"),
        (lambda y: y.to_numpy()[None], r"shape \(days, assets\)"),
        (lambda y: "returns.csv", "not a path"),
        (lambda y: y.assign(s5=1 - 2 * y["s1"]), "columns 's1' and 's5' are duplicates"),
    ],
)
def test_bad_returns_are_named_before_any_work(returns, monkeypatch, change, message):
    monkeypatch.delattr("torchfsv.variational._start.analyse_factors")
    with pytest.raises((fsv.DataError, TypeError), match=message):
        fit(factor_model(), change(returns))


@pytest.mark.parametrize("kind", ["nearly", "with a gap", "a sum"])
def test_all_but_duplicated_series_give_a_positive_definite_covariance(returns, kind):
    returns["copy"] = {
        "nearly": returns["s0"].round(3),
        "with a gap": returns["s0"][5:],
        "a sum": returns["s0"] + returns["s1"],
    }[kind]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsv.ConvergenceWarning)
        posterior = fit(factor_model(), returns)
    assert_usable(posterior)
    assert (posterior.volatility().median() / returns.std()).between(0.6, 1.4).all()
    assert posterior.correlation().loc["s0", "copy"] > (0.6 if kind == "a sum" else 0.999)


def test_more_assets_than_days():
    assert_usable(fit(factor_model(3), market(20, 60).returns))


@pytest.mark.parametrize(
    ("assets", "factors"), [(1, 0), (1, 1), (1, 2), (2, 1), (4, 0), (4, 1), (4, 2)]
)
@pytest.mark.parametrize("restrict", ["none", "lower", "unit-lower", "auto", "mask"])
@pytest.mark.parametrize("tails", [("normal", "normal"), ("t", "normal"), ("normal", "t")])
@pytest.mark.filterwarnings("ignore::torchfsv.MisfitWarning")  # some have no factor
def test_the_smallest_sizes_work_with_every_option(returns, assets, factors, restrict, tails):
    if restrict == "mask":
        restrict = np.eye(assets, factors, dtype=bool)
    elif restrict == "unit-lower":
        factors = min(factors, assets)
    loadings = fsv.Loadings(restrict=restrict)
    model = fsv.FactorSV(factors, *map(fsv.SV, tails), loadings, fsv.Constant())
    posterior = quick(model, returns.iloc[:40, :assets], steps=3, draws=1)
    assert_usable(posterior)
    shapes = {name: tuple(x.shape[2:]) for name, x in posterior.draws.items()}
    assert shapes == {name: x.shape for name, x in model.simulate(1, assets).parameters.items()}
    assert posterior.draws["loadings"].shape == (1, 1, assets, factors)
    assert posterior.draws["coefficients"].shape == (1, 1, assets, 1)


FIXED = {"mu": -0.3, "phi": 0.91, "sigma": 0.0, "nu": 7.1}


@pytest.mark.parametrize(
    "names", [names for count in range(1, 5) for names in itertools.combinations(FIXED, count)]
)
def test_any_subset_of_parameters_can_be_fixed(returns, names):
    sv = fsv.SV("t", **{name: FIXED[name] for name in names})
    loadings = fsv.Loadings(0.3 if "phi" in names else None, "unit-lower")
    mean = fsv.Constant(0.1 if "nu" in names else None)
    posterior = quick(fsv.FactorSV(2, sv, sv, loadings, mean), returns[:60])
    assert_usable(posterior)
    for (name, value), prefix in itertools.product(FIXED.items(), ("", "factor_")):
        assert bool((posterior.draws[prefix + name] == value).all()) == (name in names)
    assert bool((posterior.draws["loadings"][..., 2:, :] == 0.3).all()) == ("phi" in names)
    assert bool((posterior.draws["coefficients"] == 0.1).all()) == ("nu" in names)


@pytest.mark.filterwarnings("ignore::torchfsv.MisfitWarning")  # the loadings are wrong
def test_with_everything_fixed_the_covariance_is_the_given_one(returns):
    loadings = np.linspace(-1, 1, 6)[:, None]
    mu = np.linspace(0, 1, 6)
    flat = fsv.SV(phi=0, sigma=0)
    model = fsv.FactorSV(1, flat, fsv.SV(mu=mu, phi=0, sigma=0), fsv.Loadings(loadings))
    expected = loadings @ loadings.T + np.diag(np.exp(mu))
    np.testing.assert_allclose(fit(model, returns).covariance(), expected, rtol=1e-5)


def test_too_many_factors_warn_with_the_ledermann_bound(returns):
    with pytest.warns(fsv.IdentificationWarning, match="Ledermann bound, which is 3 for 6 assets"):
        assert_usable(fit(factor_model(4), returns))


@pytest.mark.parametrize("sd", [1e-3, 1e-12, 1e-30])
@pytest.mark.filterwarnings("ignore::torchfsv.MisfitWarning")  # the prior leaves no factor
def test_heavy_shrinkage_keeps_zeros_exact_and_the_rest_apart_from_zero(returns, sd):
    zeros = pd.DataFrame(np.eye(6, 2, dtype=bool), returns.columns)
    prior = fsv.Loadings(Normal(0, sd), zeros[::-1])
    posterior = fit(fsv.FactorSV(2, fsv.SV(sigma=0.1, phi=0.5), loadings=prior), returns)
    assert_usable(posterior)
    loadings = posterior.draws["loadings"][0]
    assert torch.equal((loadings == 0).all(0), torch.tensor(zeros.to_numpy()))
    assert torch.equal((loadings == 0).any(0), torch.tensor(zeros.to_numpy()))
    assert 0.5 < (loadings / sd).square().mean().sqrt() < 2


def test_draws_that_would_not_fit_in_memory_are_refused_at_once(returns, posterior, monkeypatch):
    monkeypatch.delattr("torchfsv.variational._optimiser.Stepper.step")
    with pytest.raises(fsv.TooLargeError, match=r"[\d,.]+ GB.*VB\(draws="):
        fit(factor_model(), returns, fsv.VB(draws=10**11))
    with pytest.raises(fsv.TooLargeError, match=r"GB.*Lower draws or horizon"):
        posterior.forecast(1000).sample(10**9)
    with pytest.warns(fsv.IdentificationWarning), pytest.raises(MemoryError, match="fewer factors"):
        fit(factor_model(10**5), returns)


def test_no_convergence_is_a_named_warning(returns, monkeypatch):
    with pytest.warns(fsv.ConvergenceWarning, match="10 steps.*Raise steps") as caught:
        assert fsv.fit(fsv.SV(), returns, fsv.VB(steps=10), progress=False).converged is False
    assert caught[0].filename == __file__
    assert fit(fsv.SV(), returns, fsv.VB(steps=600)).converged is True
    monkeypatch.setattr("torchfsv.variational._schedule.LONGEST_SEARCH", 15)
    with pytest.warns(fsv.ConvergenceWarning, match="Check the data"):
        assert fit(fsv.SV(), returns).converged is False


@pytest.mark.parametrize(
    "convert",
    [
        lambda y: y.to_numpy(),
        lambda y: y.to_numpy().tolist(),
        lambda y: torch.tensor(y.to_numpy(), requires_grad=True),
        lambda y: np.ma.masked_equal(y.fillna(99).to_numpy(), 99),
        lambda y: y.astype("Float64"),
        lambda y: y.astype(object),
    ],
)
def test_other_containers_give_the_same_fit(convert):
    y = dated(market(40).returns)
    y.iloc[3, 2] = np.nan
    assert quick(fsv.SV(), convert(y)).elbo == quick(fsv.SV(), y).elbo


@pytest.mark.parametrize("layout", ["%m/%d/%Y", "%d.%m.%Y", "%Y%m%d"])
def test_dates_as_text_or_numbers_must_be_in_order_too(returns, layout):
    labels = returns.index.strftime(layout)
    returns.index = labels.astype(int) if layout == "%Y%m%d" else labels
    assert quick(fsv.SV(), returns).dates.equals(returns.index)
    with pytest.raises(fsv.DataError, match="oldest to newest"):
        fit(fsv.SV(), returns[::-1])


@pytest.mark.parametrize("seed", range(3))
def test_a_series_of_a_few_days_has_a_sane_forecast(returns, seed):
    returns.iloc[:-15, 0] = np.nan
    forecast = fit(factor_model(1), returns, seed=seed).forecast(10)
    assert (forecast.volatility().max() / returns.std()).max() < 4
    assert forecast.expected_shortfall() < 2 * forecast.value_at_risk()


@pytest.mark.parametrize(
    ("prior", "like", "penalty"),
    [
        ({"mu": Uniform(-1e4, 1e4)}, {"mu": Uniform(-10, 10)}, np.log(1e3)),
        ({"sigma": Uniform(0, 1000)}, {"sigma": Uniform(0, 5)}, np.log(200)),
        ({"sigma": HalfNormal(1e-8)}, {"sigma": 0}, 0),
        ({"nu": Normal(8, 0.01)}, {"nu": 8}, 0),
    ],
)
def test_very_wide_and_very_tight_priors(returns, prior, like, penalty):
    ours = fit(fsv.SV("t", **prior), returns)
    theirs = fit(fsv.SV("t", **like), returns)
    assert ours.elbo + 6 * penalty == pytest.approx(theirs.elbo, abs=4)
    assert (ours.volatility() / theirs.volatility() - 1).abs().median(axis=None) < 0.02


def test_a_very_tight_prior_on_the_loadings_is_like_fixing_them(returns):
    tight = fit(fsv.FactorSV(1, loadings=fsv.Loadings(Normal(1, 1e-4))), returns)
    fixed = fit(fsv.FactorSV(1, loadings=fsv.Loadings(1)), returns)
    assert tight.elbo == pytest.approx(fixed.elbo, abs=6)


@pytest.mark.filterwarnings("ignore::torchfsv.MisfitWarning")  # the loadings are wrong
def test_labelled_fixed_values_are_matched_by_name(returns, tmp_path):
    values = pd.Series(np.linspace(0.1, 0.6, 6), returns.columns)[::-1]
    model = fsv.FactorSV(
        1, None, fsv.SV(phi=values), fsv.Loadings(values.to_frame()), fsv.Constant(values)
    )
    quick(model, returns).save(tmp_path / "fit")
    draws = quick(fsv.load(tmp_path / "fit").model, returns).draws
    for name in ("phi", "loadings", "coefficients"):
        assert draws[name][0, 0].flatten().tolist() == values[::-1].tolist()
    with pytest.raises(ValueError, match="no row for other"):
        quick(model, returns.rename(columns={"s0": "other"}))
