"""From a user's model, replicate, sites and new sites to the model's scale, and back."""

from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from maxjax.core import HasModel, array_module, check, is_concrete, modules, with_fields
from maxjax.fitting import Fit
from maxjax.kernels import Kernel, variable_names
from maxjax.margins import Margins, site_table
from maxjax.models import Model, as_model, read_by
from maxjax.prediction.scales import Scale, at_time, margins_for, scale_at
from maxjax.space import (
    DataLike,
    Sites,
    SitesLike,
    are_named,
    as_observations,
    as_sites,
    is_labelled,
    locations,
    numbered_as,
    refuse_coincident,
    sites_at,
)


class Given(NamedTuple):
    """One replicate on the model's scale, and the sites at which more is wanted.

    Attributes:
        model: the model, checked at `sites`.
        z: the observed values. Gaps are left out, unless they are traced.
        sites: those of `z`, and then the `n_new` wanted ones, of which there may be none. They
            are distinct and have no names.
        labels: the names of the sites of `z`, for messages.
        index: the labels of the user's new sites.
        values: the replicate as the user gave it.
        source: for each of the user's new sites, its place in `values` followed by the wanted ones.
        scale: the margins at the wanted sites, or None for the model's own scale.
    """

    model: Model
    z: Float[Array, "observed"]
    sites: Sites
    labels: pd.Index
    index: pd.Index
    values: Float[Array, "given"]
    source: Int[np.ndarray, "new"]
    scale: Scale | None

    @property
    def n_new(self) -> int:
        """How many distinct new sites are not observed ones."""
        return len(self.sites) - len(self.z)

    @property
    def minima(self) -> bool:
        """Whether the data fall as z rises."""
        return self.scale is not None and self.scale.margins.minima

    @property
    def observed_sites(self) -> Sites:
        """The sites of `z`, with their names."""
        return with_fields(self.sites.take(np.arange(len(self.z))), names=tuple(self.labels))

    def restored(self, z: Float[Array, "... n_new"]) -> Float[Array, "... new"]:
        """Values at the wanted sites, on the data's scale and at each of the user's new sites."""
        xp = array_module(z, self.values)
        wanted = xp.asarray(z) if self.scale is None else self.scale.from_frechet(z)
        known = xp.broadcast_to(self.values, (*np.shape(z)[:-1], len(self.values)))
        return xp.concatenate([known, wanted], axis=-1)[..., self.source]


def given(
    model: Model | HasModel,
    z: DataLike,
    sites: SitesLike,
    new_sites: SitesLike,
    margins: Margins | None = None,
) -> Given:
    """The checked arguments of `predict`. The model and `z` may be traced, and the sites not."""
    margins, family = margins_for(model, margins), as_model(model)
    points = as_sites(sites)
    if not is_concrete(points, as_sites(new_sites)):
        raise ValueError("sites and new_sites cannot be traced: close over them.")
    both, count = side_by_side(model, points, new_sites), len(points)
    check(family, both)
    row = _one_replicate(z)
    positive = family.positive_data and margins is None
    values: Any = as_observations(row, points, positive=positive)
    values = values.reshape(count)
    old, new = table_of(sites, both, 0, row), table_of(new_sites, both, count)
    place = locations(both) * len(both.variables) + np.asarray(both.variable)
    frechet = values
    if margins is not None:
        margins = at_time(margins, getattr(row, "name", None))
        here = scale_at(margins, old, "sites")
        frechet = here.to_frechet(values)
    seen = np.flatnonzero(~np.isnan(frechet)) if is_concrete(frechet) else np.arange(count)
    if not len(seen):
        raise ValueError("z has no value at any site, so there is nothing to predict from.")
    refuse_coincident(points.take(seen))
    # A value whose site has no margin tells nothing of the others, but is still that site's value.
    known = np.flatnonzero(~np.isnan(values)) if is_concrete(values) else seen
    first = dict(zip(place[known].tolist(), known.tolist(), strict=True))
    wanted: list[int] = []
    for i, key in enumerate(place[count:].tolist()):
        if key not in first:
            first[key] = count + len(wanted)
            wanted.append(i)
    source, chosen = np.array([first[key] for key in place[count:].tolist()]), np.array(wanted, int)
    scale = None
    if margins is not None:
        column = dict(zip(place[:count].tolist(), here.columns.tolist(), strict=True))
        shared = np.array([column.get(key, -1) for key in place[count + chosen].tolist()], int)
        scale = scale_at(margins, new.iloc[chosen], "new_sites", shared)
        scale.require_fitted()
    kept = read_by(family, sites_at(both, np.concatenate([seen, count + chosen])))
    return Given(family, frechet[seen], kept, old.index[seen], new.index, values, source, scale)


def side_by_side(model: Model | HasModel, sites: Sites, new_sites: SitesLike) -> Sites:
    """The sites and then the new ones, in the frame of the first, and numbered as the model is."""
    new = as_sites(new_sites)
    if (new.lonlat, new.coords.shape[1]) != (sites.lonlat, sites.coords.shape[1]):
        raise ValueError(
            f"new_sites must have the coordinates of sites, but they are {new!r} beside {sites!r}. "
            "Give both as tables with the same columns: lon and lat, or x and y."
        )
    variables = variables_of(model, sites, new)
    if len(variables) > 1 and not _states_variable(new_sites, variables):
        raise ValueError(
            f"There are the variables {variables}: say which each of new_sites is for, in a "
            "column named variable."
        )
    parts = [numbered_as(part, variables) for part in (sites, new)]
    shared = [name for name in sites.covariates if name in new.covariates]
    both = with_fields(
        sites,
        coords=np.concatenate([part.coords for part in parts]),
        variable=np.concatenate([part.variable for part in parts]),
        covariates={c: np.concatenate([part.covariates[c] for part in parts]) for c in shared},
        names=None,
        variables=variables,
    )
    if len(shared) < len(read_by(as_model(model), sites).covariates):
        _require_covariates(as_model(model), both)
    return both


def variables_of(model: Model | HasModel, *parts: Sites) -> tuple:
    """The variables in the model's order, or else in that of its fit, or of these sites."""
    fitted = model.sites.variables if isinstance(model, Fit) else ()
    if names := variable_names(as_model(model)) or (fitted if are_named(fitted) else ()):
        return names
    if are_named(parts[0].variables):
        named = (part.variables for part in parts if are_named(part.variables))
        return tuple(dict.fromkeys(name for names in named for name in names))
    if any(are_named(part.variables) for part in parts):
        raise ValueError("new_sites names its variables, and sites does not. Give both alike.")
    return max((part.variables for part in parts), key=len)


def table_of(sites: SitesLike, both: Sites, start: int, z: DataLike = ()) -> pd.DataFrame:
    """Sites as margins read them. They stand in `both` from `start`, and `z` may name them."""
    table = site_table(sites)
    if isinstance(z, pd.Series | pd.DataFrame) and not is_labelled(table.index):
        table = table.set_axis(z.axes[-1])
    if len(both.variables) > 1:
        table["variable"] = [both.variables[v] for v in both.variable[start : start + len(table)]]
    return table


def _one_replicate(z: DataLike) -> DataLike:
    shape = np.shape(z)  # type: ignore[arg-type]
    if len(shape) > 2 or (len(shape) == 2 and shape[0] != 1):
        raise ValueError(
            f"z must be one replicate, with a value for each site, not shape {shape}. Choose a "
            "row, as in maxima.loc[2005]."
        )
    return z.iloc[0] if isinstance(z, pd.DataFrame) else z


def _states_variable(sites: SitesLike, variables: tuple) -> bool:
    if isinstance(sites, Sites):
        return sites.variables != (0,) or not are_named(variables)
    return isinstance(sites, pd.DataFrame) and "variable" in sites


def _require_covariates(model: Model, sites: Sites) -> None:
    """Only by tracing a kernel can one tell which covariates it reads."""
    for kernel in (part for _, part in modules(model) if isinstance(part, Kernel)):
        try:
            jax.eval_shape(lambda k=kernel: k.between(sites.site(0), sites.site(1)))
        except KeyError as error:
            raise ValueError(
                f"{type(kernel).__name__} reads the covariate {error}, which new_sites lacks. "
                "Give new_sites as a table with that column."
            ) from None
