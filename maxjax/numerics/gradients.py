"""Derivative rules that take a gradient at once, in place of storing what reverse mode needs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree, Scalar


def moving_gradient(
    function: Callable[[PyTree], Scalar], inputs: PyTree, tangents: PyTree
) -> tuple[Scalar, list[Array]]:
    """The value, and the gradient in the leaves of `inputs` whose tangent is not None."""
    leaves = jax.tree.leaves(inputs)
    tree: Any = jax.tree.structure(inputs)
    moving = [i for i, tangent in enumerate(tree.flatten_up_to(tangents)) if tangent is not None]

    def of_moving(values: list[Array]) -> Scalar:
        changed = dict(zip(moving, values, strict=True))
        return function(tree.unflatten(changed.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.value_and_grad(of_moving)([leaves[i] for i in moving])


def along(gradient: list[Array], tangents: PyTree) -> Scalar:
    """The directional derivative, from the result of `moving_gradient`."""
    return sum(map(jnp.vdot, gradient, jax.tree.leaves(tangents)), jnp.zeros(()))
