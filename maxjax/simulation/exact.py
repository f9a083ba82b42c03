"""Exact simulation by extremal functions (Dombry, Engelke and Oesting, 2016).

Each site has its own decreasing sequence of Poisson points. Site by site, a point that is above
the field so far scales a function anchored there, and the function joins the field unless it
reaches the field at an earlier site. A field needs as many functions as sites on average, but
some need many times more. So fields do not keep in step: each round takes those that are
furthest behind, and each of them works at the site that it has reached.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from maxjax.models import Draw, ExtremalFunctions
from maxjax.numerics import covariance_root, variates

Fields = Float[Array, "fields sites"]

_GROUP = 512
"""The most fields that are under way at once."""

_SCREEN_FROM, _SCREEN = 400, 8
"""From this many sites on, a function is first tried at this many of the earlier sites."""

FLOOR = -math.log(750.0)
"""log Z is below this with probability exp(−750), which is 0 in double precision. Points stop
there, so the loop ends whatever the model does."""


class _Progress(NamedTuple):
    """Unfinished fields, on the log scale: the maximum so far, and each site's next point."""

    maxima: Fields
    points: Fields

    def anchors(self) -> Int[Array, "fields 1"]:
        """The first site whose next point counts, or the number of sites once there is none."""
        count = self.maxima.shape[1]
        waiting = jnp.where(self.points > self.maxima, jnp.arange(count, dtype=jnp.int32), count)
        return waiting.min(axis=1, keepdims=True)

    def point(self, anchor: Int[Array, "fields 1"]) -> Float[Array, "fields 1"]:
        return _at(self.points, anchor)

    def lowered(self, anchor: Int[Array, "fields 1"], gap: Array) -> "_Progress":
        """With the anchor's point replaced by the next, whose arrival time is `gap` later."""
        following = -jnp.log(jnp.exp(-self.point(anchor)) + gap)
        here = jnp.arange(self.points.shape[1]) == anchor
        return _Progress(self.maxima, jnp.where(here, following, self.points))


class _Screen(NamedTuple):
    """The root of the covariance by rows and by columns, and where to look first at each site."""

    rows: Float[Array, "sites sites"]
    columns: Float[Array, "sites sites"]
    near: Int[Array, "sites screen"]


def max_stable(
    key: PRNGKeyArray,
    law: ExtremalFunctions,
    count: int,
    n: int,
    valid: Bool[Array, ""],
    begun: Fields | None = None,
    done: int = 0,
) -> Fields:
    """Fields may be `begun`, on the log scale, and then be final at the first `done` sites."""
    groups = -(-n // _GROUP)
    size = -(-n // groups)
    lanes = max(min(size, 8), size // 8)
    advance = functools.partial(_try_several, law, None)
    if law.covariance is not None:
        root = covariance_root(law.covariance)
        valid &= jnp.isfinite(root).all()
        if count < _SCREEN_FROM:
            advance = functools.partial(_try_several, law, root.T)
        else:
            screen = _Screen(root, root.T, _most_alike(law.covariance))
            advance, lanes = functools.partial(_try_screened, law, screen), min(lanes, 32)

    def group(key: PRNGKeyArray, begun: Fields | None) -> Fields:
        def unfinished(state: tuple[PRNGKeyArray, _Progress]) -> Array:
            return (state[1].points > state[1].maxima).any()

        def one_round(state: tuple[PRNGKeyArray, _Progress]) -> tuple[PRNGKeyArray, _Progress]:
            keys, progress = jax.random.split(state[0], 3), state[1]
            _, behind = jax.lax.top_k(-progress.anchors()[:, 0].astype(jnp.float32), lanes)
            part = advance(keys[1], keys[2], jax.tree.map(lambda whole: whole[behind], progress))
            return keys[0], jax.tree.map(lambda old, new: old.at[behind].set(new), progress, part)

        key, first = jax.random.split(key)
        points = -jnp.log(variates.exponential(first, (size, count)))
        start = _Progress(jnp.full_like(points, jnp.where(valid, FLOOR, jnp.nan)), points)
        if begun is not None:
            start = _Progress(jnp.maximum(start.maxima, begun), points.at[:, :done].set(-jnp.inf))
        return jax.lax.while_loop(unfinished, one_round, (key, start))[1].maxima

    if groups == 1:
        maxima = group(key, begun)
    else:
        parts = None if begun is None else jnp.resize(begun, (groups, size, count))
        maxima = jax.lax.map(lambda part: group(*part), (jax.random.split(key, groups), parts))
    return jnp.where(maxima > FLOOR, jnp.exp(maxima), jnp.nan).reshape(-1, count)[:n]


def _try_several(
    law: ExtremalFunctions,
    columns: Float[Array, "sites sites"] | None,
    key: PRNGKeyArray,
    noise_key: PRNGKeyArray,
    progress: _Progress,
) -> _Progress:
    """A few functions for each field. Their random input is drawn ahead, in one product."""
    lanes, count = progress.maxima.shape
    steps = min(max(2, count // 4), 16)
    gaussian = variates.normal(key, (steps, lanes, count))
    gaussian = gaussian if columns is None else gaussian @ columns
    gaps = variates.exponential(key, (steps, lanes, 1), stream=1)
    noise = law.noise(noise_key, (steps, lanes, 1))

    def step(progress: _Progress, drawn: tuple[Array, Array, Array]) -> tuple[_Progress, None]:
        return _offer(law, progress, progress.anchors(), *drawn), None

    return jax.lax.scan(step, progress, (gaussian, noise, gaps), unroll=steps <= 6)[0]


def _try_screened(
    law: ExtremalFunctions,
    screen: _Screen,
    key: PRNGKeyArray,
    noise_key: PRNGKeyArray,
    progress: _Progress,
) -> _Progress:
    """Functions for each field, until half of the fields hold one that is worth completing.

    Most functions reach the field at a site close to their anchor. Seeing that takes a few rows
    of the root, where the whole function takes all of them.
    """
    lanes, count = progress.maxima.shape

    def draw_noise(attempt: Array) -> Array:
        return law.noise(jax.random.fold_in(noise_key, attempt), (lanes, 1))

    def searching(state: PyTree) -> Array:
        _, _, anchor, held, _ = state
        return held.sum() < ((anchor < count) & ~held).sum()

    def search(state: PyTree) -> PyTree:
        attempt, progress, anchor, held, drawn = state
        fresh = variates.normal(key, (lanes, count), stream=2 * attempt), draw_noise(attempt)
        white, noise = drawn = jax.tree.map(lambda *pair: _by_row(held, *pair), drawn, fresh)
        near = screen.near[jnp.minimum(anchor[:, 0], count - 1)]
        gaussian = jnp.einsum("fks,fs->fk", screen.rows[near], white)
        shape = law.log_value(Draw(near, near[:, :1], gaussian, gaussian[:, :1], noise))
        reaches = progress.point(anchor) + shape >= _at(progress.maxima, near)
        held = ~(reaches & (near < anchor)).any(axis=1, keepdims=True) & (anchor < count)
        gap = variates.exponential(key, (lanes, 1), stream=2 * attempt + 1)
        progress = progress.lowered(jnp.where(held, count, anchor), gap)
        return attempt + 1, progress, progress.anchors(), held, drawn

    blank = jnp.zeros((lanes, count)), jnp.zeros_like(jax.eval_shape(draw_noise, jnp.uint32(0)))
    start = jnp.uint32(1), progress, progress.anchors(), jnp.zeros((lanes, 1), dtype=bool), blank
    _, progress, anchor, held, (white, noise) = jax.lax.while_loop(searching, search, start)
    anchor, gap = jnp.where(held, anchor, count), variates.exponential(key, (lanes, 1))
    return _offer(law, progress, anchor, white @ screen.columns, noise, gap)


def _offer(
    law: ExtremalFunctions,
    progress: _Progress,
    anchor: Int[Array, "fields 1"],
    gaussian: Fields,
    noise: Array,
    gap: Float[Array, "fields 1"],
) -> _Progress:
    """Let a function join each field, if it may. An anchor past the last site means none."""
    count = gaussian.shape[1]
    site = jnp.arange(count, dtype=jnp.int32)[None]
    draw = Draw(site, jnp.minimum(anchor, count - 1), gaussian, _at(gaussian, anchor), noise)
    values = progress.point(anchor) + jnp.where(site == anchor, 0.0, law.log_value(draw))
    reaches = ((values >= progress.maxima) & (site < anchor)).any(axis=1, keepdims=True)
    joins = ~reaches & (anchor < count)
    maxima = jnp.where(joins, jnp.maximum(progress.maxima, values), progress.maxima)
    return _Progress(maxima, progress.lowered(anchor, gap).points)


def _most_alike(covariance: Float[Array, "sites sites"]) -> Int[Array, "sites screen"]:
    """Each site, followed by the earlier sites at which the Gaussian field is most like its own."""
    variance, site = jnp.diagonal(covariance), jnp.arange(len(covariance), dtype=jnp.int32)
    likeness = 2 * covariance - variance - variance[:, None]
    likeness = jnp.where(site < site[:, None], likeness, -jnp.inf).astype(jnp.float32)
    return jnp.column_stack([site, jax.lax.top_k(likeness, _SCREEN)[1]])


def _at(fields: Fields, sites: Int[Array, "fields some"]) -> Float[Array, "fields some"]:
    """A gather from the flat array is quicker than `take_along_axis`."""
    rows, count = fields.shape
    places = jnp.minimum(sites, count - 1) + count * jnp.arange(rows, dtype=jnp.int32)[:, None]
    return fields.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _by_row(mask: Bool[Array, "fields 1"], chosen: Array, other: Array) -> Array:
    return jnp.where(mask.reshape(-1, *[1] * (chosen.ndim - 1)), chosen, other)
