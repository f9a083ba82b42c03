"""Excel workbooks: which sheet holds what, and the rows of each."""

import contextlib
import dataclasses
import io
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from maxjax.core import Message, Option, listing
from maxjax.reading.notes import note, optional
from maxjax.reading.sheets import UNSTORED, Row, Sheet, below_header, first_rows, header_among
from maxjax.space import COORDINATES, role


class Workbook:
    """An .xlsx file, whose sheets are read when they are asked for."""

    def __init__(self, path: Path) -> None:
        openpyxl = optional("openpyxl", "Reading Excel files")
        self.name, data = path.name, path.read_bytes()
        try:
            self._values, self._formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=stored)
                for stored in (True, False)
            )
            with zipfile.ZipFile(path) as archive:
                # A program that cannot calculate may store 0 for each formula, and say so here.
                self._uncalculated = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
        except (KeyError, OSError, SyntaxError, zipfile.BadZipFile):
            raise ValueError(
                f"{path.name} is not an .xlsx workbook. Save it as one, or unpack a zip file first."
            ) from None

    def data(self, is_key: Callable[[str], bool], title: str | None) -> Sheet:
        """The sheet of data, with the sheet of sites if there is just one."""
        if title is not None and title not in self._values.sheetnames:
            raise ValueError(f"{self.name} has no sheet {title!r}, only {self._values.sheetnames}.")
        headers = self._headers(is_key)
        places = [own for own in headers if _lists_sites(headers[own]) and own != title]
        if title is None:
            tables = [own for own in headers if own not in places] or list(headers)
            keyed = [own for own in tables if any(map(is_key, headers[own]))]
            if len(keyed or tables) > 1:
                among = f", among {listing(map(repr, keyed or tables), 12)}."
                problem = f"{self.name} has several tables: choose one with "
                raise ValueError(Message(problem, Option("sheet"), among))
            title = (keyed or tables or self._values.sheetnames)[0]
            if others := [repr(own) for own in tables if own != title]:
                note(f"{self.name}: the sheet {title!r} was read, and not {listing(others)}.")
        sheet = self._sheet(title, is_key)
        if len(places) == 1 and places != [title]:
            return dataclasses.replace(sheet, sites=self._sheet(places[0], is_coordinate))
        return sheet

    def sites(self, is_key: Callable[[str], bool]) -> Sheet:
        """The sheet that has coordinates."""
        headers = self._headers(is_key)
        located = [title for title in headers if any(map(is_key, headers[title]))]
        titles = [title for title in located if _lists_sites(headers[title])] or located
        if len(titles := titles or list(headers) or self._values.sheetnames[:1]) > 1:
            raise ValueError(
                f"{self.name} needs just one sheet of sites, with columns x and y or lon and lat. "
                f"It has {listing(map(repr, titles))}."
            )
        return self._sheet(titles[0], is_key)

    def _headers(self, is_key: Callable[[str], bool]) -> dict[str, list[str]]:
        tops = {page.title: first_rows(self._rows(page.title)) for page in self._values.worksheets}
        found = {title: header_among(top, is_key) for title, top in tops.items()}
        return {title: tops[title][at][1] for title, at in found.items() if at is not None}

    def _sheet(self, title: str, is_key: Callable[[str], bool]) -> Sheet:
        sheet = below_header(self._rows(title), self.name, "", is_key)
        return dataclasses.replace(sheet, epoch=pd.Timestamp(self._values.epoch))

    def _rows(self, title: str) -> Iterator[Row]:
        def cells(book: Any) -> Iterator[tuple[int, tuple[Any, ...]]]:
            book[title].reset_dimensions()
            return enumerate(book[title].iter_rows(), 1)

        def in_doubt(cell: Any) -> bool:
            if cell.value is None:
                # A formula that gave "" has the type "str".
                return cell.data_type != "str" and hasattr(cell, "coordinate")
            return self._uncalculated and cell.value == 0

        formulas = cells(self._formulas)
        with _reporting_damage(self.name):
            for n, row in cells(self._values):
                texts = ["" if cell.value is None else str(cell.value) for cell in row]
                if doubts := [j for j, cell in enumerate(row) if in_doubt(cell)]:
                    written = next(own for m, own in formulas if m == n)
                    for j in (j for j in doubts if written[j].data_type == "f"):
                        texts[j] = UNSTORED + written[j].coordinate
                while texts and not texts[-1].strip():
                    texts.pop()
                if texts:
                    yield n, texts


def is_coordinate(heading: str) -> bool:
    """Whether a heading marks the header of a table of sites."""
    return role(heading) in COORDINATES


def require_stored(sheet: Sheet, columns: list[int]) -> None:
    """Raise if some columns of a workbook hold a formula whose value was not saved."""
    for j in columns if sheet.epoch is not None else ():
        lacking = sheet.flags(j, lambda word: word.startswith(UNSTORED))
        row = int(lacking.argmax())
        cell = sheet.cell(row, j) if lacking.any() else sheet.header[j]
        if cell.startswith(UNSTORED):
            raise ValueError(
                f"{sheet.where(row, j)}: the formula in cell {cell[1:]} has no stored "
                "value. Open the workbook in a spreadsheet program, and save it."
            )


def _lists_sites(header: list[str]) -> bool:
    """Whether it has coordinates, and neither a column of times nor a column for each year."""
    roles = set(map(role, header))
    located = roles >= {"lon", "lat"} or roles >= {"x", "y"}
    years = sum(heading[-4:].isdigit() for heading in header)
    return located and years < 2 and not roles & {"year", "date", "block"}


@contextlib.contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (SyntaxError, zipfile.BadZipFile) as error:
        raise ValueError(f"{name} is a damaged workbook: {error}") from None
