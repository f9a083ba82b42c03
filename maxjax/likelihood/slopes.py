"""A function of a model and a subset of sites, with its derivatives in the free parameters."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from maxjax.compute import compiled, is_own
from maxjax.core import is_tracing
from maxjax.models import Subsets, over_subsets
from maxjax.optimise import Free
from maxjax.space import Sites

OfSubsets = Callable[[Any, Sites, Subsets], Float[Array, "subsets"]]
Slopes = Float[Array, "subsets 1+free"]


def with_slopes(function: OfSubsets, free: Free, sites: Sites, subsets: Subsets, most: int) -> Any:
    """The value at `free.model` for each subset, and then its derivatives, `most` at a time.

    The library's own kernels have derivatives wherever they are valid. For those, all are taken,
    so that the code does not depend on which are free.
    """
    every = free.entries and not is_tracing() and is_own(free.model)
    whole = Free(free.model) if every else free
    found = over_subsets(_differentiated, (function, whole), sites, most, subsets)
    columns = [0, *(1 + whole.entries.index(entry) for entry in free.entries)]
    return found[:, np.array(columns)]


@compiled
def _differentiated(of: tuple[OfSubsets, Free], sites: Sites, subsets: Subsets) -> Slopes:
    function, free = of
    if not free.entries:
        return function(free.model, sites, subsets)[:, None]
    twice = jax.jacfwd(lambda at: (function(free.at(at), sites, subsets),) * 2, has_aux=True)
    return jnp.column_stack(twice(free.values(free.model))[::-1])
