"""A user's `bounds` and `starts`, checked and turned into arrays."""

from collections.abc import Mapping, Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from maxjax.core import (
    Entry,
    Interval,
    Parametrised,
    array_module,
    is_concrete,
    locate,
    penalised_entries,
    replace,
    select,
)
from maxjax.optimise.coordinates import Block, Free, Limits, Vector, limits

Bounds = Mapping[str, tuple[PyTree, PyTree]] | None
Starts = int | Sequence[Parametrised | Mapping[str, float]] | None


class Plan(eqx.Module):
    """How to search. Only the number of starts and which fields are bounded are compiled in.

    A row of `starts` holds values, with NaN for the model's own, and its row of `offsets` moves
    it in the optimiser's coordinates. The parameters in `held` define a start, so the guess that
    competes with it may not change them. `powers` are those of the unit of distance, and `units`
    stand for any other.
    """

    limits: Limits
    powers: Vector
    units: Vector
    starts: Float[Array, "starts free"]
    offsets: Float[Array, "starts free"]
    held: Bool[Array, "starts free"]
    max_steps: np.ndarray
    blocks: tuple[Block, ...] = eqx.field(static=True)
    loose: frozenset[tuple[str, ...]] = eqx.field(static=True)


def make_plan(
    free: Free, bounds: Bounds, starts: Starts, max_steps: int, further: Sequence[str] = ()
) -> Plan:
    """The plan for the model's parameters, and any `further` unconstrained ones after them."""
    if not isinstance(max_steps, int | np.integer) or max_steps < 1:
        raise ValueError(f"max_steps must be a whole number above zero, not {max_steps!r}.")
    ends, names = _bounds(free, bounds, further), (*free.names, *further)
    intervals = [entry.interval for entry in free.entries] + [Interval()] * len(further)
    xp = array_module(ends)
    low, high = xp.array([ends.get(n, (-np.inf, np.inf)) for n in names]).reshape(-1, 2).T
    within = limits(intervals, low, high)

    modes = _modes(free, within)
    scattered = 0
    if starts is None:
        points = [{}, *modes]
    elif isinstance(starts, int | np.integer) and not isinstance(starts, bool) and starts >= 1:
        points = [{}, *modes][:starts]
        scattered = int(starts) - len(points)
    elif isinstance(starts, list | tuple):
        points = [{}, *(_given(free, start) for start in starts)]
    else:
        raise ValueError(
            "starts must be a number of starts, or a list of further ones such as "
            f'[{{"range": 5.0}}], not {starts!r}.'
        )
    size, modal = len(names), {name for mode in free.model.starting_points() for name in mode}
    rows = [[point.get(name, np.nan) for name in names] for point in points]
    # Least squares and scattered starts know nothing of a penalty, and would go far against it.
    stiff = {entry.name for entry in penalised_entries(free.model)}
    kept = {*modal, *further, *stiff}
    held = [[name in point or name in kept for name in names] for point in points]
    offsets = _scatter(scattered, len(free.names)) * [name not in stiff for name in free.names]
    return Plan(
        within,
        xp.array([interval.distance for interval in intervals], dtype=float),
        xp.array([interval.unit for interval in intervals], dtype=float),
        (np if is_concrete(rows) else jnp).array(rows + [[np.nan] * size] * scattered, dtype=float),
        xp.pad(offsets, [(len(points), 0), (0, len(further))]),
        xp.array(held + [[True] * size] * scattered, dtype=bool),
        np.asarray(max_steps),
        free.blocks(list(ends)),
        frozenset(free.whole_fields(list(ends))),
    )


def _bounds(free: Free, bounds: Bounds, further: Sequence[str]) -> dict[str, tuple[PyTree, PyTree]]:
    if bounds is not None and not isinstance(bounds, Mapping):
        raise ValueError(f'bounds must be a dict, such as {{"range": (1, 100)}}, not {bounds!r}.')
    ends = {}
    for name, pair in (bounds or {}).items():
        covered = [] if name in further else select(free.model, name)
        try:
            low, high = pair
            low, high = -np.inf if low is None else low, np.inf if high is None else high
            low, high = (float(end) if is_concrete(end) else end for end in (low, high))
        except (TypeError, ValueError):
            raise ValueError(
                f"The bounds of {name} must be (low, high), with None for no limit, not {pair!r}."
            ) from None
        if is_concrete(low, high) and not low < high:
            raise ValueError(
                f"The bounds of {name} must have low < high, not ({low:g}, {high:g}). "
                "To hold it at one value, use fixed."
            )
        if name in further:
            ends[name] = low, high
        for entry in covered:
            if is_concrete(low, high):
                _check_bounds(free, entry, low, high)
            if entry in free.entries:
                ends[entry.name] = low, high
    return ends


def _check_bounds(free: Free, entry: Entry, low: float, high: float) -> None:
    interval, value = entry.interval, entry.get(free.model)
    if not max(low, interval.low) < min(high, interval.high):
        raise ValueError(
            f"The bounds ({low:g}, {high:g}) leave no room for {entry.name}, which must be "
            f"{interval.describe()}."
        )
    if entry not in free.entries and is_concrete(value) and not low <= value <= high:
        raise ValueError(
            f"{entry.name} is fixed at {float(value):g}, outside its bounds ({low:g}, {high:g})."
        )


def _modes(free: Free, within: Limits) -> list[dict[str, PyTree]]:
    """The model's own starts. The sign of each one's first parameter tells its mode."""
    modes, mirrored = [], [entry for entry in free.entries if entry.interval.mirrored]
    sides = [{e.name: side * e.interval.unit for e in mirrored} for side in (-0.3, 0.3) if mirrored]
    for point in [*free.model.starting_points(), *sides]:
        name, value = next(iter(point.items()))
        if (name := locate(free.model, name).name) not in free.names:
            continue
        low, high = (end[free.names.index(name)] for end in (within.low, within.high))
        if not is_concrete(low, high) or not (low >= 0 > value or high <= 0 < value):
            modes.append({locate(free.model, key).name: point[key] for key in point})
    return modes


def _given(free: Free, start: object) -> dict[str, PyTree]:
    if isinstance(start, Parametrised) and type(start) is type(free.model):
        if Free(start).entries != Free(free.model).entries:
            raise ValueError(f"A start must have the model's parameters, and {start!r} has not.")
        return {entry.name: entry.get(start) for entry in free.entries}
    if not isinstance(start, Mapping):
        raise ValueError(f"A start must be a dict of values or a model, not {start!r}.")
    model, named = replace(free.model, **start), select(free.model, list(start))
    for name in start:
        if not set(select(free.model, name)) & set(free.entries):
            raise ValueError(f"starts gives a value for {name}, which is fixed.")
    return {entry.name: entry.get(model) for entry in named}


def _scatter(count: int, size: int) -> np.ndarray:
    """Evenly spread points in [−2, 2]^size, by steps of the square roots of primes."""
    numbers = np.arange(2, 20 * size + 2)
    primes = numbers[(numbers[:, None] % numbers == 0).sum(axis=1) == 1][:size]
    return 4 * ((0.5 + np.outer(np.arange(1, count + 1), np.sqrt(primes))) % 1) - 2
