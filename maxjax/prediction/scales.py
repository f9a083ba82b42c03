"""The margins at any sites and at one time, through the public methods of `Margins` alone."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from maxjax.core import HasModel, array_module, is_concrete, listing
from maxjax.fitting import Fit
from maxjax.likelihood import Route
from maxjax.margins import Margins, has_coordinates, surfaces_of
from maxjax.models import Model, as_model
from maxjax.space import Sites, coordinate_columns, is_labelled, locations

Values = Float[Array, "... sites"]

_SUPPORT = 0.01, 1e12
"""Unit Fréchet values beyond these do not occur."""


class Scale(NamedTuple):
    """The data's scale at some sites.

    `columns` is each site's place among those of `margins`. It is −1 for the others, which are the
    sites of `carried`, in order.
    """

    margins: Margins
    columns: Int[np.ndarray, "sites"]
    carried: Margins | None
    index: pd.Index

    def to_frechet(self, values: Values) -> Values:
        return self._converted("to_frechet", values)

    def from_frechet(self, z: Values) -> Values:
        return self._converted("from_frechet", z)

    def levels_to_frechet(self, levels: np.ndarray) -> np.ndarray:
        """`to_frechet`, with 0 for a level that is always passed, and ∞ for one that never is."""
        sign, ends = -1 if self.margins.minima else 1, np.outer(_SUPPORT, np.ones(len(self.index)))
        low, high = sign * np.asarray(self.from_frechet(ends))  # type: ignore[arg-type]
        outside = [sign * levels < low, sign * levels >= high]
        z = self.to_frechet(np.where(outside[0] | outside[1], np.nan, levels))  # type: ignore[arg-type]
        return np.select(outside, [0.0, np.inf], z)

    def require_fitted(self) -> None:
        """Raise if some site has no margin."""
        if (absent := np.isnan(self.from_frechet(np.full(len(self.index), 1e3)))).any():  # type: ignore[arg-type]
            raise ValueError(
                f"The new sites {listing(map(repr, self.index[absent]))} have no fitted margin. "
                "Leave them out, here or in the margins' fit, or give the margins formulas."
            )

    def _converted(self, method: str, values: Values) -> Values:
        xp, own = array_module(values), self.columns >= 0
        values = xp.asarray(values)
        parts = [values[..., :0]]
        if own.any():
            # The margins take all of their sites at once, so the others stand in as gaps.
            places = np.full(len(self.margins.sites), len(own))
            places[self.columns[own]] = np.flatnonzero(own)
            padded = xp.concatenate([values, np.nan * values[..., :1]], axis=-1)
            parts.append(getattr(self.margins, method)(padded[..., places])[..., self.columns[own]])
        if self.carried is not None:
            parts.append(getattr(self.carried, method)(values[..., ~own]))
        order = np.argsort(np.argsort(~own, kind="stable"))
        return array_module(parts).concatenate(parts, axis=-1)[..., order]


def margins_for(model: Model | HasModel, margins: Margins | None) -> Margins | None:
    """The margins that were given, or else those of a fit. None is the model's own scale."""
    if margins is None and isinstance(model, Fit):
        margins, route = model.margins, model.internals.provenance.route
        if is_concrete(model) and np.ndim(model.internals.status):
            raise ValueError("model is a batch of fits. Take one, with jax.tree.map.")
        if margins is None and route != Route.KNOWN:
            why = "by ranks, which exist only at its sites" if route == Route.RANKS else "under jit"
            raise ValueError(
                f"This fit has no margins to carry to other sites: it got them {why}. Pass "
                "margins=fit_gev(maxima, sites) for the data's scale. Or pass fit.model, with "
                "unit Fréchet values such as those of rank_frechet(maxima)."
            )
    if margins is None:
        return None
    surfaces_of(margins)
    if not (family := as_model(model)).positive_data:
        raise ValueError(
            f"margins gives unit Fréchet data, which {type(family).__name__} does not model. "
            "Transform the data to standard normal margins, and omit margins."
        )
    return margins


def at_time(margins: Margins, row: Hashable) -> Margins:
    """Margins with a trend, at the row of their fit that has this label."""
    own = surfaces_of(margins)
    if own.stationary:
        return margins
    rows = own.times.index
    # Labels may have become text in a file.
    found = np.flatnonzero([str(label) == str(row) for label in rows])
    if row is None or len(found) != 1:
        what = "has no label" if row is None else f"is labelled {row}, which is not one row of them"
        raise ValueError(
            f"The margins change in time, and z {what}. Give z as a Series named by its row, as in "
            f'maxima.loc[{rows[-1]}], or pass margins=fit.margins.at(time={{"year": 2030}}).'
        )
    time: Any = own.times.iloc[found].to_dict("records")[0]
    return margins.at(time=time)


def scale_at(
    margins: Margins, table: pd.DataFrame, name: str, known: np.ndarray | None = None
) -> Scale:
    """A site of the margins keeps its own, and they are carried to any other.

    Observed sites meet them by name, or else by place. New ones, whose names may be any, meet them
    by place, or through the `known` columns of the observed sites at which they stand.
    """
    theirs, columns = margins.sites, np.full(len(table), -1) if known is None else known
    placed = has_coordinates(theirs)
    if is_labelled(theirs.index) and is_labelled(table.index) and (known is None or not placed):
        by_name = {label: i for i, label in enumerate(theirs.index)}
        columns = np.where(columns < 0, [by_name.get(label, -1) for label in table.index], columns)
    elif known is None and not placed and len(theirs) == len(table):
        columns = np.arange(len(table))
    if placed and len(table):
        columns = np.where(columns < 0, _by_place(theirs, table, name), columns)
    carried = None
    if (columns < 0).any():
        try:
            carried = margins.at(table[columns < 0])
        except ValueError as error:
            labels = listing(map(repr, table.index[columns < 0]), 3)
            raise ValueError(
                f"The margins cannot be carried to {labels} of {name}. {error}"
            ) from None
    return Scale(margins, columns.astype(int), carried, table.index)


def _by_place(theirs: pd.DataFrame, table: pd.DataFrame, name: str) -> np.ndarray:
    if (axes := coordinate_columns(theirs)[0]) != coordinate_columns(table)[0]:
        raise ValueError(f"{name} needs the coordinates of the margins, {' and '.join(axes)}.")
    further = [column for column in ("z", "variable") if column in theirs and column in table]
    both = pd.concat([theirs[axes + further], table[axes + further]], ignore_index=True)
    keys = both[further].assign(place=locations(Sites(both[axes])))
    codes = keys.groupby(list(keys), sort=False, dropna=False).ngroup().to_numpy()
    found = np.full(len(both), -1)
    found[codes[: len(theirs)]] = np.arange(len(theirs))
    return found[codes[len(theirs) :]]
