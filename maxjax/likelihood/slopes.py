"""A function of a model and a subset of sites, with its derivatives in the free parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from maxjax.compute import compiled, is_own
from maxjax.core import is_tracing, with_fields
from maxjax.models import Subsets
from maxjax.numerics import map_chunks
from maxjax.optimise import Free
from maxjax.space import Sites, sites_at

OfSubsets = Callable[[Any, Sites, Subsets], Float[Array, "subsets"]]
Slopes = Float[Array, "subsets 1+free"]


def with_slopes(function: OfSubsets, free: Free, sites: Sites, subsets: Subsets, most: int) -> Any:
    """The value at `free.model` for each subset, and then its derivatives, `most` at a time.

    Concrete subsets go through in chunks of exactly that many, each with its own copy of its sites,
    so the code does not depend on their number. With the library's own kernels, which read no
    covariates and have derivatives everywhere, it does not depend on those or on `fixed` either.
    """
    if is_tracing():
        return map_chunks(lambda some: _differentiated(function, free, sites, some), subsets, most)
    whole = free
    if is_own(free.model):
        whole, sites = Free(free.model) if free.entries else free, with_fields(sites, covariates={})
    places = np.arange(most * subsets.shape[1]).reshape(most, -1)
    chunks = np.resize(subsets, (-(-len(subsets) // most), places.size))
    found = [_differentiated(function, whole, sites_at(sites, chunk), places) for chunk in chunks]
    columns = [0, *(1 + whole.entries.index(entry) for entry in free.entries)]
    return np.concatenate(found)[: len(subsets), columns]


@compiled
def _differentiated(function: OfSubsets, free: Free, sites: Sites, subsets: Subsets) -> Slopes:
    if not free.entries:
        return function(free.model, sites, subsets)[:, None]
    twice = jax.jacfwd(lambda at: (function(free.at(at), sites, subsets),) * 2, has_aux=True)
    return jnp.column_stack(twice(free.values(free.model))[::-1])
