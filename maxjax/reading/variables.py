"""Several variables as one table, with a column for each (variable, site)."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from maxjax.core import listing
from maxjax.reading.files import note
from maxjax.reading.stations import Records, checked
from maxjax.space import coordinate_columns, is_labelled


def stack_variables(records: Mapping[str | None, Records]) -> Records:
    """Each variable's table and sites, side by side. Under the name None, one is left as it is."""
    if None in records:
        return records[None]
    tables = {name: table for name, (table, _) in records.items()}
    _require_shared_rows(tables)
    table = pd.concat(tables, axis=1, names=["variable", "site"], sort=False)
    table = table if _kind(table.index) == "text" else table.sort_index()
    first, *others = (own.attrs for own in tables.values())
    table.attrs = {k: v for k, v in first.items() if all(o.get(k) == v for o in others)}
    places = {name: sites for name, (_, sites) in records.items() if sites is not None}
    if not places:
        return table, None
    if absent := [repr(name) for name in records if name not in places]:
        raise ValueError(f"There are no coordinates for {listing(absent)}: give a table of sites.")
    return table, _stack_sites(places)


def _kind(index: pd.Index) -> str:
    if isinstance(index, pd.PeriodIndex):
        return f"periods of frequency {index.freqstr}"
    if not is_labelled(index):
        return f"{len(index)} unlabelled rows"
    return {"i": "numbers", "f": "numbers", "M": "dates"}.get(index.dtype.kind, "text")


def _require_shared_rows(tables: Mapping[str | None, pd.DataFrame]) -> None:
    (name, first), *others = tables.items()
    for other, table in others:
        if _kind(first.index) != _kind(table.index):
            raise ValueError(
                f"The rows of {name!r} are {_kind(first.index)}, and those of {other!r} are "
                f"{_kind(table.index)}. Label both alike, as with a column headed year."
            )
        if not any(
            table.index.isin(rest.index).any() for key, rest in tables.items() if key != other
        ):
            raise ValueError(
                f"{other!r} has no row in common with the other variables: its rows start with "
                f"{table.index[0]}, and those of {name!r} with {first.index[0]}."
            )


def _stack_sites(places: Mapping[str | None, pd.DataFrame]) -> pd.DataFrame:
    axes = {name: coordinate_columns(sites)[0] for name, sites in places.items()}
    if len(set(map(tuple, axes.values()))) > 1:
        kinds = listing(f"{name!r} has {' and '.join(own)}" for name, own in axes.items())
        raise ValueError(f"The variables need the same kind of coordinates, but {kinds}.")
    # The first level has no name, since pandas refuses to group by one that a column has too.
    own = {name: sites.assign(variable=name) for name, sites in places.items()}
    sites = checked(pd.concat(own, names=[None, "site"]))
    spread = sites[next(iter(axes.values()))].groupby(level="site", sort=False).nunique()
    if (moved := np.any(spread > 1, axis=1)).any():
        note(
            f"The sites {listing(map(repr, spread.index[moved]))} have different coordinates for "
            "different variables, so they count as different locations."
        )
    return sites
