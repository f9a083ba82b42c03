"""A function of a model and a subset of sites, with its derivatives in the free parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from maxjax.compute import compiled, is_own
from maxjax.core import is_tracing, penalised_entries
from maxjax.kernels import unwarped
from maxjax.models import Subsets, over_rows, over_subsets, read_by
from maxjax.optimise import Free
from maxjax.space import Sites, sites_at

OfSubsets = Callable[[Any, Sites, Subsets], Float[Array, "subsets"]]
Slopes = Float[Array, "subsets 1+free"]


def with_slopes(function: OfSubsets, free: Free, sites: Sites, subsets: Subsets, most: int) -> Any:
    """The value at `free.model` for each subset, and then its derivatives, `most` at a time.

    The library's own kernels have derivatives wherever they are valid. For those, all are taken,
    so that the code does not depend on which are free.
    """
    every = free.entries and not is_tracing() and is_own(free.model)
    whole = Free(free.model) if every else free
    if penalised_entries(free.model) and not is_tracing():
        found = _by_distinct_sites((function, whole), read_by(whole, sites), subsets, most)
    else:
        found = over_subsets(_differentiated, (function, whole), sites, most, subsets)
    columns = [0, *(1 + whole.entries.index(entry) for entry in free.entries)]
    return found[:, np.array(columns)]


def _by_distinct_sites(
    of: tuple[OfSubsets, Free], sites: Sites, subsets: Subsets, most: int
) -> np.ndarray:
    """`over_subsets` with one copy of each site, for a model that deforms the map."""
    room = min(most * subsets.shape[1], 2 ** (len(sites) - 1).bit_length())

    def gathered(some: np.ndarray) -> Array:
        used, places = np.unique(some, return_inverse=True)
        return _differentiated(of, sites_at(sites, np.resize(used, room)), places.reshape(most, -1))  # type: ignore[arg-type]

    return over_rows(gathered, most, subsets)


@compiled
def _differentiated(of: tuple[OfSubsets, Free], sites: Sites, subsets: Subsets) -> Slopes:
    function, free = of
    if not free.entries:
        return function(*unwarped(free.model, sites), subsets)[:, None]

    def twice(values: Array) -> tuple[Array, Array]:
        return (function(*unwarped(free.at(values), sites), subsets),) * 2

    return jnp.column_stack(jax.jacfwd(twice, has_aux=True)(free.values(free.model))[::-1])
