"""Fields at more sites than a covariance matrix allows."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from maxjax.compute import compiled
from maxjax.core import is_concrete, is_valid, listing
from maxjax.models import Gaussian, Pareto
from maxjax.simulation import storms
from maxjax.simulation.circulant import circulant
from maxjax.simulation.exact import Fields
from maxjax.simulation.gaussian_fields import FAMILIES, GaussianField, extremal_functions
from maxjax.simulation.lazy import Lazy
from maxjax.simulation.sequential import sequential
from maxjax.space import Sites, nearest, nearest_earlier

_NEIGHBOURS = 31


def without_matrix(
    key: PRNGKeyArray, model: Any, sites: Sites, n: int, method: str
) -> tuple[Fields, Array]:
    """The fields, and whether any is NaN."""
    family, risk = (model.model, model.risk) if isinstance(model, Pareto) else (model, None)
    if type(family) not in FAMILIES:
        raise ValueError(
            f'method="{method}" is for the families that are built on one Gaussian field: '
            f"{listing([kind.__name__ for kind in FAMILIES], len(FAMILIES))}. "
            f"For {type(family).__name__}, leave method out."
        )
    if not is_concrete(sites.coords, sites.variable):
        raise ValueError(f'method="{method}" cannot take traced sites: close over them instead.')
    # In a scattered order, earlier sites surround each later one.
    order = np.random.default_rng(0).permutation(len(sites))
    points, near = np.asarray(sites.coords)[order], None
    if method == "vecchia":
        near = nearest_earlier(points, _NEIGHBOURS).astype(np.int32)
        latent: GaussianField = sequential(family, sites.take(order), near)  # type: ignore[arg-type]
    else:
        latent = circulant(family, sites, order)
    if risk == "max":
        near = nearest(points, points, _NEIGHBOURS).astype(np.int32)
    elif near is None and not (risk or isinstance(model, Gaussian)):
        near = nearest_earlier(points, _NEIGHBOURS).astype(np.int32)
    return _draw(key, family, risk, sites, latent, near, np.argsort(order), n)  # type: ignore[arg-type]


@compiled
def _draw(
    key: PRNGKeyArray,
    family: Any,
    risk: str | None,
    sites: Sites,
    latent: GaussianField,
    near: Int[Array, "sites neighbours"] | None,
    places: Int[Array, "sites"],
    n: int,
) -> tuple[Fields, Array]:
    valid, keys = is_valid(family, sites) & latent.exists(), jax.random.split(key, n + 1)

    def one(key: PRNGKeyArray) -> Array:
        if isinstance(family, Gaussian):
            return latent.draw(key)
        if risk == "mean":
            law = extremal_functions(family, latent)
            return storms.shapes(key, law, lambda k, _: latent.draw(k)[None], len(sites), 1, risk)[
                0
            ]
        assert near is not None
        own = jnp.arange(len(sites), dtype=jnp.int32)[:, None]
        lazy = Lazy(family, latent, jnp.hstack([own, jnp.where(near < 0, own, near)]))
        return lazy.peaked(key, valid) if risk else lazy.max_stable(key, valid)

    fields = jax.lax.map(lambda key: jnp.where(valid, one(key)[places], jnp.nan), keys[1:])
    return storms.sized(keys[0], fields) if risk else fields, jnp.isnan(fields).any()
