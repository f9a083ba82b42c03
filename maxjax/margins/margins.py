"""`Margins`: distributions by site, and the way to and from the unit Fréchet scale."""

import dataclasses
import os
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.core import Summary, is_concrete, listing, summary_of, warn
from maxjax.margins import gev, tables
from maxjax.margins.aligning import Data, align, labelled_as, where
from maxjax.margins.blocks import dependent_rows
from maxjax.margins.diagnostics import MarginsWarning, marked
from maxjax.margins.formulas import Surface
from maxjax.margins.kriging import carried_to
from maxjax.margins.return_levels import level_intervals
from maxjax.margins.storage import save_margins
from maxjax.margins.surfaces import GevSurfaces, Surfaces
from maxjax.margins.tails import GpdSurfaces
from maxjax.space import SitesLike

BySite: TypeAlias = pd.Series | pd.DataFrame


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Margins:
    """A distribution for each site, from `fit_gev` or `fit_gpd`, or a GEV of given parameters.

    `loc`, `scale` and `shape` are series by site, or tables `(rows, sites)` if they change in
    time. For minima, `loc` has the data's sign: −y is GEV(−loc, scale, shape). Generalised Pareto
    margins have `threshold` in place of `loc`. Labelled data are matched to the sites by name, and
    arrays follow the order of the sites.

    Args:
        loc, scale, shape: each one number, or one for each site. They count as known.
        sites: the sites' coordinates and names. Otherwise a Series gives the names.
        minima: whether the values are minima.
        units: those of the values, for labels.

    Examples:
        >>> mj.Margins(pd.Series({"Bern": 30.0, "Sion": 22.0}), scale=8.0, shape=0.1)
        Margins(GEV (loc, scale, shape per site) at 2 sites: 2 given)
    """

    internals: Surfaces

    def __init__(
        self,
        loc: pd.Series | ArrayLike,
        scale: pd.Series | ArrayLike,
        shape: pd.Series | ArrayLike,
        sites: SitesLike | None = None,
        *,
        minima: bool = False,
        units: str | None = None,
    ) -> None:
        values, places = tables.given_parameters((loc, scale, shape), sites)
        times = pd.DataFrame(index=pd.RangeIndex(1))
        surfaces = GevSurfaces(
            minima=bool(minima),
            units=units,
            formulas=tuple(Surface(name, None, places, times) for name in gev.PARAMETERS),
            sites=places,
            times=times,
            coefficients=values.ravel(),
            root=np.zeros((values.size, 1)),
        )
        object.__setattr__(self, "internals", surfaces)

    @property
    def minima(self) -> bool:
        """Whether the values are minima."""
        return self.internals.minima

    @property
    def units(self) -> str | None:
        """Those of the values, if they are known."""
        return self.internals.units

    @property
    def loc(self) -> BySite:
        """The location parameters of GEV margins."""
        return self._parameter("loc")

    @property
    def threshold(self) -> BySite:
        """The levels above which generalised Pareto margins have their tails."""
        return self._parameter("threshold")

    @property
    def per_year(self) -> float:
        """How many rows make a year, or its season, for generalised Pareto margins."""
        if not isinstance(self.internals, GpdSurfaces):
            raise AttributeError("GEV margins have no per_year: their return periods count blocks.")
        return self.internals.per_year

    @property
    def scale(self) -> BySite:
        """The scale parameters."""
        return self._parameter("scale")

    @property
    def shape(self) -> BySite:
        """The shape parameters. Positive is heavy-tailed: the opposite of SciPy's `c`."""
        return self._parameter("shape")

    @property
    def sites(self) -> pd.DataFrame:
        """The sites, with their covariates."""
        return self.internals.sites.copy()

    @property
    def log_likelihood(self) -> float:
        """The sum over sites, without any penalty. NaN for margins that come from `at`."""
        verdicts = self.internals.verdicts
        return float(np.nansum(verdicts["log_likelihood"])) if verdicts else np.nan

    @property
    def flags(self) -> pd.Series:
        """For each site "ok", or the gravest doubt about its fit."""
        own = self.internals
        flags = own.verdicts["flag"] if own.verdicts else "predicted" if own.replicates else "given"
        return pd.Series(flags, index=own.sites.index, name="flag")

    @property
    def coefficients(self) -> pd.DataFrame:
        """The `estimate` and `stderr` of every coefficient."""
        own = self.internals
        columns = {"estimate": own.coefficients, "stderr": np.linalg.norm(own.root, axis=1)}
        return pd.DataFrame(columns, index=pd.Index(own.names, name="coefficient"))

    @property
    def params(self) -> dict[str, float]:
        """The estimates of the coefficients, by name."""
        return self.coefficients["estimate"].to_dict()

    @property
    def stderr(self) -> pd.DataFrame:
        """Standard errors of the parameters by site; with a trend, at the last row."""
        errors = np.linalg.norm(self.internals.site_roots(), axis=-1).T
        return pd.DataFrame(errors, self.internals.sites.index, list(self.internals.parameters))

    def conf_int(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Symmetric intervals for the coefficients, with Student's quantile.

        Args:
            level: the share of such intervals that should hold the truth.

        Returns:
            (lower, upper) by name.
        """
        estimate, error = self.coefficients.to_numpy().T
        half = self.internals.quantile(level) * error
        ends = zip((estimate - half).tolist(), (estimate + half).tolist(), strict=True)
        return dict(zip(self.internals.names, ends, strict=True))

    def to_frame(self) -> pd.DataFrame:
        """Parameters, errors, counts and flags by site; with a trend in time, at the last row."""
        own = self.internals
        values = np.transpose([value[-1] for value in own.values])
        table = pd.DataFrame(values, own.sites.index, list(own.parameters))
        return table.join(self.stderr.add_suffix("_stderr")).assign(**(own.verdicts or {}))

    def summary(self) -> Summary:
        """A report, which is text, and a table in a notebook.

        Coefficients that belong to one site each are given by their median and their range.
        """
        own, table, intervals = self.internals, self.coefficients, self.conf_int()
        facts = {"Margins": own.description, "Sites": self._counts}
        facts |= {"Units": own.units} if own.units else {}
        facts |= {"Block": own.block} if own.replicates and isinstance(own, GevSurfaces) else {}
        if own.verdicts:
            values = "values" if isinstance(own, GevSurfaces) else "exceedances"
            values = "peaks" if "extremal_index" in own.parameters else values
            facts["Data"] = f"{own.verdicts['n'].sum()} {values} in {len(own.times)} {own.block}s"
            facts["Log-likelihood"] = f"{self.log_likelihood:.3f}"
        if isinstance(own, GpdSurfaces):
            groups, noun = dependent_rows(own.rows)
            noun = noun if len(set(groups)) == own.replicates else "groups"
            facts["Errors"] = f"from {own.replicates} {noun}, taken as independent"
        rows = []
        for surface, places in zip(own.formulas, own.split(np.arange(len(table))), strict=True):
            part = table.iloc[places]
            if surface.formula is None:
                low, middle, high = part["estimate"].quantile([0, 0.5, 1])
                spread = f"{part['stderr'].median():.4g}", f"(sites span {low:.5g} to {high:.5g})"
                logged = "log " * (own.log_scale and surface.parameter == "scale")
                rows.append((f"{logged}{surface.parameter}, median", f"{middle:.6g}", *spread))
            for name, value, error in part.itertuples() if surface.formula else ():
                ends = "{:.5g} to {:.5g}".format(*intervals[name])
                rows.append((name, f"{value:.6g}", f"{error:.4g}", ends))
        return summary_of(facts, rows, [])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the margins as JSON, atomically, for `maxjax.load`.

        GEV margins hold none of the data. Generalised Pareto ones hold all, for their ranks.

        Args:
            path: the file.
        """
        save_margins(self.internals, path)

    def to_frechet(self, maxima: Data) -> Data:
        """Data on the unit Fréchet scale. A value outside the fitted support is refused.

        To fit a model, give `fit` the maxima and `margins=`, so that its errors count theirs.

        Args:
            maxima: values `(..., sites)` on the data's scale.

        Returns:
            z, in the form of `maxima`.

        Examples:
            >>> mj.Margins(30.0, 8.0, 0.0).to_frechet(np.array([30.0, 38.0])).round(3)
            array([1.   , 2.718])
        """
        own = self.internals
        y, law = align(own, maxima, "maxima")
        z = law.to_frechet(y)
        if not is_concrete(z):
            return z
        if (outside := np.asarray((z == 0) | np.isinf(z))).any():
            raise ValueError(
                f"maxima is outside the support of the fitted {own.family} at "
                f"{tables.cells(*where(own, maxima, y, outside))}. Check the value, or fit "
                "the margins with it included."
            )
        if (lost := np.asarray(np.isnan(z) & ~np.isnan(y))).any():
            table, lost = where(own, maxima, y, lost)
            names = listing(map(repr, table.columns[lost.any(axis=0)]))
            message = f"The sites {names} have no fitted margin, so their values become NaN."
            warn(message, MarginsWarning)
        z = labelled_as(maxima, z)
        return marked(z, "gev") if isinstance(z, pd.DataFrame) and own.replicates else z

    def from_frechet(self, z: Data) -> Data:
        """Unit Fréchet values, such as simulated fields, on the data's own scale.

        Args:
            z: positive values `(..., sites)`.

        Returns:
            The values, in the form of `z`.

        Examples:
            >>> mj.Margins(30.0, 8.0, 0.0).from_frechet(np.array([1.0, np.e]))
            array([30., 38.])
        """
        own = self.internals
        values, law = align(own, z, "z")
        if is_concrete(values) and (bad := np.asarray((values <= 0) | np.isinf(values))).any():
            cells = tables.cells(*where(own, z, values, bad))
            raise ValueError(f"z must be positive and finite, and is not at {cells}.")
        return labelled_as(z, law.from_frechet(values), own.units)

    def return_level(self, period: ArrayLike) -> BySite:
        """The level that is passed once in `period` blocks, on average.

        For generalised Pareto margins the period is in years. It is the mean time between rows
        above the level, or if they were declustered, between clusters.

        Args:
            period: a number of blocks above 1, or of years; or a list of them.

        Returns:
            A series by site, or a row for each period. With a trend in time, one period gives a
            row for each row of the data.

        Examples:
            >>> mj.Margins([30.0, 22.0], 8.0, 0.1).return_level(100).round(1).tolist()
            [76.7, 68.7]
        """
        own, several = self.internals, np.ndim(period)
        z = own.rarity(np.reshape(period, (-1, 1)) if several else period)
        if several:
            own.require_stationary("Several periods")
        loc, scale, shape = own.values[:3]
        levels = own.sign * gev.from_frechet(z, own.sign * loc, scale, shape)
        if several:
            return pd.DataFrame(levels, pd.Index(period, name="period"), own.sites.index)
        return self._labelled(levels, "return_level")

    def return_level_interval(self, period: ArrayLike, level: float = 0.95) -> pd.DataFrame:
        """Return levels with intervals, by the delta method and Student's quantile.

        The interval is symmetric in the log of the distance from the location parameter, so it
        reaches further into the tail, as the likelihood does. For kriged margins it counts the
        error of interpolation too. A tail that is a site's own has the interval of its profile
        likelihood.

        Args:
            period: a number of blocks above 1, or of years; or a list of them.
            level: the share of such intervals that should hold the truth.

        Returns:
            `return_level`, `stderr`, `lower` and `upper` by site, or by period and then site.

        Examples:
            >>> margins = mj.fit_gev(np.random.default_rng(0).gumbel(30, 5, (200, 2)))
            >>> margins.return_level_interval([10, 100]).loc[100].round()
               return_level  stderr  lower  upper
            0          53.0     3.0   48.0   59.0
            1          55.0     3.0   50.0   62.0
        """
        if not np.ndim(period):
            return level_intervals(self.internals, period, level)
        parts = [level_intervals(self.internals, one, level) for one in np.ravel(period)]
        return pd.concat(parts, keys=np.ravel(period).tolist(), names=["period"])

    def at(
        self,
        sites: SitesLike | None = None,
        *,
        time: Mapping[str, float | str] | None = None,
        drift: str = "1",
    ) -> "Margins":
        """The margins at other sites, or at one time.

        Args:
            sites: the new sites, with the covariates that the formulas use. A parameter with a
                formula follows it; one with a value per site is kriged.
            time: values for the covariates in time, such as `{"year": 2030}`.
            drift: a formula for the mean of the kriged parameters, such as `"elevation"`.

        Returns:
            New margins.

        Examples:
            >>> maxima = np.random.default_rng(0).gumbel([30, 40], 5, (200, 2))
            >>> margins = mj.fit_gev(maxima, [0.0, 10.0], loc="x", scale="1", shape="1")
            >>> margins.at([5.0]).loc.round().tolist()
            [34.0]
        """
        return margins_on(carried_to(self.internals, sites, time, drift))

    def __repr__(self) -> str:
        return f"Margins({self.internals.description} at {self._counts})"

    @property
    def _counts(self) -> str:
        counts = ", ".join(f"{n} {flag}" for flag, n in self.flags.value_counts().items())
        return f"{len(self.internals.sites)} sites: {counts}"

    def _parameter(self, name: str) -> BySite:
        own = self.internals
        if name not in own.parameters:
            raise AttributeError(f"{own.family} margins have {listing(own.parameters)}; no {name}.")
        return self._labelled(own.values[own.parameters.index(name)], name)

    def _labelled(self, values: np.ndarray, name: str) -> BySite:
        own = self.internals
        if len(values) == 1:
            return pd.Series(values[0], index=own.sites.index, name=name, copy=True)
        return pd.DataFrame(values, own.times.index, own.sites.index, copy=True)


def margins_on(surfaces: Surfaces) -> Margins:
    """The public face of some surfaces."""
    margins = object.__new__(Margins)
    object.__setattr__(margins, "internals", surfaces)
    return margins


def surfaces_of(margins: object) -> Surfaces:
    """What stands behind `margins`, once they are seen to be `Margins`."""
    if not isinstance(margins, Margins):
        raise ValueError(
            f"margins must be the result of fit_gev or fit_gpd, not {type(margins).__name__}."
        )
    return margins.internals


def latest(margins: Margins) -> Margins:
    """Margins with a trend in time, at the last block."""
    own = margins.internals
    return margins if own.stationary else margins.at(time=own.times.iloc[-1].to_dict())
