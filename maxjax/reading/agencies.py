"""The conventions of GHCN-Daily, ECA&D, DWD and Météo-France: layouts, codes and quality flags."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.reading.notes import note
from maxjax.reading.roles import Columns
from maxjax.reading.sheets import Row, Sheet
from maxjax.space import split_units

_GHCN_ID = r"[A-Z]{2}[0-9A-Z][\w-]{8}"
_GHCN_HEADER = ["ID", "DATE", "ELEMENT", "DATA_VALUE", "M_FLAG", "Q_FLAG", "S_FLAG", "OBS_TIME"]
_CODES = {
    "mess_datum": -999,
    "mess_datum_beginn": -999,
    **dict.fromkeys(["staid", "souid", "q_flag"], -9999),
}
_FLAG = r"(\w+_)?(flags?|quality|qual)(_?code)?|\w+_attributes"
_LONG_FLAG = _FLAG + r"|(flags?|quality|qualitaets)_\w+|[mqs]flag|qc|qn(_\d+)?|eor|souid|obs_time"


def fixed_rows(first: str, lines: Iterable[str]) -> Iterator[Row] | None:
    """The rows of a file with no header or no separator, if its `first` line shows its layout."""
    for start, (header, split) in _LAYOUTS.items():
        if re.match(start, first):
            filled = ((n, line.rstrip("\n")) for n, line in enumerate(lines, 1) if line.strip())
            rows = ((n, row) for n, line in filled for row in split(line))
            return itertools.chain([(0, header)], rows)
    return None


def own_codes(header: list[str]) -> list[int]:
    """The code for a missing value that the agency documents, if the headings are an agency's."""
    return [_CODES[name] for name in map(str.lower, header) if name in _CODES]


def blended(sheet: Sheet, sources: pd.Categorical, columns: Columns) -> pd.Categorical:
    """The site of each row of an ECA&D series that names only its sources, which take turns."""
    if "date" not in columns or len(sheet.text(columns["date"][0]).categories) < len(sheet):
        return sources
    stated = re.search(r"STAID0*(\d+)[^/\\]*$", sheet.name)
    site = stated[1] if stated else sources[0]
    if not stated and len(sources.categories) > 1:
        found = listing(sources.categories)
        note(f"{sheet.name}: the sources {found} share no date, and were joined as site {site!r}.")
    return pd.Categorical.from_codes(np.zeros(len(sheet), np.int8), pd.Index([site], dtype=object))


def flag_columns(header: list[str], long: bool) -> set[int]:
    """The columns that say how a value was made or checked, as Q_RR does beside RR."""
    names = [split_units(heading)[0] for heading in header]
    paired = {prefix + name for name in names for prefix in ["q_", "q"][: 1 + long] if name}
    paired |= {f"{name}_{end}" for name in names for end in ("qc", "qa", "cd", "code")}
    known = re.compile(_LONG_FLAG + "|mess_datum_ende" if long else _FLAG)
    return {j for j, name in enumerate(names) if name in paired or known.fullmatch(name)}


def note_doubts(sheet: Sheet, column: int) -> None:
    """Warn of values in a column that their agency doubts."""
    value = sheet.header[column].upper()
    doubts = {
        "Q_FLAG": (r"[A-Z]", ""),
        f"{value}_ATTRIBUTES": (r"[^,]*,[A-Z],.*", None),
        f"Q_{value}": ("1", 0),
        f"Q{value}": ("2", [0, 1, 9]),
    }
    for j, heading in enumerate(sheet.header):
        pattern, sound = doubts.get(heading.upper(), ("", None))
        if pattern and (doubted := sheet.flags(j, re.compile(pattern).fullmatch)).any():
            place = sheet.where(int(doubted.argmax()), j)
            found = f"{place}: a value flagged as doubtful was kept ({doubted.sum()} in all)."
            advice = Message(" To leave them out pass ", Option("where", {heading: sound}), ".")
            note(Message(found, "" if sound is None else advice))


def _ghcn_month(line: str) -> Iterator[list[str]]:
    """A line of a .dly file has eight characters for each of 31 days."""
    for day in range(1, 32):
        value, flag = line[13 + 8 * day : 18 + 8 * day], line[19 + 8 * day : 20 + 8 * day]
        if value != "-9999":
            yield [line[:11], f"{line[11:17]}{day:02}", line[17:21], flag, value or "cut short"]


def _ghcn_station(line: str) -> Iterator[list[str]]:
    yield [line[:11], line[12:20], line[21:30], line[31:37].replace("-999.9", ""), line[41:71]]


def _dwd_station(line: str) -> Iterator[list[str]]:
    if len(cells := line.split(None, 6)) == 7 and cells[0].isdigit():
        yield [cells[0], *cells[3:6], cells[6].split("  ")[0]]


_STATIONS = ["site", "lat", "lon", "elevation", "name"]
_LAYOUTS: dict[str, tuple[list[str], Callable[[str], Iterable[list[str]]]]] = {
    _GHCN_ID + r",\d{8},\w{4},-?\d+(,[^,]*){4}$": (_GHCN_HEADER, lambda line: [line.split(",")]),
    _GHCN_ID + r"\d{6}[A-Z]\w{3}[ \d-]{4}\d": (
        ["ID", "DATE", "ELEMENT", "Q_FLAG", "DATA_VALUE"],
        _ghcn_month,
    ),
    _GHCN_ID + r" [ \d-]{3}\.\d{4} [ \d-]{4}\.\d{4} [ \d-]{4}\.\d": (_STATIONS, _ghcn_station),
    r"Stations_id +von_datum +bis_datum +Stationshoehe +geoBreite +geoLaenge ": (
        ["site", "elevation", "lat", "lon", "name"],
        _dwd_station,
    ),
}
