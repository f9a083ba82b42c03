"""The normal and Student laws, as scale mixtures X = N / s of a standard normal vector N.

For the normal s is 1, and for Student's law s² is χ² over its degrees of freedom. Multivariate
CDFs and the partial derivatives of exponent functions are written once, on these methods.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Scalar

from maxjax.numerics import normal
from maxjax.numerics.chunks import sum_over
from maxjax.numerics.elementary import decay, log, stored


class Normal(NamedTuple):
    """The normal law."""

    def error(self) -> float:
        """A bound on the error of `independent`."""
        return 1e-14

    def log_cdf(self, x: Array) -> Array:
        """The univariate log CDF."""
        return normal.log_cdf(x)

    def log_ceiling(self, x: Array) -> Array:
        """A cheap upper bound on `log_cdf`."""
        return -(jnp.minimum(x, 0.0) ** 2) / 2

    def independent(self, q: Array | None, limits: Sequence[Array]) -> Array:
        """E exp(−s² q / 2) Π Φ(s · limit). A q of None is 0."""
        factors = [normal.cdf(limit) for limit in limits]
        return functools.reduce(jnp.multiply, factors + ([] if q is None else [decay(q / 2)]))

    def scales_near(self, q: Array) -> tuple[Array, Array]:
        """Nodes s and log weights, on a new first axis, for a function like exp(−s² q / 2)."""
        return jnp.ones_like(q)[None], jnp.zeros_like(q)[None]


class Student(NamedTuple):
    """Student's law, with a Gauss rule for s. Build it with `student`."""

    df: Scalar
    nodes: Float[Array, "nodes"]
    weights: Float[Array, "nodes"]

    def error(self) -> float:
        return max(10.0 ** (-1.35 * len(self.nodes)), 1e-14)

    def log_cdf(self, x: Array) -> Array:
        return normal.log_cdf_from_tail(x, *self._tails(None, [x]))

    def log_ceiling(self, x: Array) -> Array:
        return self._tails(jnp.minimum(x, 0.0) ** 2, [])[0]

    def independent(self, q: Array | None, limits: Sequence[Array]) -> Array:
        # Φ is a tail, or 1 less a tail: the product expands into products of tails.
        total = jnp.zeros(())
        for tails in itertools.product([False, True], repeat=len(limits)):
            log_factor, term = self._tails(q, list(itertools.compress(limits, tails)))
            for limit, tail in zip(limits, tails, strict=True):
                term *= jnp.where(limit < 0, 1.0, -1.0) if tail else limit >= 0
            total += jnp.exp(log_factor) * term
        return total

    def scales_near(self, q: Array) -> tuple[Array, Array]:
        shrink = 1 / (1 + q / self.df)
        s = self.nodes[:, None] * jnp.sqrt(shrink)
        return s, jnp.log(self.weights)[:, None] + (self.df * jnp.log(shrink) + s * s * q) / 2

    def _tails(self, q: Array | None, limits: Sequence[Array]) -> tuple[Array, Array]:
        """E exp(−s² q / 2) Π Φ(−s |limit|), as the log of one factor, and the other factor.

        The tails' exponentials join the law of s, which they only rescale. What is left varies
        so slowly that a few nodes give it to the same relative error however far out it lies.
        """
        squares = [limit * limit for limit in limits] + ([] if q is None else [q])
        if not squares:
            return jnp.zeros(()), jnp.ones(())
        stretch = 1 + functools.reduce(jnp.add, squares) * (1 / self.df)
        log_factor = -self.df / 2 * log(stretch)
        if not limits:
            return log_factor, jnp.ones(())
        shrink = jax.lax.rsqrt(stretch)
        sizes = [jnp.abs(limit) * shrink for limit in limits]

        def term(i: Array | int) -> Array:
            tails = (normal.scaled_tail(self.nodes[i] * size) for size in sizes)
            return functools.reduce(jnp.multiply, tails, self.weights[i])

        if q is None and len(limits) == 1:
            return log_factor, stored(sum(map(term, range(1, len(self.nodes))), term(0)))
        return log_factor, sum_over(len(self.nodes), term, jnp.zeros_like(stretch))


Law = Normal | Student


@functools.partial(jax.jit, static_argnums=1)
def student(df: Scalar, count: int) -> Student:
    """Student's law with df ≥ 1, and a Gauss rule of `count` nodes that is smooth in df.

    The rule is Golub and Welsch's, on a fine trapezoid grid in log s.
    """
    t = np.linspace(-4.2, 3.0, 289)
    log_s = (3 * t - np.expm1(-t) / 2 - np.exp(-2 * t) / 200) * jax.lax.rsqrt(2 * df + 8)
    spacing = 3 + np.exp(-t) / 2 + np.exp(-2 * t) / 100
    log_mass = df * (log_s - jnp.expm1(2 * log_s) / 2) + np.log(spacing)
    spread = jax.lax.rsqrt(2 * df)
    standard = jnp.expm1(log_s) / spread
    powers = jnp.vander(standard, count, increasing=True)
    basis = jnp.linalg.qr(jnp.exp(log_mass / 2)[:, None] * powers)[0]
    nodes, vectors = jnp.linalg.eigh(basis.T @ (standard[:, None] * basis))
    return Student(df, 1 + spread * nodes, vectors[0] ** 2)


def log_radial_density(df: Scalar | None, q: Array, size: int) -> Array:
    """The part of −V_τ that depends on the quadratic form q of a block of `size` sites.

    `df` is None for Brown–Resnick, and the degrees of freedom for the extremal-t.
    """
    if df is None:
        return -(q + (size - 1) * normal.LOG_2PI) / 2
    constant = jnp.log(df) + (1 - size) / 2 * math.log(math.pi)
    constant += gammaln((size + df) / 2) - gammaln((1 + df) / 2)
    return constant - (size + df) / 2 * log(q)
