"""Tables of sites: their names, coordinates and covariates, and how data are matched to them."""

import dataclasses
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import pandas as pd

from maxjax.core import listing
from maxjax.reading.cells import Options, numbers
from maxjax.reading.files import Sheet, Source, note, open_sheet
from maxjax.space import COORDINATES, coordinate_columns, role, standard_sites

Records = tuple[pd.DataFrame, pd.DataFrame | None]


def read_sites(source: Source, options: Options, wanted: Sequence[str]) -> pd.DataFrame:
    """A table of sites, indexed by the column that best matches the `wanted` names."""
    sheet = open_sheet(source, lambda heading: role(heading) in COORDINATES, options.encoding)
    roles = [role(heading) for heading in sheet.header]
    keys = [j for kind in ("site", "name") for j, found in enumerate(roles) if found == kind]
    keys += [j for j, found in enumerate(roles) if found is None]
    sought = set(map(loose, wanted))
    key = max(keys, key=lambda j: len(sought & set(map(loose, sheet.text(j)))), default=None)
    if key is None:
        raise ValueError(f"{sheet.name} needs a column of site names, headed site.")
    others = [j for j in range(len(roles)) if j != key and sheet.header[j]]
    return describe_sites(sheet, site_names(sheet, key).tolist(), others, options)


def site_names(sheet: Sheet, column: int) -> pd.Series:
    """The name in each row."""
    names = sheet.text(column)
    if (blank := names == "").any():
        raise ValueError(f"{sheet.where(blank.argmax(), column)}: the site has no name.")
    return names


def describe_sites(
    sheet: Sheet, names: Sequence[str], columns: Sequence[int], options: Options
) -> pd.DataFrame:
    """Some columns of a sheet as a table of sites. Rows that repeat a site must agree."""
    axes = [j for j in columns if role(sheet.header[j]) in COORDINATES]
    # −99 is an ordinary longitude, and a code among degrees is caught as out of range.
    degrees = any(role(sheet.header[j]) == "lon" for j in axes)
    literal = dataclasses.replace(options, missing=[*options.codes, ""]) if degrees else options
    found = dict(zip(axes, numbers(sheet, axes, literal).T, strict=True)) if axes else {}
    if options.decimal is None and axes:
        text = " ".join(map(str, sheet.cells.iloc[:1000, axes].to_numpy().ravel()))
        marks = [mark for mark in ".," if mark in text]
        options = dataclasses.replace(options, decimal=marks[0] if len(marks) == 1 else None)
    values = {j: found[j] if j in found else _covariate(sheet, j, options) for j in columns}
    table = pd.DataFrame(values, index=pd.Index(names, name="site"))
    sites = standard_sites(table.rename(columns=lambda j: sheet.header[j]), name=sheet.name)
    sites = sites[~sites.reset_index(names="").duplicated().to_numpy()]
    if sites.index.has_duplicates:
        repeated = listing(map(repr, sites.index[sites.index.duplicated()].unique()))
        raise ValueError(f"{sheet.name} gives the site {repeated} twice, with different values.")
    try:
        coordinate_columns(sites)
    except ValueError:
        raise ValueError(
            f"{sheet.name} needs columns x and y, or lon and lat, not {listing(sheet.header, 8)}."
        ) from None
    return sites


def match(data: pd.DataFrame, sites: pd.DataFrame, used_elsewhere: Sequence[str]) -> Records:
    """The data, and their sites in the same order.

    Names that differ only in case or in leading zeros match, if just one site fits.
    """
    exact, near = set(sites.index), pd.Series(sites.index, index=sites.index.map(loose))
    near = near[~near.index.duplicated(keep=False)].to_dict()
    rows = [name if name in exact else near.get(loose(name)) for name in data.columns]
    if absent := [repr(name) for name, row in zip(data.columns, rows, strict=True) if row is None]:
        raise ValueError(
            f"No coordinates for the site {listing(absent)}: the table of sites names "
            f"{listing(map(repr, sites.index), 3)}. Add a row for it, or remove its data."
        )
    if len(used := set(rows)) < len(rows):
        twice = pd.Index(rows)[pd.Index(rows).duplicated()]
        raise ValueError(f"The data hold the site {listing(map(repr, twice))} in two spellings.")
    spare = set(map(loose, used_elsewhere))
    if unused := [name for name in sites.index if name not in used and loose(name) not in spare]:
        note(f"Sites with no data were left out: {listing(map(repr, unused))}.")
    # Of two spellings, the longer still has its zeros.
    names = pd.Index([max(pair, key=len) for pair in zip(rows, data, strict=True)], name="site")
    return data.set_axis(names, axis=1), checked(sites.loc[rows].set_axis(names))


def checked(sites: pd.DataFrame) -> pd.DataFrame:
    """With sound coordinates, and longitudes from −180 unless that would break the region."""
    axes, _ = coordinate_columns(sites)
    if (absent := sites[axes].isna().any(axis=1)).any():
        raise ValueError(f"No coordinates for the site {listing(map(repr, sites.index[absent]))}.")
    if axes == ["x"] and ("lon" in sites or "lat" in sites):
        raise ValueError("The sites need both x and y, or both lon and lat.")
    if axes != ["lon", "lat"]:
        return sites
    if (outside := (sites[axes].abs() > [360, 90]).any(axis=1)).any():
        lon, lat = sites.loc[outside, axes].iloc[0]
        raise ValueError(
            f"The site {sites.index[outside][0]!r} has lon {lon:g} and lat {lat:g}, which are not "
            "degrees. If they are projected, as metres are, head the columns x and y; or see "
            "whether they are swapped."
        )
    lon = sites["lon"].to_numpy()
    west, east = (lon - 360 * np.floor((lon - start) / 360) for start in (-180, 0))
    moved = east if np.ptp(east) < min(np.ptp(west) - 1e-6, 270) else west
    return sites.assign(lon=np.where(moved == lon, lon, moved.round(10)))


def loose(name: str) -> str:
    """A name without what typing and spreadsheets change: case, width, zeros, a full stop."""
    return re.sub(r"^0+(?=\d+$)|\.$", "", unicodedata.normalize("NFKC", name).casefold())


def _covariate(sheet: Sheet, column: int, options: Options) -> np.ndarray:
    text = sheet.text(column)
    if role(sheet.header[column]) in ("site", "name") or text.str.fullmatch(r"0\d+").any():
        return text.to_numpy()
    values = numbers(sheet, [column], options, strict=False)[:, 0]
    if not (words := np.isinf(values)).any():
        return values
    if words.sum() < np.isfinite(values).sum():
        cell = text.iloc[words.argmax()]
        note(f"{sheet.where(words.argmax(), column)}: {cell!r} makes the whole column text.")
    return text.where(text != "").to_numpy()
