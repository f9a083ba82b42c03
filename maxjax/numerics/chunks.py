"""Loops over chunks of equal size: constant memory, and a body that is compiled only once."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from maxjax.core import is_tracing, xp
from maxjax.numerics.elementary import stored

T = TypeVar("T")


def split(rows: Array, most: int, fill: float | None = None) -> Array:
    """Equal chunks of at most `most` rows, padded with `fill`, or else with the last row."""
    count = -(-len(rows) // max(most, 1))
    size = -(-len(rows) // count)
    padding = [(0, count * size - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    if fill is None:
        padded = jnp.pad(rows, padding, mode="edge")
    else:
        padded = jnp.pad(rows, padding, constant_values=fill)
    return padded.reshape(count, size, *rows.shape[1:])


def map_chunks(function: Callable[[PyTree], Array], rows: PyTree, most: int) -> Array:
    """`function(rows)`, which treats each row on its own, a chunk at a time."""
    count = len(jax.tree.leaves(rows)[0])
    if count <= most:
        return function(rows)
    if not is_tracing():
        starts = range(0, count, most)
        chunks = (jax.tree.map(lambda leaf, i=i: leaf[i : i + most], rows) for i in starts)
        return xp.concatenate([function(chunk) for chunk in chunks])
    values = jax.lax.map(function, jax.tree.map(lambda leaf: split(leaf, most), rows))
    return values.reshape(-1, *values.shape[2:])[:count]


def sum_chunks(function: Callable[[PyTree], PyTree], chunks: PyTree) -> PyTree:
    """The sum of `function`, which may return a pytree, over the first axis of `chunks`."""
    # Under jit, finding the shape of the result and running the loop share one trace.
    function = jax.jit(function)
    first = jax.tree.map(lambda leaf: leaf[0], chunks)
    if len(jax.tree.leaves(chunks)[0]) == 1:
        return function(first)

    def add(total: PyTree, chunk: PyTree) -> tuple[PyTree, None]:
        return jax.tree.map(jnp.add, total, function(chunk)), None

    zero = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(function, first))
    return jax.lax.scan(add, zero, chunks)[0]


def redo(values: Array, where: Array, function: Callable[[PyTree], Array], most: int) -> Array:
    """`values`, with `function(indices)` in the places marked by `where`, `most` at a time.

    The cost follows the number of marks, under `vmap` too, where `lax.cond` would run both
    branches everywhere.
    """
    most = min(most, where.size)

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, marks, values = state
        marked, flat = jax.lax.top_k(marks.ravel(), most)
        first, *rest = at = jnp.unravel_index(flat, where.shape)
        new, to = function(at), (jnp.where(marked > 0, first, len(where)), *rest)
        return left - most, marks.at[to].set(0, mode="drop"), values.at[to].set(new, mode="drop")

    marks = stored(where.astype(jnp.float32))
    return jax.lax.while_loop(lambda state: state[0] > 0, step, (marks.sum(), marks, values))[2]


def sum_over(count: int, term: Callable[[Array], T], start: T) -> T:
    """start + Σ term(i), which may be pytrees, as a loop whose body is compiled once.

    Each term is added one turn late. XLA would otherwise compute it straight into the total, and
    a loop that overwrites its own input is not vectorised on a CPU.
    """

    def turn(i: Array, state: tuple[T, T]) -> tuple[T, T]:
        return jax.tree.map(jnp.add, *state), term(i)

    state = jax.lax.fori_loop(0, count, turn, (start, jax.tree.map(jnp.zeros_like, start)))
    return jax.tree.map(jnp.add, *state)
