"""The command as a risk model: contributions, scenarios, bias, and assets that come and go."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import dated, market

import torchfsv as fsv
from torchfsv.cli import main

DELISTED = Path(__file__).parents[1] / "data" / "faults" / "delisted.csv"
MARKUP = "<img src=x onerror=alert(1)>"
NAMES = [MARKUP, "=1+1", r"$\bad$", "d"]
PRICES = dated(50 * np.exp(market(301, 4, 1).returns.cumsum() / 100)).set_axis(NAMES, axis=1)


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PRICES.to_csv("all.csv")

    def output(command, *more, status=0):
        found = main([*command.split(), *map(str, more)])
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return output


def table_in(printed):
    return pd.read_csv(io.StringIO(printed.out), index_col=0)


def test_a_delisted_asset_gets_no_weight(run):
    run("fit --values prices -o f", DELISTED)
    printed = run("forecast f --csv")
    gone = table_in(printed).loc["GONE", ["weight", "share_of_risk", "minimum_variance_weight"]]
    assert not gone.any()
    assert "no weight: 'GONE'" in printed.err
    assert run("forecast f --weights GONE=0.5,ALD=0.5").err.count("the weights hold 'GONE'") == 1


def test_the_tables_equal_the_functions(run):
    run("fit all.csv --values prices -o f")
    options = "--horizon 2 --level 0.05 --weights d=0.7,=1+1=0.3 --scenario =1+1=-0.04 --compounded"
    content = json.loads(run(f"forecast f {options} --json").out)
    tables = {name: pd.DataFrame(**x).set_index(x["columns"][0]) for name, x in content.items()}
    forecast = fsv.load("f").forecast(2)
    weights = {"d": 0.7, "=1+1": 0.3}
    stressed = forecast.conditional({"=1+1": -0.04})
    np.testing.assert_allclose(
        tables["contributions"]["expected_shortfall_0.05"],
        forecast.contributions(weights, "expected_shortfall", 0.05),
    )
    np.testing.assert_allclose(tables["attribution"], forecast.attribution(weights))
    np.testing.assert_allclose(tables["moves"]["=1+1=-0.04"], stressed.mean().sum())
    for name, expected in {"risk": forecast, "scenarios": stressed}.items():
        found = tables[name]["value_at_risk_0.05"].iloc[0]
        assert found == pytest.approx(expected.value_at_risk(weights, 0.05, compounded=True))
    assert run(f"forecast f {options} --table moves --csv").out.startswith("asset,'=1+1=-0.04\n")
    assert "\n'=1+1=-0.04," in run(f"forecast f {options} --csv").out


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--scenario e=-0.1", "not fitted: e"),
        ("--scenario d=-0.1,d=0.1", "repeat d"),
        ("--scenario d=-5%", "no % sign"),
        ("--scenario d=much", "needs a name and a number, not 'd much'"),
        ("--table moves", "needs a --scenario"),
        ("--scale 100", "not --compounded"),
    ],
)
def test_mistakes_are_named(run, options, message):
    run("fit all.csv --values prices -o f --model dynamic --steps 0")
    assert message in run(f"forecast f {options}", status=1).err


def test_an_update_can_add_a_listing(run):
    PRICES[:250].drop(columns="d").to_csv("old.csv")
    run("fit old.csv --values prices -o f")
    assert "without --new-assets add: 'd'" in run("update f all.csv --values prices -o g").err
    assert "d" not in fsv.load("g").assets
    assert "their past: 'd'" in run("update f all.csv --values prices -o g --new-assets add").err
    expected = fsv.load("f").update(fsv.log_returns(PRICES)[249:], new_assets="add")
    np.testing.assert_allclose(fsv.load("g").covariance(), expected.covariance())

    run("fit old.csv --values prices -o f --factors 1 --draws 50")
    before = Path("f").read_bytes()
    assert (
        "needs a new fit" in run("update f all.csv --values prices --new-assets add", status=1).err
    )
    assert Path("f").read_bytes() == before


def test_a_backtest_adds_listings_and_gives_its_bias_by_year(run):
    late = PRICES.copy()
    late.iloc[:240, 3] = np.nan
    late.to_csv("late.csv")
    command = "backtest late.csv --values prices --model ewma --start 2020-12-01 --csv"
    assert table_in(run(f"{command} --table weights --new-assets add"))["d"].iloc[-1] != 0
    assert table_in(run(f"{command} --table weights"))["d"].iloc[-1] == 0
    expected = fsv.backtest(fsv.EWMA(), fsv.log_returns(late), "2021", progress=False).summary()
    found = table_in(run(f"{command} --table bias --new-assets add"))
    assert found.loc[2021, "portfolio_bias"] == pytest.approx(expected.loc["portfolio_bias", 1])


def test_the_report_has_sources_scenarios_and_bias_and_names_stay_text(run):
    run("report all.csv --values prices --horizon 2 --scenario", f"{MARKUP}=-0.9")
    page = Path("report.html").read_text()
    assert MARKUP not in page
    for text in (
        "Where the risk comes from",
        "&lt;img src=x onerror=alert(1)&gt;=-0.9",
        "too extreme",
    ):
        assert text in page
    returns = fsv.log_returns(PRICES)
    backtest = fsv.backtest(fsv.DynamicFSV(1), returns, 200, seed=0, progress=False)
    assert f"<td>{backtest.summary().loc['portfolio_bias', 1]:#.3g}</td>" in page

    run("report all.csv --values prices --backtest 0 --weights d=-1")
    page = Path("report.html").read_text()
    assert "d up 3 sds" in page
    assert "Not tested: --backtest is 0" in page


def test_a_saved_fits_report_keeps_to_its_own_days_and_unit(run):
    PRICES[:250].to_csv("old.csv")
    run("fit old.csv --values prices --scale 100 -o f")
    assert "51 rows after the fit's last" in run("report f all.csv --values prices").err
    with_file = Path("report.html").read_text()
    run("report f")
    first, second = (
        x.split("Data checks")[0].split("Current risk")[1]
        for x in (with_file, Path("report.html").read_text())
    )
    assert first == second

    run("fit old.csv --values prices --scale 100 -o f --method mcmc --draws 20 --warmup 20")
    assert "another unit" in run("report f all.csv --values prices --backtest 9", status=1).err


def test_compounding_asks_for_the_scale_of_a_fit_in_percent(run):
    run("fit all.csv --values prices --scale 100 -o f")
    assert "pass --scale 100" in run("forecast f --compounded --table risk").err
    for scale in (1, 100):
        assert "--scale" not in run(f"forecast f --compounded --table risk --scale {scale}").err
