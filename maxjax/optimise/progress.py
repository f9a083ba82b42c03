"""A progress line for fits that take long."""

import contextlib
import time
from collections.abc import Iterator

from maxjax.optimise.ascent import State, Watcher

_PATIENCE = 3.0
"""Seconds after the first step, and so after compiling, before anything is shown."""


@contextlib.contextmanager
def watching(enabled: bool) -> Iterator[Watcher]:
    """A function to call after each step."""
    began, steps, bar = None, 0, None

    def watch(state: State) -> None:
        nonlocal began, steps, bar
        began, steps = began or time.monotonic(), steps + 1
        if bar is None and time.monotonic() - began >= _PATIENCE:
            from tqdm import tqdm

            bar = tqdm(desc="Fitting", unit=" steps", initial=steps - 1, leave=False)
        if bar is not None:
            value, distance = float(state.local.value), float(state.distance) ** 0.5
            bar.set_postfix_str(f"at {value:.3f}, {distance:.2g} errors from the optimum", False)
            bar.update()

    try:
        yield watch if enabled else None
    finally:
        if bar is not None:
            bar.close()
