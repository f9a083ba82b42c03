"""Saying that a long wait is a compile."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

_PATIENCE = 3.0
"""Seconds of compiling before anything is said."""

_silenced, _last = 0, -float("inf")


@contextlib.contextmanager
def announced(kept: bool) -> Iterator[None]:
    """A line on standard error if the block takes long, and at most one a minute."""

    def say() -> None:
        global _last
        if not _silenced and time.monotonic() - _last > 60:
            _last = time.monotonic()
            until = "and later runs will reuse the code" if kept else "once for this process"
            with contextlib.suppress(OSError, ValueError):
                print(f"maxjax: compiling, {until}.", file=sys.stderr, flush=True)

    timer = threading.Timer(_PATIENCE, say)
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


@contextlib.contextmanager
def notices(enabled: bool) -> Iterator[None]:
    """Within the block, compiles are announced only if `enabled`."""
    global _silenced
    _silenced += not enabled
    try:
        yield
    finally:
        _silenced -= not enabled
