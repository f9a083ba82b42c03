"""What a study compares: likelihoods, least squares, and a user's own functions."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Array

from maxjax.core import with_fields
from maxjax.fitting import Fit, check_least_squares
from maxjax.likelihood import checked, unsharded
from maxjax.models import Model
from maxjax.space import Design, Sites, unlabelled

Room = dict[tuple[str, int], int]
"""How many terms the compiled code holds, by the estimator's name and the size of the terms."""


@dataclasses.dataclass(frozen=True)
class LeastSquares:
    """`fit_least_squares` on this design and statistic, as an estimator in a `study`.

    Args:
        design, statistic: as in `fit_least_squares`.

    Examples:
        >>> pairs = mj.pairwise([0.0, 1.0, 3.0])
        >>> designs = {"likelihood": pairs, "madogram": mj.LeastSquares(pairs, "madogram")}
    """

    design: Design
    statistic: str = "f_madogram"


Estimator = Callable[[Array], Fit | Mapping[str, float]]
Estimators = Mapping[str, Design | LeastSquares | Estimator]


@dataclasses.dataclass(frozen=True)
class Lineup:
    """One repeat's estimators, by name. Those on a design have a statistic, or else None."""

    sites: Sites
    names: tuple[str, ...]
    designs: dict[str, Design]
    statistics: dict[str, str | None]
    functions: dict[str, Estimator]

    def kinds(self) -> list[list[str]]:
        """The names, each with what sort of estimator it is."""
        return [[n, self.statistics.get(n, "function") or "likelihood"] for n in self.names]


def line_up(estimators: Estimators, truth: Model) -> Lineup:
    """The estimators, once they are seen to suit the model and to share their sites."""
    if not isinstance(estimators, Mapping) or not all(isinstance(n, str) for n in estimators):
        raise ValueError(
            'designs must map names to designs, as in {"pairs": pairwise(sites)}, or be a '
            f"function of a key that returns such a map. It gave {estimators!r}."
        )
    designs, functions = {}, {}
    statistics: dict[str, str | None] = {}
    for name, estimator in estimators.items():
        if isinstance(estimator, Design):
            checked(truth, np.ones(len(estimator.sites)), estimator)
            designs[name], statistics[name] = estimator, None
        elif isinstance(estimator, LeastSquares):
            check_least_squares(truth, estimator.design, estimator.statistic)
            designs[name], statistics[name] = estimator.design, estimator.statistic
        elif callable(estimator):
            functions[name] = estimator
        else:
            raise ValueError(
                f"designs[{name!r}] must be a Design, a LeastSquares or a function of the data, "
                f"not {type(estimator).__name__}."
            )
    if not designs:
        raise ValueError("designs must hold at least one design, which gives the sites.")
    first, sites = next((name, design.sites) for name, design in designs.items())
    for name, design in designs.items():
        same = np.array_equal(design.sites.coords, sites.coords)
        if not (same and np.array_equal(design.sites.variable, sites.variable)):
            raise ValueError(
                f"The designs {first!r} and {name!r} are on different sites, and a study fits all "
                "to the same data. For fewer sites, keep them all and leave out terms."
            )
    plain = {name: unlabelled(unsharded(design)) for name, design in designs.items()}
    return Lineup(sites, tuple(estimators), plain, statistics, functions)


def room_for(lineups: Sequence[Lineup]) -> Room:
    """Room for the terms of these repeats, with some to spare where their number varies."""
    counts: dict[tuple[str, int], set[int]] = {}
    for lineup in lineups:
        for name, design in lineup.designs.items():
            for size, rows in zip(design.sizes, design.rows_by_size, strict=True):
                counts.setdefault((name, size), set()).add(len(rows))
    return {at: max(seen) + (max(seen) - min(seen)) for at, seen in counts.items()}


def padded(design: Design, name: str, room: Room) -> Design:
    """With terms of weight zero added, so that designs on redrawn sites share compiled code."""
    rows, weights, groups, start = [], [], [], 0
    for size, own in zip(design.sizes, design.rows_by_size, strict=True):
        length = room.get((name, size), 1)
        while length < len(own):
            length = math.ceil(1.5 * length)
        rows.append(np.pad(own, (0, length - len(own)), mode="edge"))
        weights.append(np.pad(np.asarray(design.weights)[own], (0, length - len(own))))
        groups.append(np.arange(start, start := start + length, dtype=np.int32))
    subsets = np.asarray(design.subsets)[np.concatenate(rows)]
    return with_fields(
        design, subsets=subsets, weights=np.concatenate(weights), rows_by_size=tuple(groups)
    )
