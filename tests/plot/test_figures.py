"""Each figure shows its numbers, on the axes that it is given, with names as text."""

import io

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import dated, market, panic_market, pmmh, quick, sample
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchfsv as fsv
from torchfsv import plot

BAD = r"$\bad$"
Y = dated(market(80, 12).returns).rename(columns={"s0": BAD})


@pytest.fixture(scope="module")
def exact():
    return sample(
        fsv.FactorSV(2, idiosyncratic=fsv.SV(leverage=True, rho=fsv.SpikeSlab())), Y, 200, 50
    )


@pytest.fixture(scope="module")
def approximate():
    return quick(fsv.FactorSV(1), Y[:70], 60).update(Y[70:])


def drawn(function, *arguments, **options):
    ax = Figure().subplots()
    assert function(*arguments, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), dpi=20)
    return ax


def heights(ax, line=0):
    return np.asarray(ax.lines[line].get_ydata(), float)


def edges(band, x):
    points = band.get_paths()[0].vertices
    at = points[points[:, 0] == x, 1]
    return at.min(), at.max()


def test_paths_of_few_assets_and_of_many(approximate):
    p, near = approximate, np.testing.assert_allclose
    near(heights(drawn(plot.volatility, p, ["s2", BAD]), 1), p.volatility()[BAD])
    near(heights(drawn(plot.volatility, p)), p.volatility().median(axis=1))
    near(heights(drawn(plot.log_variance, p, BAD)), p.log_variance()[BAD])
    of_factors = p.moments("factor_log_variance").mean
    near(heights(drawn(plot.log_variance, p, factors="factor_1")), of_factors["factor_1"])
    assert len(drawn(plot.log_variance, p, factors=True).lines) == of_factors.shape[1]
    with pytest.raises(ValueError, match="not both"):
        plot.log_variance(p, BAD, factors=True)
    assert heights(drawn(plot.correlation_over_time, p, [(BAD, "s3")]))[5] == pytest.approx(
        p.correlation(Y.index[5]).loc[BAD, "s3"]
    )
    assert -1 < heights(drawn(plot.correlation_over_time, p)).min() < 1
    near(
        drawn(plot.correlation, p, "2020-02-03").images[0].get_array(), p.correlation("2020-02-03")
    )
    assert heights(drawn(plot.elbo, p)).tolist() == p.elbo_trace.tolist()
    with pytest.raises(KeyError, match="'s99' is not among"):
        drawn(plot.volatility, p, ["s99"])


def test_bands_and_intervals_hold_90_percent(exact):
    draws = exact.covariance_draws().flatten(0, 1).numpy()
    band = drawn(plot.volatility, exact, BAD).collections[0]
    low, high = edges(band, band.get_paths()[0].vertices[:, 0].max())
    assert ((low**2 < draws[:, 0, 0]) & (draws[:, 0, 0] < high**2)).mean() == pytest.approx(
        0.9, abs=0.08
    )
    outer = drawn(plot.correlation, exact, uncertainty=True).collections[0].get_widths()[0]
    values = draws[:, 0, 1] / np.sqrt(draws[:, 0, 0] * draws[:, 1, 1])
    assert outer**2 == pytest.approx(np.abs(np.quantile(values, [0.05, 0.95])).max(), abs=0.05)
    summary = exact.summary().loc["loadings[factor_2]"]
    segments = np.array(drawn(plot.loadings, exact, "factor_2").collections[0].get_segments())
    np.testing.assert_allclose(segments[..., 1], summary[["5%", "95%"]])
    forecast = exact.forecast(3)
    low = edges(drawn(plot.fan, forecast, BAD).collections[1], 3)[0]
    assert -low == pytest.approx(forecast.value_at_risk({BAD: 1}, 0.05), rel=0.07)


def test_draws_priors_and_selection(exact):
    draws = exact.draws
    np.testing.assert_array_equal(
        heights(drawn(plot.trace, exact, "phi", "s2"), 1), draws["phi"][1, :, 2]
    )
    np.testing.assert_array_equal(
        heights(drawn(plot.loading_traces, exact, "factor_2", [BAD])), draws["loadings"][0, :, 0, 1]
    )
    x, y = drawn(plot.density, exact, "mu", BAD).lines[0].get_data()
    np.testing.assert_allclose(y, stats.norm.pdf(x, np.log(Y[BAD].var(ddof=0)), 10**0.5), rtol=1e-6)
    assert not drawn(plot.density, exact, "loadings[factor_1]").lines
    assert len(drawn(plot.loading_pairs, exact).lines) == 12
    np.testing.assert_allclose(
        heights(drawn(plot.eigenvalues, exact)), exact.eigenvalues().median()
    )
    bars = [bar.get_height() for bar in drawn(plot.inclusion, exact).patches]
    assert bars == exact.inclusion()["probability"].tolist()
    gaps = heights(drawn(plot.communality, exact, BAD)) - exact.moments("communality").mean[BAD]
    assert gaps.abs().mean() < 0.05
    with pytest.raises(ValueError, match="fixed at 0"):
        drawn(plot.density, exact, "factor_mu")


def test_backtests_and_panics():
    result = fsv.backtest(fsv.LedoitWolf(), Y, 30, level=0.2, progress=False)
    assert len(heights(drawn(plot.exceedances, result), 2)) == result.summary().loc["hits_0.2", 1]
    final = heights(drawn(plot.wealth, result, scale=100))[-1]
    assert final == pytest.approx(np.exp(Y[30:].mean(axis=1).sum() / 100))
    posterior = pmmh(fsv.PanicFSV(), panic_market(20, 3))
    cells = drawn(plot.panic_probability, posterior).collections[0].get_array()
    np.testing.assert_array_equal(cells[1:].T, posterior.panic_probability().assets)


@pytest.mark.parametrize(
    ("work", "figure", "setting"),
    [
        (lambda **x: quick(fsv.FactorSV(1), Y, **x), "elbo", ("engine", "VB")),
        (lambda **x: sample(fsv.FactorSV(1), Y, **x), "correlation", ("states", "auto")),
        (lambda **x: pmmh(fsv.PanicFSV(1, 1), Y, **x), "panics", ("model", "PanicFSV")),
        (
            lambda **x: fsv.backtest(fsv.EWMA(), Y, 70, progress=False, **x),
            "exceedances",
            ("model", "EWMA"),
        ),
    ],
    ids=["VB", "MCMC", "PMMH", "backtest"],
)
def test_tensorboard_gets_every_kind_of_event(tmp_path, work, figure, setting):
    result = work(log_dir=tmp_path)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert events.Images(f"figures/{figure}")[0].encoded_image_string.startswith(b"\x89PNG")
    assert events.Tags()["histograms"]
    content = events.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    assert (
        metadata.parse_session_start_info_plugin_data(content).hparams[setting[0]].string_value
        == setting[1]
    )
    if isinstance(result, fsv.Backtest):
        logged = [x.value for x in events.Scalars("horizon_1/log_score")]
        np.testing.assert_allclose(logged, result.scores["log_score"], rtol=1e-6)
    else:
        assert events.Scalars("result/seconds")[0].value > 0
        assert any(not name.startswith("result/") for name in events.Tags()["scalars"])
