"""From a file of prices to a report, as a user would type it."""

import io
import json
import re
import signal
import subprocess
import sys
from dataclasses import fields
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import dated, market

import torchfsv as fsv
from torchfsv.cli import main
from torchfsv.cli._arguments import parser
from torchfsv.cli._engine_options import ENGINE_SETTINGS, method_of
from torchfsv.cli._model_options import model_of
from torchfsv.distributions import ERROR_LAWS
from torchfsv.engines import ENGINES

TESTS = Path(__file__).parents[1]
SCRIPT = "<script>alert(1)</script>"
NAMES = [SCRIPT, "=1+1", r"$\bad$", "d"]
PRICES = dated(50 * np.exp(market(121, 4, 1).returns.cumsum() / 100)).set_axis(NAMES, axis=1)
FIT = "fit old.csv --values prices --draws 50 --tails normal"


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    PRICES[:111].to_csv("old.csv")
    PRICES.to_csv("all.csv")
    PRICES[112:].to_csv("late.csv")
    dated(market(130, 1, 0, seed=1).returns).to_csv("x.csv")


@pytest.fixture
def run(capsys):
    def output(command):
        assert main(command.split()) == 0, capsys.readouterr().err
        return capsys.readouterr().out

    return output


def test_inspect_prints_the_table_and_names_stay_text(run):
    assert "110 rows from 2020-01-02" in run("inspect old.csv --values prices")
    Path("out.csv").write_text(text := run("inspect old.csv --values prices --csv"))
    assert text.startswith(f"date,{SCRIPT},'=1+1,")
    again = fsv.read_returns("out.csv")
    assert list(again) == NAMES
    np.testing.assert_allclose(again, fsv.log_returns(PRICES[:111]), atol=1e-13)


def test_fit_update_and_forecast_equal_the_functions(run):
    assert "'=1+1" in run(f"{FIT} --csv")
    expected = fsv.load("fit.safetensors").update(fsv.read_returns("all.csv", "prices")[110:])
    scores = json.loads(run("update fit.safetensors all.csv --values prices --json"))["scores"]
    assert [row[1] for row in scores["data"]] == list(expected.log_scores()["log_score"])
    assert run("update fit.safetensors all.csv --values prices") == ""

    Path("w.csv").write_text("asset;weight\nd;0,25\n'=1+1;75%\n")
    risk = run("forecast fit.safetensors --horizon 3 --weights w.csv --table risk --csv")
    found, forecast = pd.read_csv(io.StringIO(risk), index_col=0), expected.forecast(3)
    assert found.loc["given weights", "value_at_risk_0.01"] == pytest.approx(
        forecast.value_at_risk({"d": 0.25, "=1+1": 0.75})
    )
    text = run("forecast fit.safetensors --horizon 3 --table covariance --csv")
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(text), index_col=0), forecast.covariance(None)
    )
    run("update fit.safetensors all.csv --values prices -o copy")
    assert fsv.load("copy").dates.equals(expected.dates)


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_is_one_page_whose_names_stay_text(run):
    split = PRICES.copy()
    split.iloc[60:, 0] /= 3
    split.assign(flat=1.0).to_csv("split.csv")
    run("report split.csv --values prices --draws 50")
    page = Page("report.html")
    assert "script" not in page.tags
    assert {*NAMES, "Data checks", "Diagnostics", "1% value at risk"} <= set(page.texts)
    assert len(page.links) == 11
    assert all(x.startswith("data:image/png") for x in page.links)
    for warning in (f"split at column {SCRIPT!r}", "left out: 'flat'"):
        assert any(warning in x for x in page.texts)


@pytest.mark.parametrize(
    ("options", "more"),
    [
        ("--model panic --max-panic 1 --draws 20 --warmup 20", ""),
        ("--select --leverage --draws 20 --warmup 20 --chains 2", ""),
        (
            "--model sv --covariates x.csv --method pmmh --draws 10 --warmup 10",
            "--covariates x.csv",
        ),
    ],
    ids=["panic", "selection", "regression"],
)
def test_other_fits_update_and_report(run, options, more):
    assert "largest R-hat" in run(f"fit old.csv --values prices {options}")
    run(f"update fit.safetensors all.csv --values prices {more}")
    run(f"report fit.safetensors {more}")
    assert "Risk after 2020-06-17" in Page("report.html").texts


def test_the_default_model_is_dynamic_from_the_fit_to_the_report(run):
    assert "market_skew" in run("fit old.csv --values prices")
    run("update fit.safetensors all.csv --values prices")
    returns = fsv.read_returns("all.csv", "prices")
    expected = fsv.fit(fsv.DynamicFSV(), returns[:110], seed=0, progress=False).update(
        returns[110:]
    )
    text = run("forecast fit.safetensors --table covariance --csv")
    found = pd.read_csv(io.StringIO(text), index_col=0)
    np.testing.assert_allclose(found, expected.forecast().covariance())
    run("report fit.safetensors")
    page = Path("report.html").read_text()
    assert "Loadings on the market" in page
    assert SCRIPT not in page
    assert ">nan<" not in page


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("", "DynamicFSV"),
        ("--model dynamic --factors 2 --method vb --steps 3", "DynamicFSV"),
        ("--method sequential --steps 3", "DynamicFSV"),
        ("--factors 2", "FactorSV"),
        ("--method vb", "FactorSV"),
        ("--draws 50", "FactorSV"),
        ("--no-common-volatility", "FactorSV"),
        ("--covariates x.csv", "FactorSV"),
        ("--checkpoint run", "FactorSV"),
    ],
)
def test_any_option_of_the_static_model_still_means_it(options, expected):
    arguments = parser().parse_args(f"fit old.csv {options}".split())
    model = model_of(arguments, 4, fsv.log_returns(PRICES), {})
    assert type(model).__name__ == expected
    assert method_of(arguments, model, arguments.checkpoint)


@pytest.mark.parametrize("first", ["", "--model factor"])
def test_a_backtest_resumes_with_the_model_that_it_began_with(run, first):
    command = "backtest old.csv --values prices --start 2020-06-01 --checkpoint run --csv"
    assert run(f"{command} {first}") == run(command)


def test_a_backtest_equals_the_function(run):
    text = run(
        "backtest all.csv --values prices --model ewma --start 2020-06-01 --table scores --csv"
    )
    expected = fsv.backtest(fsv.EWMA(), fsv.log_returns(PRICES), "2020-06-01", progress=False)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(text), index_col=0), expected.scores)
    run(FIT)
    assert "horizon 2" in run(
        "backtest all.csv --values prices --like fit.safetensors --start 2020-06-15 --horizon 1,2"
    )


def two_pairs(days=200):
    """Four assets that need two factors, which is above their Ledermann bound."""
    loadings = np.array([[3.0, 0], [3, 0], [0, 3], [0, 3]])
    return dated(market(days, 4, 2, loadings=loadings).returns / 100)


def test_the_default_finds_the_bonds_among_stocks(capsys):
    path = TESTS / "data" / "faults" / "stocks_and_bonds.csv"
    assert main(["fit", str(path), "--values", "prices"]) == 0
    assert "Chose 2 factors" in capsys.readouterr().err
    forecast = fsv.load("fit.safetensors").forecast()
    sample = fsv.read_returns(path, "prices").corr()
    assert forecast.correlation().loc["BOND1", "BOND2"] == pytest.approx(
        sample.loc["BOND1", "BOND2"], abs=0.1
    )
    # Uncorrelated bonds would give 0.67%.
    assert forecast.value_at_risk({"BOND1": 0.5, "BOND2": 0.5}) == pytest.approx(0.009, rel=0.1)


@pytest.mark.parametrize("command", ["fit", "report", "backtest --start 2020-10-01"])
def test_only_a_number_that_the_user_named_is_warned_of(capsys, command):
    two_pairs().to_csv("pairs.csv")
    words = f"{command} pairs.csv --values returns --draws 50 --steps 20".split()
    assert main(words) == 0
    told = capsys.readouterr().err
    assert "Chose 2 factors" in told
    assert "Ledermann" not in told
    assert main([*words, "--factors", "2"]) == 0
    told = capsys.readouterr().err
    assert "Chose" not in told
    assert "Ledermann" in told


def test_a_backtest_chooses_from_its_first_window_alone(capsys):
    def chosen(returns, options):
        returns.to_csv("returns.csv")
        command = f"backtest returns.csv --values returns --draws 20 --steps 5 {options}"
        assert main(command.split()) == 0
        return int(re.search(r"Chose (\d+)", capsys.readouterr().err)[1])

    pairs = two_pairs(160)
    unrelated = dated(market(160, 4, 0).returns / 100)
    early = f"--start {pairs.index[60].date()}"
    late = f"--start {pairs.index[155].date()}"
    pairs_later = pd.concat([unrelated[:60], pairs[60:]])
    assert chosen(pairs_later, early) == 1
    assert chosen(pairs_later, late) == 2
    pairs_earlier = pd.concat([pairs[:100], unrelated[100:]])
    assert chosen(pairs_earlier, late) == 2
    assert chosen(pairs_earlier, f"{late} --window 50") == 1


@pytest.mark.parametrize(("command", "kind"), [("fit", "vb"), ("backtest", "backtest")])
def test_a_run_from_version_1_keeps_its_number_of_factors(command, kind):
    def factors(checkpoint):
        arguments = parser().parse_args([command, "a", "--checkpoint", str(checkpoint)])
        return model_of(arguments, 4, two_pairs(), {}).factors

    assert factors(TESTS / "checkpoints" / f"{kind}-1.safetensors") == 1
    assert factors("new") == 2


def test_the_options_reach_the_model_and_the_engine():
    options = "--factors 2 --tails skew-t --factor-tails t --leverage factors --lags 2 --shrink "
    options += "--restrict lower --common-volatility --method mcmc --states pg-eis --particles 8"
    arguments = parser().parse_args(f"fit a {options}".split())
    loadings, mean = fsv.Loadings(fsv.NormalGamma(), "lower"), fsv.AR(2)
    expected = fsv.FactorSV(
        2, fsv.SV("t", True), fsv.SV("skew-t"), loadings, mean, common_volatility=True
    )
    assert repr(model := model_of(arguments, 4, PRICES, {})) == repr(expected)
    assert method_of(arguments, model) == fsv.MCMC(states="pg-eis", particles=8)


def test_the_options_offer_every_engine_and_every_law():
    """The help imports no torch, so its choices are spelled out and could fall behind."""
    for method in ENGINES:
        assert parser().parse_args(["fit", "a", "--method", method]).method == method
    for tails in ERROR_LAWS:
        assert parser().parse_args(["fit", "a", "--tails", tails]).tails == tails
    settings = {field.name for engine in ENGINES.values() for field in fields(engine.settings_type)}
    assert set(ENGINE_SETTINGS) <= settings


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("inspect old.csv", "--values prices or --values returns"),
        ("inspect none.csv", "none.csv: No such file"),
        ("fit old.csv --values prices -o old.csv", "which is an input"),
        ("fit old.csv --values prices -o no/fit", "no directory"),
        ("fit old.csv --values prices --chains 2", "--chains does not go with --method vb"),
        ("fit old.csv --values prices --model panic --method vb", "--method mcmc"),
        ("fit old.csv --values prices --factors -1", "factors must be at least 0"),
        ("fit old.csv --values prices --device tpu", "tpu"),
        ("forecast old.csv", "not a saved fit"),
        ("backtest old.csv --values prices --start never", "start must be"),
        ("report old.csv --values prices --weights d=half", "a name and a number"),
    ],
)
def test_a_mistake_is_one_line(capsys, command, message):
    assert main(command.split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


def test_a_wrong_option_is_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["fit", "a", "--factors", "many"])
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_a_refused_or_killed_update_leaves_the_old_file_whole(run, capsys):
    run(FIT)
    before = Path("fit.safetensors").read_bytes()
    for files, message in {"late.csv": "Include the prices", "all.csv --scale 100": "unit"}.items():
        assert main(f"update fit.safetensors {files} --values prices".split()) == 1
        assert message in capsys.readouterr().err
    # It dies with the new bytes written, just before they would take the old ones' place.
    code = "import os; os.fsync = lambda _: os.kill(os.getpid(), 9); import torchfsv.__main__"
    command = [
        sys.executable,
        "-c",
        code,
        "update",
        "fit.safetensors",
        "all.csv",
        "--values",
        "prices",
    ]
    assert subprocess.call(command) == -signal.SIGKILL
    assert Path("fit.safetensors").read_bytes() == before
