"""Extremal functions that are drawn one site at a time, and in full only if they may count.

A field at D sites takes about D functions, and nearly all of them fail by reaching the field at a
site close to their anchor. So a function is drawn at its anchor's neighbours, each given those
before, until it fails. One that lasts is completed by kriging a whole Gaussian field to the values
that it has. The law is that of the plain algorithm.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Scalar

from maxjax.models import Draw
from maxjax.numerics import variates
from maxjax.simulation.exact import FLOOR
from maxjax.simulation.gaussian_fields import (
    GaussianField,
    covariance,
    extremal_functions,
    is_intrinsic,
)

Field = Float[Array, "sites"]

_FIRM = 1e-7
"""A neighbour whose value the others fix to within this share of the variance is passed over, which
keeps the kriging well conditioned."""

_TIE = 1e-12
"""Logs that are this close are those of coincident sites."""


class _Start(NamedTuple):
    """A function at its anchor and its neighbours, or at the first of them if it does not last.

    `whitening` takes its Gaussian values there to `white`.
    """

    anchor: Int[Array, ""]
    whitening: Float[Array, "near near"]
    white: Float[Array, "near"]
    noise: Scalar
    lasts: Bool[Array, ""]


class _Point(NamedTuple):
    """A Poisson point of one site, on the log scale."""

    anchor: Int[Array, ""]
    height: Scalar


class Lazy(NamedTuple):
    """A family, its Gaussian field, and each site with its neighbours, padded with itself."""

    family: Any
    latent: GaussianField
    near: Int[Array, "sites near"]

    def max_stable(self, key: PRNGKeyArray, valid: Bool[Array, ""]) -> Field:
        """One field. A site's neighbours must precede it."""
        count, keys = len(self.near), jax.random.split(key, 3)
        firsts, site = -jnp.log(variates.exponential(keys[0], (count,))), jnp.arange(count)

        def next_above(maxima: Field, point: _Point) -> _Point:
            return jax.lax.while_loop(
                lambda point: (point.anchor < count) & ~(point.height > maxima[point.anchor]),
                lambda point: _Point(point.anchor + 1, firsts[point.anchor + 1]),
                point,
            )

        def add_function(state: tuple[Array, _Point, Field]) -> tuple[Array, _Point, Field]:
            tries, point, maxima = state

            def attempt(state: tuple[Array, _Point, Any, Any]) -> tuple[Array, _Point, Any, Any]:
                tries, (anchor, height), *_ = state
                start = self._start(keys[1], tries, anchor, maxima[self.near[anchor]] - height)
                lower = -jnp.log(jnp.exp(-height) + variates.exponential(keys[0], (), tries))
                return tries + 1, next_above(maxima, _Point(anchor, lower)), height, start

            tries, point, height, start = jax.lax.while_loop(
                lambda state: (state[1].anchor < count) & ~state[3].lasts,
                attempt,
                (tries, point, point.height, self._blank()),
            )
            values = height + self._completed(jax.random.fold_in(keys[2], tries), start)
            joins = start.lasts & ~((values >= maxima) & (site < start.anchor)).any()
            maxima = jnp.where(joins, jnp.maximum(maxima, values), maxima)
            return tries, next_above(maxima, point), maxima

        maxima = jnp.full(count, jnp.where(valid, FLOOR, jnp.nan))
        state = jnp.uint32(1), next_above(maxima, _Point(jnp.int32(0), firsts[0])), maxima
        maxima = jax.lax.while_loop(lambda state: state[1].anchor < count, add_function, state)[2]
        return jnp.where(maxima > FLOOR, jnp.exp(maxima), jnp.nan)

    def peaked(self, key: PRNGKeyArray, valid: Bool[Array, ""]) -> Field:
        """A storm whose maximum is 1: a function at a random site, given that it peaks there."""
        count, keys = len(self.near), jax.random.split(key, 3)

        def attempt(state: tuple[Array, _Start]) -> tuple[Array, _Start]:
            uniform = jnp.exp(-variates.exponential(keys[0], (), state[0]))
            anchor, ceilings = (count * uniform).astype(jnp.int32), jnp.zeros(self.near.shape[1])
            return state[0] + 1, self._start(keys[1], state[0], anchor, ceilings)

        def whole(state: tuple[Array, Array, Field]) -> tuple[Array, Array, Field]:
            first = state[0], self._blank()
            tries, start = jax.lax.while_loop(lambda state: ~state[1].lasts, attempt, first)
            values = self._completed(jax.random.fold_in(keys[2], tries), start)
            ceilings = jnp.where(jnp.arange(count) < start.anchor, -_TIE, _TIE)
            return tries, (values > ceilings).any(), values

        state = jnp.uint32(0), valid, jnp.full(count, jnp.nan)
        return jnp.exp(jax.lax.while_loop(lambda state: state[1], whole, state)[2])

    def _blank(self) -> _Start:
        size = self.near.shape[1]
        arrays = jnp.zeros((size, size)), jnp.zeros(size), jnp.zeros(())
        return _Start(jnp.int32(0), *arrays, jnp.array(False))

    def _start(self, key: PRNGKeyArray, stream: Array, anchor: Array, ceilings: Array) -> _Start:
        """A new function, up to the first neighbour at which its log reaches the ceiling."""
        near, law = self.near[anchor], extremal_functions(self.family, self.latent)
        white = variates.normal(key, near.shape, stream)
        noise = law.noise(jax.random.fold_in(key, stream), ())
        at_anchor = jnp.zeros(()) if is_intrinsic(self.family) else white[0]

        def one_more(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            k, whitening, _ = state
            column = covariance(self.family, self.latent, near, near[k], anchor)
            loadings = (whitening * column).sum(axis=1)
            weights = (loadings[:, None] * whitening).sum(axis=0)
            variance = column[k] - (loadings**2).sum()
            firm, spread = variance > _FIRM * column[k] * (1 + (weights**2).sum()), variance**0.5
            value = (loadings * white).sum() + spread * white[k]
            fails = law.log_value(Draw(near[k], anchor, value, at_anchor, noise)) >= ceilings[k]
            row = jnp.where(firm, ((jnp.arange(len(near)) == k) - weights) / spread, 0.0)
            return k + 1, whitening.at[k].set(row), ~(firm & fails)

        first = self._blank().whitening.at[0, 0].set(0.0 if is_intrinsic(self.family) else 1.0)
        _, whitening, lasts = jax.lax.while_loop(
            lambda state: (state[0] < len(near)) & state[2],
            one_more,
            (jnp.int32(1), first, jnp.array(True)),
        )
        return _Start(anchor, whitening, white, noise, lasts)

    def _completed(self, key: PRNGKeyArray, start: _Start) -> Field:
        """The log of the function at every site."""
        site, anchor = jnp.arange(len(self.near), dtype=jnp.int32), start.anchor
        near, field, intrinsic = self.near[anchor], self.latent.draw(key), is_intrinsic(self.family)
        found = field[near] - field[anchor] if intrinsic else field[near]
        weights = (start.white - start.whitening @ found) @ start.whitening
        weights = weights.at[0].add(-weights.sum()) if intrinsic else weights
        field = jax.lax.fori_loop(
            0,
            len(near),
            lambda k, sum_: sum_ + weights[k] * self.latent.between(site, near[k]),
            field,
        )
        law = extremal_functions(self.family, self.latent)
        values = law.log_value(Draw(site, anchor, field, field[anchor], start.noise))
        return jnp.where(site == anchor, 0.0, values)
