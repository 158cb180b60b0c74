import io

import numpy as np
from matplotlib.figure import Figure
from support import quick

import torchfsv as fsv


def test_the_plots_show_the_posterior_and_names_stay_text(returns):
    posterior = quick(fsv.FactorSV(1), returns.rename(columns={"s0": r"$\bad$"}))
    figure = Figure()
    left, right = figure.subplots(1, 2)
    assert fsv.plot.volatility(posterior, ["s2", r"$\bad$"], ax=left) is left
    assert fsv.plot.correlation(posterior, "2020-02-03", ax=right) is right
    np.testing.assert_array_equal(left.lines[0].get_ydata(), posterior.volatility()["s2"])
    np.testing.assert_array_equal(right.images[0].get_array(), posterior.correlation("2020-02-03"))
    figure.savefig(io.BytesIO())
