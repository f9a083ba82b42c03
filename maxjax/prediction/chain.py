"""A Markov chain on the spectral functions that attain the observed values.

The state holds each function's scale, and its Gaussian field at every observed site. So no step
needs a multivariate CDF, as the chain on partitions of Dombry, Éyi-Minko and Ribatet (2013) does.
Every step leaves the exact conditional law as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from maxjax.models import Latent, Link
from maxjax.numerics import LOG_2PI, isolate, log, variates
from maxjax.prediction import truncated

CHAINS = 32
"""They run side by side. The first half start from one function, and the rest from one a site."""

_BIRTHS = 2
"""New functions that are offered at each visit to a site."""
_REFLECTION = -0.8
"""Adler's (1981) overrelaxation, which keeps a smooth field from moving by a random walk."""
_STEPS = 6
"""Metropolis steps for one whole function in each sweep."""


class Target(NamedTuple):
    """The observed sites. One that is not `seen` is isolated, and its level is ∞.

    A value that is seen and not `exact` is known only to be below its level.
    `levels` is log z less the drift, `spread` is that of the scales of functions through one
    value, and `single` is whether one function attains them all.
    """

    covariance: Float[Array, "sites sites"]
    root: Float[Array, "sites sites"]
    precision: Float[Array, "sites sites"]
    link: Link
    levels: Float[Array, "sites"]
    drift: Float[Array, "sites"]
    seen: Bool[Array, "sites"]
    exact: Bool[Array, "sites"]
    spread: Float[Array, ""]
    single: Bool[Array, ""]


class State(NamedTuple):
    """A slot holds a function for as long as it is the `owner` of some site."""

    gaussian: Float[Array, "sites chains slots"]
    scale: Float[Array, "chains slots"]
    owner: Int[Array, "sites chains"]

    def sizes(self) -> Int[Array, "chains slots"]:
        """How many sites each function attains."""
        return (self.owner[..., None] == jnp.arange(self.scale.shape[1])).sum(axis=0)


def target_of(latent: Latent, x: Float[Array, "sites"], exact: Array, single: Array) -> Target:
    """For log z, with NaN for a gap."""
    seen = ~jnp.isnan(x)
    covariance = isolate(latent.covariance[None], seen[None])[0]
    root, levels = jnp.linalg.cholesky(covariance), jnp.where(seen, x - latent.drift, jnp.inf)
    link, drift = latent.link, latent.drift
    spread = link.log_value(link.tilted(jax.random.key(0), (64,), latent.covariance[0, 0])).std()
    matrices = covariance, root, _inverse(root)
    return Target(*matrices, link, levels, drift, seen, seen & exact, spread, single)


def started(key: PRNGKeyArray, target: Target) -> State:
    """Every slot starts with a function through all the data."""
    link, seen, exact, count = target.link, target.seen, target.exact, len(target.seen)
    levels = jnp.where(exact, target.levels, target.levels - 0.01)
    # A link that turns reaches all the levels from the lowest of them, or else from the highest.
    ends = jnp.stack([levels.argmin(), jnp.where(seen, levels, -jnp.inf).argmax()])[:, None]
    drawn = link.tilted(key, (2, CHAINS), jnp.diagonal(target.covariance)[ends])
    scales = levels[ends] - link.log_value(drawn)
    reaches = jnp.isfinite(link.crossings(levels[ends[1]] - scales[0])[0])
    scale = jnp.where(reaches, scales[0], scales[1])
    gaussian = jnp.where(seen[:, None], link.crossings(levels[:, None] - scale)[0], 0.0)
    apart = (jnp.arange(CHAINS) >= CHAINS // 2) & ~target.single
    owner = jnp.where(exact[:, None], jnp.where(apart, jnp.arange(count)[:, None], 0), -1)
    return State(gaussian[..., None].repeat(count, -1), scale[:, None].repeat(count, -1), owner)


def sweep(key: PRNGKeyArray, target: Target, state: State) -> State:
    """Visit each site, and then move one whole function."""
    keys, count = jax.random.split(key, 5), len(target.seen)
    births, order = _births(keys[0], keys[1], target), jnp.argsort(~target.seen)

    def visit(i: Array, carried: tuple[State, Array]) -> tuple[State, Array]:
        site = order[i]
        offered = tuple(part[site] for part in births)
        return _visit(keys[2], target, *carried, site, offered)

    state, _ = jax.lax.fori_loop(0, target.seen.sum(), visit, (state, state.sizes()))
    place = jnp.exp(-variates.exponential(keys[3], (CHAINS,))) * target.exact.sum()
    site = jnp.argsort(~target.exact)[jnp.minimum(place.astype(int), count - 1)]
    return _move(keys[4], target, state, state.owner[site, jnp.arange(CHAINS)])


def _births(key: PRNGKeyArray, tilt_key: PRNGKeyArray, target: Target) -> tuple[Array, ...]:
    """Functions through each site's value: fields, scales, and whether they stay below the rest."""
    link, count = target.link, len(target.seen)
    variance, own = jnp.diagonal(target.covariance)[:, None, None], jnp.eye(count, dtype=bool)
    field = variates.normal(key, (count, _BIRTHS, CHAINS, count)) @ target.root.T
    anchor = link.tilted(tilt_key, (count, _BIRTHS, CHAINS), variance)
    shift = (anchor - field[jnp.arange(count), :, :, jnp.arange(count)]) / variance
    field += shift[..., None] * target.covariance[:, None, None]
    scale = target.levels[:, None, None] - link.log_value(anchor)
    below = link.log_value(field) + scale[..., None] < target.levels
    return field, scale, (below | (own | ~target.seen)[:, None, None]).all(axis=-1)


def _visit(
    key: PRNGKeyArray, target: Target, state: State, sizes: Array, site: Array, births: tuple
) -> tuple[State, Array]:
    """Draw which function attains a site, and every function's value there, given all else.

    A function's weight is its density at the level over its probability of lying below. New ones
    share the intensity of the level. One that has no other site stands as the first of those
    (Neal, 2000, algorithm 8).
    """
    link, (count, _, slots), (fields, scales, fits) = target.link, state.gaussian.shape, births
    chain, slot, old = jnp.arange(CHAINS), jnp.arange(slots), state.gaussian[site]
    held = state.owner[site][:, None] == slot
    sizes = sizes - held
    living = sizes > 0
    lone = (held & ~living).any(axis=1)

    row = target.precision[site]
    sd, weights = (
        jax.lax.rsqrt(row[site]),
        jnp.where(jnp.arange(count) == site, 0, -row / row[site]),
    )
    mean = (weights @ state.gaussian.reshape(count, -1)).reshape(old.shape)
    room = target.levels[site] - state.scale
    roots = link.crossings(room)
    scores = (roots - mean) / sd
    density = -(scores**2 + LOG_2PI) / 2 - jnp.log(sd) - link.log_slope(roots)
    hazards = density - truncated.log_mass(scores)
    hazards = jnp.where(living & ~jnp.isnan(hazards), hazards, -jnp.inf)
    fits = (fits & ~target.single).at[0].max(lone)
    fresh = jnp.where(fits, -target.levels[site] - target.drift[site] - jnp.log(_BIRTHS), -jnp.inf)
    choices = jnp.concatenate([fresh.T, *hazards], axis=1)
    pick = jnp.argmax(choices - log(variates.exponential(key, choices.shape, 3 * site)), axis=1)
    branch, winner = jnp.divmod(pick - _BIRTHS, slots)
    born = (pick < _BIRTHS) & target.exact[site]
    winner = jnp.where(born, jnp.where(lone, state.owner[site], living.argmin(axis=1)), winner)
    winner = jnp.where(target.exact[site], winner, -1)

    # A function that was below the level and stays there may move by any step that suits that law.
    noise = (1 - _REFLECTION**2) ** 0.5 * sd * variates.normal(key, old.shape, 3 * site + 1)
    new = mean + _REFLECTION * (old - mean) + noise
    new = jnp.where(link.log_value(new) < room, new, old)
    drawn = variates.exponential(key, (2, CHAINS), 3 * site + 2)
    lowered = truncated.draw(scores[:, chain, state.owner[site]], drawn)
    new = jnp.where(held, mean + sd * lowered[:, None], new)
    won = winner[:, None] == slot
    new = jnp.where(won, jnp.where(branch[:, None] == 0, roots[0], roots[-1]), new)
    gaussian = state.gaussian.at[site].set(jnp.where(living, new, old))

    filled, birth = born & ~(lone & (pick == 0)), (jnp.minimum(pick, _BIRTHS - 1), chain)
    gaussian = gaussian.at[:, chain, jnp.where(filled, winner, slots)].set(
        fields[birth].T, mode="drop", unique_indices=True
    )
    scale = jnp.where(won & filled[:, None], scales[birth][:, None], state.scale)
    return State(gaussian, scale, state.owner.at[site].set(winner)), sizes + won


def _move(key: PRNGKeyArray, target: Target, state: State, slot: Int[Array, "chains"]) -> State:
    """Metropolis steps for one function of each chain, which keeps the sites that it attains.

    Its field is kriged from those sites, plus a residual. The steps change the scale, or turn the
    residual towards a new one, which leaves the residual's own law as it is. Some also swap the
    roots, where the link has two.
    """
    link, chain = target.link, jnp.arange(CHAINS)
    own = (state.owner == slot).T
    blocks = isolate(jnp.broadcast_to(target.covariance, (CHAINS, *target.root.shape)), own)
    precision = jnp.where(own[:, None], _inverse(jnp.linalg.cholesky(blocks)), 0.0)

    def weights(field: Array) -> Array:
        return jnp.sum(precision * field[:, None], axis=-1)

    def log_density(field: Array, weighted: Array, scale: Array) -> Array:
        return -scale - jnp.sum(field * weighted / 2 + link.log_slope(field), axis=1, where=own)

    def step(carried: tuple[Array, ...], drawn: tuple[Array, ...]) -> tuple[tuple, None]:
        (_, residual, scale, falling, density), (shift, angle, other, swap, slack) = carried, drawn
        residual = jnp.cos(angle) * residual + jnp.sin(angle) * other
        residual, falling, scale = (
            jnp.where(swap, -residual, residual),
            falling ^ swap,
            scale + shift,
        )
        roots = link.crossings(room := target.levels - scale[:, None])
        attained = jnp.where(own, jnp.where(falling, roots[-1], roots[0]), 0.0)
        weighted = weights(attained)
        field = jnp.where(own, attained, weighted @ target.covariance + residual)
        new = field, residual, scale, falling, log_density(field, weighted, scale)
        below = (own | ~target.seen | (link.log_value(field) < room)).all(axis=1)
        taken = below & (new[-1] + slack > density)
        return jax.tree.map(lambda a, b: jnp.where(taken, a.T, b.T).T, new, carried), None

    field, scale, shape = (
        state.gaussian[:, chain, slot].T,
        state.scale[chain, slot],
        (_STEPS, CHAINS),
    )
    roots, weighted = link.crossings(target.levels - scale[:, None]), weights(field)
    falling = abs(field - roots[-1]) < abs(field - roots[0])
    residual = field - weighted @ target.covariance
    others = variates.normal(key, (_STEPS // 2, *own.shape)) @ target.root.T
    others = (others - jax.vmap(weights)(others) @ target.covariance).repeat(2, axis=0)
    size, slack, chance = variates.exponential(key, (3, *shape), stream=1)
    size, turns = jnp.exp(-1.5 * size), (jnp.arange(_STEPS) % 2 == 0)[:, None]
    shift = jnp.where(turns, 0.0, 2 * target.spread * size * variates.normal(key, shape, stream=2))
    angle = jnp.where(turns, jnp.pi / 2 * size, 0.0)[..., None]
    swap = ((chance > 2) & (len(roots) > 1))[..., None]
    start = field, residual, scale, falling, log_density(field, weighted, scale)
    (field, _, scale, _, _), _ = jax.lax.scan(step, start, (shift, angle, others, swap, slack))
    return state._replace(
        gaussian=state.gaussian.at[:, chain, slot].set(field.T),
        scale=state.scale.at[chain, slot].set(scale),
    )


def _inverse(root: Float[Array, "... sites sites"]) -> Float[Array, "... sites sites"]:
    identity = jnp.broadcast_to(jnp.eye(root.shape[-1]), root.shape)
    whitening = solve_triangular(root, identity, lower=True)
    return whitening.mT @ whitening
