"""Normal densities for many terms at once, with gaps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from maxjax.numerics.normal import LOG_2PI

Blocks = Float[Array, "terms size size"]
Kept = Bool[Array, "terms size"]
ByTerm = Float[Array, "terms size replicates"]
PerTerm = Float[Array, "terms replicates"]


def isolate(blocks: Blocks, kept: Kept) -> Blocks:
    """The matrices, with each site that is not `kept` made independent of the others."""
    return jnp.where(kept[:, :, None] & kept[:, None, :], blocks, jnp.eye(blocks.shape[-1]))


def log_determinant(roots: Blocks) -> Float[Array, "terms"]:
    """log |L Lᵀ|, from Cholesky factors."""
    return 2 * jnp.log(jnp.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1)


def log_normal(
    covariances: Blocks, values: ByTerm, kept: Kept, means: ByTerm | None = None
) -> PerTerm:
    """The log density of the values that are `kept`, about `means` that all replicates share."""
    roots, kept_rows = jnp.linalg.cholesky(isolate(covariances, kept)), kept[..., None]
    means = jnp.zeros_like(values[..., :1]) if means is None else means
    if values.shape[-1] > 2 * values.shape[-2]:
        # With the inverse, each derivative in the parameters is one product over the replicates.
        whitening = solve_triangular(roots, kept_rows * jnp.eye(roots.shape[-1]), lower=True)
        white = whitening @ values - whitening @ means
    else:
        white = solve_triangular(roots, jnp.where(kept_rows, values - means, 0.0), lower=True)
    constant = log_determinant(roots) + kept.sum(axis=1) * LOG_2PI
    return -(constant[:, None] + jnp.sum(white**2, axis=1)) / 2


def by_gaps(
    function: Callable[[ByTerm, Kept], PerTerm], x: Float[Array, "size terms replicates"]
) -> PerTerm:
    """`function` of replicates that have the same gaps, at which they are 0, and of where not.

    Complete replicates share one call, and one with gaps needs its own. An empty one gives 0.
    """
    observed = ~jnp.isnan(x).swapaxes(0, 1)
    values, present = jnp.where(observed, x.swapaxes(0, 1), 0.0), observed.any(axis=1)

    @jax.checkpoint
    def one(row: tuple[Array, Array]) -> Float[Array, "terms"]:
        alone = row[0][..., None], row[1]
        return jax.lax.cond(row[1].any(), lambda: function(*alone)[:, 0], lambda: 0 * row[0][:, 0])

    def singly() -> PerTerm:
        return jax.lax.map(one, (jnp.moveaxis(values, -1, 0), jnp.moveaxis(observed, -1, 0))).T

    def together() -> PerTerm:
        return function(values, jnp.ones(values.shape[:2], dtype=bool))

    complete = (observed == present[:, None]).all()
    return jnp.where(present, jax.lax.cond(complete, together, singly), 0.0)
