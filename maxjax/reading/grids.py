"""A grid or a set of stations, in one file or several, as a table of times by sites."""

import functools
import itertools
import math
import uuid
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.margins import has_coordinates
from maxjax.reading import axes, layouts
from maxjax.reading.cells import Options
from maxjax.reading.dated import is_series
from maxjax.reading.fields import Field, note_outside
from maxjax.reading.files import note, optional
from maxjax.reading.screening import Screen
from maxjax.space import COORDINATES, tidy

if TYPE_CHECKING:
    import xarray as xr

_PIECE = (2**17, 2**23)
"""The fewest and the most values that are read at once."""
_MOST_STATIONS = 10_000
"""A longer list of sites is a model's mesh, whose cells share their times."""


def continues(fields: Sequence[Field]) -> bool:
    """Whether they are one variable, split by time. Ends may overlap, which is refused later."""
    if len({(field.array.name, field.times.dtype.kind) for field in fields}) > 1:
        return False
    times = fields[0].times.append([field.times for field in fields[1:]])
    return times.duplicated().sum() <= 0.1 * (len(times) - max(len(f.times) for f in fields))


class Grid:
    """Fields that follow each other in time, cut into pieces that fit in memory."""

    def __init__(self, fields: Sequence[Field], options: Options) -> None:
        self.fields, self.options, first = fields, options, fields[0]
        self.name = listing([field.name for field in fields], 2)
        if len(fields) == 1 and not first.timed:
            raise ValueError(f"{self.name} holds one time. Give a list of the files for all times.")
        self.sites = first.cells()
        if self.sites.index.has_duplicates:
            twice = self.sites.index[self.sites.index.duplicated()][0]
            problem = (
                f"{self.name} has the site {twice!r} twice. Name another variable as the site with "
            )
            raise ValueError(Message(problem, Option("columns"), "."))
        asked = [*map(tidy, axes.entries((options.where or {}).get("site", self.sites.index)))]
        if absent := set(asked) - set(self.sites.index):
            problem = f" asks for the site {listing(absent)}, but has {listing(self.sites.index)}."
            raise ValueError(Message(f"{self.name}: ", Option("where"), problem))
        self.wanted = self.sites.index.isin(asked)
        for field in fields[1:]:
            self._require_alike(field)
        times = first.times.append([field.times for field in fields[1:]])
        order = np.arange(len(times)) if times.dtype.kind == "O" else times.argsort(kind="stable")
        self.times = times[order]
        if isinstance(times, pd.DatetimeIndex):
            self.times = self.times.as_unit("us").rename("date")
        self.file = np.concatenate([np.full(len(f.times), i) for i, f in enumerate(fields)])[order]
        self.row = np.concatenate([np.arange(len(field.times)) for field in fields])[order]
        if times.has_duplicates:
            time = self.times[self.times.duplicated()][0]
            names = " and ".join(fields[i].name for i in np.unique(self.file[self.times == time]))
            raise ValueError(f"{names}: the {first.time} {time} is repeated. Keep one of them.")
        given = {"units": first.array.attrs.get("units"), "calendar": first.calendar}
        self.attrs = {key: str(value) for key, value in given.items() if value is not None}
        self.size = len(times) * len(self.sites)
        self.periods, self.bands = self._cut()

    @property
    def is_series(self) -> bool:
        """Whether its times are dates, and too close together to be those of maxima."""
        return is_series(pd.Series(0, self.times).to_frame())

    def table(self) -> tuple[pd.DataFrame, pd.DataFrame | None]:
        """The values and the sites, without the cells that never have a value."""
        if self.size > layouts.MOST_CELLS:
            raise ValueError(
                f"{self.name} has {len(self.times):,} times at {len(self.sites):,} sites, and the "
                f"limit in memory is {layouts.MOST_CELLS:,} values. Take a smaller region, or pass "
                "read_series(..., lazy=True) to block_maxima."
            )
        values = np.empty((len(self.times), len(self.sites)))
        kept = self._scan(values)
        if not kept.all():
            # Moved up within the same memory, where selecting the columns would copy them.
            count = kept.sum()
            for row in range(len(values)):
                values.reshape(-1)[row * count : (row + 1) * count] = values[row, kept]
            values = values.reshape(-1)[: len(values) * count].reshape(len(values), count)
            values = values.copy() if 4 * count <= len(kept) else values
        table = pd.DataFrame(values, self.times, self.sites.index[kept], copy=False)
        table.attrs = self.attrs
        return table, self._places(kept)

    def lazy_table(self) -> tuple["xr.DataArray", pd.DataFrame | None]:
        """The same as a Dask array, after one pass that checks the values and finds the sites."""
        dask, xarray = (optional(p, "Reading lazily") for p in ("dask.array", "xarray"))
        kept = self._scan(None)
        bands = [band for band in self.bands if kept[band].any()]

        def piece(block_id: Any) -> np.ndarray:
            band = bands[block_id[1]]
            values = self._read(self.periods[block_id[0]], band)[0]
            Screen(self.options, self.name).settle(values)
            return values if kept[band].all() else values[:, kept[band]]

        chunks = (
            tuple(period.stop - period.start for period in self.periods),
            tuple(int(kept[band].sum()) for band in bands),
        )
        name = f"grid-{uuid.uuid4().hex}"
        values = dask.map_blocks(piece, name=name, chunks=chunks, meta=np.empty((0, 0)))
        coords = {"date": self.times, "site": self.sites.index[kept].to_numpy(object)}
        array = xarray.DataArray(values, coords, name=self.fields[0].array.name, attrs=self.attrs)
        return array, self._places(kept)

    def _require_alike(self, field: Field) -> None:
        first = self.fields[0]

        def traits(field: Field, sites: pd.DataFrame) -> dict[str, Any]:
            return {
                "variable": field.array.name,
                "units": field.array.attrs.get("units"),
                "calendar": (field.calendar, field.times.dtype.kind),
                "sites": [*sites.index, *sites.columns.intersection(COORDINATES)],
            }

        sites = field.cells()
        ours, theirs = traits(first, self.sites), traits(field, sites)
        differing = [key for key in ours if ours[key] != theirs[key]]
        own = sites.columns.intersection(COORDINATES)
        if differing or not np.allclose(sites[own], self.sites[own], 1e-6, 1e-6, equal_nan=True):
            what = differing[0] if differing else "coordinates"
            raise ValueError(
                f"{first.name} and {field.name} differ in their {what}, "
                "so they cannot be joined in time. Make them alike, or read each on its own."
            )

    def _cut(self) -> tuple[list[slice], list[slice]]:
        """Runs of times and of cells, which follow the file's own chunks as far as they fit."""
        first, count, length = self.fields[0], len(self.sites), len(self.times)
        layers = math.prod(first.array.sizes[d] for d in first.layers)
        most = max(int(np.clip(self.size // 16, *_PIECE)) // layers, 1)
        stored = dict(first.array.encoding.get("preferred_chunks", {}))
        stored |= {d: sizes[0] for d, sizes in first.array.variable.chunksizes.items()}
        height = first.array.sizes[first.space[0]] if first.space else 1
        width = count // height

        def fitted(size: int, chunk: int) -> int:
            return max(size // chunk * chunk or size, 1)

        if len(first.space) < 2 and count <= _MOST_STATIONS:
            # A station's step is found from its whole record.
            rows, steps = max(most // length, 1), length
        else:
            deep = stored.get(first.space[0], 1)
            rows = fitted(max(most // (width * stored.get(first.time, 1)), deep), deep)
            rows = min(rows, height, max(most // width, 1))
            steps = fitted(most // (rows * width), stored.get(first.time, 1))
        periods, bands = (
            [slice(start, min(start + step, end)) for start in range(0, end, step)]
            for end, step in ((length, steps), (count, rows * width))
        )
        self.width = width
        return periods, bands

    def _read(self, period: slice, band: slice) -> tuple[np.ndarray, int]:
        """A piece, and the number of its values that lay outside the valid range."""
        files, rows, outside = self.file[period], self.row[period], 0
        strip = slice(band.start // self.width, band.stop // self.width)
        values = np.empty((len(rows), band.stop - band.start))
        for i in np.unique(files):
            values[files == i], count = self.fields[i].read(rows[files == i], strip)
            outside += count
        values[:, ~self.wanted[band]] = np.nan
        return values, outside

    def _place(self, period: slice, band: slice, flat: int) -> str:
        row, cell = divmod(int(flat), band.stop - band.start)
        field, time = self.fields[self.file[period][row]], self.times[period][row]
        return f"{field.name}, {field.time} {time}, site {self.sites.index[band][cell]!r}"

    def _scan(self, table: np.ndarray | None) -> np.ndarray:
        """Which sites to keep. Every value is checked, and put in `table` if there is one."""
        first, kept, outside = self.fields[0], np.zeros(len(self.sites), bool), 0
        screen = Screen(self.options, self.name)
        for period, band in itertools.product(self.periods, self.bands):
            values, count = self._read(period, band)
            screen.check(values, functools.partial(self._place, period, band))
            kept[band] |= ~np.isnan(values).all(axis=0)
            outside += count
            if table is not None:
                table[period, band] = values
            del values
        screen.judge()
        note_outside(self.name, outside)
        if not kept.any():
            raise ValueError("The data hold no values: every one is missing or masked.")
        if layers := [d for d in first.layers if first.array.sizes[d] > 1]:
            note(f"{self.name}: the values along {listing(layers)} were joined into one record.")
        masks = [key for key in first.masks() if key != first.array.name]
        if len(first.space) < 2 and self.options.mask is None:
            kept = self.wanted
        if masks and self.options.mask is None and kept[self.wanted].all():
            unused = f"{self.name} has {masks[0]}, which was not applied. To apply it pass "
            note(Message(unused, Option("mask", masks[0]), "."))
        return kept

    def _places(self, kept: np.ndarray) -> pd.DataFrame | None:
        return self.sites[kept] if has_coordinates(self.sites) else None
