"""Running the chains until they have forgotten their starts, and then drawing from them.

They run in windows that double in length, each judged on its own. So a window that passes follows
as many sweeps again.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from maxjax.compute import compiled
from maxjax.core import fetched, is_tracing, xp
from maxjax.numerics import log
from maxjax.prediction.chain import CHAINS, State, Target, started, sweep

MOST_RHAT, MOST_GAP = 1.1, 4.0

FIRST_WINDOW = 16
_SPACING = 4
"""A chain's draws are this part of the last window apart."""
_NEGLIGIBLE = 1e-3
"""Added to a summary's variance, so that a nearly constant one is not judged by rounding."""


class Mixing(NamedTuple):
    """The worst figures over all summaries, in the last window.

    `rhat` is Gelman and Rubin's ratio. `gap` is how far the chains that began with one function are
    from those that began with one a site, in standard errors.
    """

    window: Array
    sweeps: Array
    rhat: Array
    gap: Array

    @property
    def mixed(self) -> Array:
        return (self.rhat < MOST_RHAT) & (self.gap < MOST_GAP)


class Functions(NamedTuple):
    """The functions that attain the data. An empty slot has the scale −∞, and comes last."""

    gaussian: Float[Array, "draws slots sites"]
    scale: Float[Array, "draws slots"]


def attaining(key: PRNGKeyArray, target: Target, n: int, most: int) -> tuple[Functions, Mixing]:
    """`n` draws, after at most `most` sweeps."""

    def unfinished(carried: tuple[State, Mixing]) -> Array:
        return ~carried[1].mixed & (carried[1].sweeps + 2 * carried[1].window <= most)

    def longer(carried: tuple[State, Mixing]) -> tuple[State, Mixing]:
        state, (window, sweeps, _, _) = carried
        state, _, figures = _run(key, target, state, sweeps, 2 * window)
        return state, Mixing(2 * window, sweeps + 2 * window, *fetched(figures))

    def draw(state: State, turn: Array) -> tuple[State, Functions]:
        apart = mixing.window // _SPACING
        return _run(key, target, state, mixing.sweeps + turn * apart, apart)[:2]

    # A model with no density leaves NaN in its target, and there is then nothing to wait for.
    sweeps = xp.where(xp.isfinite(fetched(target.precision)).all(), 0, most)
    unknown = Mixing(xp.array(FIRST_WINDOW // 2), sweeps, xp.array(np.inf), xp.array(np.inf))
    state, mixing = _while(unfinished, longer, (_started(key, target), unknown))
    turns: Any = np.arange(-(-n // CHAINS))
    if is_tracing():
        found = jax.lax.scan(draw, state, turns)[1]
    else:
        found = Functions._make(np.empty((len(turns), CHAINS, *one)) for one in _shapes(target))
        for turn in turns:
            state, (found.gaussian[turn], found.scale[turn]) = draw(state, turn)  # type: ignore[index]
    return Functions(*(part.reshape(-1, *part.shape[2:])[:n] for part in found)), mixing


def _shapes(target: Target) -> tuple[tuple[int, ...], ...]:
    return target.root.shape, target.seen.shape


def _while(condition: Callable, body: Callable, carried: tuple) -> tuple:
    """In Python if it can be, so that one compiled `_run` serves, and can be interrupted."""
    if is_tracing():
        return jax.lax.while_loop(condition, body, carried)
    while condition(carried):
        carried = body(carried)
    return carried


@compiled
def _started(key: PRNGKeyArray, target: Target) -> State:
    return started(jax.random.split(key)[0], target)


@compiled
def _run(
    key: PRNGKeyArray, target: Target, state: State, first: Array, sweeps: Array
) -> tuple[State, Functions, tuple[Array, Array]]:
    """More sweeps: the state, its functions, and `rhat` and `gap` over those sweeps."""

    def advance(i: Array, carried: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state = sweep(jax.random.fold_in(jax.random.split(key)[1], first + i), target, carried[0])
        values = _summaries(target, state)
        return state, carried[1] + values / sweeps, carried[2] + values**2 / sweeps

    zeros = jnp.zeros((3 * len(target.seen) + 1, CHAINS))
    state, means, squares = jax.lax.fori_loop(0, sweeps, advance, (state, zeros, zeros))
    within = jnp.mean(squares - means**2, axis=1) + _NEGLIGIBLE
    rhat = jnp.sqrt(1 + means.var(axis=1, ddof=1) / within)
    halves = means.reshape(len(means), 2, -1)
    error = (halves.var(axis=2, ddof=1).sum(axis=1) + _NEGLIGIBLE) / halves.shape[2]
    gap = abs(halves[:, 0].mean(axis=1) - halves[:, 1].mean(axis=1)) / jnp.sqrt(error)

    empty = state.sizes() == 0
    order = jnp.arange(CHAINS)[:, None], jnp.argsort(empty, axis=1)
    scale = jnp.where(empty, -jnp.inf, state.scale)
    functions = Functions(state.gaussian.transpose(1, 2, 0)[order], scale[order])
    return state, functions, (rhat.max(), gap.max())


def _summaries(target: Target, state: State) -> Float[Array, "summaries chains"]:
    """The number of functions, and three things of the one that attains each site.

    They are how many sites it attains, how steep its link is there, which sets its spread nearby,
    and how far its field there is above its mean over all the sites.
    """
    sizes, seen, owner = state.sizes(), target.exact[:, None], (jnp.arange(CHAINS), state.owner)
    here = jnp.take_along_axis(state.gaussian, state.owner[..., None], axis=2)[..., 0]
    mean = jnp.tensordot(target.seen / target.seen.sum(), state.gaussian, 1)
    parts = log(1.0 * sizes[owner]), target.link.log_slope(here), here - mean[owner]
    return jnp.vstack([(sizes > 0).sum(axis=1), *(jnp.where(seen, part, 0.0) for part in parts)])
