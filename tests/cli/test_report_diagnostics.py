"""What the command says of correlation left in the residuals, and of a forecast out of range."""

from html import escape
from pathlib import Path

import numpy as np
import pytest
from support import dated, fit, market

import torchfsv as fsv
from torchfsv.cli import main

MARKUP = "<b>bond</b>"
FINDING = "the model misses a correlation"
ALL_CLEAR = "No correlation left in the residuals"
OPTIONS = "returns.csv --values returns --draws 50 --tails normal --seed 0"


@pytest.fixture(autouse=True)
def _file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    returns = dated(market(200, 5, 1, loadings=1.5).returns)
    noise = np.random.default_rng(1).normal(size=(200, 3))
    returns[[MARKUP, "gilt"]] = 0.3 * noise[:, :1] + 0.1 * noise[:, 1:]
    returns.to_csv("returns.csv")


def report(arguments):
    assert main(f"report {arguments} --output page.html".split()) == 0
    return Path("page.html").read_text()


@pytest.mark.parametrize("saved", [False, True])
def test_the_report_gives_the_finding_once_with_names_as_text(capsys, saved):
    arguments = f"{OPTIONS} --factors 1"
    if saved:
        assert main(f"fit {arguments}".split()) == 0
        assert "such as --factors 2" in capsys.readouterr().err
        arguments = "fit.safetensors"
    page = report(arguments)
    assert capsys.readouterr().err.count(FINDING) == 1
    assert page.count(FINDING) == 1
    assert "Read the warning below" in page
    assert "such as --factors 2" in page
    assert f"{escape(MARKUP)} and gilt" in page
    assert MARKUP not in page
    assert ALL_CLEAR not in page


def test_the_report_says_when_all_is_clear(capsys):
    page = report(f"{OPTIONS} --factors 2")
    assert ALL_CLEAR in page
    assert FINDING not in page + capsys.readouterr().err


def test_independent_series_get_the_finding_without_a_warning(capsys):
    page = report(f"{OPTIONS} --model sv")
    assert page.count(FINDING) == 1
    assert "Try a factor model" in page
    assert FINDING not in capsys.readouterr().err


def test_a_forecast_out_of_range_is_flagged_above_the_risk(capsys):
    fit(fsv.SV(phi=0.9999, sigma=0.3), dated(market(200, 2, 0).returns)).save("fit.safetensors")
    assert "forecast sd" not in report("fit.safetensors")
    page = report("fit.safetensors --horizon 100")
    assert page.index("Current risk") < page.index("forecast sd of") < page.index("value at risk")
    assert page.count("forecast sd of") == capsys.readouterr().err.count("forecast sd of") == 1
