"""Sites: where the process is observed, with their names, variables and covariates."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, SupportsIndex, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from numpy.typing import ArrayLike

from maxjax.core import array_module, is_concrete, listing, with_fields

Names = tuple[Hashable, ...]

EARTH_RADIUS = 6371.0088
"""The mean radius of the Earth, in kilometres."""


class Site(NamedTuple):
    """One site, as a kernel sees it.

    Attributes:
        coords: Cartesian: for longitude and latitude, kilometres from the centre of the Earth.
        variable: the number of its variable.
        covariates: its value of each, by name.
        frame: for longitude and latitude, the east, north and up directions at the middle of all
            the sites, as rows.

    Examples:
        >>> site = mj.Sites([0.0, 3.0], covariates={"height": [10, 20]}).site(1)
        >>> print(site.coords, site.covariates["height"])
        [3.] 20.0
    """

    coords: Float[Array, "dimensions"]
    variable: Int[Array, ""]
    covariates: dict[str, Array]
    frame: Float[Array, "3 3"] | None


class Sites(eqx.Module):
    """A set of sites. Functions that take sites also take whatever `coords` may be here.

    Args:
        coords: an array `(sites, dimensions)`, a vector of points on a line, or a table indexed
            by site name with columns `x`, `y` or `lon`, `lat`. The names may instead be in a
            column `site` or `station`. A `variable` column gives `variable`, and the table's
            other numeric columns are covariates.
        variable: for several variables, each site's variable, as a number from 0 or a name.
            Names are numbered in order of first appearance.
        variables: the variables' names in another order, or with some that no site has.
        names: the sites' names, by which labelled data are matched to them.
        covariates: a number per site for each name, for kernels to read.
        lonlat: whether the array `coords` holds longitude and latitude, in degrees. Distances
            are then chords, in kilometres.

    Examples:
        >>> table = pd.DataFrame({"lon": [7.4, 8.5], "lat": [46.9, 47.4]}, index=["Bern", "Zurich"])
        >>> mj.Sites(table)
        Sites(2 sites, longitude and latitude)
    """

    coords: Float[Array, "sites dimensions"]
    variable: Int[Array, "sites"]
    covariates: dict[str, Array]
    frame: Float[Array, "3 3"] | None
    names: Names | None = eqx.field(static=True)
    variables: Names = eqx.field(static=True)

    def __init__(
        self,
        coords: pd.DataFrame | ArrayLike,
        variable: ArrayLike | None = None,
        *,
        variables: Sequence[Hashable] | None = None,
        names: Sequence[Hashable] | None = None,
        covariates: Mapping[str, ArrayLike] | None = None,
        lonlat: bool = False,
    ) -> None:
        if isinstance(coords, pd.DataFrame):
            table = indexed_by_name(coords)
            axes, lonlat = coordinate_columns(table)
            coords = table[axes].apply(pd.to_numeric, errors="coerce").to_numpy(float)
            if variable is None and "variable" in table:
                variable = table["variable"].to_numpy()
            if names is None and is_labelled(table.index):
                names = table.index.tolist()
            rest = table.drop(columns=[*axes, "variable"], errors="ignore").select_dtypes("number")
            covariates = {str(c): rest[c].to_numpy(float) for c in rest} | dict(covariates or {})
        coords = _floats(coords)
        coords = coords[:, None] if coords.ndim == 1 else coords
        if coords.ndim != 2 or 0 in coords.shape:
            raise ValueError(f"sites must have shape (sites, dimensions), not {coords.shape}.")
        count = len(coords)
        if count in (2, 3) and coords.shape[1] > 5:
            raise ValueError(f"sites has shape {coords.shape}: transpose it, to a row per site.")
        self.variable, self.variables = _number_variables(variable, count)
        if variables is not None:
            self.variable, self.variables = _renumber(self.variable, self.variables, variables)
        self.covariates = {name: _floats(value) for name, value in (covariates or {}).items()}
        for what, values in {"variable": self.variable, "names": names, **self.covariates}.items():
            if values is not None and len(values) != count:
                raise ValueError(f"{what} has {len(values)} entries for {count} sites.")
        self.names = None if names is None else tuple(names)
        if self.names is not None and len(self.variables) > 1 and len(set(self.names)) < count:
            # A name that is shared among variables is a location's: the site is the pair.
            of_site = (self.variables[v] for v in self.variable)
            self.names = tuple(zip(of_site, self.names, strict=True))
        if is_concrete(coords):
            _check_values(self, coords, lonlat)
        self.coords = EARTH_RADIUS * _up(coords) if lonlat else coords
        self.frame = east_north_up(_degrees(self.coords.mean(axis=0))) if lonlat else None

    def __len__(self) -> int:
        return self.coords.shape[0]

    def __repr__(self) -> str:
        space = "longitude and latitude" if self.lonlat else f"{self.coords.shape[-1]} dimensions"
        several = f", {len(self.variables)} variables" if len(self.variables) > 1 else ""
        return f"Sites({len(self)} sites, {space}{several})"

    @property
    def lonlat(self) -> bool:
        """Whether the sites were given by longitude and latitude."""
        return self.frame is not None

    @property
    def positions(self) -> Float[Array, "sites axes"]:
        """Coordinates for a map: `coords`, or longitude and latitude, unbroken at the date line."""
        if self.frame is None:
            return self.coords
        degrees, middle = _degrees(self.coords), _degrees(self.frame[2])[0]
        turns = ((degrees[:, :1] - middle) / 360).round()
        return degrees - 360 * turns * np.array([1.0, 0.0])

    def site(self, index: int | Int[Array, ""]) -> Site:
        """One site.

        Args:
            index: its position, which may be traced.

        Returns:
            The `Site`, which a kernel's `between` takes.

        Examples:
            >>> print(mj.Sites([0.0, 3.0]).site(1).coords)
            [3.]
        """
        columns = self.coords, self.variable, self.covariates
        coords, variable, covariates = jax.tree.map(lambda a: jnp.asarray(a)[index], columns)
        return Site(coords, variable, covariates, self.frame)

    def take(self, indices: ArrayLike) -> "Sites":
        """Some of the sites.

        Args:
            indices: their positions, or a mask.

        Returns:
            `Sites` that keep the frame and the variables of the whole.

        Examples:
            >>> mj.Sites([0.0, 1.0, 3.0], names=["a", "b", "c"]).take([2, 0]).names
            ('c', 'a')
        """
        indices = np.arange(len(self))[np.asarray(indices)]
        names = None if self.names is None else tuple(self.names[i] for i in indices)
        return with_fields(sites_at(self, indices), names=names)


SitesLike: TypeAlias = Sites | pd.DataFrame | ArrayLike
"""What stands for sites: `Sites`, a table of them, or their coordinates."""


def as_sites(sites: SitesLike) -> Sites:
    """`Sites` from anything that stands for them."""
    return sites if isinstance(sites, Sites) else Sites(sites)


def sites_at(sites: Sites, indices: ArrayLike) -> Sites:
    """`Sites.take` without the names, for positions that may be traced."""
    xp, columns = array_module(sites, indices), (sites.coords, sites.variable, sites.covariates)
    coords, variable, covariates = jax.tree.map(lambda a: xp.asarray(a)[indices], columns)
    return with_fields(sites, coords=coords, variable=variable, covariates=covariates, names=None)


def site_label(sites: Sites, index: SupportsIndex) -> str:
    """How a message refers to a site."""
    return f"site {index}" if sites.names is None else f"site {sites.names[index]!r}"


def positions(
    wanted: Collection[Hashable], among: Iterable[Hashable], complaint: str, hint: str = ""
) -> Int[np.ndarray, "wanted"]:
    """Where each wanted label stands. Any that are absent are listed in an error."""
    place = {label: i for i, label in enumerate(among)}
    if absent := [repr(label) for label in wanted if label not in place]:
        raise ValueError(f"{complaint} {listing(absent)}. {hint}".strip())
    return np.array([place[label] for label in wanted], dtype=int)


def site_positions(listed: Iterable[Hashable], sites: Sites, complaint: str) -> list[int]:
    """The positions of sites that are listed by name or by position: a whole number is one."""
    listed = listed.tolist() if hasattr(listed, "tolist") else listed
    items = [item.item() if hasattr(item, "item") else item for item in listed]
    names = [item for item in items if not isinstance(item, int)]
    found = iter(positions(names, sites.names or (), complaint))
    return [item if isinstance(item, int) else next(found) for item in items]


def numbered_as(sites: Sites, variables: Sequence[Hashable] | None) -> Sites:
    """The sites with named variables numbered as in `variables`, if those are names too."""
    if variables is None or not (are_named(variables) and are_named(sites.variables)):
        return sites
    variable, variables = _renumber(sites.variable, sites.variables, variables)
    return with_fields(sites, variable=variable, variables=variables)


def are_named(variables: Sequence[Hashable]) -> bool:
    """Whether variables have names, and not merely numbers."""
    return tuple(variables) != tuple(range(len(variables)))


def variable_number(variable: Hashable, variables: Names) -> int:
    """The number of a variable that is given by name, or else by number."""
    if variable in variables:
        return variables.index(variable)
    if isinstance(variable, int | np.integer) and 0 <= variable < len(variables):
        return int(variable)
    raise ValueError(f"There is no variable {variable!r} among {listing(map(repr, variables))}.")


def locations(sites: Sites) -> Int[np.ndarray, "sites"]:
    """A number for each concrete site, the same for those at one place."""
    # Rounding to a millimetre makes longitudes of −10 and 350 the same place.
    table = pd.DataFrame(np.round(sites.coords, 6) if sites.lonlat else np.asarray(sites.coords))
    return table.groupby(list(table), sort=False).ngroup().to_numpy()


def is_labelled(index: pd.Index) -> bool:
    """Whether an index holds names, not positions."""
    return not (isinstance(index, pd.RangeIndex) and index.start == 0 and index.name is None)


def indexed_by_name(table: pd.DataFrame) -> pd.DataFrame:
    """A table of sites whose rows are merely numbered, indexed by its column of names if any."""
    keys = [heading for heading in table if str(heading).lower() in ("site", "station")]
    numbered = table.index.dtype.kind == "i" and table.index.name is None
    return table.set_index(keys[0]) if keys and numbered else table


def coordinate_columns(table: pd.DataFrame) -> tuple[list[str], bool]:
    """A table's coordinate columns, and whether they are longitude and latitude."""
    if "x" in table and "y" in table:
        return ["x", "y"], False
    if "lon" in table and "lat" in table:
        return ["lon", "lat"], True
    if "x" in table:
        return ["x"], False
    raise ValueError(
        f"The table of sites needs columns x and y, or lon and lat; it has {listing(table)}."
    )


def east_north_up(origin: Float[Array | np.ndarray, "2"]) -> Float[Array, "3 3"]:
    """The local directions at a longitude and latitude, as rows."""
    quarter_turns = np.array([[90.0, 0.0], [0.0, 90.0], [0.0, 0.0]])
    return _up(origin * np.array([[1.0, 0.0], [1.0, 1.0], [1.0, 1.0]]) + quarter_turns)


def _floats(value: ArrayLike) -> Any:
    try:
        return array_module(value).asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "sites must be a table or an array of coordinates, and covariates must be numbers. "
            f"This {type(value).__name__} is not: {error}."
        ) from None


def _up(degrees: Float[Array | np.ndarray, "... 2"]) -> Float[Array, "... 3"]:
    xp = array_module(degrees)
    lon, lat = xp.radians(degrees[..., 0]), xp.radians(degrees[..., 1])
    return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], axis=-1)


def _degrees(points: Float[Array, "... 3"]) -> Float[Array, "... 2"]:
    xp = array_module(points)
    x, y, z = points[..., 0], points[..., 1], points[..., 2]
    return xp.degrees(xp.stack([xp.arctan2(y, x), xp.arctan2(z, xp.hypot(x, y))], axis=-1))


def _number_variables(variable: ArrayLike | None, count: int) -> tuple[Any, Names]:
    if variable is None:
        return np.zeros(count, dtype=np.int32), (0,)
    variable = np.asarray(variable)
    if pd.isna(variable).any():
        raise ValueError(f"variable is missing for site {pd.isna(variable).argmax()}.")
    if variable.dtype.kind not in "iuf":
        codes, names = pd.factorize(variable)
        return codes.astype(np.int32), tuple(names.tolist())
    if (variable < 0).any() or (variable % 1).any():
        raise ValueError("variable must hold whole numbers from 0, or names.")
    return variable.astype(np.int32), tuple(range(int(variable.max()) + 1))


def _renumber(codes: Array, old: Names, new: Sequence[Hashable]) -> tuple[Any, Names]:
    if isinstance(new, str) or len(set(new)) < len(new):
        raise ValueError(f"variables must list each variable once, not {new!r}.")
    place = {name: i for i, name in enumerate(new)}
    place = place if are_named(old) else dict(enumerate(range(len(new))))
    if unknown := [repr(old[code]) for code in np.unique(codes) if old[code] not in place]:
        raise ValueError(f"The sites' variable {listing(unknown)} is not among {tuple(new)}.")
    return np.array([place.get(name, -1) for name in old], dtype=np.int32)[codes], tuple(new)


def _check_values(sites: Sites, coords: np.ndarray, lonlat: bool) -> None:
    def sites_where(mask: ArrayLike) -> str:
        return listing(site_label(sites, i) for i in np.flatnonzero(mask))

    if (bad := ~np.isfinite(coords).all(axis=1)).any():
        raise ValueError(f"Coordinates are missing or not finite for {sites_where(bad)}.")
    if sites.names is not None and len(set(sites.names)) < len(sites.names):
        repeated = pd.Series(sites.names, dtype=object).duplicated().to_numpy()
        raise ValueError(f"Each site needs its own name, and {sites_where(repeated)} is repeated.")
    if lonlat and coords.shape[1] != 2:
        raise ValueError(f"Longitude and latitude need two columns, not {coords.shape[1]}.")
    if lonlat and (bad := (abs(coords) > [360, 90]).any(axis=1)).any():
        raise ValueError(
            f"Longitude or latitude is out of range for {sites_where(bad)}. If these are "
            "projected coordinates, such as metres, name the columns x and y; or see whether they "
            "are swapped."
        )
