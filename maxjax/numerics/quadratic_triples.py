"""The partial derivatives of the exponent function at three sites, for spectral functions
∝ exp(a ε² / 2 + b ε) of a Gaussian ε.

A block's derivative is an integral over ε at one of its sites, the anchor. Given that, another site
reaches its level at two values of its own ε: where u = a ε + b has u² = u₀² + 2a · gap. A site of
the block adds its density at both. A site outside adds the probability between them if a > 0, and
beyond them if a < 0.

The two values meet where u = 0, and for smaller u₀² the site is always above its level (a > 0) or
always below (a < 0). So the sites are sorted by a log z, and each integral is cut into pieces at
those points. Within a piece the variable is the least |u|, which removes the square roots.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from maxjax.numerics.bivariate import log_bivariate_cdf
from maxjax.numerics.elementary import exp, log, stored
from maxjax.numerics.normal import LOG_2PI, log_cdf
from maxjax.numerics.partitions import add_up, largest_of

Two = Float[Array, "2 elements"]

_NODES = 40
_SCANS, _CELLS, _DEPTH = 3, 12, 20.0
_SPAN = 48.0
"""The search for an integrand's mass starts this many standard deviations to each side."""
_SMALLEST_A, _NEVER, _LIMIT, _NOTHING = 1e-7, 1e12, 3e3, -1e30

_PIECES = {
    1: [(0, 1, 2, 0), (1, 0, 2, 0), (2, 0, 1, 0), (1, 0, 2, 1), (2, 0, 1, 1), (2, 0, 1, 2)],
    2: [(0, 1, 2, 0), (0, 2, 1, 0), (1, 2, 0, 0), (1, 2, 0, 1)],
    3: [(0, 1, 2, 0)],
}
"""By the size of a block: its sites and then the others, and how many sites are always below."""


class _Piece(NamedTuple):
    """The other two sites' log z less the anchor's; 1 − ρ from it to each, and between them."""

    gaps: Two
    apart: Two
    between: Array
    a: Array
    b: Array


class _Kind(NamedTuple):
    """Which of the other two sites bind in this piece, and which bind beyond its upper end."""

    binding: Bool[Array, "2 elements"]
    later: Bool[Array, "2 elements"]


def log_triple_partials(
    x: Float[Array, "3 ..."], observed: Array, apart: Float[Array, "3 3 ..."], a: Scalar, b: Scalar
) -> Float[Array, "7 ..."]:
    """log(−∂V/∂x) for each block, given x = log z and 1 − ρ."""
    shape, places = x.shape[1:], np.arange(3)[:, None]
    apart = jnp.broadcast_to(apart, (3, 3, *shape)).reshape(3, 3, -1).clip(1e-14, 2 - 1e-14)
    x, observed, sign = x.reshape(3, -1), observed.reshape(3, -1), jnp.where(a < 0, -1.0, 1.0)
    a = a + jax.lax.stop_gradient(sign * jnp.maximum(abs(a), _SMALLEST_A) - a)
    order = jnp.argsort(jnp.where(observed, sign * x, jnp.inf), axis=0)
    x, observed = (jnp.take_along_axis(values, order, axis=0) for values in (x, observed))
    x, apart = x + sign * 1e-12 * places, apart[order[:, None], order, np.arange(x.shape[1])]

    def integral(size: int, piece: Array) -> Array:
        anchor, others, free = piece[0], piece[1:3], piece[3]
        gaps = jnp.where(observed[others], x[others] - x[anchor], sign)
        both = a + 0 * gaps[0], b + 0 * gaps[0]
        inputs = _Piece(gaps, apart[anchor, others], apart[others[0], others[1]], *both)
        below = (others < free)[:, None]
        kind = _Kind(observed[others] & ~below, observed[others] & below)
        return jax.lax.cond(
            (free == 0) | (a < 0),
            lambda: _log_integral(size, inputs, kind) - x[anchor],
            lambda: jnp.full_like(x[0], _NOTHING),
        )

    singles, pairs, whole = (
        jax.lax.map(functools.partial(integral, size), np.array(pieces))
        for size, pieces in _PIECES.items()
    )
    singles = jnp.stack([singles[0], _log_sum(singles[1:4:2]), _log_sum(singles[np.r_[2, 4, 5]])])
    lacking = jnp.stack([_log_sum(pairs[2:]), pairs[1], pairs[0]])
    rank = jnp.argsort(order, axis=0)
    singles, lacking = (jnp.take_along_axis(own, rank, axis=0) for own in (singles, lacking))
    return jnp.concatenate([singles, lacking[::-1], whole]).reshape(7, *shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _log_integral(size: int, piece: _Piece, kind: _Kind) -> Array:
    integrand = functools.partial(_log_weighted, size, kind, _window(size, piece, kind))
    return _over_nodes(lambda node, weight: (integrand(node, weight, piece), ()))[0]


@_log_integral.defjvp
def _log_integral_jvp(size: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """Each node's gradient is taken as it goes by, so reverse mode stores none."""
    piece, kind = primals
    integrand = functools.partial(_log_weighted, size, kind, _window(size, piece, kind))

    def with_slopes(*node: Array) -> tuple[Array, _Piece]:
        value, back = jax.vjp(functools.partial(integrand, *node), piece)
        return value, back(jnp.ones_like(value))[0]

    value, slopes = _over_nodes(with_slopes)
    changes = (slope * change for slope, change in zip(slopes, tangents[0], strict=True))
    return value, sum(change if change.ndim == 1 else add_up(change) for change in changes)  # type: ignore[return-value]


def _over_nodes(function: Callable[[Array, Array], tuple]) -> tuple[Array, tuple]:
    """The log of the sum of exp(first result), and the mean of the second under those weights."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)

    def add(state: tuple, node: tuple[Array, Array]) -> tuple[tuple, None]:
        (top, total, sums), (value, slopes) = state, function(*node)
        new = stored(jnp.maximum(top, value))
        old, share = exp(top - new), exp(value - new)
        sums = jax.tree.map(lambda own, slope: own * old + slope * share, sums, slopes)
        return (new, total * old + share, sums), None

    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, nodes[0], weights[0]))
    start = blank[0] + _NOTHING, blank[0] + 1e-300, blank[1]
    top, total, sums = jax.lax.scan(add, start, ((nodes + 1) / 2, weights / 2))[0]  # type: ignore[arg-type]
    return top + log(total), jax.tree.map(lambda own: own / total, sums)


_SIDES = np.array([[1.0], [-1.0]])
"""The signs of u at the anchor. On each side, w = ±ε rises with |u| = |a| w ± b."""


def _bounds(piece: _Piece, kind: _Kind) -> tuple[Array, Array, Two, Two]:
    """The ends of the piece, as u² at the anchor and as w on each side."""
    meets = -2 * piece.a * piece.gaps
    least = jnp.where(kind.binding & (meets > 0), meets, 0.0).max(axis=0)
    most = jnp.maximum(jnp.where(kind.later, meets, _NEVER).min(axis=0), least + 1e-30)
    return least, most, *((_root(end) - _SIDES * piece.b) / abs(piece.a) for end in (least, most))  # type: ignore[return-value]


def _window(size: int, piece: _Piece, kind: _Kind) -> tuple[Two, Two, Array, Array]:
    """The range of w that holds the mass on each side, and whether its ends are the piece's."""
    piece = jax.lax.stop_gradient(piece)
    least, _, first, last = _bounds(piece, kind)
    centre, span = (
        _SIDES * jnp.sign(piece.a) * piece.b / (1 - piece.a),
        _SPAN / (1 - piece.a) ** 0.5,
    )
    low = jnp.maximum(first, jnp.minimum(centre - span, last - 1))
    high = jnp.minimum(last, jnp.maximum(centre + span, first + 1))
    cells = np.arange(float(_CELLS))[:, None, None]

    def narrow(_: Array, ends: tuple[Two, Two]) -> tuple[Two, Two]:
        (low, high), step = ends, (ends[1] - ends[0]) / _CELLS

        def at(w: Two) -> Two:
            u = jnp.maximum(abs(piece.a) * w + _SIDES * piece.b, 1e-20)
            return _log_integrand(size, piece, kind, least, w, u, jnp.maximum(u * u - least, 1e-40))

        logs = jax.lax.map(at, low + (cells + 0.5) * step)
        kept = logs >= logs.max(axis=0) - _DEPTH
        start, stop = jnp.where(kept, cells, _CELLS).min(0), jnp.where(kept, cells, 0).max(0)
        high = jnp.where(stop < _CELLS - 1, low + (stop + 1.5) * step, high)
        return jnp.where(start > 0, low + (start - 0.5) * step, low), high

    low, high = jax.lax.fori_loop(0, _SCANS, narrow, (low, high))
    return low, high, low == first, high == last


def _log_weighted(
    size: int, kind: _Kind, window: tuple, node: Array, weight: Array, piece: _Piece
) -> Array:
    """A node's share on both sides. The nodes follow the piece's ends as the parameters move.

    They are geometric in v + scale, for v the least |u|, since the integrand has features at every
    scale near v = 0. Differences are written so that |a| cancels in the algebra.
    """
    least, most, first, last = _bounds(piece, kind)
    size_of_a, (low, high, at_first, at_last) = abs(piece.a), window
    low, high = jnp.where(at_first, first, low), jnp.where(at_last, last, high)
    u_low = jnp.where(at_first, _root(least), size_of_a * low + _SIDES * piece.b)
    u_high = jnp.where(at_last, _root(most), size_of_a * high + _SIDES * piece.b)
    v_low = jnp.where(at_first, 0.0, _root(u_low**2 - least))
    v_high = _root(jnp.where(at_last, most, u_high**2) - least) + 1e-20
    width = jnp.maximum(high - low, 1e-20) * (u_low + u_high + 1e-20) / (v_low + v_high)
    scale = _finest(size, jax.lax.stop_gradient(piece), kind, jax.lax.stop_gradient(least))
    rate = jax.lax.stop_gradient(log(1 + size_of_a * width / (v_low + scale)) + 1e-4)
    whole, grown = exp(rate) - 1, exp(rate * node)
    part = stored(width * (grown - 1) / whole)
    v = v_low + size_of_a * part
    u = jnp.sqrt(v * v + least)
    w = stored(low + part * (v + v_low) / (u + u_low))
    measure = log(weight * width * rate * grown / whole * v / u)
    return _log_sum(measure + _log_integrand(size, piece, kind, least, w, u, v * v))


def _finest(size: int, piece: _Piece, kind: _Kind, least: Array) -> Array:
    """The shortest scale in v. A near tie matters much more within the block than outside it."""
    floors = 2 * abs(piece.a) * np.where(np.arange(1, 3) < size, 1e-9, 1e-3)[:, None]
    squares = jnp.vstack([least + 2 * piece.a * piece.gaps, least])
    squares = jnp.where(squares > 0, squares, _NEVER)
    own = jnp.minimum(jnp.maximum(squares[:2], floors), piece.a**2 * piece.apart)
    anchor = jnp.maximum(squares[2], 2e-3 * abs(piece.a))
    return jnp.sqrt(jnp.minimum(jnp.where(kind.binding, own, _NEVER).min(axis=0), anchor))


def _log_integrand(
    size: int, piece: _Piece, kind: _Kind, least: Array, w: Two, u: Two, square: Two
) -> Two:
    """In w, where u is the anchor's |u| and `square` the least u²."""
    gaps, apart, between, a, b = piece
    sign, sd = jnp.sign(a), jnp.sqrt(apart * (2 - apart))
    r = (apart[0] + apart[1] - between - apart[0] * apart[1]) / (sd[0] * sd[1])
    r = stored(r.clip(-1 + 1e-12, 1 - 1e-12))
    excess = jnp.where(kind.binding, jnp.maximum(least + 2 * a * gaps, 0.0), 1.0)
    own = jnp.sqrt(square + excess[:, None])
    steps = jnp.stack([2 * gaps[:, None] / (u + own), -(u + own) / a], axis=1)
    # By site, root and side: the roots, in the standard units of ±ε given the anchor.
    roots = stored(
        ((steps + sign * apart[:, None, None] * w) / sd[:, None, None]).clip(-_LIMIT, _LIMIT)
    )
    tilted = (log(1 - a) - LOG_2PI - (1 - a) * (w - _SIDES * sign * b / (1 - a)) ** 2) / 2
    if size == 1:
        return tilted + _log_both_below(roots, r, kind.binding, sign)
    spread = jnp.sqrt((1 - r) * (1 + r))
    given = (roots[1][:, None] - r * roots[0]) / spread
    first = -(roots[0] ** 2 + LOG_2PI) / 2 - log(sd[0] * own[0])
    if size == 2:
        limits, _ = _half_lines(given, 0.0, kind.binding[1], sign)
        return tilted + _log_sum(first + _log_signed_sum(log_cdf(limits), [1, -sign]))
    second = -(given**2 + LOG_2PI) / 2 - log(sd[1] * own[1] * spread)
    return tilted + _log_sum((first + second).reshape(4, *w.shape))


def _half_lines(roots: Array, centre: Array | float, binding: Array, sign: Array) -> tuple:
    """Where a site is below its level: {sX < l₁} less or plus {s′X < l₂}, as (l, s).

    An interval is mirrored if it lies above `centre`, so that its two terms do not cancel.
    """
    near, far = jnp.where(binding, roots[0], _LIMIT), jnp.where(binding, roots[1], -sign * _LIMIT)
    mirrored = (sign > 0) & (near + far > 2 * centre)
    turn = jnp.where(mirrored, -1.0, 1.0)
    limits = jnp.where(mirrored, -far, near), jnp.where(mirrored, -near, sign * far)
    return stored(jnp.stack(limits)), jnp.stack([turn, turn * sign])


def _log_both_below(roots: Array, r: Array, binding: Array, sign: Array) -> Two:
    likeliest = jnp.where(binding[:, None], jnp.clip(0.0, roots[:, 1], roots[:, 0]), 0.0)
    (h, one), (k, other) = (
        _half_lines(roots[i], r * likeliest[1 - i], binding[i], sign) for i in range(2)
    )
    corners = jnp.broadcast_arrays(h[:, None], k, one[:, None] * other * r)
    logs = log_bivariate_cdf(*(stored(own.reshape(4, *h.shape[1:])) for own in corners))
    return _log_signed_sum(logs, [1, -sign, -sign, 1])


def _log_signed_sum(logs: Array, signs: list) -> Array:
    top = jax.lax.stop_gradient(largest_of(logs))
    total = sum(map(jnp.multiply, signs, jnp.unstack(exp(logs - top))))
    return top + log(jnp.maximum(total, math.ulp(100.0)))


def _log_sum(logs: Array) -> Array:
    return _log_signed_sum(logs, [1] * len(logs))


def _root(square: Array) -> Array:
    """With a derivative of 0 at 0."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)
