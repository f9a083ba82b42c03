"""Approximate Gaussian fields at any sites: each given its nearest predecessors (Vecchia, 1988)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from maxjax.compute import compiled
from maxjax.kernels import over_pairs
from maxjax.numerics import variates
from maxjax.simulation.gaussian_fields import Positions, covariance, is_intrinsic, kernel
from maxjax.space import Sites

_JITTER = 1e-11
"""Of the largest variance among some neighbours. It lets a smooth kernel be factorised."""


class Sequential(NamedTuple):
    """A site's value is a weighted sum of its neighbours', plus noise of this spread."""

    family: Any
    sites: Sites
    earlier: Int[Array, "sites neighbours"]
    weights: Float[Array, "sites neighbours"]
    spreads: Float[Array, "sites"]

    def exists(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.spreads).all()

    def draw(self, key: PRNGKeyArray) -> Float[Array, "sites"]:
        def visit(site: Array, field: Array) -> Array:
            return field.at[site].add((self.weights[site] * field[self.earlier[site]]).sum())

        noise = self.spreads * variates.normal(key, self.spreads.shape)
        return jax.lax.fori_loop(1, len(noise), visit, noise)

    def between(self, i: Positions, j: Positions) -> Array:
        return over_pairs(lambda a, b: kernel(self.family, a, b), self.sites, i, j)


@compiled
def sequential(family: Any, sites: Sites, earlier: Int[Array, "sites neighbours"]) -> Sequential:
    """`earlier` holds each site's nearest predecessors, padded with −1."""
    field = Sequential(family, sites, jnp.maximum(earlier, 0), jnp.zeros(()), jnp.zeros(()))

    def regression(site: Array, given: Array) -> tuple[Array, Array]:
        members, used = jnp.append(jnp.maximum(given, 0), site), jnp.append(given >= 0, True)
        block = covariance(family, field, members[:, None], members, members[0])
        block = jnp.where(used[:, None] & used, block, 0.0)
        root = jnp.linalg.cholesky(block + (_JITTER * block.max() + 1e-200) * jnp.eye(len(block)))
        weights = solve_triangular(root[:-1, :-1].T, root[-1, :-1])
        rest = 1 - weights.sum() if is_intrinsic(family) else 0.0
        return weights.at[0].add(rest), root[-1, -1]

    rows = jnp.arange(len(sites), dtype=earlier.dtype), earlier
    weights, spreads = jax.lax.map(lambda row: regression(*row), rows, batch_size=64)
    return field._replace(weights=weights, spreads=spreads)
