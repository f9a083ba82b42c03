"""Square roots of covariance matrices, singular ones included, with nothing added to them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Matrix = Float[Array, "n n"]

_TOLERANCE = 1e-9


def covariance_root(covariance: Matrix) -> Matrix:
    """A matrix L with L Lᵀ = `covariance` up to rounding, or NaN if it is not a covariance.

    It is the Cholesky factor where that is well determined. Otherwise it is the symmetric root,
    which does not depend on how the eigenvectors happen to be chosen.
    """
    variance = jnp.diagonal(covariance)
    pinned = (covariance == 0).all(axis=1)
    factor = jnp.linalg.cholesky(covariance + jnp.diag(pinned))
    firm = (jnp.diagonal(factor) ** 2 > _TOLERANCE * variance).all()
    # Unlike cond, a loop skips its body under vmap when no member of the batch needs it.
    _, root = jax.lax.while_loop(
        lambda state: ~state[0],
        lambda state: (jnp.array(True), _symmetric_root(jnp.where(state[0], 0.0, covariance))),
        (firm | ~jnp.isfinite(covariance).all(), jnp.where(pinned[:, None], 0.0, factor)),
    )
    symmetric = (abs(covariance - covariance.T) <= _TOLERANCE * variance.max()).all()
    return jnp.where(symmetric, root, jnp.nan)


def _symmetric_root(covariance: Matrix) -> Matrix:
    values, vectors = jnp.linalg.eigh(covariance)
    rounding = 2 * len(values) ** 0.5 * jnp.finfo(float).eps * values[-1]
    root = (vectors * jnp.sqrt(jnp.where(values > rounding, values, 0.0))) @ vectors.T
    return jnp.where(values[0] >= -_TOLERANCE * values[-1], root, jnp.nan)
