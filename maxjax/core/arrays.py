"""Array code that is written once: NumPy runs it now, and JAX runs it under a transformation.

Cheap steps would take far longer to compile than to run, and would compile again for each shape.
"""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

P = ParamSpec("P")
T = TypeVar("T")

# This module may first be imported under a transformation.
with jax.core.eval_context():
    _NO_TRACE = jax.extend.core.find_top_trace(())


def is_tracing() -> bool:
    """Whether the caller runs under `jit`, `vmap`, `grad` or the like."""
    return jax.extend.core.find_top_trace(()) is not _NO_TRACE


class _Namespace:
    """`jax.numpy` while tracing, and otherwise `numpy`."""

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp if is_tracing() else np, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


class Record(eqx.Module):
    """A module whose bound methods are not pytrees: making one so takes longer than most run."""

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__


def uncompiled(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that is written with `xp`. It gets NumPy arrays, unless it is being traced."""
    traced: Any = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        if is_tracing():
            return traced(*args, **kwargs)
        args, kwargs = fetched((args, kwargs))
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return call


def fetched(tree: T) -> T:
    """With NumPy's arrays in place of JAX's, unless the caller is being traced."""
    if is_tracing() or not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(
        lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )


def put(array: ArrayLike, index: PyTree, values: PyTree) -> Array:
    """A copy with `values` at `index`."""
    if is_tracing():
        return jnp.asarray(array).at[index].set(values)
    changed: Any = np.array(array)
    changed[index] = values
    return changed


def add_at(array: ArrayLike, index: PyTree, values: ArrayLike) -> Array:
    """A copy with `values` added at `index`, in which a place may come several times."""
    if is_tracing():
        return jnp.asarray(array).at[index].add(values)
    np.add.at(changed := np.array(array), index, values)
    return changed  # type: ignore[return-value]


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors, which are NaN where NumPy would raise."""
    if is_tracing() or np.isfinite(matrix).all():
        return xp.linalg.eigh((matrix + matrix.T) / 2)
    return matrix[0] * np.nan, matrix * np.nan


def solve(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, which is not finite where NumPy would raise."""
    try:
        return xp.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return right * np.nan
