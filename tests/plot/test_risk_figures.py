"""The bars of contributions, attribution and scenarios are the forecast's own figures."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from support import fit, market

import torchfsv as fsv


@pytest.fixture(scope="module")
def forecast():
    returns = market(200, 20).returns.rename(columns={"s0": r"$\bad$"})
    return fit(fsv.DynamicFSV(2), returns).forecast(2, scenarios=2000)


def bars(plot, *arguments):
    """Return the first series of bars by name, and the axis's title."""
    figure = Figure()
    ax = plot(*arguments, ax=figure.subplots())
    figure.draw_without_rendering()
    names = [label.get_text().replace("\\$", "$") for label in ax.get_yticklabels()]
    widths = [bar.get_width() for bar in ax.patches[: len(names)]]
    return dict(zip(names, widths, strict=True)), ax.get_xlabel()


def test_contributions_show_the_largest_and_sum_up_the_rest(forecast):
    parts = forecast.contributions(None, "value_at_risk", 0.05)
    largest = (parts / parts.sum()).nlargest(14)
    found, title = bars(fsv.plot.contributions, forecast, None, "value_at_risk", 0.05)
    assert found == pytest.approx(largest.to_dict())
    assert f"6 more assets: {1 - largest.sum():.1%}" in title


def test_attribution_shows_the_shares(forecast):
    weights = {"s1": 1, "s2": -1}
    found, _ = bars(fsv.plot.attribution, forecast, weights)
    assert found == pytest.approx(forecast.attribution(weights)["share"].to_dict())


def test_a_scenario_shows_the_given_asset_and_the_holdings(forecast):
    stressed = forecast.conditional({r"$\bad$": -2.0})
    found, _ = bars(fsv.plot.scenario, stressed, np.arange(20) > 17)
    assert found == pytest.approx(stressed.mean().sum()[[r"$\bad$", "s18", "s19"]].to_dict())
