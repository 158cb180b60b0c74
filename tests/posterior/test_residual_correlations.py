"""The check of correlation left in the residuals. An unexpected warning fails a test."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from support import fit, market, panic_market, pmmh, quick, sample

import torchfsv as fsv
from torchfsv.posterior import _misfit, _residual_pairs, describe_misfit, results_of

BONDS = "between 'bond0' and 'bond1'"
FITS = {
    "vb": lambda model, returns: quick(model, returns, steps=100),
    "mcmc": lambda model, returns: sample(model, returns, 60, 60, chains=1),
    "refine": lambda model, returns: fit(model, returns, fsv.VB(draws=40, refine=True)),
}


def group(days, members=2, correlation=0.9, name="bond", seed=1):
    """Quiet assets with this correlation between each two."""
    noise = np.random.default_rng(seed).normal(size=(days, members + 1))
    values = correlation**0.5 * noise[:, :1] + (1 - correlation) ** 0.5 * noise[:, 1:]
    return pd.DataFrame(0.3 * values).add_prefix(name)


def stocks(days=250, assets=6):
    return market(days, assets, 1, loadings=1.5).returns


def stocks_and_bonds(days=250, **options):
    return stocks(days).join(group(days, **options))


def misfit(model, returns, method="vb"):
    """A fit, and the one warning that it gave."""
    with pytest.warns(fsv.MisfitWarning) as caught:
        posterior = FITS[method](model, returns)
    (warning,) = [x for x in caught if x.category is fsv.MisfitWarning]
    return posterior, str(warning.message)


def assert_clear(posterior):
    assert posterior.residual_correlations(1)["p_value"].item() > 0.001


@pytest.mark.parametrize("method", FITS)
def test_a_missed_pair_is_named_and_the_remedy_works(method):
    returns = stocks_and_bonds()
    posterior, message = misfit(fsv.FactorSV(1), returns, method)
    assert BONDS in message
    assert message.endswith("factors=2")
    worst = posterior.residual_correlations().iloc[0]
    assert list(worst[:3]) == ["bond0", "bond1", 250]
    gap = (returns.corr() - posterior.correlation()).loc["bond0", "bond1"]
    assert worst["missed_correlation"] == pytest.approx(gap, abs=0.05)
    assert_clear(FITS[method](fsv.FactorSV(2), returns))


def test_groups_come_worst_first_and_each_asks_for_a_factor():
    metals = group(500, 3, 0.6, "metal", seed=2)
    returns = stocks(500, 12).join([metals, group(500) * [1, -1]])
    _, message = misfit(fsv.FactorSV(1), returns)
    first, second = message.split(";")
    assert "of -0." in first
    assert BONDS in first
    assert all(name in second for name in metals)
    assert "'s" not in message
    assert message.endswith("factors=3")


def test_only_a_few_groups_and_members_are_named():
    groups = [group(200, 7, name=f"g{k}_", seed=k) for k in range(5)]
    _, message = misfit(fsv.FactorSV(0), pd.concat(groups, axis=1))
    assert message.count("and 2 more") == 3
    assert "5 groups in all" in message


def test_a_mild_correlation_matters_in_a_large_group_but_not_in_a_pair():
    pair = quick(fsv.FactorSV(1), stocks_and_bonds(2000, correlation=0.2))
    assert pair.residual_correlations(1)["p_value"].item() < 0.001
    returns = stocks(2000, 12).join(group(2000, 10, 0.2))
    assert "among 'bond" in misfit(fsv.FactorSV(1), returns)[1]


@pytest.mark.parametrize("method", ["vb", "mcmc"])
@pytest.mark.parametrize(
    ("days", "assets", "factors", "tails", "given"),
    [
        (1500, 2, 1, "normal", {}),
        (60, 40, 2, "normal", {}),
        (800, 4, 1, "t", {"nu": 4, "factor_nu": 4}),
        (800, 5, 2, "normal", {"mu": [-6, 0, 0, 0, 0]}),
    ],
    ids=["two assets", "short", "heavy tails", "an asset is the factor"],
)
def test_it_is_quiet_on_the_models_own_data(method, days, assets, factors, tails, given):
    returns = market(days, assets, factors, tails=tails, **given).returns
    assert_clear(FITS[method](fsv.FactorSV(factors, fsv.SV(tails), fsv.SV(tails)), returns))


def test_the_projection_on_the_factors_is_allowed_for_on_each_pairs_own_days():
    returns = stocks(1500, 4)
    returns.iloc[:1000, 2:] = np.nan
    returns.iloc[1200:, 0] = np.nan
    posterior = quick(fsv.FactorSV(1), returns, steps=100)
    assert posterior.residuals().corr().loc["s0", "s1"] < -0.5
    assert_clear(posterior)
    shared = returns.notna().T.astype(int) @ returns.notna()
    for pair in posterior.residual_correlations().itertuples():
        assert pair.days == shared.loc[pair.first, pair.second]


def test_the_z_scores_of_a_right_model_are_near_standard_normal():
    posterior = quick(fsv.FactorSV(2), market(400, 60, 2).returns, steps=100)
    z_score = posterior.residual_correlations(10**6)["z_score"]
    assert len(z_score) == 60 * 59 // 2
    # The standard errors are 0.024 and 0.017. Estimating the factors takes about 0.04 off the sd.
    assert abs(z_score.mean()) < 0.1
    assert 0.89 < z_score.std() < 1.05


def test_a_wild_day_and_shared_pegs_are_not_correlation():
    returns = stocks_and_bonds(correlation=0)
    returns.loc[100, ["bond0", "bond1"]] = 30
    returns[["peg0", "peg1"]] = group(250, correlation=0, seed=3)
    returns.loc[:150, ["peg0", "peg1"]] = 0
    with pytest.warns(fsv.DataWarning):
        posterior = quick(fsv.FactorSV(1, idiosyncratic=fsv.SV("t")), returns, steps=100)
    assert returns.corr().loc["bond0", "bond1"] > 0.9
    assert_clear(posterior)


def test_pairs_that_share_few_days_are_not_tested():
    returns = stocks_and_bonds()
    returns.loc[130:, "bond0"] = np.nan
    returns.loc[:119, "bond1"] = np.nan
    assert len(quick(fsv.FactorSV(1), returns).residual_correlations(100)) == 8 * 7 // 2 - 1
    assert quick(fsv.SV(), returns["s0"]).residual_correlations().empty


@pytest.mark.parametrize("fitter", [quick, sample])
def test_observed_factors_and_means_are_not_projected_out(fitter):
    data = market(1000, 3, 1)
    model = fsv.FactorSV(1, mean=fsv.Constant())
    assert_clear(fitter(model, data.returns + 1, observed_factors=data.factors))
    with pytest.warns(fsv.MisfitWarning, match=f"{BONDS}.*factors=2"):
        fitter(model, data.returns.join(group(1000)), observed_factors=data.factors)


def test_independent_series_do_not_warn_but_show_their_correlation():
    posterior = quick(fsv.SV(), group(250))
    assert posterior.residual_correlations()["missed_correlation"].item() > 0.8
    assert "Try a factor model" in describe_misfit(results_of(posterior))
    assert "factors=1" in misfit(fsv.FactorSV(0), group(250))[1]


def test_a_panic_model_is_checked():
    returns = panic_market(150, 4, 1).returns
    assert_clear(pmmh(fsv.PanicFSV(1, 1), returns, chains=1, particles=32))
    with pytest.warns(fsv.MisfitWarning, match="factors=2"):  # one factor cannot serve both groups
        pmmh(fsv.PanicFSV(1, 1), returns.join(group(150)), chains=1, particles=32)


def test_saved_and_updated_fits_keep_the_table_and_do_not_warn_again(tmp_path):
    returns = stocks_and_bonds(260)
    posterior, _ = misfit(fsv.FactorSV(1), returns[:250])
    posterior.update(returns[250:]).save(tmp_path / "fit")
    table = fsv.load(tmp_path / "fit").residual_correlations()
    pd.testing.assert_frame_equal(table, posterior.residual_correlations())
    worst = posterior.update(returns[250:], "vb").residual_correlations().iloc[0]
    assert list(worst[:3]) == ["bond0", "bond1", 260]


def test_blocks_do_not_change_the_table(monkeypatch):
    returns = market(200, 11, 2).returns
    returns.iloc[:50, 1] = np.nan
    posterior = quick(fsv.FactorSV(2), returns)
    whole = posterior.residual_correlations(20)
    monkeypatch.setattr(_residual_pairs, "_PAIRS_PER_BLOCK", 35)
    pd.testing.assert_frame_equal(posterior.residual_correlations(20), whole)


def test_candidates_that_are_compared_do_not_warn():
    returns = stocks_and_bonds()
    options = {"seed": 0, "progress": False}
    fsv.select_factors(fsv.FactorSV(1), returns, n_jobs=1, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fsv.DegeneracyWarning)
        fsv.marginal_likelihood(fsv.FactorSV(1), returns, "vb", draws=4, particles=8, **options)
    misfit(fsv.FactorSV(1), returns)


def test_it_draws_no_random_number_and_checks_its_argument(posterior):
    state = torch.get_rng_state()
    assert posterior.residual_correlations().equals(posterior.residual_correlations())
    assert torch.equal(torch.get_rng_state(), state)
    with pytest.raises(ValueError, match="pairs"):
        posterior.residual_correlations(0)


def test_a_check_that_fails_does_not_lose_the_fit(monkeypatch):
    def out_of_memory(*_):
        raise MemoryError

    monkeypatch.setattr(_misfit, "suspect_pairs", out_of_memory)
    assert len(quick(fsv.FactorSV(1), stocks_and_bonds()).assets) == 8
