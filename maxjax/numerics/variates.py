"""Random variates in full double precision, several times cheaper on a CPU than `jax.random`'s.

The bits are those of JAX's own generator, Threefry. It is unrolled here, so that it fuses with
the arithmetic that follows it; JAX runs it on a CPU as a loop over whole arrays.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import digamma
from jaxtyping import Array, Float, PRNGKeyArray, Scalar, UInt32, UInt64

from maxjax.numerics.elementary import log

Shape = tuple[int, ...]

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)


def threefry(words: UInt32[Array, "2"], left: Array, right: Array) -> UInt64[Array, "..."]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011), of two counters."""
    schedule = words[0], words[1], words[0] ^ words[1] ^ np.uint32(0x1BD11BDA)
    left, right = left + schedule[0], right + schedule[1]
    for group in range(1, 6):
        for turn in _ROTATIONS[(group - 1) % 2]:
            left = left + right
            right = (right << turn | right >> (32 - turn)) ^ left
        left, right = left + schedule[group % 3], right + (schedule[(group + 1) % 3] + group)
    return left.astype(jnp.uint64) << 32 | right.astype(jnp.uint64)


def exponential(key: PRNGKeyArray, shape: Shape, stream: Array | int = 0) -> Float[Array, "..."]:
    """Standard exponential variates. One key gives independent ones for each `stream`."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    return -log(_uniform(key, stream, counters)).reshape(shape)


def normal(key: PRNGKeyArray, shape: Shape, stream: Array | int = 0) -> Float[Array, "..."]:
    """Standard normal variates, by Box and Muller. One key gives independent ones per `stream`."""
    count = math.prod(shape)
    half = jnp.arange(-(-count // 2), dtype=jnp.uint32)
    radius = jnp.sqrt(-2 * log(_uniform(key, stream, 2 * half)))
    # XLA has no vector sine in float64, so the angle is reached from the tangent of a quarter of
    # it. XLA also keeps the result of a division, where it would repeat cheaper work for each use.
    tangent = _tangent(jnp.pi / 2 * (_uniform(key, stream, 2 * half + 1) - 0.5))
    x, y = 1 - tangent**2, 2 * tangent
    sides = jnp.where(jnp.arange(2)[:, None] == 0, x**2 - y**2, 2 * x * y)
    return (radius * sides / (x**2 + y**2)).reshape(-1)[:count].reshape(shape)


def log_gamma(key: PRNGKeyArray, concentration: Scalar, shape: Shape) -> Float[Array, "..."]:
    """Logs of gamma variates of unit scale, by Marsaglia and Tsang (2000).

    They have every derivative in `concentration`, and are NaN unless it is positive and finite.
    """
    # Gamma(a) is Gamma(a + 1) U^(1 / a), which serves concentrations below 1 too.
    d = jax.lax.stop_gradient(concentration) + 2 / 3
    usable = (concentration > 0) & jnp.isfinite(concentration)

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        stream, found = state
        x = normal(key, shape, stream)
        root = 1 + x / jnp.sqrt(9 * d)
        log_cube = 3 * log(root)
        kept = -exponential(key, shape, stream + 1) < x**2 / 2 + d * (1 - root**3 + log_cube)
        return stream + 2, jnp.where(jnp.isnan(found) & kept, log_cube, found)

    start = jnp.uint32(1), jnp.full(shape, jnp.nan)
    _, found = jax.lax.while_loop(lambda state: usable & jnp.isnan(state[1]).any(), retry, start)
    boosted = _at_fixed_rank(concentration + 1, jnp.log(d) + found)
    return boosted - exponential(key, shape) / concentration


@jax.custom_jvp
def _at_fixed_rank(concentration: Scalar, value: Array) -> Array:
    """A log-gamma variate, which moves with a concentration above 1 so as to keep its rank."""
    return value


@_at_fixed_rank.defjvp
def _at_fixed_rank_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple:
    """−(∂F/∂a) / f, as an integral over the nearer tail. JAX's has no second derivative."""
    a, value = primals[0], _at_fixed_rank(*primals)
    t, width = value[..., None], 9 / jnp.sqrt(a) + 40 / a
    span = jax.lax.stop_gradient(jnp.where(t > digamma(a), jnp.log1p(width), -width))
    nodes, weights = np.polynomial.legendre.leggauss(48)
    u = span * (nodes + 1) / 2
    terms = span * weights / 2 * (t + u - digamma(a)) * jnp.exp(a * u - jnp.exp(t) * jnp.expm1(u))
    return value, terms.sum(axis=-1) * tangents[0]


def _uniform(key: PRNGKeyArray, stream: Array | int, counters: Array) -> Float[Array, "count"]:
    """The midpoints of 2⁵² equal parts of (0, 1)."""
    words = jax.random.key_data(key)
    if words.shape != (2,):
        words = jax.random.bits(key, (2,), jnp.uint32)
    mantissa = threefry(words, jnp.uint32(stream), counters) >> 12
    one_to_two = jax.lax.bitcast_convert_type(mantissa | np.uint64(0x3FF << 52), jnp.float64)
    return one_to_two - (1 - 2.0**-53)


def _tangent(angle: Array) -> Array:
    """Lambert's continued fraction, which reaches double precision for |angle| ≤ π / 4."""
    above, below = jnp.full_like(angle, 19.0), jnp.ones_like(angle)
    for odd in range(17, 0, -2):
        above, below = odd * above - angle**2 * below, above
    return angle * below / above
