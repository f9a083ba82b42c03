"""Matching the rows of the data to those of the margins' fit, and to their groups."""

from collections.abc import Hashable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Int, PyTree

from maxjax.core import is_concrete, listing, warn
from maxjax.margins import MarginsWarning
from maxjax.space import DataLike, is_labelled, positions

Labels: TypeAlias = pd.Series | pd.Index | Sequence[Hashable] | ArrayLike | None


def rows_of(data: DataLike, count: int) -> pd.Index:
    return data.index if isinstance(data, pd.DataFrame) else pd.RangeIndex(count)


def same_rows(rows: pd.Index, others: pd.Index) -> bool:
    """Labels may have become text in a file. Without labels, the count decides."""
    if not (is_labelled(rows) and is_labelled(others)):
        return len(rows) == len(others)
    return rows.equals(others) or rows.map(str).equals(others.map(str))


def matched_rows(own: pd.Index, rows: pd.Index) -> tuple[pd.Index, Int[np.ndarray, "record"]]:
    """These rows and then the margins' others, and the place of each among their `own`, or −1."""
    if same_rows(rows, own):
        return rows, np.arange(len(rows))
    if not (is_labelled(rows) and is_labelled(own) and rows.is_unique and own.is_unique):
        raise ValueError(
            f"margins were fitted to {len(own)} rows, which cannot be matched to these "
            f"{len(rows)}. Fit them to the same rows, or label each row of both tables."
        )
    by_text = dict(zip(rows.map(str), rows, strict=True))
    own = pd.Index([by_text.get(str(label), label) for label in own], tupleize_cols=False)
    if not own.isin(rows).any():
        warn(
            f"margins were fitted to the rows {listing(own, 3)}, and the data have none of them "
            f"({listing(rows, 3)}). The errors take the two records as independent.",
            MarginsWarning,
        )
    record = rows.to_flat_index().append(own[~own.isin(rows)])
    return record, own.get_indexer(record)


def group_numbers(groups: Labels, rows: pd.Index, count: int) -> Int[Array, "record"] | None:
    """A Series meets labelled rows by label, and anything else meets them by position.

    The data have the first `count` of the `rows`, and only the margins have the others.
    """
    if groups is None:
        return None
    labels: PyTree = groups
    named = isinstance(labels, pd.Series) and is_labelled(labels.index) and is_labelled(rows)
    if named and not labels.index.equals(rows):
        labels = labels.iloc[positions(rows, labels.index, "groups has no label for the rows")]
    if not hasattr(labels, "__len__") or isinstance(labels, str) or len(labels) != len(rows):
        further = f", and for the {len(rows) - count} others of the margins, as a Series by row"
        raise ValueError(
            f"groups must hold a label for each of the {count} rows of the data"
            f"{further * (len(rows) > count)}."
        )
    if not is_concrete(labels):
        return jnp.unique(jnp.asarray(labels), return_inverse=True, size=len(rows))[1]
    codes = pd.factorize(pd.Series(labels.tolist() if hasattr(labels, "tolist") else labels))[0]
    if (np.asarray(codes) < 0).any():
        raise ValueError(f"groups has no label for the rows {listing(rows[codes < 0])}.")
    return codes
