"""Tables that are indexed by date: whether they hold maxima, and of which blocks."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd


def is_series(table: pd.DataFrame) -> bool:
    """Whether a site's values are typically less than a month apart, so they are not maxima."""
    return isinstance(table.index, pd.DatetimeIndex) and _spacing(table) < 20


def as_blocks(table: pd.DataFrame) -> pd.DataFrame:
    """Maxima that are labelled by date, relabelled by their year or month."""
    if not isinstance(table.index, pd.DatetimeIndex):
        return table
    if is_series(table):
        raise ValueError(
            "The data are days or less apart, so they are not block maxima. "
            "Read them with read_series, and pass them to block_maxima."
        )
    spacing = _spacing(table)
    yearly = spacing > 250
    labels = table.index.year.astype(int) if yearly else table.index.to_period("M")
    blocks = table.groupby(labels.rename("year" if yearly else "month"))
    counts = blocks.count()
    if (repeats := np.argwhere(counts.to_numpy() > 1)).size:
        row, site = repeats[0]
        raise ValueError(
            f"The {counts.index.name} {counts.index[row]} is repeated for the site "
            f"{counts.columns[site]!r}. Keep one maximum for each, or add a column headed year."
        )
    maxima = blocks.max()
    block = "month" if spacing < 45 else "season" if 60 < spacing < 120 else "block"
    maxima.attrs = block_attrs(table.attrs, "year" if yearly else block)
    return maxima


def block_attrs(attrs: Mapping[Hashable, object], block: str) -> dict[Hashable, object]:
    """The `attrs` of maxima, from those of their record."""
    return {key: value for key, value in attrs.items() if key != "calendar"} | {"block": block}


def _spacing(table: pd.DataFrame) -> float:
    """The median number of days between one site's values."""
    days = ((table.index - table.index[0]) / pd.Timedelta(days=1)).to_numpy()
    present = table.notna().to_numpy()
    fullest = np.argsort(-present.sum(axis=0), kind="stable")[:20]
    steps = np.concatenate([np.diff(days[present[:, j]]) for j in fullest])
    return float(np.median(steps)) if steps.size else np.inf
