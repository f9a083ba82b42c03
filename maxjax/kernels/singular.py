"""Terms on which a model has no density, because one site's Gaussian value fixes another's."""

import functools
import itertools
import operator
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from maxjax.core import Parametrised, array_module, is_concrete, listing
from maxjax.numerics import Subsets
from maxjax.space import Sites, site_label

Marks = Bool[Array, "terms"]

_FLAT = 1e-12
"""A conditional variance below this, on a scale of 1, is zero."""


class Singular(NamedTuple):
    """Some terms, and what completes "... has no density for these sites, since"."""

    terms: Marks
    reason: str


def refuse_singular(
    model: Parametrised, found: Iterable[Singular], sites: Sites, subsets: Subsets
) -> None:
    """Raise if a term is singular, as far as that can be seen without traced values."""
    for terms, reason in found:
        if is_concrete(terms) and terms.any():
            names = listing(site_label(sites, i) for i in np.asarray(subsets)[terms.argmax()])
            raise ValueError(
                f"{type(model).__name__} has no density for {names} (singular terms: "
                f"{terms.sum()} in all), since {reason}"
            )


def colocated(sites: Sites, subsets: Subsets) -> dict[tuple[int, int], Marks]:
    """For each two places in a term, whether their sites share a location."""
    xp = array_module(sites.coords, subsets)
    places, noise = xp.asarray(sites.coords)[subsets], 1e-6 if sites.lonlat else 0.0
    return {
        (i, j): (abs(places[:, i] - places[:, j]) <= noise).all(axis=-1)
        for i, j in itertools.combinations(range(subsets.shape[1]), 2)
    }


def blind_to_variables(module: Parametrised, sites: Sites, subsets: Subsets) -> list[Singular]:
    """The singular terms of a module that reads only the locations."""
    if len(sites.variables) == 1:
        return []
    reason = (
        f"{type(module).__name__} does not tell the variables at one location apart. Use "
        "CrossVariogram, Separable or MultivariateMatern, or Smith with a cov for each variable."
    )
    return [Singular(functools.reduce(operator.or_, colocated(sites, subsets).values()), reason)]


def dependent_sums(sites: Sites, subsets: Subsets, between: Float[Array, "p p"]) -> Marks:
    """Where the increments of X(location) + Y(variable) are linearly dependent.

    X is white noise, and `between` is the variogram of Y.
    """
    xp = array_module(sites.coords, sites.variable, subsets, between)
    between = between if xp is np else jax.lax.stop_gradient(jnp.asarray(between))
    between = between / xp.maximum(between.max(), 1e-300)
    variable, size = xp.asarray(sites.variable)[subsets].T, subsets.shape[1]
    gamma: dict[tuple[int, int], Any] = {(i, i): 0.0 for i in range(size)}
    for (i, j), together in colocated(sites, subsets).items():
        gamma[i, j] = ~together + between[variable[i], variable[j]]
    return _is_flat(xp, gamma, subsets)


def in_a_flat(sites: Sites, subsets: Subsets) -> Marks:
    """Where three sites lie on a line, or four on a plane, and so on."""
    xp = array_module(sites.coords, subsets)
    places = (sites.coords if xp is np else jax.lax.stop_gradient(jnp.asarray(sites.coords)))[
        subsets
    ]
    squares = ((places[:, :, None] - places[:, None]) ** 2).sum(axis=-1)
    squares = squares / xp.maximum(squares.max(axis=(1, 2), keepdims=True), 1e-300)
    return _is_flat(xp, squares.transpose(1, 2, 0), subsets)


def _is_flat(xp: Any, gamma: Any, subsets: Subsets) -> Marks:
    """Where these semivariances, by two places in a term, give dependent increments."""
    size = subsets.shape[1]
    pairs = list(itertools.combinations_with_replacement(range(1, size), 2))
    cov = {(i, j): gamma[0, i] + gamma[0, j] - gamma[i, j] for i, j in pairs}
    flat = xp.zeros(len(subsets), dtype=bool)
    for k in range(1, size):
        flat |= cov[k, k] < _FLAT
        pivot = xp.where(flat, 1.0, cov[k, k])
        cov |= {(i, j): cov[i, j] - cov[k, i] * cov[k, j] / pivot for i, j in pairs if i > k}
    return flat
