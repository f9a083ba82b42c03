"""A study's folder: `study.json`, which says what study it is, and a JSON file for each batch.

Each batch repeats what `study.json` says. Those of version 1 do not, so they are tested once, and
then listed in it as `adopted`, by their hashes.
"""

import contextlib
import hashlib
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from maxjax.compute import Batch, Numbers
from maxjax.core import Document, Format, listing, numbers, read_document, write_atomically
from maxjax.studies.identity import ADDED_IN_2, agree, differences
from maxjax.studies.repeats import FIGURES, Results

_FORMAT, _MANIFEST = Format("maxjax.study", 2, "the record of a study", "study"), "study.json"

Rerun = Callable[[Numbers], Results]


class Folder:
    """The folder of one study, which is made if need be. Any other study's is refused."""

    def __init__(self, out: str | os.PathLike[str], identity: Document) -> None:
        self.path, self.identity = Path(out).expanduser(), identity
        self.shape = len(identity["designs"]), len(FIGURES), len(identity["free parameters"])
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"out must be a folder, and {out} is a file.")
        self.path.mkdir(parents=True, exist_ok=True)
        if not (self.path / _MANIFEST).exists():
            if found := sorted(p.name for p in self.path.iterdir() if not p.name.startswith(".")):
                raise ValueError(
                    f"{out} is not a study's folder: it has no {_MANIFEST}, and holds "
                    f"{listing(found)}. Give out a new or an empty folder."
                )
            self._describe(adopted=[])
        self.adopted = self._recognise()

    def finished(self, rerun: Rerun) -> list[Batch]:
        """The batches so far. Two runs at once may both have done a repeat."""
        batches, unmarked = {}, {}
        for path in sorted(self.path.glob("repeats-*.json")):
            content = path.read_bytes()
            batches[path], theirs = self._read(path, content)
            if theirs is None:
                unmarked[path] = hashlib.sha256(content).hexdigest()[:32]
        if self.adopted is None:
            foreign = _not_reproduced({path: batches[path] for path in unmarked}, rerun)
        else:
            foreign = [path for path, mark in unmarked.items() if mark not in self.adopted]
        if foreign and len(foreign) == len(batches) and self.adopted is None:
            raise self._another(["simulator or designs, whose stored results are not reproduced"])
        if foreign:
            raise _foreign(foreign[0], "")
        if self.adopted is None:
            # A folder that cannot be written can still be read.
            with contextlib.suppress(OSError):
                self._describe(adopted=list(unmarked.values()))
        return list(batches.values())

    def add(self, batch: Batch) -> None:
        figures, status = batch.values
        content = {
            "study": self.identity,
            "repeats": batch.numbers.tolist(),
            "status": status.tolist(),
            "figures": numbers(figures),
        }
        name = f"repeats-{batch.numbers[0]:07}-{batch.numbers[-1]:07}.json"
        write_atomically(self.path / name, json.dumps(content))

    def _describe(self, adopted: list[str]) -> None:
        _FORMAT.write(self.path / _MANIFEST, {"study": self.identity, "adopted": adopted}, indent=1)

    def _recognise(self) -> set[str] | None:
        """The adopted batches, or None for version 1."""
        manifest = read_document(self.path / _MANIFEST, _FORMAT)
        old = manifest["version"] == 1
        try:
            theirs = {key: self.identity[key] for key in ADDED_IN_2 if old} | manifest["study"]
            changed = differences(self.identity, theirs)
            adopted = None if old else set(manifest["adopted"])
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(f"{self.path / _MANIFEST} is damaged ({error!r}).") from None
        if changed:
            raise self._another(changed)
        return adopted

    def _another(self, changed: Sequence[str]) -> ValueError:
        return ValueError(
            f"{self.path} holds a different study, which differs in: {listing(changed, 20)}. "
            "Give out a new folder, or repeat the original call."
        )

    def _read(self, path: Path, text: bytes) -> tuple[Batch, Document | None]:
        """A batch, and the study that it names."""
        try:
            content = dict(json.loads(text))
            theirs = content.get("study")
            if not (changed := theirs and differences(self.identity, theirs)):
                repeats = np.array(content["repeats"], dtype=int).ravel()
                figures = np.array(content["figures"], float).reshape(len(repeats), *self.shape)
                status = np.array(content["status"], dtype=object).reshape(figures.shape[:2])
                if repeats.min() < 0 or set(map(type, status.flat)) != {str}:
                    raise ValueError("a repeat has no number or no status")
                return Batch(repeats, Results(figures, status)), theirs or None
        except (ValueError, TypeError, KeyError) as error:
            raise ValueError(
                f"{path} is damaged ({error}). Delete it, and its repeats will be run again."
            ) from None
        raise _foreign(path, f", which differs in: {listing(changed, 20)}")


def _foreign(path: Path, how: str) -> ValueError:
    return ValueError(
        f"{path} is from a different study{how}. Move it away, and its repeats will be run again."
    )


def _not_reproduced(batches: dict[Path, Batch], rerun: Rerun) -> list[Path]:
    """Those whose first and last repeats both come out otherwise. One may find another optimum."""
    for place in (0, -1):
        if batches:
            again = rerun(np.array([batch.numbers[place] for batch in batches.values()]))
            batches = {
                path: batch
                for (path, batch), *new in zip(batches.items(), *again, strict=True)
                if not _same_fits(batch.values.figures[place], batch.values.status[place], *new)
            }
    return list(batches)


def _same_fits(
    old: np.ndarray, old_status: np.ndarray, new: np.ndarray, status: np.ndarray
) -> bool:
    """By estimates and errors alone, since version 1 may hold intervals of another kind."""
    both = (old_status == "converged") & (status == "converged")
    return agree(old[both, :2], new[both, :2])
