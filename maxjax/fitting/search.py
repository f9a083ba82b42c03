"""The search for an optimum: good starting points, an ascent from each, and the best of them."""

import functools
import itertools
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, Scalar

from maxjax.compute import compiled
from maxjax.core import Parametrised, is_concrete, modules
from maxjax.fitting.squared_error import SquaredError
from maxjax.likelihood import Replicates
from maxjax.models import MaxStable
from maxjax.optimise import (
    Coordinates,
    Free,
    Local,
    Mask,
    Matrix,
    Objective,
    Plan,
    State,
    Task,
    Vector,
    Watcher,
    ascend,
    diagnose,
    shrinkage,
)
from maxjax.space import Design, Sites, terms_by_size

M = TypeVar("M", bound=Parametrised)

_TOLERANCE = 1e-8
"""Of the squared distance from the optimum, in standard errors."""
_PAIRS = 600
"""About how many pairs of sites a starting value rests on."""


class Optimum(NamedTuple):
    """The best point of a search, in its canonical form, with `local` on the natural scale."""

    values: Vector
    local: Local
    status: Scalar
    at_bound: Mask
    unidentified: Mask
    steps: Scalar
    by_start: Float[Array, "starts"]


class _Start(NamedTuple):
    point: Vector
    neutral: Vector
    guessing: Task


def search(
    objective: Objective,
    free: Free,
    z: Replicates,
    design: Design,
    plan: Plan,
    *,
    further: tuple[Vector, Vector] | None = None,
    guess: bool = True,
    optimizer: optax.GradientTransformation | None = None,
    watch: Watcher = None,
) -> Optimum:
    """Maximise from every start of the plan.

    Each start competes with a neutral point, where every length is a typical distance between
    sites. With `guess`, that point is first improved by least squares on the F-madogram of `z`.
    `further` holds the values and the scales of any parameters that follow the model's.
    """
    guess = guess and isinstance(free.model, MaxStable) and design.order > 1
    task, starts, squares = _prepare(free, z, design, plan, further, guess)

    def run(start: _Start) -> State:
        alternative = start.neutral
        if squares is not None:
            alternative = ascend(squares, start.guessing, alternative, alternative).point
        return ascend(objective, task, start.point, alternative, optimizer, watch)

    if is_concrete(objective, task, starts) or len(starts) == 1:
        ends = [run(start) for start in starts]
    else:
        stacked = jax.lax.map(run, jax.tree.map(lambda *leaves: jnp.stack(leaves), *starts))
        ends = [jax.tree.map(lambda leaf, i=i: leaf[i], stacked) for i in range(len(starts))]
    optimum, point = _best(free, design.sites, plan.loose, task, ends)
    if not design.sites.lonlat or not _has_other_forms(free.model):
        return optimum
    # On a sphere the canonical form is close to the model that it replaces, but not the same.
    end = ascend(objective, task, point, point, optimizer, watch)
    last, _ = _best(free, design.sites, frozenset(), task, [end])
    return last._replace(steps=optimum.steps + last.steps, by_start=optimum.by_start)


def canonical(model: M, loose: frozenset[tuple[str, ...]], sites: Sites) -> M:
    """The model with every module in its canonical form, changing only the fields in `loose`."""
    for path, _ in modules(model):
        inside = frozenset(".".join(p[len(path) :]) for p in loose if p[: len(path)] == path)
        get = functools.partial(functools.reduce, getattr, path)
        if (new := get(model).canonical_form(inside, sites)) is not get(model):
            model = eqx.tree_at(get, model, new) if path else new
    return model


def _has_other_forms(model: Parametrised) -> bool:
    return any(
        type(module).canonical_form is not Parametrised.canonical_form
        for _, module in modules(model)
    )


@compiled
def _prepare(
    free: Free,
    z: Replicates,
    design: Design,
    plan: Plan,
    further: tuple[Vector, Vector] | None,
    guess: bool,
) -> tuple[Task, list[_Start], SquaredError | None]:
    pairs, count = _some_pairs(design), len(free.entries)
    lags = design.sites.coords[pairs[:, 0]] - design.sites.coords[pairs[:, 1]]
    lengths = jnp.linalg.norm(lags, axis=1)
    typical = jnp.nan_to_num(jnp.nanmedian(jnp.where(lengths > 0, lengths, jnp.nan)), nan=1.0)
    extra, scale = (jnp.zeros(0), jnp.zeros(0)) if further is None else further
    values = jnp.concatenate([free.values(free.model), extra])
    centre = values.at[:count].set(0.0)
    scale = (typical**plan.powers).at[count:].set(scale)
    linear = jnp.arange(len(values)) >= count
    narrower = shrinkage(free, plan.blocks, design.sites.coords.shape[1])
    coordinates = Coordinates(plan.limits, centre, scale, linear, plan.blocks, narrower)
    box, none = coordinates.box(), jnp.zeros(len(values), dtype=bool)
    task = Task(coordinates, none, jnp.float64(_TOLERANCE), plan.max_steps, jnp.float64(0))

    # Without an open end or a unit, nothing says which of a parameter's values is neutral.
    anchored = jnp.isfinite(plan.limits.open_low) | jnp.isfinite(plan.limits.open_high)
    anchored |= plan.powers != 0
    guessing = task._replace(
        tolerance=jnp.float64(0.1),
        max_steps=jnp.full_like(plan.max_steps, 25),
        penalty=jnp.float64(5e-7 * len(pairs)),
    )

    def start(row: Vector, offset: Vector, held: Mask) -> _Start:
        point = coordinates.unconstrain(jnp.where(jnp.isnan(row), values, row))
        point = jnp.clip(point + offset, *box)
        neutral = jnp.where(held | ~anchored, point, jnp.clip(0.0, *box))
        return _Start(point, neutral, guessing._replace(held=held))

    starts = [start(*row) for row in zip(plan.starts, plan.offsets, plan.held, strict=True)]
    terms = [(pairs, jnp.ones(len(pairs)))]
    return task, starts, SquaredError(free, z, design.sites, terms, "f_madogram") if guess else None


def _some_pairs(design: Design) -> Int[Array, "pairs 2"]:
    """Pairs of sites that share a term, spread evenly over the design."""
    found = []
    for subsets, _ in terms_by_size(design):
        size = subsets.shape[1]
        within = np.array(list(itertools.combinations(range(size), 2)), dtype=int).reshape(-1, 2)
        total = len(subsets) * len(within)
        # Steps of the golden ratio fall in with no period of the design.
        chosen = np.arange(total) if total <= _PAIRS else np.arange(_PAIRS) * 0.618034 % 1 * total
        rows, columns = np.divmod(chosen.astype(int), max(len(within), 1))
        found.append(subsets[rows[:, None], within[columns]])
    pairs = jnp.concatenate(found)
    return pairs if len(pairs) else jnp.zeros((1, 2), dtype=int)


@compiled
def _best(
    free: Free, sites: Sites, loose: frozenset[tuple[str, ...]], task: Task, ends: list[State]
) -> tuple[Optimum, Vector]:
    """The highest end in its canonical form, and the coordinates of that form."""
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *ends)
    reached = stacked.local.value
    best = jnp.argmax(jnp.where(jnp.isnan(reached), -jnp.inf, reached))
    state = jax.tree.map(lambda leaf: leaf[best], stacked)

    def reported(values: Vector) -> Vector:
        model = canonical(free.at(values), loose, sites)
        return values.at[: len(free.entries)].set(free.values(model))

    forward: Matrix = jax.jacfwd(lambda u: reported(task.coordinates.smooth(u)))(state.point)
    local = state.local.chain(jnp.linalg.inv(forward))
    values, steps = reported(state.values), stacked.steps.sum()
    optimum = Optimum(values, local, *diagnose(task, state), steps, reached)
    return optimum, task.coordinates.unconstrain(values)
