"""Opening a table, whatever its format, if it is not too large."""

import gzip
import zipfile
import zlib
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from maxjax.core import Message, Option
from maxjax.reading.notes import ReadWarning as ReadWarning
from maxjax.reading.notes import note as note
from maxjax.reading.notes import optional
from maxjax.reading.sheets import Sheet, below_header, from_frame
from maxjax.reading.text import text_rows
from maxjax.reading.workbooks import Workbook

if TYPE_CHECKING:
    import xarray as xr

MOST_TEXT_BYTES = 2**30
"""The largest text table or workbook, once decompressed."""

MOST_PARQUET_CELLS = 2 * 10**8
"""The most rows × columns in a Parquet file."""

_SIGNATURES = {
    b"\x1f\x8b": "gzip",
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    **dict.fromkeys([b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"], "netcdf"),
}

Source: TypeAlias = "str | PathLike[str] | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset"


def kind_of(source: Source) -> str:
    """The format of a file, by its first bytes, or of an object."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return "pandas"
    if hasattr(source, "dims") and hasattr(source, "coords"):
        return "netcdf"
    if not isinstance(source, str | PathLike):
        raise ValueError(f"Give a path, a DataFrame or an xarray object, not {type(source)}.")
    with open(Path(source).expanduser(), "rb") as file:
        return _SIGNATURES.get(start := file.read(4)) or _SIGNATURES.get(start[:2], "text")


def open_sheet(
    source: Source,
    is_key: Callable[[str], bool],
    encoding: str | None,
    sheet: str | None = None,
    *,
    of_sites: bool = False,
) -> Sheet:
    """The table in a file or a DataFrame. `is_key` knows the headings that mark a header."""
    kind = kind_of(source)
    if sheet is not None and kind != "excel":
        problem = " chooses the sheet of data, but the data are not in a workbook. Leave it out."
        raise ValueError(Message(Option("sheet", sheet), problem))
    if kind == "pandas":
        return from_frame(pd.DataFrame(source), "the table")
    if kind == "netcdf":
        raise ValueError("NetCDF and xarray data hold their own sites: give them as the data.")
    path = Path(source).expanduser()
    if kind == "xls":
        raise ValueError(f"{path.name} is an old or encrypted workbook: save it as .xlsx or CSV.")
    if kind == "parquet":
        return from_frame(_read_parquet(path), path.name)
    if kind == "excel":
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                _require_small(sum(member.file_size for member in archive.infolist()), path)
        book = Workbook(path)
        return book.sites(is_key) if of_sites else book.data(is_key, sheet)
    rows, separator = text_rows(_read_bytes(path, kind), path.name, encoding)
    return below_header(rows, path.name, separator, is_key)


def _require_small(size: int, path: Path) -> None:
    if size > MOST_TEXT_BYTES:
        raise ValueError(
            f"{path.name} holds more than {MOST_TEXT_BYTES / 2**20:,.0f} MiB of text. "
            "Save it as Parquet or NetCDF, or split it."
        )


def _read_bytes(path: Path, kind: str) -> bytes:
    data = bytearray()
    _require_small(path.stat().st_size, path)
    try:
        with gzip.open(path) if kind == "gzip" else open(path, "rb") as file:
            while piece := file.read(2**18):
                data += piece
                _require_small(len(data), path)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path.name} is a damaged gzip file: {error}") from None
    if bytes(data[:4]) in _SIGNATURES:
        raise ValueError(f"{path.name} is not a text table: decompress it first.")
    return bytes(data)


def _read_parquet(path: Path) -> pd.DataFrame:
    parquet = optional("pyarrow.parquet", "Reading Parquet")
    try:
        about = parquet.read_metadata(path)
    except (OSError, ValueError) as error:
        raise ValueError(f"{path.name} is a damaged Parquet file: {error}") from None
    if about.num_rows * about.num_columns > MOST_PARQUET_CELLS:
        raise ValueError(
            f"{path.name} has {about.num_rows:,} rows of {about.num_columns:,} columns, and the "
            f"limit is {MOST_PARQUET_CELLS:,} cells. Split it, or save it as NetCDF."
        )
    # Text that the file stores once is held once too.
    texts = [column.name for column in about.schema if column.physical_type == "BYTE_ARRAY"]
    groups = map(about.row_group, range(about.num_row_groups))
    chunks = (group.column(j) for group in groups for j in range(about.num_columns))
    _require_small(
        sum(c.total_uncompressed_size for c in chunks if c.path_in_schema in texts), path
    )
    return pd.read_parquet(path, read_dictionary=texts)
