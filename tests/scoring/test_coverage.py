import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import noise

import torchfsv as fsv


def test_coverage_tests_agree_with_scipys_likelihood_ratios():
    hits = (pd.Series(noise(900)[:].numpy()).rolling(2).mean() > 1.05)[1:].to_numpy()
    found, options = fsv.coverage_tests(hits, 0.05), {"lambda_": "log-likelihood"}
    rate = stats.power_divergence(np.bincount(hits), np.array([0.95, 0.05]) * 899, **options)
    chain = stats.chi2_contingency(pd.crosstab(hits[:-1], hits[1:]), correction=False, **options)
    both = stats.chi2.sf(rate.statistic + chain.statistic, 2)
    np.testing.assert_allclose(found[-3:], [rate.pvalue, chain.pvalue, both])
    none = fsv.coverage_tests([0] * 300 + [np.nan], 0.01)
    assert none["kupiec_p"] == pytest.approx(stats.chi2.sf(-600 * np.log(0.99), 1))
    assert none["independence_p"] == 1
    with pytest.raises(ValueError, match="booleans"):
        fsv.coverage_tests([0.3], 0.01)
