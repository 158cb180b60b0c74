"""The risk that the command finds in files with awkward calendars and columns."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchfsv as fsv
from torchfsv.cli import main
from torchfsv.posterior import results_of

FAULTS = Path(__file__).parents[1] / "data" / "faults"
WEEKENDS = pd.read_csv(FAULTS / "weekends.csv", index_col=0, parse_dates=True)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def output(command):
        status = main([word.replace("faults", str(FAULTS)) for word in command.split()])
        printed = capsys.readouterr()
        assert status == 0, printed.err
        return printed

    return output


def risk(run, weights):
    text = run(f"forecast fit.safetensors --weights {weights} --table risk --csv").out
    return pd.read_csv(io.StringIO(text), index_col=0)


def test_a_coins_weekends_do_not_change_the_stocks_risk(run):
    WEEKENDS.dropna().to_csv("weekdays.csv")
    run("fit weekdays.csv --values prices --seed 0")
    expected = risk(run, "ALD=0.34,BIR=0.33,CED=0.33")
    assert "--calendar all" in run("fit faults/weekends.csv --values prices --seed 0").err
    pd.testing.assert_frame_equal(risk(run, "ALD=0.34,BIR=0.33,CED=0.33"), expected)


@pytest.mark.parametrize("last_fitted", ["2024-03-01", "2024-03-03"], ids=["Friday", "Sunday"])
def test_daily_updates_count_each_move_once(run, last_fitted):
    WEEKENDS[:last_fitted].to_csv("prices.csv")
    run("fit prices.csv --values prices --factors 1 --draws 50 --tails normal")
    for day in WEEKENDS[last_fitted:"2024-03-11"].index[1:]:
        WEEKENDS[:day].to_csv("prices.csv")
        run("update fit.safetensors prices.csv --values prices")
    returns = results_of(fsv.load("fit.safetensors")).returns()
    whole = np.log(WEEKENDS.loc["2024-03-11"] / WEEKENDS.iloc[0])
    np.testing.assert_allclose(returns.sum(), whole)
    assert (returns.index.day_of_week > 4).sum() == (last_fitted == "2024-03-03")


def test_an_update_says_when_its_file_starts_too_late_for_one_asset(run):
    run("fit faults/update/history.csv --values prices")
    prices = pd.read_csv(FAULTS / "update" / "daily.csv", index_col=0)
    prices.iloc[0, 1] = np.nan
    prices.to_csv("prices.csv")
    warned = run("update fit.safetensors prices.csv --values prices").err
    assert "lose a move unless the file starts earlier: 'BIR'" in warned


@pytest.mark.parametrize(
    ("arguments", "warning"),
    [
        ("weekly.csv --values prices", "the frequency has changed"),
        ("returns_after_a_gap.csv --values returns", "skip about 55 trading days"),
        ("halted.csv --values prices", "pegged or stale: 'ALD'"),
        ("daily.csv --values prices", None),
    ],
)
def test_updates_are_checked(run, arguments, warning):
    run("fit faults/update/history.csv --values prices")
    warned = run(f"update fit.safetensors faults/update/{arguments}").err
    assert "warning" not in warned if warning is None else warning in warned


def test_markets_that_close_apart_are_told_a_remedy_that_works(run):
    warned = run("fit faults/closing_times.csv --values prices").err
    assert "'EAST1', 'EAST2' after 'WEST1', 'WEST2'" in warned
    assert "--calendar weekly" in warned
    assert (
        "warning" not in run("fit faults/closing_times.csv --values prices --calendar weekly").err
    )


def test_pence_in_a_stale_price_are_flagged(run):
    warned = run("inspect faults/pence_in_a_stale_price.csv --values prices").err
    assert "split at column 'THIN', row 2023-09-19 (-4.61)" in warned


@pytest.mark.parametrize("method", ["filter", "vb"])
def test_cash_may_have_a_weight(run, method):
    pd.read_csv(FAULTS / "cash_column.csv", index_col=0)[:35].to_csv("early.csv")
    run("fit early.csv --values prices")
    updated = run(
        f"update fit.safetensors faults/cash_column.csv --values prices --method {method}"
    )
    assert "cash" not in updated.err
    pd.testing.assert_frame_equal(risk(run, "ALD=0.6,cash=0.4"), risk(run, "ALD=0.6"))
    assert main(["forecast", "fit.safetensors", "--weights", "ALD=0.6,csh=0.4"]) == 1


def test_cash_in_a_report_and_a_backtest(run):
    data = "faults/cash_column.csv --values prices"
    run(f"report {data} --weights ALD=0.6,cash=0.4 -o with.html")
    run(f"report {data} --weights ALD=0.6 -o without.html")
    first_tables = [Path(x).read_text().split("</table>")[0] for x in ("with.html", "without.html")]
    assert first_tables[0] == first_tables[1]
    backtest = f"backtest {data} --model ewma --start 2023-10-02 --csv --weights ALD=0.6"
    assert run(f"{backtest},cash=0.4").out == run(backtest).out


def test_regressors_keep_their_flags_and_volumes(run):
    days = WEEKENDS.dropna().index
    names = ["ALD", "ALD_flag", "ALD volume", "Month"]
    values = np.random.default_rng(0).integers(-1, 9, (len(days), 4))
    pd.DataFrame(values, days, names).to_csv("x.csv")
    run("fit faults/weekends.csv --values prices --covariates x.csv --factors 1 --draws 50")
    assert list(results_of(fsv.load("fit.safetensors")).solution.labels["covariates"]) == names
