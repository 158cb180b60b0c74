"""One panel, written in random layouts and calendars, and damaged at random."""

from contextlib import suppress

import forms
import numpy as np
import pytest

import torchfsv as fsv

pytestmark = pytest.mark.filterwarnings("ignore::torchfsv.DataWarning")

DAMAGE = [
    b'"',
    b",",
    b";",
    b"\n",
    b"\0",
    b"\xff",
    b"-",
    b"9" * 30,
    b"e999",
    b"Date",
    b"Close",
    b" ",
]
DAMAGE += [b"2024-01-02", b"1704931200", b"12:30", b"#", b"\n\n,a,b\n", b"0", b"\t", b"symbol"]
OPTIONS = [{"header": False}, {"header": 1}, {"date_column": 1}, {"asset_column": 0}, {"column": 2}]
OPTIONS += [{"calendar": "weekly"}, {"calendar": "common"}, {"calendar": "all"}, {"missing": "x"}]


def check_round_trip(seed, directory):
    rng = np.random.default_rng(seed)
    prices = forms.table(rng)
    paths = forms.write(forms.with_other_days(prices, rng), directory, rng)
    try:
        found = fsv.read_returns(paths, "prices")
    except fsv.DataError as error:
        # A short period may have no day after the 12th, and nothing then tells the order.
        if "no date tells the day from the month" in str(error):
            return False
        raise
    assert sorted(found) == sorted(prices), seed
    assert found.index.equals(prices.index[1:]), seed
    expected = forms.returns(prices)
    np.testing.assert_allclose(found[prices.columns], expected, atol=1e-12, err_msg=str(seed))
    return True


@pytest.mark.parametrize("batch", range(8))
def test_any_table_in_any_form_reads_back_the_same(tmp_path_factory, batch):
    seeds = range(50 * batch, 50 * batch + 50)
    assert sum(check_round_trip(seed, tmp_path_factory.mktemp("form")) for seed in seeds) >= 48


def check_damage(seed, directory):
    rng = np.random.default_rng(seed)
    path = forms.write(forms.with_other_days(forms.table(rng), rng), directory, rng)[0]
    whole = path.read_bytes()
    for _ in range(6):
        at = int(len(whole) * rng.random() ** 3)
        size = rng.choice([0, 1, 3, 20, len(whole)])
        path.write_bytes(whole[:at] + DAMAGE[rng.integers(len(DAMAGE))] + whole[at + size :])
        values = [None, "prices", "prices", "returns", "levels"][rng.integers(5)]
        options = OPTIONS[rng.integers(len(OPTIONS))] if rng.random() < 0.4 else {}
        with suppress(fsv.DataError):
            found = fsv.read_returns(path, values, **options)
            assert found.index.is_monotonic_increasing, seed
            assert found.index.is_unique, seed
            assert found.columns.is_unique, seed
            assert not np.isinf(found).any(axis=None), seed


@pytest.mark.parametrize("batch", range(4))
def test_a_damaged_file_is_read_or_refused_clearly(tmp_path_factory, batch):
    for seed in range(40 * batch, 40 * batch + 40):
        check_damage(seed, tmp_path_factory.mktemp("fuzz"))
