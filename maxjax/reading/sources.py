"""Which variable each of several files holds."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from maxjax.reading.cells import Options
from maxjax.reading.fields import Field
from maxjax.reading.files import Source
from maxjax.reading.grids import continues
from maxjax.reading.netcdf import expand, is_grid


def by_variable(paths: Sequence[Source], options: Mapping[str, Any]) -> dict[str | None, Any]:
    """Files under their stems; but grids that are split by time under their variable's name.

    If all are parts of one variable, its name is None.
    """
    paths = expand(paths)
    variable, columns, where = (options.get(key) for key in ("variable", "columns", "where"))
    entries = [variable, *(columns or {}).values(), *(where or {}).values()]
    if len(paths) > 1 and is_grid(paths) and not any(isinstance(own, dict) for own in entries):
        time = {kind: key for kind, key in (columns or {}).items() if kind == "time"}
        settings = Options(variable=variable, columns=time, where=where)
        groups: dict[str | None, list[tuple[Source, Field]]] = {}
        for path in paths:
            field = Field(path, settings)
            groups.setdefault(str(field.array.name), []).append((path, field))
        if len(groups) < len(paths) and all(continues([f for _, f in g]) for g in groups.values()):
            parts = {name: [path for path, _ in group] for name, group in groups.items()}
            return parts if len(parts) > 1 else {None: list(paths)}
    named: dict[str | None, Any] = {
        file_stem(path): path for path in paths if isinstance(path, str | os.PathLike)
    }
    if len(named) < len(paths) or not paths:
        raise ValueError(
            "A list of variables must hold files with different names. Otherwise name them, as in "
            '{"wind": "a.csv", "gust": "b.csv"}.'
        )
    return named


def file_stem(path: str | os.PathLike[str]) -> str:
    """A file's name without its endings, such as .csv.gz."""
    return Path(Path(path).name.removesuffix(".gz")).stem
