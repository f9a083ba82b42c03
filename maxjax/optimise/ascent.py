"""Maximising an objective within bounds, at one evaluation a step.

Optax's L-BFGS works in coordinates that are whitened afresh at each step by the objective's own
estimate of its curvature, so it has only that estimate's error left to learn. The line search is
part of the same loop: the objective is compiled in one place, and the host can drive the loop.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, PyTree, Scalar

from maxjax.compute import compiled
from maxjax.core import is_concrete
from maxjax.optimise.coordinates import Coordinates, Mask, Matrix, Vector
from maxjax.optimise.objective import Local, Objective
from maxjax.optimise.status import Status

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
    optimizer: optax.GradientTransformation | None = None,
    watch: Watcher = None,
) -> State:
    """Climb from the better of two points, given in coordinates. `local` is in coordinates too."""

    def step(carry: tuple[State, PyTree]) -> tuple[State, PyTree]:
        state, memory = carry
        local = objective.local(state.trial_values)
        if optimizer is None:
            return _advance(task, state, local), None
        return _follow(optimizer, objective, task, state, local, memory)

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
    spread = jnp.maximum(jnp.diag(local.variability), local.unit * jnp.diag(local.magnitude))
    pinned = (least >= most) | (state.blocked & (local.gradient**2 > _CLOSE * spread))
    sizes, axes = jnp.linalg.eigh(restrict(local.magnitude, ~pinned, local.unit))
    # Along a curved ridge the steps run out before it has become quite flat.
    crawled = (state.status == Status.STEP_LIMIT) & (state.steps >= 100) & (state.distance < 0.1)
    flat = sizes < jnp.maximum(jnp.where(crawled, 0.1, 1e-3) * local.unit, 1e-13 * sizes[-1])
    ended = (state.status == Status.CONVERGED) | (state.status == Status.STALLED)
    drifted = state.status == Status.NOT_IDENTIFIED
    unidentified = (ended | drifted | crawled) & (axes**2 @ flat > 0.01)
    unidentified |= drifted & (abs(state.trial) > _FAR)
    status = jnp.where(at_bound.any(), Status.AT_BOUND, Status.CONVERGED)
    status = jnp.where(state.status == Status.CONVERGED, status, state.status)
    return jnp.where(unidentified.any(), Status.NOT_IDENTIFIED, status), at_bound, unidentified


def restrict(matrix: Matrix, kept: Mask, diagonal: ArrayLike = 1.0) -> Matrix:
    """The rows and columns that are `kept`, with a multiple of the identity for the others."""
    return jnp.where(kept & kept[:, None], matrix, diagonal * jnp.eye(len(kept)))


@compiled
def _begin(task: Task, start: Vector, alternative: Vector) -> State:
    size, values = len(start), task.coordinates.constrain(start)
    zero, square, count = jnp.zeros(()), jnp.zeros((size, size)), jnp.zeros((), int)
    local = Local(zero + jnp.nan, jnp.zeros(size), square, square, square, zero + 1)
    memory = jnp.zeros((min(2 * size, 20), size))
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
        distance=zero + jnp.inf,
        backtracks=count,
        steps=count,
        status=count + _RUNNING,
    )


def _observe(task: Task, state: State, local: Local) -> Local:
    local = local.chain(jax.jacfwd(task.coordinates.smooth)(state.trial))
    ridge = task.penalty * jnp.eye(len(state.trial))
    return local._replace(
        value=local.value - state.trial @ ridge @ state.trial / 2,
        gradient=local.gradient - ridge @ state.trial,
        curvature=local.curvature + ridge,
        magnitude=local.magnitude + ridge,
    )


def _choose(condition: PyTree, this: PyTree, that: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), this, that)


def _is_opening(state: State) -> Scalar:
    """Whether the trial is one of the two starting points."""
    return (state.steps == 0) | ((state.steps == 1) & (state.trial == state.alternative).all())


def _move(task: Task, state: State, local: Local, accept: Scalar) -> State:
    """Take the trial if it is accepted, and find the bounds that block the gradient."""
    moved = state._replace(point=state.trial, values=state.trial_values, local=local)
    state, (least, most) = _choose(accept, moved, state), task.coordinates.box()
    point, gradient = state.point, state.local.gradient
    blocked = ((point <= least) & (gradient <= 0)) | ((point >= most) & (gradient >= 0))
    backtracks = jnp.where(accept | _is_opening(state), 0, state.backtracks + 1)
    return state._replace(blocked=blocked | task.held, backtracks=backtracks)


@compiled
def _advance(task: Task, old: State, local: Local) -> State:
    local, opening = _observe(task, old, local), _is_opening(old)
    move, change = old.trial - old.point, old.local.gradient - local.gradient
    slope, gain = move @ old.local.gradient, local.value - old.local.value
    needed = jnp.where(opening, 0.0, 1e-4 * slope - 1e-14 * abs(old.local.value))
    accept = local.is_finite() & ~(gain < needed)
    state = _move(task, old, local, accept)

    concave = move @ change > 1e-8 * slope
    # The cubic through both values and slopes gives the curvature at the new point, not midway.
    # A gain that is near rounding says nothing about it.
    bend = (6 * gain - 3 * move @ (old.local.gradient + local.gradient)) / (move @ change)
    change *= 1 + jnp.where(concave & (gain > 1e-9 * abs(local.value)), bend.clip(-0.7, 1), 0.0)
    remembers = (old.moves != 0).any()
    retry = (state.backtracks >= _BACKTRACKS // 2) & remembers
    forget = opening | retry | (accept & ~concave) | (state.blocked != old.blocked).any()
    memory = old.moves, old.changes
    longer = [jnp.vstack([a[1:], b]) for a, b in zip(memory, (move, change), strict=True)]
    moves, changes = (jnp.where(forget, 0.0, m) for m in _choose(accept, tuple(longer), memory))
    # Where the objective is convex there is no curvature to learn: lengthen the steps instead.
    boost = jnp.where(accept & ~concave & ~opening, 4 * old.boost, 1.0)
    state = state._replace(moves=moves, changes=changes, boost=boost)

    whiten, colour, noise = _whitening(state)
    gradient = state.local.gradient @ whiten
    direction = _quasi_newton(gradient, moves @ colour.T, changes @ whiten)
    distance = jnp.maximum(gradient @ gradient, gradient @ direction) / noise
    fresh = _step_within(task, state.point, boost * (whiten @ direction))
    fraction = jnp.clip(jnp.nan_to_num(slope / (2 * (slope - gain)), nan=0.3), 0.1, 0.5)
    trial = jnp.where(accept | opening | retry, fresh, old.point + fraction * move)
    backtracks = jnp.where(retry, 0, state.backtracks)
    return _conclude(task, state._replace(backtracks=backtracks), trial, distance)


def _conclude(task: Task, state: State, trial: Vector, distance: Scalar) -> State:
    """Decide whether to stop. `state.trial` is still the point that was just evaluated."""
    to_alternative = (state.steps == 0) & (state.alternative != state.trial).any()
    trial = jnp.where(to_alternative, state.alternative, trial)
    rounding = (distance < _CLOSE) & (state.backtracks >= 3)
    endings = {
        _RUNNING: to_alternative,
        Status.NOT_FINITE: ~state.local.is_finite(),
        Status.CONVERGED: (distance < task.tolerance) | rounding,
        Status.NOT_IDENTIFIED: (abs(trial) > jnp.maximum(abs(state.point), _FAR)).any(),
        Status.STALLED: state.backtracks >= _BACKTRACKS,
        Status.STEP_LIMIT: state.steps + 1 >= task.max_steps,
    }
    status = jnp.select(list(endings.values()), [int(key) for key in endings], _RUNNING)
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
    sizes, axes = jnp.linalg.eigh(restrict(local.magnitude, loose, local.unit))
    sizes = jnp.maximum(sizes, jnp.maximum(1e-15 * sizes[-1], 1e-9 * local.unit))
    first = loose[:, None] * axes / jnp.sqrt(sizes)
    # Negative weights cancel much of the magnitude, but never all of it near an optimum.
    shares, turn = jnp.linalg.eigh(first.T @ local.curvature @ first)
    shares = jnp.maximum(abs(shares), 0.02)
    root = jnp.sqrt(shares)[:, None] * (turn.T * jnp.sqrt(sizes)) @ axes.T * loose
    sizes, axes = jnp.linalg.eigh(root.T @ root)
    axes = loose[:, None] * axes
    floor = jnp.maximum(abs(local.gradient @ axes) / _LONGEST_STEP, 1e-9 * local.unit)
    lengths = jnp.sqrt(jnp.maximum(sizes, jnp.maximum(floor, 1e-15 * sizes[-1])))
    whiten = axes / lengths
    noise = jnp.trace(whiten.T @ local.variability @ whiten) / len(loose)
    return whiten, (axes * lengths).T, jnp.fmax(noise, local.unit)


def _quasi_newton(gradient: Vector, moves: Array, changes: Array) -> Vector:
    """L-BFGS's direction, found by replaying the remembered steps in the present coordinates."""
    lbfgs = optax.scale_by_lbfgs(memory_size=len(moves))

    def path(steps: Array) -> Array:
        return jnp.vstack([-jnp.cumsum(steps[::-1], axis=0)[::-1], jnp.zeros_like(gradient)])

    def replay(memory: PyTree, visit: tuple[Vector, Vector]) -> tuple[PyTree, Vector]:
        return lbfgs.update(visit[0], memory, visit[1])[::-1]

    visits = path(changes) - gradient, path(moves)
    direction = -jax.lax.scan(replay, lbfgs.init(gradient), visits)[1][-1]
    return jnp.where(direction @ gradient > 0, direction, gradient)


def _step_within(task: Task, point: Vector, step: Vector) -> Vector:
    """The step, shortened to be short enough and to end on the first bound that it meets."""
    least, most = task.coordinates.box()
    room = jnp.where(step > 0, most - point, point - least)
    step = jnp.where(room > 0, step, 0.0)
    allowed = jnp.where(
        step == 0, 1.0, jnp.minimum(room * (1 + 1e-9) + 1e-14, _LONGEST_STEP) / abs(step)
    )
    return jnp.clip(point + jnp.minimum(allowed.min(), 1.0) * step, least, most)


@compiled
def _follow(
    optimizer: optax.GradientTransformation,
    objective: Objective,
    task: Task,
    old: State,
    local: Local,
    memory: PyTree,
) -> tuple[State, PyTree]:
    """A step of a user's transformation, which minimises the objective per unit of curvature."""
    local, opening = _observe(task, old, local), _is_opening(old)
    accept = local.is_finite() & ~(opening & (local.value < old.local.value))
    state, box = _move(task, old, local, accept), task.coordinates.box()
    # `boost` keeps the scale of the loss, which the starting point fixes.
    scale = jnp.where(opening, 1 / jnp.linalg.norm(state.local.magnitude, 2), old.boost)

    def loss(point: Vector) -> Scalar:
        inside = jnp.where(point < box[0], box[0], jnp.where(point > box[1], box[1], point))
        values = task.coordinates.smooth(jnp.where(state.blocked, state.point, inside))
        exact = task.coordinates.constrain(jnp.where(state.blocked, state.point, inside))
        return -scale * objective.value(values + jax.lax.stop_gradient(exact - values))

    gradient = jnp.where(state.blocked, 0.0, -scale * state.local.gradient)
    extras = {"value": -scale * state.local.value, "grad": gradient, "value_fn": loss}
    update = optax.with_extra_args_support(optimizer).update
    step, updated = update(gradient, memory, state.point, **extras)
    proceed = (accept | opening) & ~((old.steps == 0) & (old.alternative != old.trial).any())
    trial = jnp.where(proceed, jnp.clip(state.point + step, *box), (old.point + old.trial) / 2)
    whiten, _, noise = _whitening(state)
    distance = jnp.sum((state.local.gradient @ whiten) ** 2) / noise
    state = _conclude(task, state._replace(boost=scale), trial, distance)
    return state, _choose(proceed, updated, memory)
