import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.covariance import LedoitWolf
from support import dated, market, noise

import torchfsv as fsv
from torchfsv.evaluation import _backtest

pytestmark = pytest.mark.filterwarnings("ignore::torchfsv.ConvergenceWarning")

DATA = dated(market(112, 4, 1).returns)
FACTORS = pd.DataFrame(noise(112, 2).numpy(), DATA.index, ["a", "b"])
MODEL, QUICK = fsv.FactorSV(1), fsv.VB(steps=10, draws=40)


def run(model=MODEL, returns=DATA, start=100, method=QUICK, **options):
    return fsv.backtest(model, returns, start, method, **({"seed": 0, "progress": False} | options))


@pytest.mark.parametrize("window", [None, 40])
def test_every_figure_follows_from_the_window_before_it(window):
    weights = np.array([0.5, 0, -0.2, 0.7])
    options = {"refit_every": 5, "horizon": [1, 3], "weights": weights, "target_return": 0.1}
    result = run(fsv.LedoitWolf(), window=window, **options)
    assert result.refit_dates.equals(DATA.index[[100, 105, 110]])
    for horizon in (1, 3):
        part = result.at(horizon)
        assert part.scores.index.equals(DATA.index[99 + horizon :])
        for day, (date, row) in enumerate(part.scores.iterrows(), 100):
            covariance = LedoitWolf().fit(DATA[day - (window or day) : day]).covariance_
            law = stats.norm(0, (horizon * weights @ covariance @ weights) ** 0.5)
            best = np.linalg.solve(covariance, np.ones(4))
            total = DATA[day : day + horizon].sum()
            expected = {
                "log_score": stats.multivariate_normal(cov=covariance).logpdf(DATA.loc[date]),
                "value_at_risk_0.05": law.isf(0.05),
                "expected_shortfall_0.01": law.std() ** 2 * law.pdf(law.isf(0.01)) / 0.01,
                "portfolio_return": total @ weights,
                "minimum_variance_return": total @ best / best.sum(),
                "target_return": total @ part.weights("target").loc[date],
            }
            assert dict(row[list(expected)]) == pytest.approx(expected)
            refit = day - day % 5
            means = DATA[refit - (window or refit) : refit].mean()
            assert part.weights("target").loc[date] @ means == pytest.approx(0.1)


def test_a_model_is_fitted_on_schedule_and_updated_between(monkeypatch):
    fits, fit = [], fsv.fit

    def spy(*arguments, **options):
        fits.append(fit(*arguments, **options))
        return fits[-1]

    monkeypatch.setattr("torchfsv.evaluation._forecasters.fit", spy)
    result = run(refit_every=8, window=60, horizon=(1, 2))
    assert [x.dates.tolist() for x in fits] == [DATA.index[x : x + 60].tolist() for x in (40, 48)]
    parts = fits[0].update(DATA[100:108]), fits[1].update(DATA[108:])
    expected = pd.concat(x.log_scores() for x in parts)["log_score"]
    np.testing.assert_array_equal(result.scores["log_score"], expected)
    forecast, row = fits[0].update(DATA[100:107]).forecast(2), result.at(2).scores.iloc[7]
    np.testing.assert_allclose(result.at(2).weights().iloc[7], forecast.minimum_variance_weights())
    score = forecast.log_prob(DATA[107:109], standard_error=True)
    assert row["log_score"] == pytest.approx(score.value[1], abs=6 * row["standard_error"])
    # 1,024 scenarios give an error of about 1%.
    assert row["value_at_risk_0.05"] == pytest.approx(forecast.value_at_risk(level=0.05), rel=0.05)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (fsv.FactorSV(1, mean=fsv.Constant(), common_volatility=True), {}),
        (
            fsv.FactorSV(2, mean=fsv.Regression()),
            {
                "method": fsv.MCMC(10, 10, 2),
                "covariates": FACTORS[["a"]],
                "observed_factors": FACTORS[["b"]],
            },
        ),
        (fsv.EWMA(), {}),
        (fsv.CKL(), {"observed_factors": FACTORS}),
    ],
)
def test_no_forecast_looks_ahead(model, options):
    changed, later = DATA.copy(), dict(options)
    changed.iloc[105] += 2
    changed.iloc[106:, 1] = np.nan
    if "observed_factors" in options:
        later["observed_factors"] = options["observed_factors"].copy()
        later["observed_factors"].iloc[105] += 1
    shared = {"refit_every": 4, "horizon": (1, 3), "target_return": 0.1}
    runs = run(model, **shared, **options), run(model, changed, **shared, **later)
    for horizon in (1, 3):
        first, second = (x.at(horizon) for x in runs)
        assert first.scores[: 6 - horizon].equals(second.scores[: 6 - horizon])
        for table in (
            lambda x: x.scores.filter(regex="_0"),
            lambda x: x.weights("target"),
            lambda x: x.weights(),
        ):
            assert table(first)[:6].equals(table(second)[:6])
            assert (table(first)[6:] != table(second)[6:]).all(axis=None)


def test_the_summary_and_the_ratio():
    data = dated(market(400, 4, 1).returns)
    first = run(fsv.EWMA(0.97), data, horizon=(1, 5), long_only=True)
    second, summary = run(fsv.LedoitWolf(), data, 150), first.summary(252)
    scores, gap = first.scores, (first.scores - second.scores)["log_score"].dropna()
    np.testing.assert_allclose(first.log_predictive_ratio(second), gap.cumsum())
    assert summary.loc["log_score", 1] == scores["log_score"].mean()
    assert summary.loc["portfolio_risk", 1] == pytest.approx(
        data[100:].mean(axis=1).std() * 252**0.5
    )
    weights = first.weights().to_numpy()
    assert weights.min() == 0
    turnover = abs(np.diff(weights, axis=0)).sum(1).mean()
    assert summary.loc["minimum_variance_turnover", 1] == pytest.approx(turnover)
    weekly = data[100:].mean(axis=1).to_numpy().reshape(60, 5).sum(1)
    hits = -weekly > first.at(5).scores["value_at_risk_0.05"][::5]
    assert summary.loc["hits_0.05", 5] == hits.sum() > 0
    assert summary.loc["kupiec_p_0.05", 5] == fsv.coverage_tests(hits, 0.05)["kupiec_p"]
    with pytest.raises(ValueError, match="same horizon"):
        first.at(5).log_predictive_ratio(second)
    with pytest.raises(ValueError, match="horizons are 1, 5"):
        first.at(2)


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_bias_is_the_sd_of_returns_over_their_forecast_sds(monkeypatch, horizon):
    data = DATA + 1
    data.iloc[105, 0] = np.nan
    model = fsv.FactorSV(1, mean=fsv.AR(1))
    posterior = fsv.fit(model, data[:100], QUICK, seed=0, progress=False)
    monkeypatch.setattr("torchfsv.evaluation._forecasters.fit", lambda *_, **__: posterior)
    summary = run(model, data, horizon=(1, 3)).summary(252)[horizon]
    ratios = []
    for day in range(100, 113 - horizon):
        forecast = (posterior.update(data[100:day]) if day > 100 else posterior).forecast(horizon)
        future = data[day : day + horizon]
        daily_covariance = forecast.covariance(None) / horizon
        ratios.append([])
        for weights in (np.ones(data.shape[1]), forecast.minimum_variance_weights().to_numpy()):
            held = weights * future.notna().to_numpy()
            surprise = (held * (future - forecast.mean().mean()).fillna(0)).sum(axis=None)
            ratios[-1].append(surprise / sum(w @ daily_covariance @ w for w in held) ** 0.5)
    found = summary[["portfolio_bias", "minimum_variance_bias"]]
    np.testing.assert_allclose(found, np.std(ratios, axis=0, ddof=1))


def test_the_bias_is_1_for_a_right_forecast_and_2_for_half_the_sd():
    data = noise(900, 3)
    data[600:] *= 2
    frozen = fsv.SV(mu=0, phi=0, sigma=0)
    for rows, expected in ((slice(320), 1), (slice(580, None), 2)):
        summary = run(frozen, data[rows], 20).summary()[1]
        # The sd of 300 normals has a relative error of 1 / sqrt(600).
        assert summary["portfolio_bias"] == pytest.approx(expected, rel=4 / 600**0.5)


@pytest.mark.parametrize("model", [MODEL, fsv.LedoitWolf()])
def test_listings_delistings_and_a_missing_day(model):
    data = DATA.copy()
    data.iloc[:83, 0] = data.iloc[94:, 1] = data.iloc[102] = np.nan
    with pytest.warns(fsv.DataWarning, match="in 1 of 2 windows.*left out.*'s0'"):
        result = run(model, data, refit_every=6)
    assert result.scores["assets"].tolist() == [2, 2, 0, 2, 2, 2] + [3] * 6
    assert result.scores["log_score"].isna().tolist() == [x == 2 for x in range(12)]
    for name in ("portfolio", "minimum_variance"):
        held = result.weights(name) != 0
        assert held["s0"].tolist() == [False] * 6 + [True] * 6
        assert held["s1"].tolist() == [True] * 4 + [False] * 8
        np.testing.assert_allclose(result.weights(name).sum(axis=1), 1)
    assert result.summary().loc["days", 1] == 11
    assert "DataWarning" in result.warnings.loc[[DATA.index[100]], "category"].tolist()
    with pytest.raises(ValueError, match="different assets on 2020-05-20"):
        result.log_predictive_ratio(run(fsv.EWMA()))


@pytest.mark.parametrize(
    ("returns", "start", "first"),
    [
        (DATA, "2020-05-23", 103),
        (DATA, "2020-06", 108),
        (DATA, -5, 107),
        (DATA, None, 56),
        (DATA.to_numpy(), 100, 100),
        (DATA.tz_localize("Asia/Tokyo"), "2020-05-23", 103),
        (DATA.to_period("D"), "2020-05-23", 103),
        (DATA.set_axis(DATA.index.strftime("%Y%m%d").astype(int)), 20200523, 103),
        (DATA.set_axis(range(1000, 1112)), 1100, 100),
    ],
)
def test_ways_to_give_the_start(returns, start, first):
    assert len(run(fsv.EWMA(), returns, start).scores) == 112 - first


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"start": "2021"}, "from 2020-01-01 to 2020-06-04, and start is '2021'"),
        ({"start": 5}, "at least 20 before"),
        ({"start": "soon"}, "start is 'soon'"),
        ({"horizon": 13}, "between 1 and 12"),
        ({"horizon": []}, "horizon is empty"),
        ({"level": 0.99}, "pass 0.01"),
        ({"window": 3}, "window must be at least 20"),
        ({"model": fsv.EWMA}, "baseline such as"),
        ({"model": fsv.CKL()}, "needs observed_factors"),
        ({"model": fsv.EWMA(), "covariates": FACTORS}, "takes no covariates"),
        ({"model": fsv.EWMA(1e-9)}, "is singular"),
        ({"method": fsv.MCMC(checkpoint="x")}, "cannot share"),
        (
            {"model": fsv.SV(leverage=True, rho=fsv.SpikeSlab())},
            "(?s)use method='mcmc'.*forecasts from 2020-05-20",
        ),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        run(**options)


def test_an_interrupted_backtest_resumes(tmp_path, monkeypatch):
    days, window = [], _backtest.run_window

    def interrupted(study, data, day, seed):
        days.append(day)
        if len(days) == 3:
            raise KeyboardInterrupt
        return window(study, data, day, seed)

    expected, options = run(refit_every=3), {"refit_every": 3, "checkpoint": tmp_path / "run"}
    monkeypatch.setattr(_backtest, "run_window", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(**options)
    for _ in range(2):
        resumed = run(**options, seed=None)
        assert days == [100, 103, 106, 106, 109]
        assert resumed.scores.equals(expected.scores)
        assert resumed.weights().equals(expected.weights())
        assert resumed.warnings.equals(expected.warnings)
    saved = (tmp_path / "run").read_bytes()
    for name, change in {
        "seed": {"seed": 1},
        "data": {"returns": 2 * DATA},
        "model": {"model": fsv.FactorSV(1, fsv.SV(phi=0.9))},
        "method": {"method": "vb"},
    }.items():
        with pytest.raises(ValueError, match=f"with other {name}\\."):
            run(**options, **change)
    assert (tmp_path / "run").read_bytes() == saved
