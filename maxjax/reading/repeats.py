"""One row for each time and site: repeated times, days that do not exist, and respelt sites."""

import numpy as np
import pandas as pd

from maxjax.core import Message, Option
from maxjax.reading.notes import note
from maxjax.reading.rows import choose_rows
from maxjax.reading.sheets import Sheet
from maxjax.reading.stations import loose


def real_days(
    sheet: Sheet, index: pd.Index, values: np.ndarray, parts: dict[str, int]
) -> np.ndarray:
    """Which rows to keep. Those that fill a month to 31 days must hold gaps or zeros."""
    rows = np.flatnonzero(index.isna())
    held = np.nan_to_num(values[rows]).any(axis=1)
    row = rows[held.argmax()]
    day = "-".join(
        sheet.cell(row, j) for kind, j in parts.items() if kind not in ("hour", "minute")
    )
    if held.any():
        problem = f"{sheet.line(row)}: the day {day} does not exist, but has a value. Correct it, "
        raise ValueError(
            Message(problem, "or if it marks a gap give it as ", Option("missing"), ".")
        )
    note(f"{sheet.name}: {len(rows)} rows for days that do not exist, as {day}, were left out.")
    return np.asarray(index.notna())


def refuse_repeats(
    sheet: Sheet,
    index: pd.Index,
    keys: np.ndarray,
    names: pd.Categorical | None,
    parts: dict[str, int],
) -> None:
    """Raise if a site has a time twice, unless that is the hour when the clocks go back.

    `keys` is the same for rows that have the same time and site.
    """
    ordered = np.sort(keys)
    if (ordered[1:] != ordered[:-1]).all():
        return
    if not (repeats := pd.Index(keys).duplicated() & index.notna()).any():
        return
    second, twice = int(repeats.argmax()), index[repeats]
    if isinstance(twice, pd.DatetimeIndex):
        night = (twice.day_of_week == 6) & twice.hour.isin([1, 2, 3])
        if (night & twice.month.isin([3, 4, 9, 10, 11])).all():
            note(
                f"{sheet.line(second)}: {twice[0]} comes twice, as when the clocks go back. Of "
                "each such pair of values, the larger was kept."
            )
            return
    same = index == index[second]
    rows = np.flatnonzero(same if names is None else same & (names == names[second]))
    site = "" if names is None else f" for the site {names[second]!r}"
    place = sheet.where(second, next(iter(parts.values())))
    problem = f"{place}: {show(index[second])} is repeated{site} ({len(twice)} such in all). "
    others = [j for j in range(len(sheet.header)) if j not in parts.values() and sheet.header[j]]
    counts = {j: len(sheet.text(j).categories) for j in others[:30]}
    # A column of kinds has few values, and a different one in each of these rows.
    few = [j for j in counts if counts[j] <= min(3 * len(rows), 0.6 * len(sheet))]
    apart = [j for j in few if pd.Index(sheet.text(j).codes[rows]).is_unique]
    if not apart:
        advice = Message("Keep one row for each time; a long table needs a column headed site.")
        raise ValueError(Message(problem, advice if names is None else "Keep one row for each."))
    j = min(apart, key=counts.__getitem__)
    as_site = Message(
        " If it holds sites, pass ", Option("columns", {"site": sheet.header[j]}), "."
    )
    raise ValueError(Message(problem, choose_rows(sheet, j), as_site if names is None else ""))


def refuse_respelt(table: pd.DataFrame, name: str) -> None:
    """Names that nearly match, and never share a time, are one site's record split in two."""
    first: dict[str, str] = {}
    for site in table:
        other = first.setdefault(loose(site), site)
        if other != site and not (table[site].notna() & table[other].notna()).any():
            raise ValueError(f"{name} has the sites {other!r} and {site!r}: use one spelling.")


def show(time: object) -> str:
    """A time, for a message."""
    return str(time).removesuffix(" 00:00:00")
