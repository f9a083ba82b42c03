"""Writing a file so that a reader, or a run that was killed, never leaves or sees half of it."""

import os
import shutil
import uuid
from pathlib import Path


def write_atomically(target: Path, text: str) -> None:
    """Write a hidden draft beside the target, and then rename it.

    A file that was there hands on its mode. A link is followed, and a pipe or a device is written
    to, since renaming would put a plain file in its place.
    """
    if target.exists() and not target.is_file():
        target.write_text(text + "\n", encoding="utf-8")
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        if error.filename:
            error.filename = str(target)
        raise
    finally:
        draft.unlink(missing_ok=True)
