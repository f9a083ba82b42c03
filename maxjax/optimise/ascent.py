"""Maximising an objective within bounds, at one evaluation a step.

L-BFGS works in coordinates that are whitened afresh at each step by the objective's own
estimate of its curvature, so it has only that estimate's error left to learn. The line search is
part of the same loop: the objective is compiled in one place, and the host can drive the loop.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
from jaxtyping import Array, ArrayLike, Float, PyTree, Scalar

from maxjax.compute import compiled
from maxjax.core import eigh, fetched, is_concrete, is_tracing, solve, uncompiled, xp
from maxjax.optimise.coordinates import Coordinates, Mask, Matrix, Vector
from maxjax.optimise.objective import Local, Objective
from maxjax.optimise.status import Status

if TYPE_CHECKING:
    from optax import GradientTransformation

_RUNNING = -1
_LONGEST_STEP = 1.5
"""The longest step in any coordinate."""
_FAR = 50.0
"""A coordinate beyond this, a factor of 10²¹, is on its way to a limit."""
_BACKTRACKS = 12
_CLOSE = 1e-4
"""A squared distance from the optimum, in standard errors, at which a stall is only rounding."""


class Task(NamedTuple):
    """What stays the same throughout an ascent.

    It stops when the squared distance from the optimum, in standard errors, is below `tolerance`.
    The parameters in `held` do not move. `penalty` weighs a penalty on the squared coordinates.
    """

    coordinates: Coordinates
    held: Mask
    tolerance: ArrayLike
    max_steps: ArrayLike
    penalty: ArrayLike


class State(NamedTuple):
    """The best point so far, and the next one to try."""

    point: Vector
    values: Vector
    local: Local
    trial: Vector
    trial_values: Vector
    alternative: Vector
    moves: Float[Array, "memory free"]
    changes: Float[Array, "memory free"]
    blocked: Mask
    boost: Scalar
    distance: Scalar
    backtracks: Scalar
    steps: Scalar
    status: Scalar


Watcher = Callable[[State], None] | None


def ascend(
    objective: Objective,
    task: Task,
    start: Vector,
    alternative: Vector,
    optimizer: "GradientTransformation | None" = None,
    watch: Watcher = None,
) -> State:
    """Climb from the better of two points, given in coordinates. `local` is in coordinates too."""

    def step(carry: tuple[State, PyTree]) -> tuple[State, PyTree]:
        state, memory = carry
        local = objective.local(state.trial_values)
        if optimizer is None:
            return _advance(task, state, local), None
        return fetched(_follow(optimizer, objective, task, state, local, memory))

    carry = _begin(task, start, alternative), None if optimizer is None else optimizer.init(start)
    if not is_concrete(objective, carry):
        return jax.lax.while_loop(lambda carry: carry[0].status == _RUNNING, step, carry)[0]
    while int(carry[0].status) == _RUNNING:
        carry = step(carry)
        if watch is not None:
            watch(carry[0])
    return carry[0]


def diagnose(task: Task, state: State) -> tuple[Scalar, Mask, Mask]:
    """The status, the parameters on a bound, and those along which the objective is flat."""
    local, (least, most) = state.local, task.coordinates.box()
    at_bound = (state.point <= least) | (state.point >= most)
    # A bound that the gradient does not press against may only be where a ridge happens to end.
    spread = xp.maximum(xp.diag(local.variability), local.unit * xp.diag(local.magnitude))
    pinned = (least >= most) | (state.blocked & (local.gradient**2 > _CLOSE * spread))
    sizes, axes = eigh(restrict(local.magnitude, ~pinned, local.unit))
    # Along a curved ridge the steps run out before it has become quite flat.
    crawled = (state.status == Status.STEP_LIMIT) & (state.steps >= 100) & (state.distance < 0.1)
    flat = sizes < xp.maximum(xp.where(crawled, 0.1, 1e-3) * local.unit, 1e-13 * sizes[-1])
    ended = (state.status == Status.CONVERGED) | (state.status == Status.STALLED)
    drifted = state.status == Status.NOT_IDENTIFIED
    unidentified = (ended | drifted | crawled) & (axes**2 @ flat > 0.01)
    unidentified |= drifted & (abs(state.trial) > _FAR)
    status = xp.where(at_bound.any(), Status.AT_BOUND, Status.CONVERGED)
    status = xp.where(state.status == Status.CONVERGED, status, state.status)
    return xp.where(unidentified.any(), Status.NOT_IDENTIFIED, status), at_bound, unidentified


def restrict(matrix: Matrix, kept: Mask, diagonal: ArrayLike = 1.0) -> Matrix:
    """The rows and columns that are `kept`, with a multiple of the identity for the others."""
    return xp.where(kept & kept[:, None], matrix, diagonal * xp.eye(len(kept)))


@uncompiled
def _begin(task: Task, start: Vector, alternative: Vector) -> State:
    size, values = len(start), task.coordinates.constrain(start)
    zero, square, count = xp.zeros(()), xp.zeros((size, size)), xp.zeros((), int)
    local = Local(zero + xp.nan, xp.zeros(size), square, square, square, zero + 1)
    memory = xp.zeros((min(2 * size, 20), size))
    points = {"point": start, "trial": start, "alternative": alternative}
    return State(
        **points,
        values=values,
        trial_values=values,
        local=local,
        moves=memory,
        changes=memory,
        blocked=task.held,
        boost=zero + 1,
        distance=zero + xp.inf,
        backtracks=count,
        steps=count,
        status=count + _RUNNING,
    )


def _observe(task: Task, state: State, local: Local) -> Local:
    local = local.chain(task.coordinates.with_jacobian(state.trial)[1])
    ridge = task.penalty * xp.eye(len(state.trial))
    return local._replace(
        value=local.value - state.trial @ ridge @ state.trial / 2,
        gradient=local.gradient - ridge @ state.trial,
        curvature=local.curvature + ridge,
        magnitude=local.magnitude + ridge,
    )


def _choose(condition: PyTree, this: PyTree, that: PyTree) -> PyTree:
    if not is_tracing():
        return this if condition else that
    return jax.tree.map(lambda a, b: xp.where(condition, a, b), this, that)


def _is_opening(state: State) -> Scalar:
    """Whether the trial is one of the two starting points."""
    return (state.steps == 0) | ((state.steps == 1) & (state.trial == state.alternative).all())


def _move(task: Task, state: State, local: Local, accept: Scalar) -> State:
    """Take the trial if it is accepted, and find the bounds that block the gradient."""
    moved = state._replace(point=state.trial, values=state.trial_values, local=local)
    state, (least, most) = _choose(accept, moved, state), task.coordinates.box()
    point, gradient = state.point, state.local.gradient
    blocked = ((point <= least) & (gradient <= 0)) | ((point >= most) & (gradient >= 0))
    backtracks = xp.where(accept | _is_opening(state), 0, state.backtracks + 1)
    return state._replace(blocked=blocked | task.held, backtracks=backtracks)


@uncompiled
def _advance(task: Task, old: State, local: Local) -> State:
    local, opening = _observe(task, old, local), _is_opening(old)
    move, change = old.trial - old.point, old.local.gradient - local.gradient
    slope, gain = move @ old.local.gradient, local.value - old.local.value
    needed = xp.where(opening, 0.0, 1e-4 * slope - 1e-14 * abs(old.local.value))
    accept = local.is_finite() & ~(gain < needed)
    state = _move(task, old, local, accept)

    concave = move @ change > 1e-8 * slope
    # The cubic through both values and slopes gives the curvature at the new point, not midway.
    # A gain that is near rounding says nothing about it.
    bend = (6 * gain - 3 * move @ (old.local.gradient + local.gradient)) / (move @ change)
    change = change * (
        1 + xp.where(concave & (gain > 1e-9 * abs(local.value)), bend.clip(-0.7, 1), 0.0)
    )
    remembers = (old.moves != 0).any()
    retry = (state.backtracks >= _BACKTRACKS // 2) & remembers
    forget = opening | retry | (accept & ~concave) | (state.blocked != old.blocked).any()
    memory = old.moves, old.changes
    longer = [xp.vstack([a[1:], b]) for a, b in zip(memory, (move, change), strict=True)]
    moves, changes = (xp.where(forget, 0.0, m) for m in _choose(accept, tuple(longer), memory))
    # Where the objective is convex there is no curvature to learn: lengthen the steps instead.
    boost = xp.where(accept & ~concave & ~opening, 4 * old.boost, 1.0)
    state = state._replace(moves=moves, changes=changes, boost=boost)

    whiten, colour, noise = _whitening(state)
    gradient = state.local.gradient @ whiten
    direction = _quasi_newton(gradient, moves @ colour.T, changes @ whiten)
    distance = xp.maximum(gradient @ gradient, gradient @ direction) / noise
    fresh = _step_within(task, state.point, boost * (whiten @ direction))
    fraction = xp.clip(xp.nan_to_num(slope / (2 * (slope - gain)), nan=0.3), 0.1, 0.5)
    trial = xp.where(accept | opening | retry, fresh, old.point + fraction * move)
    backtracks = xp.where(retry, 0, state.backtracks)
    return _conclude(task, state._replace(backtracks=backtracks), trial, distance)


def _conclude(task: Task, state: State, trial: Vector, distance: Scalar) -> State:
    """Decide whether to stop. `state.trial` is still the point that was just evaluated."""
    to_alternative = (state.steps == 0) & (state.alternative != state.trial).any()
    trial = xp.where(to_alternative, state.alternative, trial)
    rounding = (distance < _CLOSE) & (state.backtracks >= 3)
    endings = {
        _RUNNING: to_alternative,
        Status.NOT_FINITE: ~state.local.is_finite(),
        Status.CONVERGED: (distance < task.tolerance) | rounding,
        Status.NOT_IDENTIFIED: (abs(trial) > xp.maximum(abs(state.point), _FAR)).any(),
        Status.STALLED: state.backtracks >= _BACKTRACKS,
        Status.STEP_LIMIT: state.steps + 1 >= task.max_steps,
    }
    status = xp.select(list(endings.values()), [int(key) for key in endings], _RUNNING)
    return state._replace(
        trial=trial,
        trial_values=task.coordinates.constrain(trial),
        distance=distance,
        steps=state.steps + 1,
        status=status.astype(state.status.dtype),
    )


def _whitening(state: State) -> tuple[Matrix, Matrix, Scalar]:
    """W, its inverse, and the variance of Wᵀ gradient, where W Wᵀ inverts the curvature.

    W leaves blocked parameters alone. Along a flat axis it keeps the Newton step short enough.
    """
    local, loose = state.local, ~state.blocked
    sizes, axes = eigh(restrict(local.magnitude, loose, local.unit))
    sizes = xp.maximum(sizes, xp.maximum(1e-15 * sizes[-1], 1e-9 * local.unit))
    first = loose[:, None] * axes / xp.sqrt(sizes)
    # Negative weights cancel much of the magnitude, but never all of it near an optimum.
    shares, turn = eigh(first.T @ local.curvature @ first)
    shares = xp.maximum(abs(shares), 0.02)
    root = xp.sqrt(shares)[:, None] * (turn.T * xp.sqrt(sizes)) @ axes.T * loose
    sizes, axes = eigh(root.T @ root)
    axes = loose[:, None] * axes
    floor = xp.maximum(abs(local.gradient @ axes) / _LONGEST_STEP, 1e-9 * local.unit)
    lengths = xp.sqrt(xp.maximum(sizes, xp.maximum(floor, 1e-15 * sizes[-1])))
    whiten = axes / lengths
    noise = xp.trace(whiten.T @ local.variability @ whiten) / len(loose)
    return whiten, (axes * lengths).T, xp.fmax(noise, local.unit)


def _quasi_newton(gradient: Vector, moves: Array, changes: Array) -> Vector:
    """L-BFGS's direction. Each of its two loops is a triangular system (Byrd et al., 1994)."""
    products = xp.triu(moves @ changes.T)
    curvatures, last = xp.diag(products), changes[-1] @ changes[-1]
    products = restrict(products, curvatures != 0)
    first = solve(products, moves @ gradient)
    scaled = xp.where(last > 0, curvatures[-1] / last, 1.0) * (gradient - first @ changes)
    direction = scaled + solve(products.T, curvatures * first - changes @ scaled) @ moves
    return xp.where(direction @ gradient > 0, direction, gradient)


def _step_within(task: Task, point: Vector, step: Vector) -> Vector:
    """The step, shortened to be short enough and to end on the first bound that it meets."""
    least, most = task.coordinates.box()
    room = xp.where(step > 0, most - point, point - least)
    step = xp.where(room > 0, step, 0.0)
    allowed = xp.where(
        step == 0, 1.0, xp.minimum(room * (1 + 1e-9) + 1e-14, _LONGEST_STEP) / abs(step)
    )
    return xp.clip(point + xp.minimum(allowed.min(), 1.0) * step, least, most)


@compiled
def _follow(
    optimizer: "GradientTransformation",
    objective: Objective,
    task: Task,
    old: State,
    local: Local,
    memory: PyTree,
) -> tuple[State, PyTree]:
    """A step of a user's transformation, which minimises the objective per unit of curvature."""
    import optax

    local, opening = _observe(task, old, local), _is_opening(old)
    accept = local.is_finite() & ~(opening & (local.value < old.local.value))
    state, box = _move(task, old, local, accept), task.coordinates.box()
    # `boost` keeps the scale of the loss, which the starting point fixes.
    scale = xp.where(opening, 1 / xp.linalg.norm(state.local.magnitude, 2), old.boost)

    def loss(point: Vector) -> Scalar:
        inside = xp.where(point < box[0], box[0], xp.where(point > box[1], box[1], point))
        values = task.coordinates.smooth(xp.where(state.blocked, state.point, inside))
        exact = task.coordinates.constrain(xp.where(state.blocked, state.point, inside))
        return -scale * objective.value(values + jax.lax.stop_gradient(exact - values))

    gradient = xp.where(state.blocked, 0.0, -scale * state.local.gradient)
    extras = {"value": -scale * state.local.value, "grad": gradient, "value_fn": loss}
    update = optax.with_extra_args_support(optimizer).update
    step, updated = update(gradient, memory, state.point, **extras)
    proceed = (accept | opening) & ~((old.steps == 0) & (old.alternative != old.trial).any())
    trial = xp.where(proceed, xp.clip(state.point + step, *box), (old.point + old.trial) / 2)
    whiten, _, noise = _whitening(state)
    distance = xp.sum((state.local.gradient @ whiten) ** 2) / noise
    state = _conclude(task, state._replace(boost=scale), trial, distance)
    return state, _choose(proceed, updated, memory)
