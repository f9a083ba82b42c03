"""A function of a model and many subsets of sites, by the same code for any number."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from maxjax.compute import is_own
from maxjax.core import Parametrised, is_tracing, modules, with_fields
from maxjax.numerics import Subsets, map_chunks
from maxjax.space import Sites, sites_at


def over_subsets(
    function: Callable[..., Array], model: PyTree, sites: Sites, most: int, *rows: Subsets | PyTree
) -> Any:
    """`function(model, sites, subsets, ...)`, which is compiled and treats each row on its own.

    `rows` are the subsets, and any further arrays with a row for each. Concrete ones go through
    exactly `most` at a time, with their own copy of their sites, and give a NumPy array.
    """
    if is_tracing():
        return map_chunks(lambda some: function(model, sites, *some), rows, most)
    sites, places = read_by(model, sites), np.arange(most * rows[0].shape[1]).reshape(most, -1)

    def gathered(subsets: np.ndarray, *others: np.ndarray) -> Array:
        return function(model, sites_at(sites, subsets.ravel()), places, *others)

    return over_rows(gathered, most, *rows)


def over_rows(function: Callable[..., Array], most: int, *rows: PyTree) -> np.ndarray:
    """`function` of concrete rows, exactly `most` at a time. The first ones fill the last chunk."""
    count = len(rows[0])
    chunks = (np.resize(row, (-(-count // most) or 1, most, *row.shape[1:])) for row in rows)
    found = [function(*chunk) for chunk in zip(*chunks, strict=True)]
    return np.concatenate(jax.device_get(found))[:count]


def read_by(model: PyTree, sites: Sites) -> Sites:
    """The library's own kernels say which covariates they read. Their code depends on no others."""
    if not sites.covariates or not is_own(model):
        return sites
    leaves = jax.tree.leaves(model, is_leaf=lambda part: isinstance(part, Parametrised))
    parts = [part for one in leaves if isinstance(one, Parametrised) for _, part in modules(one)]
    read = {name for part in parts for name in type(part).covariates_read(part)}
    return with_fields(sites, covariates={n: v for n, v in sites.covariates.items() if n in read})
