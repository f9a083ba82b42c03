"""JSON files that begin by naming their format and its version."""

import json
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from maxjax.core.atomic import write_atomically

Document = dict[str, Any]
"""What JSON can hold."""


class Format(NamedTuple):
    """A kind of file. `noun` and `writer` are how messages refer to it and to what makes it."""

    name: str
    version: int
    noun: str
    writer: str

    def write(
        self, path: str | os.PathLike[str], content: Document, indent: int | None = None
    ) -> None:
        target = Path(path).expanduser()
        if not target.resolve().parent.is_dir() or target.is_dir():
            raise ValueError(
                f"Cannot save to {path}: give the name of a file in a folder that exists."
            )
        document = {"format": self.name, "version": self.version, **content}
        write_atomically(target, json.dumps(document, allow_nan=False, indent=indent))


def read_document(path: str | os.PathLike[str], *formats: Format) -> Document:
    """A file in one of these formats, in its present version or an earlier one."""
    nouns = " or ".join(kind.noun for kind in formats)
    content = Path(path).expanduser().read_bytes()
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        doubt = ", perhaps cut short" if b'"maxjax.' in content[:40] else f", or is not {nouns}"
        raise ValueError(f"{path} is damaged{doubt}: it is not JSON ({error}).") from None
    name = document.get("format") if isinstance(document, dict) else None
    if not (newest := max((kind.version for kind in formats if kind.name == name), default=0)):
        writers = " or ".join(kind.writer for kind in formats)
        raise ValueError(f"{path} is not {nouns}: it was not written by {writers}.")
    if type(version := document.get("version")) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its version is {version!r}.")
    if version > newest:
        raise ValueError(
            f"{path} is from a newer maxjax: it has version {version} of the format, and this one "
            f"reads up to version {newest}. Upgrade maxjax."
        )
    return document


def numbers(array: np.ndarray) -> list[Any]:
    """The entries in one list. JSON has no NaN or infinity, so those are text that NumPy reads."""
    return [x if math.isfinite(x) else str(x) for x in array.ravel().tolist()]
