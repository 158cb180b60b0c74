"""Fields and layouts in other languages and spellings, and the advice of each refusal."""

import ast
import re
import shlex
import warnings

import numpy as np
import pandas as pd
import pytest

import torchfsv as fsv
from torchfsv.cli import main

DAYS = pd.bdate_range("2024-01-02", periods=60, name="Date")
BAR_ORDERS = ["ohlc", "ohlcv", "ochlvd", "cohlvd", "lhocv", "chlov", "ohclv", "ohlcav", "hlc"]
quiet = pytest.mark.filterwarnings("ignore::torchfsv.DataWarning")


def bars(seed=0):
    """One asset's fields, from a path with 20 steps a day of which the first 4 are overnight."""
    rng = np.random.default_rng(seed)
    path = 50 * np.exp(rng.normal(0, 0.003, 20 * len(DAYS)).cumsum()).reshape(-1, 20)[:, 4:]
    close = pd.Series(path[:, -1], DAYS)
    fields = {"o": path[:, 0], "h": path.max(1), "l": path.min(1), "c": close}
    fields["a"] = close * np.where(np.arange(len(DAYS)) < 30, 0.95, 1)
    fields["v"] = np.exp(rng.normal(10, 0.4, len(DAYS))).round()
    fields["m"] = 3.7e6 * close
    fields["d"] = 100 * close.pct_change().fillna(0)
    return pd.DataFrame(fields).round(4)


def changes(prices):
    return np.log(pd.DataFrame(prices)).diff()[1:]


@pytest.mark.parametrize("order", [*BAR_ORDERS, "oc", "cv", "cm", "cmv", "ca", "cd"])
def test_fields_are_known_by_their_numbers(read, order):
    for seed in range(5):
        table = bars(seed)[list(order)].add_prefix("項目")
        best = "項目a" if "a" in order else "項目c"
        with pytest.warns(fsv.DataWarning, match=f"{best!r} is read as its price"):
            returns = read(table.to_csv(), None)
        assert list(returns) == ["X"]
        np.testing.assert_allclose(returns, changes(table[best]))


@quiet
def test_unknown_fields_of_several_assets(read):
    both = pd.concat({"ALD": bars(1)[list("ohlcv")], "BIR": bars(2)[list("ohlcv")]}, axis=1)
    expected = changes(both.xs("c", axis=1, level=1))
    forms = [
        both.rename_axis(None),
        both.swaplevel(axis=1).sort_index(axis=1, level=0, key=lambda x: x.map("ohlcv".find)),
        both.set_axis([f"{asset}_{field}" for asset, field in both], axis=1),
        both.stack(0).rename_axis(["Date", "Papier"]),
    ]
    for form in forms:
        returns = read(form.to_csv(), "prices")
        assert sorted(returns) == ["ALD", "BIR"]
        np.testing.assert_allclose(returns[["ALD", "BIR"]], expected)


def test_fields_beside_assets_are_left_out(read):
    table = pd.DataFrame({"A": bars(1)["c"], "B": bars(2)["c"], "Umsatz": bars(1)["v"]})
    table["B - MARKET VALUE"] = 2 * table["B"]
    table = table.reset_index().rename_axis("Nr")
    with pytest.warns(fsv.DataWarning, match="left out: 'Umsatz'|'Nr', 'B - MARKET VALUE'"):
        assert list(read(table.to_csv(), "prices")) == ["A", "B"]
    assert list(read(table.to_csv(), "prices", assets=["Umsatz", "A"])) == ["Umsatz", "A"]


def test_rows_of_fields_are_no_assets(read):
    named = bars()[list("ocv")].set_axis(["Open", "Close", "Volume"], axis=1)
    melted = named.melt(ignore_index=False)
    np.testing.assert_allclose(read(melted.to_csv(), None), changes(named["Close"]))
    two = pd.concat({"A": melted, "B": melted}, names=["Ticker"])
    np.testing.assert_allclose(
        read(two.to_csv(), "prices", column="Open")[["B"]], changes(named["Open"])
    )


@pytest.mark.parametrize("days", [25, 60])
@pytest.mark.parametrize("kind", ["indices", "curve", "venues"])
def test_assets_that_keep_close_stay_assets(read, kind, days):
    for seed in range(15):
        rng = np.random.default_rng(seed)
        common = rng.normal(0, 0.01, (days, 1)).cumsum(0)
        own = {
            "indices": rng.normal(0, 0.005, (days, 5)).cumsum(0),
            "curve": np.array([0, 0.02, 0.025, 0.03, 0.05]) + rng.normal(0, 0.003, (days, 5)),
            "venues": np.array([1, -1, 0, 0, 0]) / 1000 + rng.normal(0, 0.0002, (days, 5)),
        }
        prices = pd.DataFrame(100 * np.exp(common + own[kind]), DAYS[:days], list("ABCDE"))
        assert list(read(prices.to_csv(), "prices")) == list("ABCDE")


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("Nom,Alder,Birch\nDevise,EUR,CHF", ["Alder", "Birch"]),
        (",Alder,Birch\n,$,€", ["Alder", "Birch"]),
        ("Name,Alder,Birch\nDate,USD,USD", ["Alder", "Birch"]),
        ("Name,Alder,Birch\nCode,U:ALD,U:BIR", ["Alder", "Birch"]),
        ("Name,Alder,Birch\nTicker,ALD,BIR", ["ALD", "BIR"]),
        ("Name,Dollar,Yen\nDate,USD,JPY", ["USD", "JPY"]),
        ("Name,Dollar,Yen\n,USD,JPY", ["USD", "JPY"]),
    ],
)
def test_rows_of_currencies_or_codes_are_not_names(read, header, names):
    assert list(read(f"{header}\n2024-01-02,-1,2\n")) == names


@pytest.mark.parametrize("titles", ["Ticker,ISIN", "Symbol,Kennnummer", "Kürzel,Nummer"])
def test_an_identifier_wins_only_over_a_ticker_that_changes(read, titles):
    rows = [f"{day.date()},{{}},70001,-1\n{day.date()},BIR,70002,2\n" for day in DAYS[:4]]
    text = f"Date,{titles},ret\n" + "".join(rows)
    assert list(read(text.format(*["ALD"] * 4))) == ["ALD", "BIR"]
    with pytest.warns(fsv.DataWarning, match="does not stay with an asset"):
        assert list(read(text.format("ALD", "ALD", "NEW", "NEW"))) == ["70001", "70002"]


def test_a_reused_ticker_is_two_assets_and_codes_keep_their_zeros(read):
    text = "date,ticker,permno,ret\n2024-01-02,A,00001,-1\n2024-01-03,A,00002,2\n"
    assert list(read(text)) == ["00001", "00002"]
    assert list(read("date,symbol,ret\n2024-01-02,TRUE,-1\n")) == ["TRUE"]


def test_dates_for_each_ticker_may_end_apart_and_be_excels_numbers(read):
    text = "Date,A,Date,B\n45293,1,45294,10\n45294,2,45295,20\n,,45296,40\n"
    expected = np.log([[2, np.nan], [np.nan, 2], [np.nan, 2]])
    np.testing.assert_allclose(read(text, "prices"), expected)


def test_a_ticker_without_data_is_named_and_left_out(read):
    text = "A,,B,,C,\nDate,Last,Date,Last,Date,Last\n"
    text += "2024-01-02,1,#N/A Invalid Security,,2024-01-02,4\n2024-01-03,2,,,2024-01-03,2\n"
    with pytest.warns(fsv.DataWarning, match="no dates for 'B'"):
        assert np.exp(read(text, "prices")).round(9).to_dict("list") == {"A": [2], "C": [0.5]}


def test_a_row_of_totals_that_adds_up_the_dates_is_left_out(read):
    rows = "".join(f"A,{day:%Y%m%d},-1\n" for day in DAYS[:9])
    assert read(f"code,date,ret\n{rows}Total,182160978,-9\n").shape == (9, 1)


def test_a_second_column_of_dates_is_never_dropped_in_silence(read):
    text = "Start,End,A\n2024-01-01,2024-01-31,-1\n2024-02-01,2024-02-29,2\n"
    with pytest.warns(fsv.DataWarning, match="date_column='End'"):
        assert read(text).index[0] == pd.Timestamp("2024-01-01")
    with pytest.warns(fsv.DataWarning, match="'Start' holds other dates"):
        assert read(text, date_column="end").index[0] == pd.Timestamp("2024-01-31")


@pytest.mark.parametrize(
    ("text", "second"),
    [
        ("<DATE>,<TIME>,A\n20240102,93000,-1\n20240102,100000,2", "2024-01-02 10:00"),
        ("Date,Hour,A\n2024-01-02,9,-1\n2024-01-02,10,2", "2024-01-02 10:00"),
        ("Zeit,Tag,A\n9:00 PM,02.01.2024,-1\n10:00 PM,02.01.2024,2", "2024-01-02 22:00"),
        ("v,t,A\n900000000,1704153600000,-1\n190000000,1704240000000,2", "2024-01-03"),
        ("Date,A\n02Jan2024:00:00:00,-1\n03Jan2024:00:00:00,2", "2024-01-03"),
        ("Date,A\n20240102.0,-1\n20240103.0,2", "2024-01-03"),
        ("Date,A\n240102,-1\n240103,2", "2024-01-03"),
        ("Date,A\n2024M01,-1\n2024M02,2", "2024-02-01"),
        ("Date,A\n2024년 01월 02일,-1\n2024년 01월 03일,2", "2024-01-03"),
    ],
)
def test_times_in_other_forms(read, text, second):
    assert read(text)["A"].index[1] == pd.Timestamp(second)


@pytest.mark.parametrize("origin", ["1899-12-30", "1960-01-01", "1970-01-01"])
def test_counts_of_days_take_the_origin_that_avoids_weekends(read, origin):
    counts = (DAYS - pd.Timestamp(origin)).days
    assert read(pd.Series(-1.0, counts, name="A").to_csv()).index.equals(DAYS)


def test_files_of_periods_join_unless_they_overlap_and_differ(tmp_path):
    for asset, seed in (("7203", 1), ("BTC-1d", 2)):
        close = bars(seed)["c"].rename("Close")
        for month, part in close.groupby(DAYS.strftime("%Y-%m")):
            part.to_csv(tmp_path / f"{asset}_{month}.csv")
    for seed in (3, 4):
        bars(seed)["c"].rename("Close").to_csv(tmp_path / f"fund{seed}.csv")
    with pytest.warns(fsv.DataWarning, match="read as one asset: '7203', 'BTC-1d'$"):
        returns = fsv.read_returns(tmp_path)
    assert list(returns) == ["7203", "BTC-1d", "fund3", "fund4"]
    np.testing.assert_allclose(returns, changes({seed: bars(seed)["c"] for seed in range(1, 5)}))


@pytest.mark.parametrize(
    ("values", "usual", "cell", "is_code"),
    [
        ("returns", 0.01, "-77", True),
        ("returns", 1, "-77", False),
        ("returns", 1, "-99", True),
        ("returns", 100, "-99", False),
        ("returns", 0.01, "9999", True),
        ("levels", 2, "-999.99", True),
        ("levels", -80, "-99", False),
        ("returns", 1, "#DIV/0!", True),
        ("returns", 1, "#N/A Invalid Security", True),
        ("returns", 1, ":", True),
        ("returns", 1, "n/d", True),
    ],
)
def test_codes_for_missing_data(read, values, usual, cell, is_code):
    text = f"Date,A,B\n2024-01-02,{usual},-1\n2024-01-03,{cell},1\n2024-01-04,{usual},2\n"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        returns = read(text, values)
    assert np.isnan(returns.loc["2024-01-03", "A"]) == is_code
    assert ["read as missing" in str(x.message) for x in caught] == [True] * is_code


def test_zeros_before_a_listing_are_missing_but_a_fall_to_zero_is_no_price(read):
    listed = bars()["c"].mask(DAYS < "2024-03-01", 0).rename("A")
    with pytest.warns(fsv.DataWarning, match="43 prices of 0 or less"):
        assert read(listed.to_csv(), "prices")["A"].count() == 16
    for no_prices in (np.linspace(1, -0.05, 60), bars()["d"]):
        with pytest.raises(fsv.DataError, match=r"values='levels'.*values='returns'"):
            read(pd.Series(no_prices, DAYS, name="A").to_csv(), "prices")


ADVICE = {
    "a word": ("Date,A\n2024-01-02,-1\n2024-01-03,no trade\n", None, [[-1], [np.nan]]),
    "no names": ("2024-01-02,-1,2\n2024-01-03,3,4\n", None, [[-1, 2], [3, 4]]),
    "two tables": (
        "Date,A\n2024-01-02,-1\n\nDate,A\n2024-01-02,-2\n",
        None,
        [[-2]],
    ),
    "two listings": (
        "Date,Symbol,Venue,ret\n2024-01-02,A,X,-1\n2024-01-02,A,Y,-2\n",
        None,
        [[-1, -2]],
    ),
    "counted days": ("n,A\n45293,-1\n45294,2\n", ("date_column", "n"), [[-1], [2]]),
    "same names": ("Date,A,A\n2024-01-02,-1,2\n", ("header", ["Date", "A", "B"]), [[-1, 2]]),
    "no name": ("Date,A,,C\n2024-01-02,-1,2,3\n", ("assets", ["A", "C"]), [[-1, 3]]),
    "prices for ids": (
        "Date,id,ret\n2024-01-02,1.5,-1\n2024-01-02,2.5,-2\n",
        ("asset_column", "id"),
        [[-1, -2]],
    ),
}


@pytest.mark.parametrize(("text", "filled_in", "expected"), ADVICE.values(), ids=ADVICE)
def test_the_advice_of_a_refusal_works(read, tmp_path, capsys, text, filled_in, expected):
    """The option is copied from the message. Where that has "...", a user fills it in."""
    with pytest.raises(fsv.DataError) as refusal:
        read(text)
    command = ["inspect", str(tmp_path / "X.csv"), "--values", "returns", "--csv"]
    assert main(command) == 1
    printed = capsys.readouterr().err

    if filled_in is None:
        name, value = re.search(r"(\w+)=('.*?'|\[.*?\]|\d+|False)", str(refusal.value)).groups()
        value = ast.literal_eval(value)
        option = shlex.split(re.search(r"--[\w-]+ ('.*?'|none|\d+|\w+,\w+)", printed)[0])
    else:
        name, value = filled_in
        option = ["--" + name.replace("_", "-"), ",".join(np.atleast_1d(value))]
        assert f"{name}=..." in str(refusal.value)
        assert option[0] in printed
    np.testing.assert_array_equal(read(text, **{name: value}), expected)
    assert main([*command, *option]) == 0
    np.testing.assert_array_equal(read(capsys.readouterr().out), expected)


def test_a_header_line_chooses_a_table_and_assets_overrule_names(read):
    text = "First\nDate,A\n2024-01-02,-1\n\nSecond\nDate,B,C\n2024-01-02,-2,3\n"
    with pytest.warns(fsv.DataWarning, match="header=5 reads it"):
        assert read(text).to_dict("list") == {"A": [-1]}
    assert read(text, header=1).to_dict("list") == {"A": [-1]}
    assert read(text, header=5).to_dict("list") == {"B": [-2], "C": [3]}
    tickers = ["VOL", "RET", "SPY"]
    assert list(read("Date,VOL,RET,SPY\n2024-01-02,-1,2,3\n", assets=tickers)) == tickers


@pytest.mark.parametrize(
    ("option", "error", "message"),
    [
        ({"date_column": "when"}, fsv.DataError, "date_column='when' is no column of dates"),
        ({"asset_column": "who"}, fsv.DataError, "asset_column='who' is none of A"),
        ({"header": ["Date"]}, fsv.DataError, "needs 2 names"),
        ({"header": 9}, fsv.DataError, "below header=9"),
        ({"header": "yes"}, TypeError, "header must be False, a line's number or a list"),
        ({"missing": [None]}, TypeError, "missing must be text or a number"),
        ({"date_column": 1.5}, TypeError, "name or position"),
        ({"calendar": "lunar"}, ValueError, "calendar must be one of"),
    ],
)
def test_a_wrong_option_is_named(read, option, error, message):
    with pytest.raises(error, match=message):
        read("Date,A\n2024-01-02,-1\n", **option)
