"""Codes for missing values, in a grid that is seen a part at a time."""

import dataclasses
from collections.abc import Callable

import numpy as np

from maxjax.reading.cells import Options, mark_missing

_PART = 2**17
_MOST_DOUBTS = 16


class Screen:
    """Applies the user's codes, and refuses other likely ones.

    A value that stands out in one part may be ordinary in the whole. So it is judged again at the
    end, beside the parts that hold the lowest and the highest value.
    """

    def __init__(self, options: Options, name: str) -> None:
        self.options, self.name = options, name
        self.trusting = dataclasses.replace(options, missing=[*options.codes, ""])
        self.doubts: list[tuple[np.ndarray, int, Callable[[int], str]]] = []
        self.extremes = {sign: (-np.inf, np.empty(0)) for sign in (-1, 1)}

    def settle(self, values: np.ndarray) -> None:
        """Apply the user's codes in place, and no more."""
        if self.options.codes or self.options.replace:
            values[:] = mark_missing(values.ravel(), self.trusting, str).reshape(values.shape)

    def check(self, values: np.ndarray, where: Callable[[int], str]) -> None:
        """The same, with a search for other codes. `where` names a position in `values.flat`."""
        start = 0
        for part in np.array_split(values.reshape(-1), max(values.size // _PART, 1)):
            if (infinite := np.isinf(part)).any():
                raise ValueError(f"{where(start + int(infinite.argmax()))}: the value is infinite.")
            try:
                part[:] = mark_missing(part, self.options, str)
            except ValueError:
                self.doubts.append((part.copy(), start, where))
                self.settle(part)
            else:
                for sign, reached in {-1: -np.fmin.reduce(part), 1: np.fmax.reduce(part)}.items():
                    if reached > self.extremes[sign][0]:
                        self.extremes[sign] = reached, part.copy()
            if len(self.doubts) == _MOST_DOUBTS:
                self.judge()
            start += len(part)

    def judge(self) -> None:
        """Raise if any value that stood out still does."""

        def place(i: int) -> str:
            return where(start + i) if i < len(part) else self.name

        while self.doubts:
            part, start, where = self.doubts.pop(0)
            beside = [own for _, own in self.extremes.values()]
            mark_missing(np.concatenate([part, *beside]), self.options, place)
