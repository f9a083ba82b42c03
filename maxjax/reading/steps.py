"""The step between a record's values, which may change, and running totals over days."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_RUN = 15
"""So many longer gaps in a row are a longer step, and fewer are missing values."""


class Schedule:
    """The times at which some sites are read, in days.

    Attributes:
        steps: the step in force at each time.
        covers: the time that each value stands for: its step, or less if the next comes early.
    """

    def __init__(self, times: np.ndarray, usual: float) -> None:
        """`times` are two or more, and `usual` is the median step of their table."""
        from scipy.ndimage import grey_opening, median_filter

        gaps = np.diff(times)
        # As a row: the filter for one dimension writes out of bounds in SciPy 1.15.1.
        nearby = median_filter(gaps[None], (1, _RUN), mode="mirror")[0]
        # The largest gap that a whole run of gaps around each one reaches.
        runs = grey_opening(gaps, _RUN, mode="constant", cval=0)
        steps = np.clip(runs, np.where(nearby < 0.75 * usual, nearby, usual), max(usual, 1.0))
        steps, self.gaps = np.append(steps, steps[-1]), np.append(gaps, np.inf)
        # Readings are a little early or late, but a whole number of them make a day.
        per_day = np.maximum(np.rint(1 / steps), 1)
        self.fits_day = abs(1 / steps - per_day) < 0.15
        self.steps = np.where(abs(per_day * steps - 1) < 0.2, 1 / per_day, steps)
        self.covers = np.where(self.gaps < 0.75 * self.steps, self.gaps, self.steps)

    def lasting(self) -> set[float]:
        """The steps that are kept for twenty days or more."""
        steps, counts = np.unique(self.steps[self.gaps < 1.25 * self.steps], return_counts=True)
        return set(steps[(counts >= _RUN) & (steps * counts >= 20)].tolist())

    def daytime_share(self) -> float:
        """The share of a day that is covered where readings pause every night, or else 1."""
        pauses = np.flatnonzero((self.gaps > 1.25 * self.steps) & (self.gaps < 1))
        if len(pauses) <= _RUN:
            return 1.0
        times = np.append(0, np.cumsum(self.gaps[:-1]))[pauses]
        nightly = sliding_window_view(abs(np.diff(times) - 1) < 0.05, _RUN).all(axis=1)
        return float((1 - self.gaps + self.steps)[pauses[:-_RUN][nightly]].min(initial=1))

    def windows(self, days: int) -> np.ndarray:
        """How many values make up the total that ends at each time; 0 where a gap breaks it."""
        counts = np.where(self.fits_day, np.rint(days / self.steps), 0).astype(int)
        first = np.arange(len(counts)) - np.maximum(counts, 1) + 1
        strides = self.gaps / self.steps
        broken = (strides < 0.5) | (strides >= 1.5) | (np.diff(counts, append=0) != 0)
        breaks = np.cumsum(broken) - broken
        return np.where((first >= 0) & (breaks[np.maximum(first, 0)] == breaks), counts, 0)


def totals(values: np.ndarray, windows: np.ndarray) -> np.ndarray:
    """For each of the last rows, its sum with those before it in its window, or NaN."""
    sums, lead = np.full((len(windows), values.shape[1]), np.nan), len(values) - len(windows)
    edges = np.flatnonzero(np.diff(windows, prepend=-1, append=-1))
    for start, stop in zip(edges[:-1], edges[1:], strict=True):
        if window := windows[start]:
            # Summed afresh, since a running sum leaves rounding errors that would break ties.
            rows = values[lead + start - window + 1 : lead + stop]
            sliding_window_view(rows, window, axis=0).sum(axis=-1, out=sums[start:stop])
    return sums
