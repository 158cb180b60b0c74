"""Cells in every form, files that are ambiguous or damaged, and files that are too large."""

import gzip
import math
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from support import quick

import torchfsv as fsv
from torchfsv.data._reading import _sources
from torchfsv.data._reading._numbers import parse_number


@pytest.mark.parametrize(
    ("text", "mark", "value"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("12,34,567.8", ".", 1234567.8),
        ("1\u202f234,5 €", ",", 1234.5),
        ("\u22121.5 %", ".", -0.015),
        ("($2.50)", ".", -2.5),
        ("-$.5e1", ".", -5),
        ("3,5-", ",", -3.5),
        ("1,23", ".", None),
        ("0,123", ".", None),
        ("1.2.3", ".", None),
        ("(-1)", ".", None),
        ("1.5M", ".", None),
    ],
)
def test_numbers(text, mark, value):
    assert parse_number(text, mark) == value


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ("45322", "45323", "2024-01-31"),
        ("1706659200", "1706745600", "2024-01-31"),
        ("1706659200000000", "1706745600000000", "2024-01-31"),
        ("1706745599999999999", "1706831999999999999", "2024-01-31"),
        ("1706659200.0", "1706745600.0", "2024-01-31"),
        ("202401312130", "202401312145", "2024-01-31 21:30"),
        ("20240131T213005Z", "20240131T213010Z", "2024-01-31 21:30:05"),
        ("2024-01-31 12-AM", "2024-01-31 1 PM", "2024-01-31"),
        ("202401", "202402", "2024-01-01"),
        ("Jan 2024", "Feb 2024", "2024-01-01"),
        ("1. März 2024", "2. März 2024", "2024-03-01"),
        ("01.02.2024", "02.02.2024", "2024-02-01"),
        ("2024年1月2日", "2024年1月3日", "2024-01-02"),
        ("2024-01-31 00:00+09:00", "2024-02-01 00:00+09:00", "2024-01-31"),
        ("2024-01-31 09:30-05:00", "2024-01-31 9:35 AM -05:00", "2024-01-31 14:30"),
    ],
)
def test_dates(read, first, second, expected):
    assert read(f"date;a\n{second};-2\n{first};1\n").index[0] == pd.Timestamp(expected)


@pytest.mark.parametrize(
    ("text", "message", "option", "expected"),
    [
        (
            "date,a\n01/02/2024,1\n02/02/2024,-1",
            "dayfirst=True",
            {"dayfirst": False},
            ("2024-01-02", 1),
        ),
        (
            "date;a\n2024-01-02;1,234\n2024-01-03;-2",
            "decimal=','",
            {"decimal": ","},
            ("2024-01-02", 1.234),
        ),
        (
            "date,a\n2024-01-02,1\n2024-01-03,1",
            "values='prices'",
            {"values": "prices"},
            ("2024-01-03", 0),
        ),
        ("symbol,date,p,q\nA,2024-01-02,1,-2", "column=", {"column": "q"}, ("2024-01-02", -2)),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, text, message, option, expected):
    with pytest.raises(fsv.DataError, match=message):
        read(text, None)
    found = read(text, **({"values": None} | option))
    assert (str(found.index[0].date()), found.iloc[0, 0]) == expected


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("2024-01-03,1,234.5,2", "line 3 has 4 cells"),
        ("2024-01-03,1", "line 3 has 2 cells.*cut short"),
        ("2024-0", "line 3 has 1 cells"),
        ("2024-02-30,1,2", "line 3: '2024-02-30' is not a date"),
        (",1,2\n2024-01-04,1,2", "line 3: '' is not a date"),
        ("soon,1,2\n2024-01-04,1,2", "line 3 has no date"),
        ("2024-01-02,1,3", "line 2 and line 3 give different values"),
        ("2024-01-03,1,two", "line 3, column 'b': 'two'"),
        ('2024-01-03,"1,5",2', "line 3, column 'a'.*decimal mark"),
        ('2024-01-03,1,"2\n2024-01-04,1,2', "quotation mark|not a table"),
        ("2024-01-03,inf,2", "hold inf"),
    ],
)
def test_a_bad_row_is_named_and_never_dropped(read, rows, message):
    with pytest.raises(fsv.DataError, match=message):
        read(f"date,a,b\n2024-01-02,-1.5,2\n{rows}\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no row has a date"),
        ("a,b\n1,2\n", "no row has a date"),
        ("2024-01-02,1,2\n2024-01-03,1,2\n", "no names"),
        ("date,a,b\n2024-1,1,2\n2O24-01-03,1,2\n", "not a date"),
        ("date,a,a\n2024-01-02,1,2\n", "two columns are named 'a'"),
        ("Date,Open,Close,Volume\n2024-01-02,1,2,3\n", "hold prices"),
        (gzip.compress(b"date,a\n2024-01-02,1\n", mtime=0)[:-9], "cut short"),
        (b"PAR1 and no more", "not a whole Parquet"),
        ("date,é,ü,ñ,ß,ø,å\n".encode() + b"2024-01-02,1,1,1,1,1,1\n\xff", "byte in line 3"),
    ],
)
def test_a_bad_file_is_named(read, text, message):
    with pytest.raises(fsv.DataError, match=rf"X\.csv.*{message}"):
        read(text)


def test_a_shifted_row_is_found_among_long_lines(read):
    names = ",".join(f"s{i}" for i in range(400))
    rows = [f"2024-01-0{day}" + ",-1.25" * (400 + (day == 3)) for day in range(1, 6)]
    with pytest.raises(fsv.DataError, match="line 4 has 402 cells"):
        read("\n".join([f"date,{names}", *rows]))


def test_percent_signs_codes_and_columns_without_numbers(read):
    text = ",Date,a,b,Note\n0,2024-01-02,1.5%,,fine\n1,2024-01-03,-99.99,,\n2,2024-01-04,-0.02,,x\n"
    with pytest.warns(fsv.DataWarning) as caught:
        found = read(text, None)
    np.testing.assert_array_equal(found, [[0.015], [math.nan], [-0.02]])
    assert ["'b', 'Note'" in str(x.message) for x in caught] == [False, True]


def test_tickers_that_look_like_fields_and_a_header_from_r(read):
    assert list(read('"LOW" "OPEN"\n"2024-01-02" 1 -2\n')) == ["LOW", "OPEN"]
    chosen = read("date,a,b,c\n2024-01-02,-1,x,3\n2024-01-03,1,2,3", assets=["c", "a"])
    assert list(chosen) == ["c", "a"]


def test_another_code_page(read):
    text = "Дата;Сбербанк России;Газпром нефть\n2024-01-02;-1;2\n"
    with pytest.warns(fsv.DataWarning, match="cp1251"):
        assert list(read(text.encode("cp1251"))) == ["Сбербанк России", "Газпром нефть"]
    assert list(read("date;Łódź\n2024-01-02;-1\n".encode("cp1250"), encoding="cp1250")) == ["Łódź"]


def test_sheets_and_directories(tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        for name in "ab":
            pd.DataFrame({name: [-1.0]}, pd.to_datetime(["2024-01-02"])).to_excel(
                book, sheet_name=name
            )
    with pytest.raises(fsv.DataError, match=r"'a', 'b'.*sheet="):
        fsv.read_returns(tmp_path)
    (tmp_path / "c.csv").write_text("Date,Return\n2024-01-03,-2\n")
    np.testing.assert_array_equal(
        fsv.read_returns(tmp_path, sheet="b"), [[-1, math.nan], [math.nan, -2]]
    )
    (tmp_path / "d.csv").write_text("Date,c\n2024-01-03,-3\n")
    with pytest.raises(
        fsv.DataError, match=r"two files hold 'c'.*c.csv has -2, and .*d.csv has -3"
    ):
        fsv.read_returns(tmp_path, sheet="b")


def test_what_is_too_large_is_refused(tmp_path, read, monkeypatch):
    with (tmp_path / "sparse.csv").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(fsv.TooLargeError, match="1 GiB"):
        fsv.read_returns(tmp_path / "sparse.csv")
    days = pd.date_range("1990", periods=10_001).strftime("%Y-%m-%d")
    with pytest.raises(fsv.TooLargeError, match="100,020,001 cells"):
        read("symbol,date,return\n" + "".join(f"s{i},{day},1\n" for i, day in enumerate(days)))
    monkeypatch.setattr(_sources, "MOST_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", b"0" * 10**6)
    for packed in (gzip.compress(b"0" * 10**6), (tmp_path / "a.zip").read_bytes()):
        with pytest.raises(fsv.TooLargeError, match="once unpacked"):
            read(packed)


def test_polars_frames_fit_and_update_as_pandas_do(returns):
    frame = pl.from_pandas(returns.reset_index())
    model = fsv.SV(mean=fsv.Regression())
    ours = quick(model, frame[:390].lazy(), covariates=frame.select("date", x="s0"))
    ours = ours.update(
        frame[390:].select(pl.col("date").dt.date(), "s1"), covariates=frame.select("date", x="s0")
    )
    x = returns[["s0"]].set_axis(["x"], axis=1)
    theirs = quick(model, returns[:390], covariates=x).update(returns[["s1"]][390:], covariates=x)
    assert ours.dates.equals(theirs.dates)
    torch.testing.assert_close(ours.draws, theirs.draws, rtol=0, atol=0)
