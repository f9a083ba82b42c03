"""Longitudes and latitudes, as decimals or in degrees, minutes and seconds."""

import re

import numpy as np

from maxjax.reading.cells import GAPS, Options, as_number, plain
from maxjax.reading.sheets import Sheet
from maxjax.space import role, split_units

_PART = r"(\d+(?:\.\d+)?)"
_ANGLE = re.compile(
    rf"(?P<before>[-+nsew]?) ?{_PART}(?:[°odeg: -]+{_PART}(?:['′m: -]+{_PART})?)?"
    r"(?:(?<=\d)[°odm]|deg|[°'′\"” ])*(?P<after>[nsew]?)"
)
_SIDES = {"lon": "ew", "lat": "ns"}


def degrees(sheet: Sheet, column: int, axis: str, options: Options) -> np.ndarray:
    """A column of longitudes or latitudes. A code such as −99.9 is a place, not a gap."""
    codes, words = sheet.distinct(column)
    gaps = GAPS | {code for code in options.codes if np.isinf(as_number(code))}
    values = np.array([np.nan if plain(w) in gaps else _angle(plain(w), axis) for w in words])[
        codes
    ]
    if (bad := np.isinf(values)).any():
        row = int(bad.argmax())
        raise ValueError(
            f"{sheet.where(row, column)}: {sheet.cell(row, column)!r} is not in degrees, as "
            f"-5.18, -5:10:48 and 5°10'48\"{_SIDES[axis][1].upper()} are."
        )
    parts = companions(sheet, axis)
    for part, per_degree in (("min", 60), ("sec", 3600)):
        if part in parts:
            fraction = np.array([as_number(word) for word in sheet.text(parts[part])]) / per_degree
            values = values + np.copysign(np.nan_to_num(fraction), values)
    if "side" in parts:
        negative = sheet.flags(parts["side"], lambda word: plain(word)[:1] == _SIDES[axis][1])
        values = np.where(negative, -abs(values), values)
    return values


def companions(sheet: Sheet, axis: str) -> dict[str, int]:
    """The columns of an axis' minutes, seconds and side of the globe, such as lat_min."""
    found = {}
    for j, heading in enumerate(sheet.header):
        stem, _, part = split_units(heading)[0].rpartition("_")
        if role(stem) == axis:
            found["side" if part in ("dir", "hem", "hemisphere", _SIDES[axis]) else part[:3]] = j
        elif (stem + part) == _SIDES[axis]:
            found["side"] = j
    # Beside lat_max, lat_min is the edge of a box.
    wanted = ("side",) if "max" in found else ("min", "sec", "side")
    return {part: j for part, j in found.items() if part in wanted}


def _angle(word: str, axis: str) -> float:
    if np.isfinite(value := as_number(word.replace(",", "."))):
        return value
    word = re.sub(r"(?<=m)( ?[\d.]+)s", r"\1", word.replace(",", "."))
    word = re.sub(r"^(\d{2,3})(\d\d)(\d\d(?:\.\d+)?) ?(?=[nsew]$)", r"\1:\2:\3", word)
    if not (match := _ANGLE.fullmatch(word)):
        return np.inf
    whole, minutes, seconds = (float(part or 0) for part in match.groups()[1:4])
    sides = match["before"] + match["after"]
    if max(minutes, seconds) >= 60 or len(sides) > 1 or sides not in "+-" + _SIDES[axis]:
        return np.inf
    return (whole + minutes / 60 + seconds / 3600) * (-1 if sides in ("-", "s", "w") else 1)
