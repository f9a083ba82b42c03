"""What the headings of a table stand for, in the spellings that people use."""

import re
import unicodedata
from collections.abc import Collection

import pandas as pd

from maxjax.space.sites import indexed_by_name, is_labelled

COORDINATES = ("x", "y", "lon", "lat")

_ROLES = {
    "site": "site siteid sitecode siteno sitenumber station stationid stationcode stationno "
    "stationnr stationnumber stn stnid id gauge gaugeid location locationid staid stationsid "
    "numposte poste",
    "name": "name sitename stationname staname stationsname nomusuel",
    "year": "year years yr yyyy wateryear jahr annee année aaaa año anno ano jaar",
    "date": "date dates time datetime timestamp validtime datum fecha yyyymm yyyymmdd yyyymmddhh "
    "yyyymmddhhmm aaaamm aaaammjj aaaammjjhh aaaammjjhhmn messdatum messdatumbeginn",
    "month": "month monat mois mes maand",
    "day": "day tag jour dia día dag",
    "day_of_year": "dayofyear doy yday jday julianday",
    "hour": "hour hr hh hhmm hourending stunde zeit uhrzeit heure hora uur",
    "minute": "minute",
    "block": "replicate block season period",
    "lon": "lon long lng longitude navlon geolaenge geogrlaenge",
    "lat": "lat latitude navlat geobreite geogrbreite",
    "x": "x easting xcoord",
    "y": "y northing ycoord",
    "elevation": "elevation elev altitude alt alti hght stationshoehe",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}


def tidy(cell: object) -> str:
    """A label as text: trimmed, with accents composed, and without a spreadsheet's `.0`."""
    if isinstance(cell, str) and cell.isascii():
        return " ".join(cell.replace("\0", "").split())
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if pd.isna(cell):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    return unicodedata.normalize("NFC", " ".join(re.sub("[\0\ufeff]", "", str(cell)).split()))


def split_units(heading: str) -> tuple[str, str | None]:
    """A heading such as "Rain (mm)", as a name for formulas and its units."""
    match = re.fullmatch(r"(.+?) *[(\[](.*)[)\]]", heading := tidy(heading))
    name, units = match.groups() if match else (heading, None)
    return re.sub(r"\W+", "_", name.lower()).strip("_"), units


def role(heading: str) -> str | None:
    """What a heading stands for, whatever its case, spacing and units."""
    name = split_units(heading)[0]
    if re.search(r"_(station|gauge)_(number|no|id|code)$", name):
        return "site"
    bare = re.sub(r"_(deg|degrees|dd|k?m|utc|gmt|local)$", "", name)
    return _ROLE_OF.get(name.replace("_", "")) or _ROLE_OF.get(bare.replace("_", ""))


def standard_sites(
    table: pd.DataFrame, like: Collection[str] | None = None, name: str = "sites"
) -> pd.DataFrame:
    """A table of sites under the usual headings: `Longitude (°W)` becomes `lon`, with its sign.

    Args:
        table: a row per site. If the rows are merely numbered, a column of names becomes the index.
        like: the headings of another table of sites. Columns are then renamed only to those of
            them that `table` lacks, so that formulas written for the other table still hold.
        name: how a message refers to the table.
    """
    headings = pd.Index([_standard_name(heading) for heading in table])
    if like is not None:
        lacking = {_standard_name(heading): heading for heading in like if heading not in table}
        pairs = zip(table, headings, strict=True)
        headings = pd.Index([old if old in like else lacking.get(new, old) for old, new in pairs])
    if len(repeated := headings[headings.duplicated()]):
        raise ValueError(f"{name} has two columns for {repeated[0]}: keep one.")
    sites = table.set_axis(headings, axis=1)
    for old, new in zip(table, headings, strict=True):
        units = (split_units(old)[1] or "").lower()
        if new in COORDINATES and re.fullmatch(r"(°|deg\w*)? ?(w|west|s|south)", units):
            sites[new] = -sites[new] if (sites[new] >= 0).all() else sites[new]
    sites = indexed_by_name(sites)
    unused = [h for h in sites if h not in (() if like is None else like) and sites[h].is_unique]
    keys = [heading for kind in ("site", "name") for heading in unused if role(heading) == kind]
    return sites.set_index(keys[0]) if keys and not is_labelled(sites.index) else sites


def _standard_name(heading: str) -> str:
    kind = role(heading) or ""
    return kind if kind in (*COORDINATES, "elevation") else split_units(heading)[0]
