"""The small designs of which `efficient_design` takes a weighted sum.

Each has a factor for each site: the density of the site and some partners, or that of the site
given them. Every sum of such factors with positive weights has its maximum at the truth.

Partners come from rings. Ring k of a site holds its neighbours of ranks 2ᵏ to 2ᵏ⁺¹ − 1, among the
sites of its own variable.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from maxjax.models import Model
from maxjax.space import Design, Sites, nearest, terms_by_size, vecchia

Rows = Int[np.ndarray, "sites members"]

_EXACT_RINGS = 5
"""Further rings are looked up among a share of the sites, so the search stays short."""


class Part(NamedTuple):
    """How to make one, at any sites. `draw` tells apart those that differ only in their luck.

    After the site, a term holds one of an `other` variable if that is set, its `near` nearest
    neighbours, and `far` sites of the `ring`. With an `ordering` it is Vecchia's instead.
    """

    near: int = 0
    far: int = 0
    ring: int = 0
    other: bool = False
    conditional: bool = False
    ordering: str = ""
    draw: int = 0

    @property
    def order(self) -> int:
        return 1 + self.other + self.near + self.far


def parts(sites: Sites, order: int) -> Iterator[Part]:
    """All that suit these sites."""
    others = int(np.bincount(sites.variable).min()) - 1
    for size in sorted({2, order}):
        yield from (Part(near=size - 1, ordering=name) for name in ("maximin", "middle_out"))
    kinds = [False, True] if order > 2 else []
    for other in [False, True][: len(sites.variables)]:
        if other:
            yield Part(other=True)
        for ring in range(others.bit_length()):
            if not other:
                yield from (Part(far=1, ring=ring, draw=draw) for draw in range(2))
            room = order - 1 - other
            for far in sorted({1, room}):
                if max(2**ring - 1, room - far) + far <= others:
                    yield from (Part(room - far, far, ring, other, kind) for kind in kinds)


def terms_of(part: Part, model: Model, sites: Sites, seed: list[int]) -> tuple[Rows, np.ndarray]:
    """The subsets, padded with −1, and their weights, without factors that have no density."""
    if part.ordering:
        whole = vecchia(sites, part.order, ordering=part.ordering)
        rows = np.asarray(whole.subsets)[: len(sites)]
        conditional = True
    else:
        numbers = [*seed, *(int(value) for value in part._replace(ordering="0"))]
        rows, conditional = _members(part, sites, np.random.default_rng(numbers)), part.conditional
    usable, sizes = np.ones(len(rows), dtype=bool), (rows >= 0).sum(axis=1)
    for size in np.unique(sizes):
        (at,) = np.nonzero(sizes == size)
        for singular, _ in model.singular_terms(sites, rows[at, :size]):  # type: ignore[arg-type]
            usable[at[np.asarray(singular)]] = False
    rows = rows[usable]
    given = np.column_stack([rows[:, 1:], np.full(len(rows), -1)])
    given = given[(given[:, 0] >= 0) & conditional]
    return np.vstack([rows, given]), np.append(np.ones(len(rows)), -np.ones(len(given)))


def summed(sites: Sites, terms: list[tuple[Rows, np.ndarray]]) -> Design:
    """One design, in which a subset that comes several times has the sum of its weights."""
    width = max(rows.shape[1] for rows, _ in terms)
    padded = [np.pad(r, [(0, 0), (0, width - r.shape[1])], constant_values=-1) for r, _ in terms]
    subsets, place = np.unique(-np.sort(-np.vstack(padded), axis=1), axis=0, return_inverse=True)
    weights = np.bincount(place.ravel(), np.concatenate([own for _, own in terms]))
    kept = abs(weights) > 1e-12
    return Design(sites, subsets[kept], weights[kept])


def work(design: Design) -> float:
    """What an evaluation costs. A term takes about six times as long as one of a site less."""
    return sum(subsets.shape[0] * 6.0 ** subsets.shape[1] for subsets, _ in terms_by_size(design))


def _members(part: Part, sites: Sites, random: np.random.Generator) -> Rows:
    points, variable = np.asarray(sites.coords), np.asarray(sites.variable)
    # Shuffled, since of equally near sites the earlier is taken.
    groups = [random.permutation(np.flatnonzero(variable == v)) for v in np.unique(variable)]
    found = []
    for number, own in enumerate(groups):
        columns = [own[nearest(points[own], points[own], 1 + part.near)]]
        if part.other:
            closest = [one[nearest(points[one], points[own], 1)[:, 0]] for one in groups]
            which = (number + random.integers(1, len(groups), len(own))) % len(groups)
            columns.append(np.array(closest)[which, np.arange(len(own)), None])
        if part.far:
            thinning = 2 ** max(part.ring + 1 - _EXACT_RINGS, 0)
            pool, first = own[::thinning], max(2**part.ring // thinning, 1 + part.near)
            last = min(max(2 ** (part.ring + 1) // thinning, first + part.far), len(pool))
            ring = nearest(points[pool], points[own], last)[:, min(first, last - part.far) :]
            columns.append(pool[random.permuted(ring, axis=1)[:, : part.far]])
        found.append(np.hstack(columns))
    rows = np.vstack(found)
    return rows[np.diff(np.sort(rows, axis=1), axis=1).all(axis=1)]
