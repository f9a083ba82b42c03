"""Writing a file so that a reader, or a run that was killed, never leaves or sees half of it."""

import os
import uuid
from pathlib import Path


def write_atomically(target: Path, text: str) -> None:
    """Write a hidden draft beside the target, and then rename it."""
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.write(text + "\n")
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
