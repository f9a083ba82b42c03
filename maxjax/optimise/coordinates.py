"""The free parameters of a model, and the coordinates in which an optimiser moves them."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from maxjax.compute import compiled
from maxjax.core import (
    Entry,
    Index,
    Interval,
    JointConstraint,
    Parametrised,
    Record,
    array_module,
    entries,
    fetched,
    modules,
    put,
    select,
    with_fields,
    xp,
)

Vector = Float[Array, "free"]
Matrix = Float[Array, "free free"]
Mask = Bool[Array, "free"]
Values: TypeAlias = PyTree
"""Parameters along the last axis, in NumPy or in JAX."""
Block = tuple[int, JointConstraint, Index]


class Free(Record):
    """A model as a function of the vector of its free parameters, on their natural scale."""

    model: Any
    entries: tuple[Entry, ...] = eqx.field(static=True)

    def __init__(self, model: Parametrised, fixed: str | Sequence[str] = ()) -> None:
        if not isinstance(fixed, str | list | tuple | set | frozenset):
            raise ValueError(
                f'fixed must list names, such as ("smoothness",), not {fixed!r}. '
                "A fixed parameter keeps the value that it has in the model."
            )
        held = select(model, fixed if isinstance(fixed, str) else list(fixed))
        self.model = model
        self.entries = tuple(entry for entry in entries(model) if entry not in held)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(entry.name for entry in self.entries)

    def values(self, model: Parametrised) -> Vector:
        """The free parameters of a model with this one's structure."""
        return xp.array([entry.get(model) for entry in self.entries], dtype=float)

    def at(self, values: Vector) -> Any:
        """The model with these values, unchecked. Any further values are ignored."""
        changed: dict[Any, PyTree] = {}
        for i, (field, at) in enumerate(self.entries):
            old = changed.get(field, field.get(self.model))
            changed[field] = field.constraint.put(old, at, values[i]) if at else values[i]
        return eqx.tree_at(
            lambda model: [f.get(model) for f in changed], self.model, [*changed.values()]
        )

    def moved(self, values: Vector) -> "Free":
        """The same parameters of the model `at` these values."""
        return with_fields(self, model=self.at(values))

    def whole_fields(self, bounded: Sequence[str]) -> dict[tuple[str, ...], int]:
        """The paths of the fields with no entry fixed or bounded, and where each one starts."""
        loose = [entry for entry in self.entries if entry.name not in bounded]
        held = {entry.field.path for entry in entries(self.model) if entry not in loose}
        paths = [entry.field.path for entry in self.entries]
        return {path: paths.index(path) for path in paths if path not in held}

    def blocks(self, bounded: Sequence[str]) -> tuple[Block, ...]:
        """The fields whose joint constraint the coordinates can keep by construction.

        With an entry fixed or bounded, the entries move singly, and the optimiser backs off from
        the NaN of an invalid model.
        """
        fields = [(i, self.entries[i].field) for i in self.whole_fields(bounded).values()]
        return tuple(
            (i, field.constraint, np.shape(field.get(self.model)))
            for i, field in fields
            if isinstance(field.constraint, JointConstraint)
        )


class Shrinkage(Record):
    """The factors that take the blocks of a model from their own sets into narrower, valid ones.

    They depend on other parameters, as the bound of `MultivariateMatern` does on its smoothnesses.
    """

    free: Free
    blocks: tuple[Block, ...] = eqx.field(static=True)
    dimensions: int = eqx.field(static=True)

    def __call__(self, values: Vector) -> tuple[Vector, Matrix]:
        """The factors, and their derivatives."""
        size, more = len(self.free.entries), len(values) - len(self.free.entries)
        factors, slopes = fetched(_with_jacobian(Shrinkage.factors, values[:size], self))
        return xp.pad(factors, (0, more), constant_values=1.0), xp.pad(slopes, (0, more))

    def factors(self, values: Vector) -> Vector:
        whole = {self.free.entries[start].field.path for start, _, _ in self.blocks}
        by_field = {
            (*path, name): factor
            for path, module in modules(self.free.at(values))
            for name, factor in module.joint_shrinkage(self.dimensions).items()
        }
        factors = xp.ones_like(values)
        for i, entry in enumerate(self.free.entries):
            if entry.field.path in whole and entry.field.path in by_field:
                factors = factors.at[i].set(by_field[entry.field.path][entry.at])
        return factors


def shrinkage(free: Free, blocks: tuple[Block, ...], dimensions: int) -> Shrinkage | None:
    """None for most models, whose optimisers then share their compiled code."""
    needed = any(module.joint_shrinkage(dimensions) for _, module in modules(free.model))
    return Shrinkage(free, blocks, dimensions) if needed else None


class Limits(Record):
    """Each parameter's ends: the open ones, never reached, and the closed ones and user's bounds.

    An end that does not exist is infinite.
    """

    open_low: Vector
    open_high: Vector
    low: Vector
    high: Vector

    def link(self, values: Values) -> Values:
        """The log or logit that removes the open ends, or the values where there are none."""
        ends = values - self.open_low, self.open_high - values
        rise, fall = (np.log(np.where(np.isfinite(gap), gap, 1.0)) for gap in ends)
        return np.where(self.slopes(values) > 0, rise - fall, values)

    def slopes(self, values: Values) -> Values:
        """The derivative of that log or logit, or 0 where there is none."""
        return 1 / (values - self.open_low) + 1 / (self.open_high - values)

    def moved(self, values: Values, step: Values) -> Values:
        """values + step, taken in that log or logit, and cut at a closed end or a bound."""
        xp = array_module(values, step)
        with np.errstate(all="ignore"):
            below, above = 1 / (values - self.open_low), 1 / (self.open_high - values)
            growth = xp.expm1(xp.minimum(step * (below + above), 700.0))
            bent = xp.where(below + above == 0, step, growth / (below + above * (1 + growth)))
        return xp.clip(values + bent, xp.maximum(self.low, self.open_low + 1e-300), self.high)


def limits(intervals: Sequence[Interval], low: Values, high: Values) -> Limits:
    """The limits of parameters in these intervals, narrowed to a user's bounds."""
    xp = array_module(low, high)
    return Limits(
        xp.array([-np.inf if i.includes_low else i.low for i in intervals], dtype=float),
        xp.array([np.inf if i.includes_high else i.high for i in intervals], dtype=float),
        xp.maximum(np.array([i.low for i in intervals], dtype=float), low),
        xp.minimum(np.array([i.high for i in intervals], dtype=float), high),
    )


class Coordinates(Record):
    """A smooth map from a box to the parameters, in which a step of 1 is a large change.

    An open end is sent to infinity by a log or a logit, and a parameter with none goes by asinh.
    A closed end or a bound stays a face of the box, so that it can be reached and left again.
    `scale` carries the unit of distance, which the optimiser therefore never sees. The coordinates
    that are `linear` belong to regression coefficients, whose straight valleys must stay straight.
    """

    limits: Limits
    centre: Vector
    scale: Vector
    linear: Mask
    blocks: tuple[Block, ...] = eqx.field(static=True)
    shrinkage: Shrinkage | None = None

    def box(self) -> tuple[Vector, Vector]:
        """The least and greatest coordinates."""
        joint = np.zeros(len(self.scale), dtype=bool)
        for span, _, _ in self._spans():
            joint[span] = True
        low, high = self._link(xp.stack([self.limits.low, self.limits.high]))
        return xp.where(joint, -xp.inf, low), xp.where(joint, xp.inf, high)

    def unconstrain(self, values: Vector) -> Vector:
        """The coordinates of these parameters, moved into the box if they lie outside it."""
        free = self._link(inside := xp.clip(values, self.limits.low, self.limits.high))
        values = values if self.shrinkage is None else values / self.shrinkage(inside)[0]
        for span, constraint, shape in self._spans():
            free = put(free, span, _block_point(constraint, shape, values[span] / self.scale[span]))
        return free

    def smooth(self, free: Vector) -> Vector:
        """The parameters at these coordinates, for differentiating."""
        return self.with_jacobian(free)[0]

    def with_jacobian(self, free: Vector) -> tuple[Vector, Matrix]:
        """`smooth`, and its derivatives in the coordinates."""
        below, above, low, high = self._ends()
        growth = xp.exp(free)
        share = 1 / (1 + 1 / growth)
        both = xp.stack([low + (high - low) * share, (high - low) * share / (1 + growth)])
        lower = xp.stack([low + self.scale * growth, self.scale * growth])
        upper = xp.stack([high - 1 / growth, 1 / growth])
        bent = xp.where(self.linear, free, xp.sinh(free)), xp.where(self.linear, 1, xp.cosh(free))
        neither = xp.stack([self.centre + self.scale * bent[0], self.scale * bent[1]])
        values, slopes = xp.where(
            below, xp.where(above, both, lower), xp.where(above, upper, neither)
        )
        jacobian = xp.diag(slopes)
        for span, constraint, shape in self._spans():
            own, slopes = fetched(_with_jacobian(_block_values, free[span], constraint, shape))
            values = put(values, span, own * self.scale[span])
            jacobian = put(jacobian, (span, span), slopes * self.scale[span, None])
        if self.shrinkage is None:
            return values, jacobian
        factors, slopes = self.shrinkage(values)
        return values * factors, (xp.diag(factors) + values[:, None] * slopes) @ jacobian

    def constrain(self, free: Vector) -> Vector:
        """`smooth`, but exactly on a bound where the coordinate is on a face of the box."""
        (least, most), low, high = self.box(), self.limits.low, self.limits.high
        inside = xp.clip(self.smooth(free), low, high)
        return xp.where(free <= least, low, xp.where(free >= most, high, inside))

    def _link(self, values: Vector) -> Vector:
        below, above, low, high = self._ends()
        rise, fall = xp.log(values - low), xp.log(high - values)
        shift = (values - self.centre) / self.scale
        neither = xp.where(self.linear, shift, xp.arcsinh(shift))
        lower = rise - xp.where(above, fall, xp.log(self.scale))
        return xp.where(below, lower, xp.where(above, -fall, neither))

    def _ends(self) -> tuple[Mask, Mask, Vector, Vector]:
        low, high = self.limits.open_low, self.limits.open_high
        below, above = xp.isfinite(low), xp.isfinite(high)
        return below, above, xp.where(below, low, 0.0), xp.where(above, high, 0.0)

    def _spans(self) -> list[tuple[slice, JointConstraint, Index]]:
        return [(slice(i, i + len(c.entries(shape))), c, shape) for i, c, shape in self.blocks]


@compiled
def _with_jacobian(
    function: Callable[..., Vector], at: Vector, *first: PyTree
) -> tuple[Vector, Matrix]:
    return function(*first, at), jax.jacfwd(lambda at: function(*first, at))(at)


def _block_values(constraint: JointConstraint, shape: Index, free: Vector) -> Vector:
    value = constraint.constrain(free, shape)
    return xp.atleast_1d(value[tuple(np.transpose(constraint.entries(shape)))])


@compiled
def _block_point(constraint: JointConstraint, shape: Index, values: Vector) -> Vector:
    value = xp.zeros(shape)
    for i, index in enumerate(constraint.entries(shape)):
        value = constraint.put(value, index, values[i])
    return constraint.unconstrain(value)
