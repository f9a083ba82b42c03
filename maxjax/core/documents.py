"""JSON files that begin by naming their format and its version."""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from maxjax.core.atomic import write_atomically


class Format(NamedTuple):
    """A kind of file. `noun` and `writer` are how messages refer to it and to what makes it."""

    name: str
    version: int
    noun: str
    writer: str

    def write(self, path: Path, content: dict[str, Any], indent: int | None = None) -> None:
        document = {"format": self.name, "version": self.version, **content}
        write_atomically(path, json.dumps(document, allow_nan=False, indent=indent))

    def read(self, path: Path) -> dict[str, Any]:
        try:
            document = json.loads(path.read_text(encoding="utf-8-sig"))
        except (ValueError, RecursionError) as error:
            raise ValueError(
                f"{path} is damaged, or is not {self.noun}: it is not JSON ({error})."
            ) from None
        if not isinstance(document, dict) or document.get("format") != self.name:
            raise ValueError(f"{path} is not {self.noun}: it was not written by {self.writer}.")
        if document.get("version") != self.version:
            raise ValueError(
                f"{path} has version {document.get('version')!r} of the format, and this maxjax "
                f"reads version {self.version}. Upgrade maxjax."
            )
        return document


def numbers(array: np.ndarray) -> list[Any]:
    """The entries in one list. JSON has no NaN or infinity, so those are text that NumPy reads."""
    return [x if math.isfinite(x) else str(x) for x in array.ravel().tolist()]
