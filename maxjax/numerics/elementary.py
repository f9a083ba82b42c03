"""Building blocks that XLA compiles into fast loops.

XLA copies cheap operations into every loop that uses their result, however long the chain, and
stores only the results of operations that it takes to be costly, such as a division. So the
functions here end in one.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_MANTISSA_BITS = 52

# The [8/8] Padé approximant of log(1 + f). Its denominator is a Legendre polynomial.
_BELOW = [math.comb(8, k) ** 2 / math.comb(16, k) for k in range(9)]
_ABOVE = [
    math.fsum(_BELOW[j] * (-1) ** (k - j) / (k - j + 1) for j in range(k + 1)) for k in range(8)
]


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """By Horner's rule, with the constant first."""
    *lower, leading = coefficients
    return functools.reduce(lambda total, c: total * x + c, lower[::-1], jnp.asarray(leading))


def take(values: Array, *indices: np.ndarray) -> Array:
    """`values[indices]`, for fixed indices. A few are sliced out: slices fuse, and gathers less."""
    indices = tuple(np.broadcast_arrays(*indices))
    if not 0 < indices[0].size <= 6:
        return values[indices]
    picked = [values[at] for at in zip(*(index.ravel().tolist() for index in indices), strict=True)]
    return jnp.stack(picked).reshape(indices[0].shape + picked[0].shape)


def _elsewhere(operation: Callable[..., Array], *operands: Array) -> Array:
    """An elementwise operation whose result cannot take the place of one of its inputs.

    A loop that overwrites its input is not vectorised on a CPU. Running it backwards along an
    outer axis costs nothing, and rules that out.
    """
    operands = tuple(jnp.broadcast_arrays(*operands))
    axes = (operands[0].ndim - 2,) if operands[0].ndim > 1 else ()
    return jax.lax.rev(operation(*(jax.lax.rev(x, axes) for x in operands)), axes)


def divide(above: Array, below: Array) -> Array:
    """above / below, at the end of a chain of arithmetic."""
    return _elsewhere(jnp.divide, above, below)


def exp(x: Array) -> Array:
    """exp(x), at the end of a chain of arithmetic."""
    return _elsewhere(jnp.exp, x)


@jax.custom_jvp
def stored(x: Array) -> Array:
    """x, computed once however many loops read it. A barrier alone does not stop the copying."""
    return divide(x, jax.lax.optimization_barrier(jnp.ones(x.shape, x.dtype)))


stored.defjvps(lambda dx, _, x: dx)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """The natural logarithm of a float64, to rounding error. On a CPU XLA's does not vectorise."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    # 1 + f is the mantissa, between √½ and √2. It is a product, and not a change of bits, so the
    # derivative is right even where JAX drops the custom rule: in a loop, at second order.
    f = x * jax.lax.bitcast_convert_type((1024 - power) << _MANTISSA_BITS, jnp.float64) * 0.5 - 1
    below = polynomial(_BELOW, f)
    above = f * polynomial(_ABOVE, f) + power.astype(jnp.int32) * math.log(2) * below
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, jnp.inf, jnp.nan))
    ordinary = (x > 0) & (x < 1e308)
    return divide(jnp.where(ordinary, above, special), jnp.where(ordinary, below, 1.0))


log.defjvps(lambda dx, _, x: dx / x)


_EXP_SERIES = np.polynomial.Chebyshev.interpolate(np.exp, 11, [-math.log(2) / 2, math.log(2) / 2])
_EXP: list[float] = np.real(_EXP_SERIES.convert(kind=np.polynomial.Polynomial).coef).tolist()


def decay(x: Array) -> Array:
    """exp(−x) for x ≥ 0, to 1e-14 and no less than 1e-304, at half the cost of XLA's.

    It does not end in a division, so it suits a result that is used once.
    """
    x = jnp.where(x > 700, -700.0, -x)
    power = jnp.floor(x * (1 / math.log(2)) + 0.5)
    # Adding 2⁵² leaves a whole number in the lowest bits, and the shift makes it an exponent.
    bits = jax.lax.bitcast_convert_type(power + (2.0**_MANTISSA_BITS + 1023), jnp.int64)
    scale = jax.lax.bitcast_convert_type(bits << _MANTISSA_BITS, jnp.float64)
    return polynomial(_EXP, x - power * math.log(2)) * scale
