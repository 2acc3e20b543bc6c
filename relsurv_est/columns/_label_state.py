"""Labels as plain JSON values that keep their types.

Text, booleans, whole numbers and finite floats stand for themselves. Any other is ``{"type": ..., "value": ...}``:

=========== ================================================================
float       "inf" or "-inf"
interval    [left, right, closed], whose ends are labels
timestamp   [ISO 8601 text, the name of a time zone or null]
date        ISO 8601 text
timedelta   ISO 8601 text
period      [text, frequency]
decimal     text
bytes       hexadecimal text
tuple       a list of labels
=========== ================================================================
"""

import datetime
import math
import re
from collections.abc import Hashable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd


def label_to_state(label: Hashable) -> Any:
    match label:
        case datetime.datetime() | np.datetime64():
            stamp = pd.Timestamp(label)
            return {"type": "timestamp", "value": [stamp.isoformat(), stamp.tz and str(stamp.tz)]}
        case datetime.date():
            return {"type": "date", "value": label.isoformat()}
        case datetime.timedelta() | np.timedelta64():
            return {"type": "timedelta", "value": pd.Timedelta(label).isoformat()}
        case np.generic():
            return label_to_state(label.item())
        case float() if not math.isfinite(label):
            return {"type": "float", "value": str(label)}
        case str() | int() | float():
            return label
        case pd.Interval():
            return {"type": "interval", "value": [*map(label_to_state, (label.left, label.right)), label.closed]}
        case pd.Period():
            return {"type": "period", "value": [str(label), label.freqstr]}
        case Decimal():
            return {"type": "decimal", "value": str(label)}
        case bytes():
            return {"type": "bytes", "value": label.hex()}
        case tuple():
            return {"type": "tuple", "value": list(map(label_to_state, label))}
    raise ValueError(f"The label {label!r}, a {type(label).__name__}, cannot be saved. Turn its column into text.")


def label_from_state(state: Any) -> Hashable:
    match state:
        case str() | int() | float():
            return state
        case {"type": "timestamp", "value": [str(text), str() | None as zone]}:
            # pandas would open the file that a zone such as 'dateutil//etc/...' names. The text has its own offset.
            named = zone is not None and re.fullmatch(r"[A-Z][\w/+:-]*", zone)
            return pd.Timestamp(text).tz_convert(zone) if named else pd.Timestamp(text)
        case {"type": "date", "value": str(text)}:
            return datetime.date.fromisoformat(text)
        case {"type": "timedelta", "value": str(text)}:
            return pd.Timedelta(text)
        case {"type": "float", "value": str(text)}:
            return float(text)
        case {"type": "interval", "value": [left, right, closed]}:
            return pd.Interval(label_from_state(left), label_from_state(right), closed)
        case {"type": "period", "value": [str(text), str(frequency)]}:
            return pd.Period(text, frequency)
        case {"type": "decimal", "value": str(text)}:
            return Decimal(text)
        case {"type": "bytes", "value": str(text)}:
            return bytes.fromhex(text)
        case {"type": "tuple", "value": list(items)}:
            return tuple(map(label_from_state, items))
    raise ValueError(f"{state!r:.100} is not a label.")
