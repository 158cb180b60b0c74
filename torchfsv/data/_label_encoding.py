"""Dates and asset names as JSON, with their types."""

import datetime
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from torchfsv._utils import FSVWarning, first_few, warn


def encode_labels(index: pd.Index) -> dict[str, Any]:
    """Labels that would not come back the same are stored as text, with a warning."""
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
    if "levels" in encoded:
        return pd.MultiIndex.from_arrays([decode_labels(level) for level in encoded["levels"]])
    if "range" in encoded:
        index = pd.RangeIndex(*encoded["range"])
    elif "ticks" in encoded:
        index = pd.DatetimeIndex(
            np.array(encoded["ticks"], np.int64)
            .reshape(len(encoded["ticks"]))
            .astype(f"M8[{encoded['unit']}]")
        )
        if encoded["zone"] is not None:
            index = index.tz_localize("UTC").tz_convert(encoded["zone"])
    elif "periods" in encoded:
        index = pd.PeriodIndex.from_ordinals(encoded["periods"], freq=encoded["frequency"])
    else:
        index = pd.Index([_untagged(label) for label in encoded["values"]], tupleize_cols=False)
    return index.rename(_untagged(encoded["name"]))


def _tagged(label: Any) -> Any:
    label = label.item() if isinstance(label, np.generic) else label
    if label is None or isinstance(label, str | int | float):
        return label
    if isinstance(label, tuple):
        return [_tagged(part) for part in label]
    if isinstance(label, datetime.date):
        return {"time" if isinstance(label, datetime.datetime) else "date": label.isoformat()}
    raise TypeError(type(label))


def _untagged(label: Any) -> Any:
    if isinstance(label, list):
        return tuple(_untagged(part) for part in label)
    if not isinstance(label, dict):
        return label
    return pd.Timestamp(label["time"]) if "time" in label else pd.Timestamp(label["date"]).date()
