"""What each column of a sheet is for: by its heading, by its cells, or as the user says."""

from collections.abc import Callable

from maxjax.core import Message, Option, listing
from maxjax.reading.cells import GAPS, Options, as_number, plain
from maxjax.reading.dates import clock_seconds, date_parts, month_number
from maxjax.reading.sheets import Sheet
from maxjax.space import COORDINATES, role, split_units

Columns = dict[str | None, list[int]]
"""The positions of a sheet's columns, by their role."""

TIMES = ("date", "year", "block")
PARTS_OF_TIMES = ("month", "day", "day_of_year", "hour", "minute")
OF_SITES = ("site", "name", *COORDINATES, "elevation")

_ROLES = (*OF_SITES, "time", *TIMES, *PARTS_OF_TIMES, "value", "variable")
_SHORT = {
    "yy": "year",
    "mm": "month",
    "mo": "month",
    "mon": "month",
    "dd": "day",
    "dy": "day",
    "da": "day",
}


def column_named(sheet: Sheet, heading: object) -> int | None:
    """The column with a heading, or else the only one that differs in case, spaces or units."""
    if heading in sheet.header:
        return sheet.header.index(str(heading))
    wanted = split_units(str(heading))[0]
    near = [j for j, own in enumerate(sheet.header) if split_units(own)[0] == wanted]
    return near[0] if len(near) == 1 else None


def site_roles(sheet: Sheet, options: Options) -> list[str | None]:
    """The role of each column in a table of sites."""
    return _as_given(sheet, [role(heading) for heading in sheet.header], options, OF_SITES)


def data_columns(sheet: Sheet, options: Options) -> Columns:
    """The columns of a table of data, by role."""
    roles = [role(heading) for heading in sheet.header]
    names = [heading.lower() for heading in sheet.header]
    # MM and DD may be millimetres or sites, unless they complete a date.
    short = [own or _SHORT.get(name) for own, name in zip(roles, names, strict=True)]
    for j in range(1, len(names)):
        if names[j - 1 : j + 1] == ["hh", "mm"] and "month" in short[:j]:
            short[j] = "minute"
    if "date" not in roles and {"year", "month", "day"} <= set(short):
        roles = [own if new in roles else new for own, new in zip(roles, short, strict=True)]
    if "site" not in roles and "souid" in names:
        roles[names.index("souid")] = "site"
    for j, kind in enumerate(roles):
        if kind in ("date", *PARTS_OF_TIMES):
            roles[j] = _by_cells(sheet, j, roles)
        elif names[j] == "variable":
            roles[j] = "variable"
    columns: Columns = {}
    for j, kind in enumerate(_as_given(sheet, roles, options, _ROLES)):
        columns.setdefault(kind, []).append(j)
    require_placed(sheet, options, excused=OF_SITES)
    return columns


def require_placed(sheet: Sheet, options: Options, excused: tuple[str, ...] = ()) -> None:
    """Raise if `columns` names a heading that has not been found."""
    for kind, heading in (options.columns or {}).items():
        if kind not in options.placed and kind not in excused:
            among = f"{sheet.name} has only {listing(map(repr, sheet.header), 12)}."
            raise ValueError(Message(Option("columns", {kind: heading}), ": ", among))


def _as_given(
    sheet: Sheet, roles: list[str | None], options: Options, kinds: tuple[str, ...]
) -> list[str | None]:
    given = {}
    for kind, heading in (options.columns or {}).items():
        if (own := kind if kind in _ROLES else role(kind)) is None:
            raise ValueError(f"columns has the role {kind!r}, not one of {', '.join(_ROLES)}.")
        if own in kinds and (j := column_named(sheet, heading)) is not None:
            options.placed.add(kind)
            given[j] = own
    for j in (j for j, kind in given.items() if kind == "time"):
        years = _all(sheet, j, lambda word: 1000 <= as_number(word) <= 9999)
        given[j] = "hour" if _is_clock(sheet, j) else "year" if years else "date"
    displaced = {*given.values(), *(TIMES if set(given.values()) & set(TIMES) else ())}
    return [given.get(j, "unused" if own in displaced else own) for j, own in enumerate(roles)]


def _by_cells(sheet: Sheet, column: int, roles: list[str | None]) -> str | None:
    """A column headed time may hold hours, one headed day dates, and one headed HH a site."""
    kind = roles[column]
    dated = bool({"date", "day", "day_of_year"} & {*roles[:column], *roles[column + 1 :]})
    if kind == "date":
        return "hour" if dated and _is_clock(sheet, column) else kind
    if kind == "hour":
        return kind if dated and _is_clock(sheet, column) else None
    if kind != "minute" and _all(sheet, column, lambda word: date_parts(word)[0]):
        return "date"
    read = month_number if kind == "month" else as_number
    ranges = {"month": range(1, 13), "minute": range(60), "day_of_year": range(367)}
    allowed = ranges.get(kind or "", range(1, 367))
    return kind if _all(sheet, column, lambda word: read(word) in allowed) else None


def _is_clock(sheet: Sheet, column: int) -> bool:
    def is_time(word: str) -> bool:
        if clock_seconds(word) >= 0:
            return date_parts(word)[0] in (0, 1899, 1900)
        value = as_number(word)
        return 0 <= value <= 1 or (0 <= value <= 2400 and value % 0.5 == 0)

    return _all(sheet, column, is_time)


def _all(sheet: Sheet, column: int, test: Callable[[str], object]) -> bool:
    """Whether the first cells that have a digit pass a test, or all do if none has."""
    words = [plain(sheet.cell(row, column)) for row in range(min(len(sheet), 24))]
    words = [word for word in words if word not in GAPS]
    return bool(words) and all(map(test, [w for w in words if any(map(str.isdigit, w))] or words))
