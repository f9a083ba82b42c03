"""What the dimensions and variables of a dataset stand for: time, space, sites and the rest."""

import math
import re
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.margins import plain
from maxjax.reading.calendars import is_dated, is_time
from maxjax.reading.files import optional
from maxjax.reading.netcdf import valid_values
from maxjax.space import COORDINATES, role, tidy

if TYPE_CHECKING:
    import xarray as xr

_STANDARD = {
    "longitude": "lon",
    "latitude": "lat",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
    "grid_longitude": "rlon",
    "grid_latitude": "rlat",
}
_ROLES = ("site", "time", *COORDINATES, "elevation")
_NOT_SPACE = re.compile(
    r"(p|pressure_|model_)?lev(el)?s?|height|depth|z|number|expver|reali[sz]ation|scenario|model"
    r"|(ensemble_?)?(member(_id)?)?|ens|step|lead(_?time)?|month|day|hour|quantile|percentile|band"
)


def role_of(array: "xr.DataArray") -> str | None:
    """What a variable stands for: by the user's word, its attributes, or else its name."""
    attrs = {key: str(value).strip().lower() for key, value in array.attrs.items()}
    if known := attrs.get("role") or _STANDARD.get(attrs.get("standard_name", "")):
        return known
    if attrs.get("cf_role") == "timeseries_id":
        return "site"
    named, units = role(str(array.name)), attrs.get("units", "")
    if array.name in ("rlon", "rlat"):
        return str(array.name)
    if compass := re.fullmatch(r"degrees?[_ ]?(?:(e|east|w|west)|n|north|s|south)", units):
        return "lon" if compass[1] else "lat"
    flat = {"lon": "x", "lat": "y"}.get(named or "", named)
    flat = flat if flat in ("x", "y") else {"x": "x", "y": "y"}.get(attrs.get("axis", ""))
    if flat and re.fullmatch(r"(k|kilo)?m(et(er|re)s?)?", units):
        return flat
    if flat and units.startswith("deg"):
        return {"x": "lon", "y": "lat"}[flat]
    return named or flat


def with_roles(dataset: "xr.Dataset", columns: Mapping[str, str], name: str) -> "xr.Dataset":
    """The dataset, with the roles that the user gives to its variables in place of any others."""
    for kind, key in columns.items():
        if kind not in _ROLES or key not in {*dataset.variables, *dataset.dims}:
            problem = f" cannot give {key!r} the role {kind!r}. A grid has the roles "
            known = f"{listing(_ROLES, 7)}, and this one {listing(dataset.variables, 12)}."
            raise ValueError(Message(f"{name}: ", Option("columns"), problem, known))
        for other in dataset.variables:
            if role_of(dataset[other]) == kind:
                dataset[other].attrs["role"] = "none"
        dataset = dataset.assign_coords({key: dataset[key].assign_attrs(role=kind)})
    return dataset


def select(dataset: "xr.Dataset", where: Mapping[str, Any], name: str) -> "xr.Dataset":
    """The part at which each named axis has a value, one of a list, or one within a slice."""
    for key, wanted in where.items():
        axes = [k for k in {**dataset.sizes, **dataset.variables} if dataset[k].ndim < 2]
        if key not in axes:
            problem = f" names {key!r}, but can select only by {listing(axes, 12)}."
            raise ValueError(Message(f"{name}: ", Option("where"), problem))
        values = dataset[key].to_numpy().ravel()
        labels, numeric = np.array([tidy(value) for value in values]), values.dtype.kind in "iuf"
        chosen = np.zeros(len(values), bool)
        for one in entries(wanted):
            if isinstance(one, slice) and numeric:
                low = -np.inf if one.start is None else one.start
                low, high = sorted([low, np.inf if one.stop is None else one.stop])
                found = (values >= low) & (values <= high)
            elif values.dtype.kind == "f" and re.fullmatch(r"[-+]?[\d.]+(e[-+]?\d+)?", str(one)):
                found = values == values.dtype.type(one)
                found = found if found.any() else np.isclose(values, float(one), 1e-7, 0)
            else:
                found = (labels == tidy(one)) | (numeric and labels == tidy(one).removesuffix(".0"))
            if not found.any():
                problem = f" asks for the {key} {one!r}, but there are only {listing(labels, 8)}."
                raise ValueError(Message(f"{name}: ", Option("where"), problem))
            chosen |= found
        if not chosen.any():
            raise ValueError(Message(f"{name}: ", Option("where"), f" gives no value for {key}."))
        dataset = dataset.isel(dict.fromkeys(dataset[key].dims, as_slice(np.flatnonzero(chosen))))
    return dataset


def entries(wanted: Any) -> list[Any]:
    """One value or several, as a list."""
    return list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]


def as_slice(positions: np.ndarray) -> slice | np.ndarray:
    """Positions as a slice if they are consecutive, since files read those much faster."""
    return slice(positions[0], positions[-1] + 1) if (np.diff(positions) == 1).all() else positions


def time_axis(dataset: "xr.Dataset", field: "xr.DataArray") -> "xr.DataArray | None":
    """The variable that holds a field's times: a dimension if possible, and a scalar at worst."""
    others = [key for key, own in dataset.variables.items() if set(own.dims) <= set(field.dims)]
    arrays = [dataset[key] for key in dict.fromkeys([*field.dims, *others]) if key != field.name]
    arrays = [array for array in arrays if set(array.dims) <= set(field.dims)]
    found = [array for array in arrays if array.attrs.get("role") == "time" or is_time(array)]

    def merit(array: "xr.DataArray") -> tuple[int, ...]:
        stored = array.name in dataset.variables
        own = stored and array.name in field.dims
        # Dates beside a dimension that merely counts them are better than that dimension.
        counts = own and not is_dated(array) and array.to_numpy()[:1].tolist() in ([0], [1])
        stated = array.attrs.get("role") == "time"
        return stated, array.size > 1, own and not counts, is_dated(array), array.size, stored

    return max(found, key=merit, default=None)


def space_dimensions(dataset: "xr.Dataset", others: list[Hashable]) -> list[Hashable]:
    """Those of a field's dimensions beside time along which its sites lie, with rows first."""
    along: dict[str | None, set[Hashable]] = {}
    for key, variable in dataset.variables.items():
        along.setdefault(role_of(dataset[key]), set()).update(set(variable.dims) & set(others))
    for east, north in (("lon", "lat"), ("x", "y"), ("rlon", "rlat")):
        if east in along and north in along and (located := along[east] | along[north]):
            space = [d for d in others if d in located]
            break
    else:
        space = [d for d in others if role_of(dataset[d]) == "site"] or [
            d
            for d in others
            if dataset.sizes[d] > 1 and not _NOT_SPACE.fullmatch(str(d).lower())
            if dataset[d].attrs.get("axis") != "Z" and "positive" not in dataset[d].attrs
        ]
    return sorted(space, key=lambda d: role_of(dataset[d]) in ("lon", "x", "rlon"))


def ungathered(dataset: "xr.Dataset") -> "xr.Dataset":
    """With coordinates along any dimension that lists some cells of a grid, such as the land."""
    for key in list(dataset.dims):
        if axes := dataset[key].attrs.get("compress", "").split():
            at = np.unravel_index(dataset[key].to_numpy(), [dataset.sizes[axis] for axis in axes])
            dataset = dataset.isel(
                {a: dataset[key].copy(data=i) for a, i in zip(axes, at, strict=True)}
            )
    return dataset


def station_of_each(dataset: "xr.Dataset", axis: "xr.DataArray") -> "xr.DataArray | None":
    """If each station has its own times, the station of each, named after their dimension."""
    xarray = optional("xarray", "Reading NetCDF")
    if axis.ndim == 2 and len(space := space_dimensions(dataset, list(axis.dims))) == 1:
        rows = xarray.DataArray(np.arange(dataset.sizes[space[0]]), dims=space)
        return rows.broadcast_like(axis).transpose(*axis.dims).rename(space[0])
    for variable in dataset.variables.values():
        if axis.dims == (variable.attrs.get("sample_dimension"),):
            counts = np.nan_to_num(variable.to_numpy()).astype(int)
            rows = np.repeat([*range(len(counts)), -1], [*counts, axis.size - counts.sum()])
            return xarray.DataArray(rows, dims=axis.dims, name=variable.dims[0])
        if variable.dims == axis.dims and "instance_dimension" in variable.attrs:
            return xarray.DataArray(variable, name=variable.attrs["instance_dimension"])
    return None


def describe_cells(
    dataset: "xr.Dataset", space: list[Hashable], time: Hashable, field: Hashable
) -> pd.DataFrame:
    """A row for each cell or station: its name, coordinates and covariates."""
    sizes = {d: dataset.sizes[d] for d in space}
    columns: dict[str, np.ndarray] = {}
    labels = []
    keys = [key for key in (*dataset.coords, *dataset.data_vars) if key != field]
    for key in sorted(keys, key=lambda key: time in dataset[key].dims):
        array, kind = dataset[key], role_of(dataset[key])
        placing = kind in (*COORDINATES, "rlon", "rlat")
        lone = [d for d, n in array.sizes.items() if n == 1 or (d == time and placing)]
        array = array.isel({d: 0 for d in lone if d not in space})
        if not set(array.dims) <= set(space) or (space and not array.ndim and not placing):
            continue
        if array.dtype.kind in "OSU" or kind in ("site", "name") or key in space:
            labels.append(array)
        if array.dtype.kind in "iuf" and (placing or key not in space):
            values = array.to_numpy().astype(float) if placing else valid_values(array)[0]
            units = str(array.attrs.get("units")).lower()
            if kind in ("lon", "lat"):
                values = np.degrees(values) if units.startswith("rad") else values
                values = -values if re.fullmatch(r"deg\w*[_ ](w|west|s|south)", units) else values
            values = array.variable.copy(data=values).set_dims(sizes).to_numpy().ravel()
            columns.setdefault(str(kind if placing or kind == "elevation" else key), values)
    rotated = [columns.pop(key) for key in ("rlon", "rlat") if key in columns]
    poles = [v.attrs for v in dataset.variables.values() if "grid_north_pole_latitude" in v.attrs]
    if len(rotated) == 2 and poles and "lon" not in columns:
        columns |= _unrotated(rotated[0], rotated[1], poles[0])
    if "lon" in columns and "lat" in columns:
        # Beside longitude and latitude, x and y are often no more than indices.
        columns = {"lon": columns["lon"], "lat": columns["lat"]} | columns
        columns = {name: values for name, values in columns.items() if name not in ("x", "y")}
    if len(space) < 2:
        names = _station_names(labels) or [str(i) for i in range(math.prod(sizes.values()))]
        return pd.DataFrame(columns, index=pd.Index(names, name="site"))
    rows, across = np.indices([*sizes.values()]).reshape(2, -1)
    index = pd.Index([f"r{i}c{j}" for i, j in zip(rows, across, strict=True)], name="site")
    sites = pd.DataFrame(columns | {"grid_row": rows, "grid_column": across}, index=index)
    sites.attrs["grid"] = {str(d): plain(dataset[d].to_numpy()) for d in space}
    return sites


def _station_names(labels: list["xr.DataArray"]) -> list[str]:
    """The stated ids; or else the best labels that tell all stations apart, if any do."""
    found = []
    for array in labels:
        names, kind = [tidy(name) for name in array.to_numpy().ravel().tolist()], role_of(array)
        own = array.name in array.dims
        if kind == "site" and {"cf_role", "role"} & set(array.attrs):
            return names
        if len(set(names) - {""}) == len(names) or (own and array.dtype.kind in "OSU"):
            counts = own and array.dtype.kind in "iu" and names[:2] in (["0", "1"], ["1", "2"])
            found.append(((counts, kind != "site", kind != "name", not own), names))
    return min(found, default=((), []))[1]


def _unrotated(rlon: np.ndarray, rlat: np.ndarray, pole: Mapping[Any, Any]) -> dict[str, Any]:
    """Longitude and latitude from those about a rotated pole."""
    east, north = np.radians([rlon - float(pole.get("north_pole_grid_longitude", 0)), rlat])
    tilt = np.radians(90 - float(pole["grid_north_pole_latitude"]))
    x, y, z = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, z = x * np.cos(tilt) - z * np.sin(tilt), x * np.sin(tilt) + z * np.cos(tilt)
    lon = np.degrees(np.arctan2(y, x)) + float(pole["grid_north_pole_longitude"])
    return {"lon": lon % 360 - 180, "lat": np.degrees(np.arcsin(z))}
