"""Opening NetCDF files, Zarr stores and xarray objects, and which of their values are valid."""

import contextlib
import glob
import re
import threading
import warnings
from collections.abc import Callable, Iterator
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from maxjax.reading.files import Source, kind_of, optional

if TYPE_CHECKING:
    import xarray as xr

_ENCODED = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
_LOCK = threading.RLock()


def is_grid(source: Any) -> bool:
    """Whether it is NetCDF, Zarr or xarray data, or a list of those."""
    if isinstance(source, list | tuple):
        return bool(source) and all(map(is_grid, source))
    return _is_zarr(source) or kind_of(source) == "netcdf"


def expand(source: Any) -> Any:
    """The grids that match a pattern such as pr_*.nc. Any other source is left as it is."""
    if isinstance(source, list | tuple):
        found = map(expand, source)
        return [one for own in found for one in (own if isinstance(own, list) else [own])]
    if not isinstance(source, str | PathLike) or (path := Path(source).expanduser()).exists():
        return source
    matches = sorted(glob.glob(str(path)))
    return matches if is_grid(matches) else source


def open_dataset(source: Source) -> tuple["xr.Dataset", str, Callable[[], None] | None]:
    """The data, unpacked as they are read; their name in messages; and what closes their file."""
    xarray = optional("xarray", "Reading NetCDF")
    settings = {"decode_times": False, "decode_timedelta": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        if not isinstance(source, str | PathLike):
            given: Any = source
            if isinstance(given, xarray.DataArray):
                given = given.to_dataset(name="values" if given.name is None else given.name)
            if any(_ENCODED & set(own.attrs) for own in given.variables.values()):
                given = xarray.decode_cf(given, **settings)
            return given.copy(), "the xarray object", None
        path = Path(source).expanduser()
        form = "Zarr" if _is_zarr(path) else "NetCDF"
        optional("zarr" if form == "Zarr" else "netCDF4", f"Reading {form}")
        warnings.filterwarnings("ignore", "Failed to open Zarr store with consolidated")
        try:
            if form == "NetCDF" and _is_cut_short(path):
                raise ValueError("it ends before its last values")
            store = xarray.backends.NetCDF4DataStore.open(path) if form == "NetCDF" else None
            engine = "store" if store else "zarr"
            dataset = xarray.open_dataset(store or path, engine=engine, cache=False, **settings)
        except (OSError, KeyError, ValueError) as error:
            raise _damaged(path.name, error) from None
    return dataset, path.name, store.close if store else None


@contextlib.contextmanager
def reading(name: str, close: Callable[[], None] | None) -> Iterator[None]:
    """Close the file afterwards, since each open one keeps a cache. xarray opens it again."""
    with _LOCK:
        try:
            yield
        except RuntimeError as error:
            raise _damaged(name, error) from None
        finally:
            if close:
                close()


def valid_values(array: "xr.DataArray") -> tuple[np.ndarray, int]:
    """The values as floats, with NaN for gaps, and the number outside the valid range.

    xarray leaves two rules of the NetCDF User Guide to its caller: a value that was never written
    holds its type's default fill, and a valid range applies to the values as they are packed.
    """
    values, encoding, attrs = np.array(array, dtype=float, order="C"), array.encoding, array.attrs
    stored = np.dtype(encoding.get("dtype", array.dtype))
    scale, offset = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
    whole, unsigned = stored.kind in "iu", str(encoding.get("_Unsigned")).lower() == "true"
    slack, outside = abs(scale) / 2 if whole else 0.0, 0

    def unpacked(number: Any) -> float:
        if not whole:
            return float(array.dtype.type(stored.type(number) * scale + offset))
        return (int(number) % 256**stored.itemsize if unsigned else float(number)) * scale + offset

    fills = (
        re.findall(r"-?\d[\d.e+]*", code)
        if isinstance(code := encoding.get("missing_value"), str)
        else []
    )
    if "dtype" in encoding and stored.itemsize > 1 and not (whole and "_FillValue" in encoding):
        fills += [optional("netCDF4", "Reading NetCDF").default_fillvals.get(stored.str[1:], "nan")]
    for fill in map(unpacked, fills):
        values[(values >= fill - slack) & (values <= fill + slack)] = np.nan
    ends = attrs.get("valid_range", [attrs.get("valid_min"), attrs.get("valid_max")])
    for end, side in zip(ends.split() if isinstance(ends, str) else ends, (-1, 1), strict=False):
        if end is not None:
            # A range of packed integers that is itself not of integers is in the unpacked units.
            literal = whole and np.asarray(end).dtype.kind not in "iu"
            limit, sign = (float(end), side) if literal else (unpacked(end), side * scale)
            beyond = values > limit + slack if sign > 0 else values < limit - slack
            values[beyond] = np.nan
            outside += int(beyond.sum())
    return values, outside


def _is_zarr(source: Any) -> bool:
    marks = ("zarr.json", ".zgroup")
    named = isinstance(source, str | PathLike)
    return named and any((Path(source).expanduser() / mark).exists() for mark in marks)


def _damaged(name: str, error: Exception) -> ValueError:
    reason = getattr(error, "strerror", None) or str(error).partition("\n")[0]
    return ValueError(f"{name} is incomplete or damaged: {reason}. Copy or download it again.")


def _is_cut_short(path: Path) -> bool:
    """The library reads zeros past the end of a classic file, but not past that of a buffer."""

    def last_values(memory: Any) -> list[bytes]:
        with optional("netCDF4", "Reading NetCDF").Dataset(path.name, memory=memory) as file:
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            return [v[(-1,) * v.ndim].tobytes() for v in file.variables.values() if v.size]

    content = np.memmap(path, mode="r")
    if bytes(content[:3]) != b"CDF":
        return False
    try:
        try:
            last_values(content)
            return False
        except OSError:
            # It reads ahead of the header, so a file with little else must be padded.
            one, other = (last_values(bytes(content) + pad * 2**16) for pad in (b"\0", b"\1"))
            return one != other
    except RuntimeError:
        return True
