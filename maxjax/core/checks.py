"""What every entry point asks of its input: float64, and whether values can be looked at."""

from collections.abc import Iterable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree


class MaxjaxWarning(UserWarning):
    """Base class of the warnings that maxjax issues."""


def require_float64() -> None:
    """Raise unless JAX computes in double precision."""
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "maxjax needs float64, and JAX is set to float32. Add this line after your imports: "
            'jax.config.update("jax_enable_x64", True)'
        )


def is_concrete(*trees: PyTree) -> bool:
    """Whether all leaves have values now, so that they can be checked and reported."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def array_module(*trees: PyTree) -> ModuleType:
    """NumPy for concrete values, which stay in float64 and cost no compilation, or else JAX's."""
    return np if is_concrete(trees) else jnp


def listing(items: Iterable[object], most: int = 5) -> str:
    """The first few items, for a message."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def require_key(key: object) -> None:
    """Raise unless `key` is a random key, typed or raw."""
    if not hasattr(key, "dtype") or key.dtype.name.startswith(("float", "int")):
        raise ValueError(f"key comes first, and must be such as jax.random.key(0), not {key!r}.")


def whole_number(value: Any, name: str, least: int) -> int:
    """`value` as an int, if it is one and is large enough."""
    if np.ndim(value) != 0 or np.asarray(value).dtype.kind not in "iu" or value < least:
        raise ValueError(f"{name} must be a whole number from {least} up, not {value!r}.")
    return int(value)
