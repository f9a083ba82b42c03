"""One variable of one NetCDF file, Zarr store or xarray object, read a part at a time."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.reading import axes
from maxjax.reading.calendars import bounds_of, is_time, read_times
from maxjax.reading.cells import Options
from maxjax.reading.files import Source, note, optional
from maxjax.reading.layouts import require_room, which_variable
from maxjax.reading.netcdf import open_dataset, reading, valid_values
from maxjax.space import COORDINATES, tidy

if TYPE_CHECKING:
    import xarray as xr

_MASK = re.compile(r"mask|\b(lsm|sftlf|land_area_fraction)\b")


class Field:
    """A variable over time and space, whose values stay where they are until `read`.

    Attributes:
        name: how a message refers to its file.
        array: the variable, whose dimensions are `time`, `space` and `layers` in any order.
        layers: the dimensions that are not space, of which one entry at most holds each value.
        timed: whether time is a dimension in the file, and not a scalar.
        times, calendar: as `read_times` gives them.
    """

    def __init__(self, source: Source, options: Options) -> None:
        dataset, self.name, self.close = open_dataset(source)
        with reading(self.name, self.close):
            dataset = axes.with_roles(axes.ungathered(dataset), options.columns or {}, self.name)
            key = _choose(dataset, self.name, options)
            dataset, axis, calendar = _on_one_axis(dataset, key, self.name)
            where = {k: v for k, v in (options.where or {}).items() if k != "site"}
            dataset = axes.select(dataset, where, self.name)
            if not axis.ndim:
                dataset = dataset.assign({key: dataset[key].expand_dims("row")})
            axis = dataset[axis.name]
            if axis.ndim > 1:
                problem = f"{self.name}: {axis.name} varies over {listing(axis.dims)}. Name the "
                raise ValueError(Message(problem, "variable of times with ", Option("columns")))
            self.dataset, self.array = dataset, dataset[key]
            self.time = axis.dims[0] if axis.ndim else "row"
            self.times, self.calendar = read_times(dataset, axis.name, self.name)
            self.calendar = calendar or self.calendar
            self.timed = bool(axis.ndim)
            others = [d for d in self.array.dims if d != self.time]
            self.space = axes.space_dimensions(dataset, others)
            self.layers = [d for d in others if d not in self.space]
            if len(self.space) > 2:
                raise self._choose_layer(self.space[0])
            self.mask = options.mask
            if self.mask is not None:
                self.first_mask, self.least = self._first_mask(self.mask)

    def cells(self) -> pd.DataFrame:
        """A row for each cell or station."""
        with reading(self.name, self.close):
            return axes.describe_cells(self.dataset, self.space, self.time, self.array.name)

    def masks(self) -> list[str]:
        """The variables that look like masks."""
        return [str(key) for key in self.dataset.variables if _is_mask(self.dataset[key])]

    def read(self, rows: np.ndarray, band: slice) -> tuple[np.ndarray, int]:
        """Some times by some rows of cells, and the number of values outside the valid range."""
        part = {self.time: axes.as_slice(rows)} | dict.fromkeys(self.space[:1], band)
        with reading(self.name, self.close):
            array = self.array.isel(part).compute(scheduler="synchronous")
            values, outside = valid_values(array.transpose(*self.layers, self.time, *self.space))
            values, *others = values.reshape(-1, *values.shape[len(self.layers) :])
            for other in others:
                # ERA5 gives final values first, and provisional ones where there are none yet.
                clashes = [d for d in self.layers if self.array.sizes[d] > 1 and d != "expver"]
                if clashes and (~np.isnan(values) & ~np.isnan(other)).any():
                    raise self._choose_layer(clashes[0])
                np.copyto(values, other, where=np.isnan(values))
            if self.mask is not None:
                mask = self._mask_at(self.mask, part)
                blank = np.isnan(mask).all(axis=tuple(range(1, mask.ndim)), keepdims=True)
                first = self.first_mask[:, band] if self.space else self.first_mask
                kept = np.where(blank, first >= self.least, mask >= self.least)
                np.copyto(values, np.nan, where=~kept)
        return values.reshape(len(rows), -1), outside

    def _mask_at(self, key: str, part: dict[Hashable, slice | np.ndarray]) -> np.ndarray:
        mask = self.dataset[key].isel(part, missing_dims="ignore")
        mask = mask.squeeze([d for d in mask.dims if d not in (self.time, *self.space)])
        mask = mask.compute(scheduler="synchronous")
        order = (self.time, *self.space)
        values = mask.variable.copy(data=valid_values(mask)[0]).set_dims(order).to_numpy()
        sizes = self.array.isel(part).sizes
        return np.broadcast_to(values, (len(values), *(sizes[d] for d in self.space)))

    def _first_mask(self, key: str) -> tuple[np.ndarray, float]:
        """The mask when it is first given, which stands where it is not, and its half."""
        allowed = {self.time, *self.space}
        usable = [
            other
            for other, own in self.dataset.variables.items()
            if own.dtype.kind in "iufb" and other != self.time
            if all(d in allowed or n == 1 for d, n in own.sizes.items())
        ]
        if key not in usable:
            raise ValueError(f"{self.name} has no mask {key!r}, only {listing(usable, 12)}.")
        for row in range(self.dataset[key].sizes.get(self.time, 1)):
            if not np.isnan(mask := self._mask_at(key, {self.time: slice(row, row + 1)})).all():
                break
        units = str(self.dataset[key].attrs.get("units")).strip().lower()
        per_cent = units in ("%", "percent", "per cent") or 99 < np.nan_to_num(mask).max() < 101
        return mask, 50 if per_cent else 0.5

    def _choose_layer(self, dimension: Hashable) -> ValueError:
        problem = f"{self.name}: {self.array.name} varies over {dimension}, beside time and space. "
        labels = [tidy(label) for label in self.dataset[dimension].to_numpy()]
        first: Any = {dimension: labels[0]}
        advice = Message("Select one level or member, as with ", Option("where", first))
        return ValueError(Message(problem, advice, f", among {listing(labels, 8)}."))


def _on_one_axis(
    dataset: "xr.Dataset", key: str, name: str
) -> tuple["xr.Dataset", "xr.DataArray", str | None]:
    """The dataset and its times. Stations with their own are put on one axis, of some calendar."""
    axis = axes.time_axis(dataset, dataset[key])
    assert axis is not None
    stations = axes.station_of_each(dataset, axis)
    if stations is None or set(dataset[key].dims) != set(axis.dims):
        return dataset, axis, None
    gaps = np.isnan(valid_values(axis)[0]) if axis.dtype.kind in "iuf" else axis.isnull().data
    used = (stations.to_numpy() >= 0) & ~gaps
    index = optional("xarray", "Reading NetCDF").Variable
    flat = {d: index("sample", i) for d, i in zip(axis.dims, np.nonzero(used), strict=True)}
    samples = dataset[[key, axis.name, *bounds_of(dataset, axis)]].compute().isel(flat)
    times, calendar = read_times(samples, axis.name, name)
    rows, distinct = pd.factorize(times, sort=True)
    count, at = dataset.sizes[stations.name], stations.to_numpy()[used].astype(int)
    require_room(len(distinct), count, name)
    if (twice := pd.Index(rows * count + at).duplicated()).any():
        raise ValueError(f"{name}: station {at[twice][0]} repeats {times[twice][0]}. Keep one.")
    values = np.full((len(distinct), count), np.nan)
    values[rows, at], outside = valid_values(samples[key])
    note_outside(name, outside)
    attrs = {k: v for k, v in dataset[key].attrs.items() if not k.startswith("valid_")}
    sizes = [k for k, v in dataset.items() if "sample_dimension" in v.attrs]
    dataset = dataset.drop_vars(sizes).drop_dims([d for d in axis.dims if d != stations.name])
    dataset = dataset.assign({key: (("time", stations.name), values, attrs)})
    dataset = dataset.assign_coords(time=distinct.to_numpy())
    return dataset, dataset["time"], calendar


def note_outside(name: str, count: int) -> None:
    """Say how many values lay outside the valid range, if any did."""
    if count:
        note(f"{name}: {count:,} values lie outside the stated valid range, and count as missing.")


def _is_mask(array: "xr.DataArray") -> bool:
    return bool(_MASK.search(f"{array.name} {array.attrs.get('standard_name')}".lower()))


def _choose(dataset: "xr.Dataset", name: str, options: Options) -> str:
    """The variable to read. Masks and flags are not counted beside other variables."""
    attrs = [own.attrs for own in dataset.variables.values()]
    bounds = {own.get("bounds") for own in attrs}
    flags = " ".join(str(own.get("ancillary_variables", "")) for own in attrs).split()
    only = [*dataset.data_vars] if len(dataset.data_vars) == 1 else [options.variable]
    fields = {
        str(key): (axis.ndim > 0, array.ndim - axis.ndim)
        for key, array in dataset.data_vars.items()
        if array.dtype.kind in "iuf" and array.ndim and "instance_dimension" not in array.attrs
        if key not in bounds and not str(key).endswith(("_bnds", "_bounds"))
        if key in only or not (axes.role_of(array) in COORDINATES or is_time(array))
        if (axis := axes.time_axis(dataset, array)) is not None
    }
    if not dataset.data_vars:
        raise ValueError(f"{name} has no variables. If they are in a group, open that with xarray.")
    if not fields:
        known = listing({**dataset.sizes, **dataset.variables}, 12)
        problem = f"{name} has no numbers over time (or year) and space. If one of {known} holds "
        raise ValueError(
            Message(problem, "the times, name it as the time with ", Option("columns"), ".")
        )
    if options.variable in fields:
        return str(options.variable)
    main = [k for k in fields if k not in (*flags, options.mask) and not _is_mask(dataset[k])]
    widest = max(fields[key] for key in main or fields)
    main = [key for key in main or fields if fields[key] == widest]
    if options.variable is not None or len(main) > 1:
        raise which_variable(name, "values", fields)
    return main[0]
