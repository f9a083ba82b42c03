"""Tables with a column for each day of the month, or for each month of the year."""

import dataclasses
import re

import numpy as np

from maxjax.core import listing
from maxjax.reading.dates import month_number
from maxjax.reading.notes import note
from maxjax.reading.roles import Columns
from maxjax.reading.sheets import Sheet, require_rows


def unfolded(sheet: Sheet, columns: Columns) -> tuple[Sheet, Columns]:
    """The sheet with a row for each day or month, if it has a column for each."""
    free = {j: sheet.header[j].lower() for j in columns.get(None, [])}
    if "year" not in columns or "date" in columns or {"month", "day"} <= set(columns):
        return sheet, columns
    if "month" in columns:
        part, count = "day", 31
        found = {j: re.fullmatch(r"(?:d|day|value|v|x|tag)?[ _]?(\d\d?)", free[j]) for j in free}
        places = {j: int(match[1]) for j, match in found.items() if match}
    else:
        part, count = "month", 12
        places = {
            j: int(n) for j in free if free[j].isalpha() and (n := month_number(free[j])) < 13
        }
    if sorted(places.values()) != list(range(1, count + 1)):
        return sheet, columns
    if len({sheet.is_coded(j) for j in places}) > 1:
        raise ValueError(f"{sheet.name} has both text and numbers in its columns of {part}s.")
    require_rows(len(sheet) * count, sheet.name)
    first, last = (sheet.header[j] for j in (min(places), max(places)))
    others = [sheet.header[j] for j in free if j not in places]
    left = f", and {listing(others)} left out" if others else ""
    if others or (part == "day" and not {"site", "name"} & set(columns)):
        note(f"{sheet.name}: the columns {first} to {last} were read as {part}s{left}.")
    kept = {j: kind for kind, found in columns.items() for j in found if kind}
    cells = sheet.cells[list(kept)].iloc[np.repeat(np.arange(len(sheet)), count)]
    cells = cells.set_axis(range(len(kept)), axis=1).copy()
    cells[len(kept)] = np.tile(np.array(list(places.values()), np.int8), len(sheet))
    cells[len(kept) + 1] = sheet.cells[list(places)].to_numpy().ravel()
    roles: Columns = {}
    for j, kind in enumerate([*kept.values(), part, None]):
        roles.setdefault(kind, []).append(j)
    header = [*(sheet.header[j] for j in kept), part, "value"]
    return dataclasses.replace(sheet, header=header, cells=cells), roles
