"""Opening a table, however it was saved: its encoding, its separator, and where its header is."""

import codecs
import csv
import dataclasses
import gzip
import importlib
import io
import re
import warnings
import zipfile
import zlib
from collections import Counter
from collections.abc import Callable
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from maxjax.core import MaxjaxWarning, Message, Option
from maxjax.space import tidy

if TYPE_CHECKING:
    import xarray as xr

MOST_TEXT_BYTES = 2**30
"""The largest text table or workbook, once decompressed."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SIGNATURES = {
    b"\x1f\x8b": "gzip",
    b"PK\x03\x04": "excel",
    b"\xd0\xcf\x11\xe0": "xls",
    b"PAR1": "parquet",
    **dict.fromkeys([b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"], "netcdf"),
}
_Rows = list[tuple[int, list[str]]]

Source: TypeAlias = "str | PathLike[str] | pd.DataFrame | pd.Series | xr.DataArray | xr.Dataset"


class ReadWarning(MaxjaxWarning):
    """Something in the data was skipped or assumed."""


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table whose cells are not yet interpreted: columns by position, rows by line number."""

    name: str
    header: list[str]
    cells: pd.DataFrame
    separator: str = ""

    def where(self, row: int, column: int) -> str:
        """How a message refers to a cell, given by position."""
        unit = "line" if self.separator else "row"
        return f"{self.name}, {unit} {self.cells.index[row]}, column {self.header[column]!r}"

    def text(self, column: int) -> pd.Series:
        """A column's cells as labels."""
        codes, cells = pd.factorize(self.cells.iloc[:, column], use_na_sentinel=False)
        return pd.Series(np.array([tidy(cell) for cell in cells], dtype=object)[codes])


def note(message: str) -> None:
    """Warn that something was skipped or assumed."""
    warnings.warn(message, ReadWarning, stacklevel=3)


def optional(package: str, purpose: str) -> ModuleType:
    """Import a package of the `files` extra."""
    try:
        return importlib.import_module(package)
    except ImportError:
        raise ValueError(f"{purpose} needs {package}: pip install {package}.") from None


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
    source: Source, is_key: Callable[[str], bool], encoding: str | None, sheet: str | None = None
) -> Sheet:
    """The table in a file or a DataFrame. `is_key` knows the headings that mark a header."""
    kind = kind_of(source)
    if kind == "pandas":
        return _from_frame(pd.DataFrame(source), "the table")
    if kind == "netcdf":
        raise ValueError("NetCDF and xarray data hold their own sites: give them as the data.")
    path = Path(source).expanduser()
    if kind == "xls":
        raise ValueError(f"{path.name} is an old or encrypted workbook: save it as .xlsx or CSV.")
    if kind == "parquet":
        optional("pyarrow", "Reading Parquet")
        return _from_frame(pd.read_parquet(path), path.name)
    if kind == "excel":
        return _below_header(_workbook_rows(path, sheet), path.name, "", is_key)
    text = _decode(_read_bytes(path, kind), path.name, encoding)
    rows, separator = _text_rows(text, path.name)
    return _below_header(rows, path.name, separator, is_key)


def _from_frame(frame: pd.DataFrame, name: str) -> Sheet:
    index = frame.index
    if any(index.names) or not index.equals(pd.RangeIndex(len(frame))):
        # Filtering a table leaves row numbers behind, which are not times.
        numbered = index.dtype.kind == "i" and index.name is None
        headings = {tidy(heading).lower() for heading in frame}
        if not (numbered and headings & {"site", "station", "year", "date", "time"}):
            names = [level or "" for level in index.names]
            frame = frame.reset_index(names=names, allow_duplicates=True)
    if frame.empty or frame.columns.nlevels > 1:
        raise ValueError(f"{name} must have one row of headings, and data below it.")
    cells = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(range(1, len(frame) + 1))
    return Sheet(name, [tidy(heading) for heading in frame.columns], cells)


def _too_large(name: str) -> ValueError:
    return ValueError(
        f"{name} holds more than {MOST_TEXT_BYTES / 2**20:,.0f} MiB of text. "
        "Save it as Parquet or NetCDF, or split it."
    )


def _read_bytes(path: Path, kind: str) -> bytes:
    data = bytearray()
    try:
        with gzip.open(path) if kind == "gzip" else open(path, "rb") as file:
            while piece := file.read(2**24):
                data += piece
                if len(data) > MOST_TEXT_BYTES:
                    raise _too_large(path.name)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise ValueError(f"{path.name} is a damaged gzip file: {error}") from None
    if bytes(data[:4]) in _SIGNATURES:
        raise ValueError(f"{path.name} is not a text table: decompress it first.")
    return bytes(data)


def _decode(data: bytes, name: str, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    start = data[:2000]
    if not marked and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        return data.decode(marked or encoding or "utf-8")
    except LookupError:
        problem = " is not known. Try 'cp1252' or 'utf-8'."
        raise ValueError(Message(Option("encoding", encoding), problem)) from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
    # Western names have an accent here and there; other scripts have runs of high bytes.
    # A UTF-8 letter among them means that two encodings are mixed.
    foreign = rb"[\x80-\xff]{3}|[\x00-\x08\x81\x8d\x8f\x90\x9d]|[\xc2-\xc5][\x80-\xbf]"
    if marked or encoding or re.search(foreign, data):
        problem = f"{name}, line {line}, is not {marked or encoding or 'UTF-8'} text. Give its "
        example = Option("encoding", "cp1251")
        raise ValueError(Message(problem, "encoding, such as ", example, ", or save it as UTF-8."))
    note(f"{name} is not UTF-8, and was read as Windows-1252. Set encoding if names look wrong.")
    return data.decode("cp1252")


def _text_rows(text: str, name: str) -> tuple[_Rows, str]:
    def split(text: str, separator: str) -> _Rows:
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
        try:
            return [(reader.line_num, row) for row in reader if "".join(row).strip()]
        except csv.Error as error:
            raise ValueError(f"{name}, line {reader.line_num}: {error}. Check quotes.") from None

    def evenness(separator: str) -> float:
        """The share of lines that split into the usual number of fields, if that is several."""
        lines = (next(csv.reader([line], delimiter=separator)) for line in sample)
        widths = Counter(len(fields) for fields in lines if len(fields) > 1)
        return max(widths.values(), default=0) / max(len(sample), 1)

    sample = [line for line in text[: 2**21].splitlines()[:300] if line.strip()]
    # The csv module refuses a field this long, as a wide line is under the wrong separator.
    sample = [line for line in sample if len(line) < 10**5] or [line[:1000] for line in sample]
    scores = {separator: evenness(separator) for separator in "\t;|,"}
    separator = max(scores, key=scores.__getitem__)
    if not scores[separator] and evenness(" "):
        separator, text = " ", re.sub(r"(?m) +(?=\r?$)", "", text)
    return split(text, separator), separator


def _workbook_rows(path: Path, sheet: str | None) -> _Rows:
    openpyxl = optional("openpyxl", "Reading Excel files")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_TEXT_BYTES:
                raise _too_large(path.name)
        book = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True, data_only=True)
    except (KeyError, OSError, SyntaxError, zipfile.BadZipFile):
        raise ValueError(
            f"{path.name} is not an Excel workbook. Unpack a zip file first."
        ) from None
    if sheet is not None and sheet not in book.sheetnames:
        raise ValueError(f"{path.name} has no sheet {sheet!r}, only {book.sheetnames}.")
    found = {}
    for page in book.worksheets if sheet is None else [book[sheet]]:
        page.reset_dimensions()
        rows = enumerate(page.iter_rows(values_only=True), 1)
        lines = [(n, ["" if cell is None else str(cell) for cell in row]) for n, row in rows]
        found[page.title] = [(n, row) for n, row in lines if "".join(row).strip()]
    tables = [title for title, rows in found.items() if any(len(row) > 1 for _, row in rows)]
    if len(tables) > 1:
        raise ValueError(f"{path.name} has several tables: choose a sheet among {tables}.")
    rows_found = found[tables[0]] if tables else []
    width = max((len(row) for _, row in rows_found), default=0)
    return [(n, row + [""] * (width - len(row))) for n, row in rows_found]


def _below_header(rows: _Rows, name: str, separator: str, is_key: Callable[[str], bool]) -> Sheet:
    def filled(row: list[str]) -> list[int]:
        return [i for i, cell in enumerate(row) if cell.strip()]

    top = [filled(row) for _, row in rows[:200]]
    widest = max(map(len, top), default=0)
    if widest < 2:
        raise ValueError(f"{name} is empty, or is not a table with two columns or more.")
    # A header names every column but perhaps the first; titles and notes above it are narrower.
    full = [i for i, at in enumerate(top) if len(at) + (not rows[i][1][0].strip()) >= widest]
    keyed = [i for i, at in enumerate(top) if len(at) > 1 and any(map(is_key, rows[i][1]))]
    first = next((i for i in full if i in keyed), None)
    if first is None:
        first = max((i for i in keyed if i < full[0] and 2 * len(top[i]) > widest), default=full[0])
    heading = rows[first][1]
    body = [(n, row) for n, row in rows[first + 1 :] if row != heading]
    remarks = {n for n, row in body if row[0].startswith("#") and len(filled(row)) < 2}
    for n, row in reversed(body):
        words = [row[i] for i in filled(row)]
        if len(words) > 1 or not re.search(r"[^\W\d]{2,}[ :]|^```", words[0]):
            break
        note(f"{name}, line {n}, was skipped as a footnote: {words[0][:40]!r}.")
        remarks.add(n)
    body = [(n, row) for n, row in body if n not in remarks]
    if not body:
        raise ValueError(f"{name} has a header and no data.")
    width = top[first][-1] + 1
    for n, row in body:
        if len(row) < width or (len(row) > width and "".join(row[width:]).strip()):
            raise ValueError(
                f"{name}, line {n}, has {len(row)} fields, but the header on line "
                f"{rows[first][0]} has {width}. Give each column a heading and each gap a field."
            )
    values = np.array([row[:width] for _, row in body], dtype=object)
    header = [tidy(cell) for cell in heading[:width]]
    header[0] = re.sub(r"^# ?(?=\w)", "", header[0])
    used = [j for j in range(width) if header[j] or "".join(values[:, j]).strip()]
    cells = pd.DataFrame(values[:, used], index=[n for n, _ in body], dtype=object)
    return Sheet(name, [header[j] for j in used], cells, separator)
