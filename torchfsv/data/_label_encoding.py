"""Dates and asset names as JSON, with their types."""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import FSVWarning, first_few, warn


def encode_labels(index: pd.Index) -> dict[str, Any]:
    """Return the labels as JSON values. Those that would not come back the same become text."""
    with suppress(LookupError, TypeError, ValueError):
        encoded = _encode(index)
        if decode_labels(encoded).equals(index):
            return encoded
    warn(f"labels of this type are saved as text: {first_few(map(repr, index[:1]))}", FSVWarning)
    return _encode(pd.Index([str(label) for label in index]))


def _encode(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        return {"levels": [_encode(index.get_level_values(i)) for i in range(index.nlevels)]}
    encoded = {"name": _tagged(index.name)}
    if isinstance(index, pd.RangeIndex):
        return encoded | {"range": [index.start, index.stop, index.step]}
    if isinstance(index, pd.DatetimeIndex):
        zone = None if index.tz is None else str(index.tz)
        return encoded | {"ticks": index.asi8.tolist(), "unit": index.unit, "zone": zone}
    if isinstance(index, pd.PeriodIndex):
        return encoded | {"periods": index.asi8.tolist(), "frequency": index.freqstr}
    return encoded | {"values": [_tagged(label) for label in index]}


def decode_labels(encoded: dict[str, Any]) -> pd.Index:
    """Return the index that `encode_labels` was given."""
    if "levels" in encoded:
        return pd.MultiIndex.from_arrays([decode_labels(level) for level in encoded["levels"]])
    if "range" in encoded:
        index = pd.RangeIndex(*encoded["range"])
    elif "ticks" in encoded:
        index = _decode_datetimes(encoded)
    elif "periods" in encoded:
        index = pd.PeriodIndex.from_ordinals(encoded["periods"], freq=encoded["frequency"])
    else:
        index = pd.Index([_untagged(label) for label in encoded["values"]], tupleize_cols=False)
    return index.rename(_untagged(encoded["name"]))


def _decode_datetimes(encoded: dict[str, Any]) -> pd.DatetimeIndex:
    # The reshape refuses nested lists, which a damaged file could hold.
    ticks = np.array(encoded["ticks"], np.int64).reshape(len(encoded["ticks"]))
    index = pd.DatetimeIndex(ticks.astype(f"M8[{encoded['unit']}]"))
    if encoded["zone"] is None:
        return index
    return index.tz_localize("UTC").tz_convert(encoded["zone"])


def _tagged(label: Any) -> Any:
    """Return one label as a JSON value: a tuple as a list, and a date as a dict of one entry."""
    if isinstance(label, np.generic):
        label = label.item()
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [_tagged(part) for part in label]
    if isinstance(label, datetime.datetime):
        return {"time": label.isoformat()}
    if isinstance(label, datetime.date):
        return {"date": label.isoformat()}
    raise TypeError(type(label))


def _untagged(label: Any) -> Any:
    """Invert `_tagged`."""
    if isinstance(label, list):
        return tuple(_untagged(part) for part in label)
    if not isinstance(label, dict):
        return label
    if "time" in label:
        return pd.Timestamp(label["time"])
    return pd.Timestamp(label["date"]).date()
