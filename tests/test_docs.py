"""The README and the docs: their code runs, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import market

import torchfsv as fsv
from torchfsv.cli import main
from torchfsv.cli._arguments import parser

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(x, comments=True)[1:] for x in lines if x.startswith("torchfsv ")]


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", x.lower()).replace(" ", "-") for x in headings}


def links(page):
    """The file and the anchor of each relative link."""
    for target in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        if "://" not in target:
            name, _, anchor = target.partition("#")
            yield (page.parent / name).resolve() if name else page, anchor


def broken_links(page):
    return [
        f"{file.name}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]


EXAMPLES = {f"{x.name} {i}": code for x in PAGES for i, code in enumerate(blocks(x, "python"))}


@pytest.mark.parametrize("name", EXAMPLES)
def test_the_examples_in_the_docs_run_without_a_warning(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(EXAMPLES[name], names)
    assert any(isinstance(x, fsv.Posterior | fsv.FactorSV | fsv.Filtered) for x in names.values())


@pytest.mark.parametrize("page", [x for x in PAGES if commands(x)], ids=lambda x: x.name)
def test_the_commands_run_in_turn_without_a_warning(tmp_path, monkeypatch, capsys, page):
    monkeypatch.chdir(tmp_path)
    prices = 50 * np.exp(market(200, 4, 1).returns.cumsum() / 100)
    prices.index = pd.bdate_range(end="2020-01-21", periods=len(prices), name="date")
    prices.columns = ["AAPL", "MSFT", "JPM", "XOM"]
    prices[:-5].to_csv("prices.csv")
    prices[-10:].to_csv("latest.csv")
    for command in commands(page):
        status, messages = main(command), capsys.readouterr().err
        assert (status, "warning" in messages) == (0, False), (command, messages)


def test_the_commands_within_sentences_are_valid():
    spans = [x for page in PAGES for x in re.findall(r"`torchfsv (\w+ [^`]*--[^`]+)`", prose(page))]
    whole = [shlex.split(x) for x in spans if "--help" not in x]
    assert whole
    assert [parser().parse_args(x).command for x in whole] == [x[0] for x in whole]


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_every_link_resolves(page):
    assert broken_links(page) == []


def test_a_broken_link_is_caught(tmp_path):
    (page := tmp_path / "a.md").write_text("# A `b`\n[x](#a-b) [x](a.md#c) ![x](d.png) [`x`](e.md)")
    assert broken_links(page) == ["a.md#c", "d.png#", "e.md#"]


def test_the_readme_links_to_every_page():
    assert {x.resolve() for x in PAGES[1:]} <= {file for file, _ in links(PAGES[0])}


def test_the_pages_that_the_source_names_exist():
    texts = (x.read_text() for x in (ROOT / "torchfsv").rglob("*.py"))
    named = {name for text in texts for name in re.findall(r"docs/([\w-]+\.md)", text)}
    assert named
    assert named <= {x.name for x in PAGES}


@pytest.mark.parametrize("page", ["architecture.md", "contributing.md"])
def test_the_source_files_that_a_page_names_exist(page):
    paths = re.findall(r"`(\w+/[\w/]+\.(?:py|hpp|cpp))`", (ROOT / "docs" / page).read_text())
    folders = ROOT, ROOT / "torchfsv", ROOT / "csrc", ROOT / "csrc" / "core"
    assert paths
    assert [x for x in paths if not any((folder / x).exists() for folder in folders)] == []
