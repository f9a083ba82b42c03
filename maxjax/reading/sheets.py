"""A table whose cells are not yet interpreted, and how it is found among titles and footnotes."""

import dataclasses
import itertools
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Self

import numpy as np
import pandas as pd

from maxjax.core import listing
from maxjax.reading.notes import note
from maxjax.space import role, tidy

Row = tuple[int, list[str]]
"""A line's number, and its cells."""

UNSTORED = "\x01"
"""Stands before the address of a formula that has no stored value."""

MOST_ROWS = 8 * 10**7
"""The most rows in a long table, which takes up to 100 bytes for each as it is read."""

_BATCH = 2**14


@dataclasses.dataclass(frozen=True)
class Words:
    """Some of an array's words, without a copy of them."""

    source: np.ndarray
    positions: np.ndarray

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, i: int) -> str:
        return self.source[self.positions[i]]

    def __iter__(self) -> Iterator[str]:
        for start in range(0, len(self), _BATCH):
            yield from self.source.take(self.positions[start : start + _BATCH]).tolist()


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table with columns by position, and rows by line number.

    Attributes:
        cells: a column of type uint32 holds positions in `words`, since a Python string for each
            cell would take many times the size of the file. Any other holds numbers or times.
        separator: that of a text file.
        epoch: the day that a workbook counts its dates from.
        sites: a table of sites on another sheet of the workbook.
    """

    name: str
    header: list[str]
    cells: pd.DataFrame
    words: np.ndarray
    separator: str = ""
    epoch: pd.Timestamp | None = None
    sites: "Sheet | None" = None

    def __len__(self) -> int:
        return len(self.cells)

    def line(self, row: int) -> str:
        """How a message refers to a row, given by position."""
        return f"{self.name}, {'line' if self.separator else 'row'} {self.cells.index[row]}"

    def where(self, row: int, column: int) -> str:
        """How a message refers to a cell, given by position."""
        return f"{self.line(row)}, column {self.header[column]!r}"

    def is_coded(self, column: int) -> bool:
        """Whether a column holds positions in `words`."""
        return self.cells[column].dtype == np.uint32

    def cell(self, row: int, column: int) -> str:
        """One cell as text."""
        cell = self.cells[column].iloc[row]
        return self.words[cell] if self.is_coded(column) else tidy(cell)

    def distinct(self, column: int) -> tuple[np.ndarray, Words]:
        """For each row a position among some words, and those words, which may repeat."""
        cells = self.cells[column]
        if not self.is_coded(column):
            codes, found = pd.factorize(cells, use_na_sentinel=False)
            return codes, Words(_compact(map(tidy, found)), np.arange(len(found)))
        used = np.sort(cells := cells.to_numpy())
        used = used[np.r_[True, used[1:] > used[:-1]]]
        return used.searchsorted(cells).astype(np.int32), Words(self.words, used)

    def text(self, column: int) -> pd.Categorical:
        """A column's cells as labels, whose categories are in order of appearance."""
        codes, words = self.distinct(column)
        same, labels = pd.factorize(np.array(list(words), object))
        first = pd.unique(codes := same.astype(np.int32)[codes])
        labelled = pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object))
        return labelled.reorder_categories(labelled.categories[first])

    def flags(self, column: int, test: Callable[[str], object]) -> np.ndarray:
        """Whether each row's cell passes a test."""
        codes, words = self.distinct(column)
        return np.fromiter((bool(test(word)) for word in words), bool, len(words))[codes]

    def rows(self, keep: np.ndarray | slice) -> Self:
        """The sheet with some of its rows."""
        return dataclasses.replace(self, cells=self.cells.iloc[keep])


class _Vocabulary:
    """Numbers the words of a table. It forgets them now and then, so a word may have several."""

    def __init__(self) -> None:
        self._known: dict[object, int] = {}
        self._parts = [_compact([])]
        self._count = 0

    def encode(self, cells: Sequence[object] | pd.Series) -> np.ndarray:
        if len(self._known) > 2**17:
            self._known.clear()
        codes, found = pd.factorize(np.asarray(cells, dtype=object), use_na_sentinel=False)
        new = [word for word in found if word not in self._known]
        self._known.update(zip(new, itertools.count(self._count)))
        self._count += len(new)
        self._parts.append(_compact(map(tidy, new)))
        return np.array([self._known[word] for word in found], np.uint32)[codes]

    def words(self) -> np.ndarray:
        return np.concatenate(self._parts)


def require_rows(count: int, name: str) -> None:
    """Raise if a long table would be too large to arrange."""
    if count > MOST_ROWS:
        raise ValueError(
            f"{name} has {count:,} values, and the limit of its layout is {MOST_ROWS:,}. Split it, "
            "or give it a column for each site."
        )


def from_frame(frame: pd.DataFrame, name: str) -> Sheet:
    """A DataFrame as a sheet, with its index as a column unless it merely numbers the rows."""
    index = frame.index
    if any(index.names) or not index.equals(pd.RangeIndex(len(frame))):
        # Filtering a table leaves row numbers behind, which are not times.
        numbered = index.dtype.kind == "i" and index.name is None
        if not (numbered and {role(tidy(h)) for h in frame} & {"site", "year", "date"}):
            names = [level or "" for level in index.names]
            frame = frame.reset_index(names=names, allow_duplicates=True)
    if frame.empty or frame.columns.nlevels > 1:
        raise ValueError(f"{name} must have one row of headings, and data below it.")
    vocabulary = _Vocabulary()

    def stored(column: pd.Series) -> pd.Series | np.ndarray:
        if isinstance(column.dtype, pd.PeriodDtype):
            return column.dt.to_timestamp().array
        if column.dtype.kind in "iufM":
            return column.astype(np.int64).array if column.dtype == np.uint32 else column.array
        codes, found = pd.factorize(column, use_na_sentinel=False)
        return vocabulary.encode(found)[codes]

    columns = {j: stored(column) for j, (_, column) in enumerate(frame.items())}
    cells = pd.DataFrame(columns, pd.RangeIndex(1, len(frame) + 1), copy=False)
    return Sheet(name, [tidy(heading) for heading in frame.columns], cells, vocabulary.words())


def first_rows(rows: Iterator[Row]) -> list[Row]:
    """Enough rows to find the header among."""
    top, size = [], 0
    for row in itertools.islice(rows, 500):
        top.append(row)
        if (size := size + len(row[1])) > _BATCH and len(top) > 2:
            break
    return top


def header_among(top: list[Row], is_key: Callable[[str], bool]) -> int | None:
    """The position of the header, if the rows hold a table. `is_key` knows headings."""
    counts = [len(_filled(row)) for _, row in top]
    if (widest := max(counts, default=0)) < 2:
        return None
    # A header names every column but perhaps the first; titles and notes above it are narrower.
    full = [i for i, count in enumerate(counts) if count + (not top[i][1][0].strip()) >= widest]
    keyed = [i for i, count in enumerate(counts) if count > 1 and any(map(is_key, top[i][1]))]
    first = next((i for i in full if i in keyed), None)
    if first is not None:
        return first
    return max((i for i in keyed if i < full[0] and 2 * counts[i] > widest), default=full[0])


def below_header(
    rows: Iterator[Row], name: str, separator: str, is_key: Callable[[str], bool]
) -> Sheet:
    """The table in rows that are not blank. Those of a workbook have no separator."""
    top = first_rows(rows)
    if (first := header_among(top, is_key)) is None:
        raise ValueError(f"{name} is empty, or is not a table with two columns or more.")
    header = [tidy(cell) for cell in top[first][1][: _filled(top[first][1])[-1] + 1]]
    header[0] = re.sub(r"^# ?(?=\w)", "", header[0])
    body = _body(itertools.chain(top[first + 1 :], rows), top[first], name, bool(separator))
    del top
    vocabulary, lines, codes = _Vocabulary(), array("i"), array("I")
    while batch := list(itertools.islice(body, 1 + _BATCH // len(header))):
        lines.extend(n for n, _ in batch)
        codes.frombytes(vocabulary.encode([c for _, row in batch for c in row]).tobytes())
    if not lines:
        raise ValueError(f"{name} has a header and no data.")
    cells, words = np.asarray(codes).reshape(len(lines), -1), vocabulary.words()
    blank = words == ""
    used = [j for j, heading in enumerate(header) if heading or not blank[cells[:, j]].all()]
    if len(used) < len(header):
        if not separator and (apart := [j for j in used[1:] if j - 1 not in used]):
            if labels := {j: header[j] for j in apart if blank[cells[:, j]].all()}:
                note(f"{name}: cells beside the table were left out: {listing(labels.values())}.")
            used = [j for j in used if j not in labels]
        cells = cells[:, used]
    frame = pd.DataFrame(cells, np.asarray(lines), copy=False)
    return Sheet(name, [header[j] for j in used], frame, words, separator)


def _body(rows: Iterable[Row], header: Row, name: str, is_text: bool) -> Iterator[Row]:
    """The rows of data, each as wide as the header."""
    heading, unit = header[1], "line" if is_text else "row"
    width = _filled(heading)[-1] + 1
    remarks: list[Row] = []
    beside = []

    def fitted(n: int, row: list[str]) -> Row:
        extra = "".join(row[width:]).strip()
        if not is_text and extra and not _is_number(row[width]):
            beside.append(n)
        elif extra or (is_text and len(row) < width):
            raise ValueError(
                f"{name}, {unit} {n}, has {len(row)} fields, but the header on {unit} "
                f"{header[0]} has {width}. Give each column a heading and each gap a field."
            )
        return n, row[:width] + [""] * (width - len(row))

    for n, row in rows:
        if row == heading:
            # Files that were joined each bring their title and header.
            remarks.clear()
        elif len(row) == width and row[0] and row[-1] and not remarks:
            yield n, row
        elif row[0].startswith("#") and (len(row) != width or len(_filled(row)) < 2):
            continue
        elif _is_remark(row, is_text and len(row) != width):
            remarks.append((n, row))
        else:
            fits = itertools.starmap(fitted, [*remarks, (n, row)])
            yield from (fit for fit in fits if "".join(fit[1]).strip())
            remarks.clear()
    for n, row in remarks:
        note(f"{name}, {unit} {n}, was skipped as a footnote: {' '.join(row).strip()[:40]!r}.")
    if beside:
        note(f"{name}: cells to the right of the table were left out, in row {listing(beside)}.")


def _is_remark(row: list[str], ragged: bool) -> bool:
    """Whether it holds one piece of prose, perhaps cut up by the separator."""
    words = [cell for cell in row if cell.strip()]
    if len(words) > 1 and not ragged:
        return False
    prose = re.search(r"[^\W\d]{2,}[ :]|^```", words[0])
    return bool(prose) and (words[0].endswith(":") or not any(map(_is_number, words)))


def _is_number(cell: str) -> bool:
    return re.fullmatch(r"[-+]?[\d.,]+", cell.strip()) is not None


def _filled(row: list[str]) -> list[int]:
    return [i for i, cell in enumerate(row) if cell.strip()]


def _compact(words: Iterable[str]) -> np.ndarray:
    return np.array(list(words), dtype=np.dtypes.StringDType())
