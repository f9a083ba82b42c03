"""The search for an optimum: good starting points, an ascent from each, and the best of them."""

import functools
import itertools
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from maxjax.compute import compiled
from maxjax.core import Parametrised, fetched, is_concrete, modules, put, solve, uncompiled, xp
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
from maxjax.space import Design, Sites, sites_at, terms_by_size

if TYPE_CHECKING:
    from optax import GradientTransformation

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
    optimizer: "GradientTransformation | None" = None,
    watch: Watcher = None,
) -> Optimum:
    """Maximise from every start of the plan.

    Each start competes with a neutral point, where every length is a typical distance between
    sites. With `guess`, that point is first improved by least squares on the F-madogram of `z`,
    unless a threshold says that most of `z` does not follow the model.
    `further` holds the values and the scales of any parameters that follow the model's.
    """
    guess = guess and isinstance(free.model, MaxStable) and design.order > 1
    guess = guess and design.threshold is None
    task, starts, squares = _prepare(free, z, design, plan, further, guess)

    def run(start: _Start) -> State:
        alternative = start.neutral
        if squares is not None:
            alternative = ascend(squares, start.guessing, alternative, alternative).point
        return ascend(objective, task, start.point, alternative, optimizer, watch)

    if is_concrete(objective, task, starts) or len(starts) == 1:
        ends = [run(start) for start in starts]
    else:
        stacked = jax.lax.map(run, jax.tree.map(lambda *leaves: xp.stack(leaves), *starts))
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


@uncompiled
def _prepare(
    free: Free,
    z: Replicates,
    design: Design,
    plan: Plan,
    further: tuple[Vector, Vector] | None,
    guess: bool,
) -> tuple[Task, list[_Start], SquaredError | None]:
    pairs, count = some_pairs(design), len(free.entries)
    lags = design.sites.coords[pairs[:, 0]] - design.sites.coords[pairs[:, 1]]
    lengths = xp.linalg.norm(lags, axis=1)
    typical = xp.nanmedian(xp.where(lengths > 0, lengths, xp.where(lengths.any(), np.nan, 1.0)))
    extra, scale = (xp.zeros(0), xp.zeros(0)) if further is None else further
    values = xp.concatenate([free.values(free.model), extra])
    centre = put(values, slice(count), 0.0)
    scale = put(plan.units * typical**plan.powers, slice(count, None), scale)
    linear = xp.arange(len(values)) >= count
    narrower = shrinkage(free, plan.blocks, design.sites.coords.shape[1])
    coordinates = Coordinates(plan.limits, centre, scale, linear, plan.blocks, narrower)
    box, none = coordinates.box(), xp.zeros(len(values), dtype=bool)
    task = Task(coordinates, none, xp.float64(_TOLERANCE), plan.max_steps, xp.float64(0))

    # Without an open end or a unit, nothing says which of a parameter's values is neutral.
    anchored = xp.isfinite(plan.limits.open_low) | xp.isfinite(plan.limits.open_high)
    anchored |= plan.powers != 0
    guessing = task._replace(
        tolerance=xp.float64(0.1),
        max_steps=xp.full_like(plan.max_steps, 25),
        penalty=xp.float64(5e-7 * len(pairs)),
    )

    def start(row: Vector, offset: Vector, held: Mask) -> _Start:
        point = coordinates.unconstrain(xp.where(xp.isnan(row), values, row))
        point = xp.clip(point + offset, *box)
        neutral = xp.where(held | ~anchored, point, xp.clip(0.0, *box))
        return _Start(point, neutral, guessing._replace(held=held))

    starts = [start(*row) for row in zip(plan.starts, plan.offsets, plan.held, strict=True)]
    terms = [(pairs, xp.ones(len(pairs)))]
    return task, starts, SquaredError(free, z, design.sites, terms, "f_madogram") if guess else None


def some_pairs(design: Design) -> Int[Array, "pairs 2"]:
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
    pairs = xp.concatenate(found)
    return pairs if len(pairs) else xp.zeros((1, 2), dtype=int)


@uncompiled
def _best(
    free: Free, sites: Sites, loose: frozenset[tuple[str, ...]], task: Task, ends: list[State]
) -> tuple[Optimum, Vector]:
    """The highest end in its canonical form, and the coordinates of that form."""
    stacked = jax.tree.map(lambda *leaves: xp.stack(leaves), *ends)
    reached = stacked.local.value
    best = xp.argmax(xp.where(xp.isnan(reached), -xp.inf, reached))
    state = jax.tree.map(lambda leaf: leaf[best], stacked)

    values, forward = state.values, task.coordinates.with_jacobian(state.point)[1]
    if loose and _has_other_forms(free.model):
        # A form depends on the kind of sites, which a few of them show.
        own, some = slice(len(free.entries)), np.arange(16) * max(len(sites) // 16, 1) % len(sites)
        reported, turn = fetched(_reported(free, loose, sites_at(sites, some), values[own]))
        values, forward = put(values, own, reported), put(forward, own, turn @ forward[own])
    local = state.local.chain(solve(forward, xp.eye(len(forward))))
    optimum = Optimum(values, local, *diagnose(task, state), stacked.steps.sum(), reached)
    return optimum, task.coordinates.unconstrain(values)


@compiled
def _reported(
    free: Free, loose: frozenset[tuple[str, ...]], sites: Sites, values: Vector
) -> tuple[Vector, Matrix]:
    """The values in their canonical form, and the derivatives of that."""

    def reported(values: Vector) -> tuple[Vector, Vector]:
        return (free.values(canonical(free.at(values), loose, sites)),) * 2

    return jax.jacfwd(reported, has_aux=True)(values)[::-1]
