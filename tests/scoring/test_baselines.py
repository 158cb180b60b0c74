import numpy as np
import pandas as pd
import pytest
from sklearn.covariance import LedoitWolf
from support import dated, market, noise

import torchfsv as fsv

DATA = dated(market(112, 4, 1).returns)
FACTORS = pd.DataFrame(noise(112, 2).numpy(), DATA.index, ["a", "b"])


def test_the_baselines_agree_with_other_programs():
    np.testing.assert_allclose(
        fsv.LedoitWolf().covariance(DATA), LedoitWolf().fit(DATA).covariance_
    )
    product = (DATA["s0"] * DATA["s2"]).ewm(alpha=0.06).mean().iloc[-1]
    assert fsv.EWMA(0.94).covariance(DATA).loc["s0", "s2"] == pytest.approx(product)
    x = FACTORS.assign(constant=1)
    slopes, squares, *_ = np.linalg.lstsq(x, DATA)
    expected = slopes[:2].T @ FACTORS.cov().to_numpy() @ slopes[:2] + np.diag(squares / 109)
    np.testing.assert_allclose(fsv.CKL().covariance(DATA, observed_factors=FACTORS), expected)


def test_the_baselines_keep_the_variance_of_a_series_with_gaps():
    holed = DATA.mask(noise(112, 4).numpy() > 0.5)
    matrices = fsv.EWMA(1).covariance(holed), fsv.CKL().covariance(holed, observed_factors=FACTORS)
    np.testing.assert_allclose(np.diag(matrices[0]), (holed**2).mean())
    np.testing.assert_allclose(np.diag(matrices[1]), holed.var(), rtol=0.05)
    for matrix in (*matrices, fsv.LedoitWolf().covariance(holed)):
        assert np.linalg.eigvalsh(matrix)[0] > 0
