"""A study's folder: `study.json`, which says what study it is, and a JSON file for each batch."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from maxjax.compute import Batch
from maxjax.core import Format, listing, numbers, read_document, write_atomically
from maxjax.studies.repeats import FIGURES, Results

_FORMAT, _MANIFEST = Format("maxjax.study", 1, "the record of a study", "study"), "study.json"


class Folder:
    """The folder of one study, which is made if need be. Any other study's is refused."""

    def __init__(self, out: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self.path = Path(out).expanduser()
        self.shape = len(identity["designs"]), len(FIGURES), len(identity["free parameters"])
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"out must be a folder, and {out} is a file.")
        self.path.mkdir(parents=True, exist_ok=True)
        if (self.path / _MANIFEST).exists():
            self._recognise(identity)
        elif found := sorted(p.name for p in self.path.iterdir() if not p.name.startswith(".")):
            raise ValueError(
                f"{out} is not a study's folder: it has no {_MANIFEST}, and holds "
                f"{listing(found)}. Give out a new or an empty folder."
            )
        else:
            _FORMAT.write(self.path / _MANIFEST, {"study": identity}, indent=1)

    def finished(self) -> list[Batch]:
        """The batches so far. Two runs at once may both have done a repeat."""
        return [self._read(path) for path in sorted(self.path.glob("repeats-*.json"))]

    def add(self, batch: Batch) -> None:
        figures, status = batch.values
        content = {
            "repeats": batch.numbers.tolist(),
            "status": status.tolist(),
            "figures": numbers(figures),
        }
        name = f"repeats-{batch.numbers[0]:07}-{batch.numbers[-1]:07}.json"
        write_atomically(self.path / name, json.dumps(content))

    def _recognise(self, identity: dict[str, Any]) -> None:
        manifest = read_document(self.path / _MANIFEST, _FORMAT)
        theirs = manifest["study"] if isinstance(manifest.get("study"), dict) else {}
        if changed := [name for name, value in identity.items() if theirs.get(name) != value]:
            raise ValueError(
                f"{self.path} holds a different study, which differs in: {listing(changed, 20)}. "
                "Give out a new folder, or repeat the original call."
            )

    def _read(self, path: Path) -> Batch:
        try:
            content = json.loads(path.read_text(encoding="utf-8"))
            repeats = np.array(content["repeats"], dtype=int).ravel()
            figures = np.array(content["figures"], dtype=float).reshape(len(repeats), *self.shape)
            status = np.array(content["status"], dtype=object).reshape(figures.shape[:2])
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(
                f"{path} is damaged ({error}). Delete it, and its repeats will be run again."
            ) from None
        return Batch(repeats, Results(figures, status))
