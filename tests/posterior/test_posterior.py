import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from support import fit, quick

import torchfsv as fsv


def test_draws_have_the_documented_names_and_shapes(posterior):
    process = ("mu", "phi", "sigma", "nu", "h_last")
    expected = dict.fromkeys(process, (6,)) | {f"factor_{name}": (2,) for name in process}
    expected |= {"loadings": (6, 2), "coefficients": (6, 1)}
    assert {name: x.shape for name, x in posterior.draws.items()} == {
        name: (1, 1000, *shape) for name, shape in expected.items()
    }
    assert not posterior.draws["factor_mu"].any()


def test_the_summary_describes_the_draws(posterior):
    summary, draws = posterior.summary(), posterior.draws
    assert len(summary) == sum(x[0, 0].numel() for x in draws.values())
    assert summary.loc["phi"].index.tolist() == posterior.assets.tolist()
    x = draws["loadings"][0, :, 3, 1].numpy()
    expected = [x.mean(), x.std(), *np.quantile(x, [0.05, 0.5, 0.95])]
    np.testing.assert_allclose(summary.loc["loadings[factor_2]", "s3"], expected)


@pytest.mark.parametrize("restrict", ["none", "unit-lower"])
def test_the_last_covariance_from_moments_equals_that_from_draws(returns, restrict):
    model = fsv.FactorSV(2, loadings=fsv.Loadings(restrict=restrict))
    posterior = fit(model, returns, fsv.VB(draws=20_000))
    draws = {name: x[0] for name, x in posterior.draws.items()}
    common = draws["loadings"] * draws["factor_h_last"].exp()[:, None] @ draws["loadings"].mT
    expected = (common + draws["h_last"].exp().diag_embed()).mean(0)
    sd = expected.diag().sqrt()
    # The moments average 64 draws of a mean of h whose sd is up to 0.15: an error of 0.02.
    error = (torch.tensor(posterior.covariance().to_numpy()) - expected) / sd.outer(sd)
    assert error.abs().max() < 0.06
    np.testing.assert_allclose(
        posterior.log_variance().iloc[-1], draws["h_last"].mean(0), atol=0.08
    )


@pytest.mark.parametrize(
    "date", ["2020-03-02", pd.Timestamp("2020-03-02"), datetime.date(2020, 3, 2)]
)
def test_volatility_covariance_and_correlation_agree_on_any_date(posterior, returns, date):
    sd = posterior.volatility().loc["2020-03-02"]
    np.testing.assert_allclose(
        posterior.covariance(date), posterior.correlation(date) * np.outer(sd, sd)
    )
    assert posterior.covariance(date).columns.equals(returns.columns)
    as_text = quick(fsv.SV(), returns.set_axis(returns.index.astype(str)))
    np.testing.assert_allclose(
        np.diag(as_text.covariance(date)) ** 0.5, as_text.volatility().loc["2020-03-02"]
    )


@pytest.mark.parametrize("date", ["2020-03-01", "2020-04", "soon", 5, ["2020-03-02", "2020-03-03"]])
def test_a_date_that_was_not_fitted_is_an_error(posterior, date):
    with pytest.raises(KeyError, match="not one of the fitted days, which run from 2020-01-01"):
        posterior.covariance(date)


def test_a_series_keeps_its_axis_and_its_name(returns):
    posterior = quick(fsv.SV(), returns["s1"])
    assert posterior.covariance().columns.tolist() == ["s1"]
    assert posterior.volatility().shape == (400, 1)
    assert set(posterior.draws) == {"mu", "phi", "sigma", "h_last"}


def test_editing_a_table_does_not_edit_the_fit(posterior):
    table = posterior.log_variance()
    table.iloc[0, 0] = 99
    assert posterior.log_variance().iat[0, 0] != 99
