"""The sets in which parameters lie, and the fields that declare them."""

import abc
import dataclasses
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.typing import ArrayLike

from maxjax.core.arrays import put
from maxjax.core.checks import array_module, is_concrete

Index = tuple[int, ...]


class Constraint(abc.ABC):
    """The values that one field may take."""

    @abc.abstractmethod
    def holds(self, value: Array) -> Bool[Array, ""]:
        """Whether `value` is allowed. Concrete values are checked in NumPy, at no compile cost."""

    @abc.abstractmethod
    def describe(self) -> str:
        """What completes "range must be ..."."""

    @abc.abstractmethod
    def interval(self, index: Index) -> "Interval":
        """The values that one entry can take, whatever the others are."""

    def violation(self, value: Array) -> str:
        """A further sentence on the bound that a value breaks, where `describe` cannot say."""
        return ""

    def entries(self, shape: Index) -> list[Index]:
        """The entries that are parameters in their own right."""
        return list(np.ndindex(shape))

    def put(self, value: Array, index: Index, entry: ArrayLike) -> Array:
        """`value` with one entry changed, and any other that is tied to it."""
        return put(value, index, entry)


@dataclasses.dataclass(frozen=True)
class Interval(Constraint):
    """Every entry lies between two ends.

    `distance` is the power of the unit of distance that the parameter carries: 1 for a range.
    `unit` is a large change in a parameter that carries some other unit. With `mirrored`, the
    likelihood may have a mode on each side of 0.
    """

    low: float = -math.inf
    high: float = math.inf
    includes_low: bool = False
    includes_high: bool = False
    distance: int = 0
    unit: float = 1.0
    mirrored: bool = False

    def holds(self, value: Array) -> Bool[Array, ""]:
        above = value >= self.low if self.includes_low else value > self.low
        below = value <= self.high if self.includes_high else value < self.high
        return (above & below).all()

    def describe(self) -> str:
        left, right = "[" if self.includes_low else "(", "]" if self.includes_high else ")"
        return f"in {left}{self.low:g}, {self.high:g}{right}"

    def interval(self, index: Index) -> "Interval":
        return self


class JointConstraint(Constraint):
    """A set of symmetric matrices, with a smooth map onto its interior."""

    @abc.abstractmethod
    def constrain(self, free: Float[Array, "entries"], shape: Index) -> Array:
        """An allowed value from any real vector, of one number for each of `entries(shape)`."""

    @abc.abstractmethod
    def unconstrain(self, value: Array) -> Float[Array, "entries"]:
        """The inverse of `constrain`."""

    def put(self, value: Array, index: Index, entry: ArrayLike) -> Array:
        mirror = index[:-2] + index[-2:][::-1]
        return put(put(value, index, entry), mirror, entry)


@dataclasses.dataclass(frozen=True)
class PositiveDefinite(JointConstraint):
    """A symmetric positive definite matrix, or a stack of them."""

    distance: int = 0

    def holds(self, value: Array) -> Bool[Array, ""]:
        xp = array_module(value)
        if value.ndim < 2 or value.shape[-1] != value.shape[-2]:
            return xp.asarray(False)
        finite = xp.isfinite(value)
        value = xp.where(finite, value, 0.0)
        symmetric = abs(value - value.mT) <= 1e-10 * abs(value).max()
        return finite.all() & symmetric.all() & (xp.linalg.eigvalsh(value) > 0).all()

    def describe(self) -> str:
        return "a symmetric positive definite matrix"

    def interval(self, index: Index) -> Interval:
        return Interval(0.0 if index[-1] == index[-2] else -math.inf, distance=self.distance)

    def entries(self, shape: Index) -> list[Index]:
        return [index for index in np.ndindex(shape) if index[-2] <= index[-1]]

    def constrain(self, free: Float[Array, "entries"], shape: Index) -> Array:
        # Uᵀ U with U = (unit triangle) diag(exp): only the diagonal carries the unit of distance.
        upper = jnp.zeros(shape).at[tuple(np.transpose(self.entries(shape)))].set(free)
        scale = jnp.exp(jnp.diagonal(upper, axis1=-2, axis2=-1))
        root = (jnp.triu(upper, 1) + jnp.eye(shape[-1])) * scale[..., None, :]
        return root.mT @ root

    def unconstrain(self, value: Array) -> Float[Array, "entries"]:
        root = jnp.linalg.cholesky(value).mT
        scale = jnp.diagonal(root, axis1=-2, axis2=-1)[..., None, :]
        upper = jnp.where(jnp.eye(value.shape[-1], dtype=bool), jnp.log(scale), root / scale)
        return upper[tuple(np.transpose(self.entries(value.shape)))]


def as_parameter(value: ArrayLike) -> Any:
    """Concrete numbers become NumPy float64, so none is rounded before float64 is switched on."""
    if not is_concrete(value):
        return jnp.asarray(value, dtype=float)
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"A parameter must be a number or an array, not {value!r}.") from None


def parameter(constraint: Constraint, **options: Any) -> Any:
    """A field that holds a parameter. `options`, such as `default`, go to `equinox.field`."""
    return eqx.field(converter=as_parameter, metadata={"constraint": constraint}, **options)


def real(**options: Any) -> Any:
    """Declare a parameter that can be any finite number.

    Args:
        **options: passed to `equinox.field`, such as `default`.

    Returns:
        A field, for the body of your own kernel or family.

    Examples:
        >>> class Sloped(mj.IsotropicVariogram):
        ...     log_slope: float = mj.real(default=0.0)
        ...     def at_distance(self, h):
        ...         return jnp.exp(self.log_slope) * h
        >>> Sloped()
        Sloped(log_slope=0)
    """
    return parameter(Interval(), **options)


def positive(*, distance: int = 0, **options: Any) -> Any:
    """Declare a parameter above zero.

    Args:
        distance: the power of the unit of distance that it carries: 1 for a length. `fit` is
            then indifferent to that unit.
        **options: passed to `equinox.field`, such as `default`.

    Returns:
        A field, for the body of your own kernel or family.

    Examples:
        >>> class Linear(mj.IsotropicVariogram):
        ...     range: float = mj.positive(distance=1)
        ...     def at_distance(self, h):
        ...         return h / self.range
        >>> Linear(-1)
        Traceback (most recent call last):
        ValueError: range of Linear must be in (0, inf), not -1.0.
    """
    return parameter(Interval(0.0, distance=distance), **options)


def bounded(low: float, high: float, *, closed: str = "neither", **options: Any) -> Any:
    """Declare a parameter between two ends.

    Args:
        low, high: the ends, which may be infinite.
        closed: which ends are allowed: `"low"`, `"high"`, `"both"` or `"neither"`.
        **options: passed to `equinox.field`, such as `default`.

    Returns:
        A field, for the body of your own kernel or family.

    Examples:
        >>> class Power(mj.IsotropicVariogram):
        ...     power: float = mj.bounded(0, 2, closed="high")
        ...     def at_distance(self, h):
        ...         return h**self.power
        >>> Power(2)
        Power(power=2)
    """
    if closed not in ("low", "high", "both", "neither"):
        raise ValueError(f'closed must be "low", "high", "both" or "neither", not {closed!r}.')
    ends = closed in ("low", "both"), closed in ("high", "both")
    return parameter(Interval(low, high, *ends), **options)
