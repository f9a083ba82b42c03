"""Text tables: their encoding and separator, and the rows that these give."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from maxjax.core import Message, Option
from maxjax.reading.agencies import fixed_rows
from maxjax.reading.notes import note
from maxjax.reading.sheets import Row

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def text_rows(data: bytes, name: str, encoding: str | None) -> tuple[Iterator[Row], str]:
    """The rows that are not blank, and the separator."""
    lines = io.TextIOWrapper(io.BytesIO(data), _codec(data, name, encoding))
    sample = [line for line in lines.read(2**18).splitlines()[:500] if line.strip()]
    lines.seek(0)
    if sample and (rows := fixed_rows(sample[0], lines)):
        return rows, ","
    separator = _separator(sample)
    return _split(map(str.rstrip, lines) if separator == " " else lines, separator, name), separator


def _codec(data: bytes, name: str, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _MARKS.items() if data.startswith(mark)), None)
    start = data[:2000]
    if not marked and start.count(0) > len(start) / 4:
        marked = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        data.decode(codec := marked or encoding or "utf-8")
        return codec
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
    return "cp1252"


def _separator(sample: list[str]) -> str:
    # The csv module refuses a field this long, as a wide line is under the wrong separator.
    sample = [line for line in sample if len(line) < 10**5] or [line[:1000] for line in sample]

    def widths(separator: str, lines: list[str]) -> list[int]:
        split = (csv.reader([line], delimiter=separator, skipinitialspace=True) for line in lines)
        return [len(next(fields)) for fields in split]

    def evenness(separator: str) -> int:
        """How many lines split into the usual number of fields, if that is several."""
        return max(Counter(n for n in widths(separator, sample) if n > 1).values(), default=0)

    best = max("\t;|,", key=evenness)
    # A title may have commas above a table that has only spaces.
    untouched = [line.rstrip() for line in sample if best not in line]
    numeric = [line for line in untouched if re.search(r" [-+]?[\d.]+$", line)]
    spaced = Counter(widths(" ", numeric if evenness(best) else untouched))
    most = max((count for n, count in spaced.items() if n > 1), default=0)
    return " " if most > evenness(best) and best not in sample[-1] else best


def _split(lines: Iterable[str], separator: str, name: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if row and (row[0].strip() or "".join(row).strip()):
                yield reader.line_num, row
    except csv.Error as error:
        raise ValueError(f"{name}, line {reader.line_num}: {error}. Check quotes.") from None
