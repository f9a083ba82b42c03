"""Margins as a pure function of their coefficients, to be fitted jointly with the dependence."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from maxjax.margins import gev

Coefficients = Float[Array, "coefficients"]
Table = Float[Array, "rows sites"]


class Trend(eqx.Module):
    """The design matrices of loc, scale and shape. `rows` is 1 for one that is constant in time.

    `sign` is −1 for minima.
    """

    matrices: tuple[Float[Array, "rows sites columns"], ...]
    sign: float = eqx.field(static=True)

    def parameters(self, coefficients: Coefficients) -> tuple[Table, ...]:
        """(loc, scale, shape), on the identity link."""
        surfaces, start = [], 0
        for matrix in self.matrices:
            surfaces.append(matrix @ coefficients[start : start + matrix.shape[-1]])
            start += matrix.shape[-1]
        return tuple(surfaces)

    def to_frechet(self, coefficients: Coefficients, y: Table) -> tuple[Table, Table]:
        """z and log |dz/dy|. At a gap they are NaN and 0, with finite gradients.

        Outside the support, or where the scale is not positive, they are 1 and −∞.
        """
        loc, scale, shape = self.parameters(jnp.asarray(coefficients))
        gap = jnp.isnan(y)
        at = self.sign * jnp.where(gap, loc, y), self.sign * loc, jnp.where(scale > 0, scale, 1.0)
        x = gev.log_frechet(*at, shape)
        jacobian = jnp.where(scale > 0, gev.log_jacobian(*at, shape), -jnp.inf)
        z = jnp.exp(jnp.where(jnp.isfinite(jacobian), x, 0.0))
        return jnp.where(gap, jnp.nan, z), jnp.where(gap, 0.0, jacobian)
