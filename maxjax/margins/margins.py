"""`Margins`: fitted GEV distributions, and the way to and from the unit Fréchet scale."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
import pandas as pd

from maxjax.core import is_concrete, listing, require_float64
from maxjax.margins import gev, tables
from maxjax.margins.doubts import MarginsWarning, warn_if_far
from maxjax.margins.formulas import Surface
from maxjax.margins.kriging import krige_sites
from maxjax.margins.trend import Trend
from maxjax.space import is_labelled

PARAMETERS = ("loc", "scale", "shape")


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Margins:
    """A GEV distribution for each site, from `fit_gev`.

    `loc`, `scale` and `shape` are series by site, or tables `(rows, sites)` if they change in
    time. For minima, `loc` has the data's sign: −y is GEV(−loc, scale, shape). Labelled data are
    matched to the sites by name, and arrays follow the order of the sites.
    """

    minima: bool
    units: str | None
    _surfaces: tuple[Surface, ...]
    _sites: pd.DataFrame
    _times: pd.DataFrame
    _penalty: float
    _coefficients: Any = None
    _root: Any = None
    _verdicts: Mapping[str, Any] | None = None

    @property
    def loc(self) -> Any:
        """The location parameters."""
        return self._labelled(self._values[0], "loc")

    @property
    def scale(self) -> Any:
        """The scale parameters."""
        return self._labelled(self._values[1], "scale")

    @property
    def shape(self) -> Any:
        """The shape parameters. Positive is heavy-tailed: the opposite of SciPy's `c`."""
        return self._labelled(self._values[2], "shape")

    @property
    def sites(self) -> pd.DataFrame:
        """The sites, with their covariates."""
        return self._sites.copy()

    @property
    def log_likelihood(self) -> float:
        """The sum over sites, without any penalty. NaN for margins that come from `at`."""
        return float(np.nansum(self._verdicts["log_likelihood"])) if self._verdicts else np.nan

    @property
    def flags(self) -> pd.Series:
        """For each site "ok", or the gravest doubt about its fit."""
        flags = self._verdicts["flag"] if self._verdicts else "predicted"
        return pd.Series(flags, index=self._sites.index, name="flag")

    @property
    def coefficients(self) -> pd.DataFrame:
        """The `estimate` and `stderr` of every coefficient."""
        columns = {"estimate": self._coefficients, "stderr": np.linalg.norm(self._root, axis=1)}
        return pd.DataFrame(columns, index=pd.Index(self._names, name="coefficient"))

    @property
    def stderr(self) -> pd.DataFrame:
        """Standard errors of `loc`, `scale` and `shape` by site; with a trend, at the last row."""
        errors = np.linalg.norm(self._site_roots(), axis=-1).T
        return pd.DataFrame(errors, index=self._sites.index, columns=list(PARAMETERS))

    def to_frame(self) -> pd.DataFrame:
        """Parameters, errors, counts and flags by site; with a trend in time, at the last row."""
        values = {name: value[-1] for name, value in zip(PARAMETERS, self._values, strict=True)}
        table = pd.DataFrame(values, index=self._sites.index)
        return table.join(self.stderr.add_suffix("_stderr")).assign(**(self._verdicts or {}))

    def to_frechet(self, maxima: Any) -> Any:
        """Data on the unit Fréchet scale. A value outside the fitted support is refused."""
        y, (loc, scale, shape) = self._meet(maxima, "maxima")
        with np.errstate(over="ignore"):
            z = gev.to_frechet(self._sign * y, self._sign * loc, scale, shape)
        if not is_concrete(z):
            return z
        if (outside := np.asarray((z == 0) | np.isinf(z))).any():
            table = self._as_table(maxima, y)
            raise ValueError(
                "maxima is outside the support of the fitted GEV at "
                f"{tables.cells(table, outside.reshape(table.shape))}. Check the value, or fit "
                "the margins with it included."
            )
        if (lost := np.asarray(np.isnan(z) & ~np.isnan(y)).reshape(-1, y.shape[-1])).any():
            names = listing(map(repr, self._as_table(maxima, y).columns[lost.any(axis=0)]))
            message = f"The sites {names} have no fitted margin, so their values become NaN."
            warnings.warn(message, MarginsWarning, stacklevel=2)
        return _like(maxima, z, None)

    def from_frechet(self, z: Any) -> Any:
        """Unit Fréchet values, such as simulated fields, on the data's own scale."""
        values, (loc, scale, shape) = self._meet(z, "z")
        if is_concrete(values) and (bad := np.asarray((values <= 0) | np.isinf(values))).any():
            table = self._as_table(z, values)
            where = tables.cells(table, bad.reshape(table.shape))
            raise ValueError(f"z must be positive and finite, and is not at {where}.")
        y = self._sign * gev.from_frechet(values, self._sign * loc, scale, shape)
        return _like(z, y, self.units)

    def return_level(self, period: Any) -> Any:
        """The level that is passed once in `period` blocks: a series, or a row for each period.

        With a trend in time, one period gives a row for each row of the data.
        """
        z = gev.frechet_level(period)
        if z.ndim:
            self._require_stationary("Several periods")
        loc, scale, shape = self._values
        levels = self._sign * gev.from_frechet(z.reshape(-1, 1), self._sign * loc, scale, shape)
        if z.ndim:
            return pd.DataFrame(levels, pd.Index(period, name="period"), self._sites.index)
        return self._labelled(levels, "return_level")

    def return_level_interval(self, period: float, level: float = 0.95) -> pd.DataFrame:
        """Each site's `return_level`, `stderr`, `lower` and `upper`, by the delta method.

        The interval is symmetric in the log of the distance from the location parameter, so it
        reaches further into the tail, as the likelihood does. Kriged margins have none.
        """
        require_float64()
        self._require_stationary("Intervals")
        if self._kriged:
            raise ValueError(
                f"Kriged margins have no intervals, and {listing(self._kriged)} came from kriging. "
                'Use return_level, or fit the margins with formulas, such as loc="x + y".'
            )
        if np.ndim(period):
            raise ValueError(f"period must be one number for an interval, not {period}.")
        if not 0 < level < 1:
            raise ValueError(f"level must be in (0, 1), such as 0.95, not {level}.")
        estimate = self.return_level(period).to_numpy()
        loc, scale, shape = (value[0] for value in self._values)
        z = gev.frechet_level(period)
        slopes = np.array(_level_slopes(z, self._sign * loc, scale, shape))
        slopes[1:] *= self._sign
        error = np.linalg.norm(np.einsum("ps,psk->sk", slopes, self._site_roots()), axis=1)
        # Two scales short of the location, so that the distance is positive for any period.
        anchor = self._sign * np.minimum(self._sign * loc, self._sign * estimate - 2 * scale)
        reach = estimate - anchor
        factor = np.exp(NormalDist().inv_cdf((1 + level) / 2) * error / abs(reach))
        lower, upper = np.sort([anchor + reach / factor, anchor + reach * factor], axis=0)
        columns = {"return_level": estimate, "stderr": error, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=self._sites.index)

    def at(
        self, sites: Any = None, *, time: Mapping[str, Any] | None = None, drift: str = "1"
    ) -> "Margins":
        """The margins at other sites, or at one time.

        Args:
            sites: the new sites, with the covariates that the formulas use. A parameter with a
                formula follows it; one with a value per site is kriged.
            time: values for the covariates in time, such as `{"year": 2030}`.
            drift: a formula for the mean of the kriged parameters, such as `"elevation"`.
        """
        times, places = self._times, self._sites
        if time is not None:
            known = isinstance(time, Mapping) and set(time) <= set(times)
            if not known or any(map(np.ndim, time.values())):
                raise ValueError(
                    f"time must map some of {list(times)} to one value each, not {time!r}."
                )
            times = pd.DataFrame([dict(time)])
        parts = self._split(self._coefficients), self._split(self._root)
        if sites is not None:
            places = tables.site_table(sites, places["lon"].mean() if "lon" in places else None)
            for i, surface in enumerate(self._surfaces):
                if surface.formula is None:
                    forth, back = (np.log, np.exp) if i == 1 else (np.asarray, np.asarray)
                    parts[0][i] = back(krige_sites(self._sites, forth(parts[0][i]), places, drift))
                    parts[1][i] = np.full((len(places), self._root.shape[1]), np.nan)
        coefficients, root = (np.concatenate(part) for part in parts)
        new = self._with(coefficients, root, _sites=places, _times=times, _verdicts=None)
        if (bad := (new._values[1] <= 0).any(axis=0)).any():
            raise ValueError(
                f"The trend in the scale is not positive at {listing(places.index[bad])}, "
                "which is too far from the data for this formula."
            )
        if sites is not None and any(s.by_site or s.variables & set(places) for s in new._surfaces):
            warn_if_far(self._surfaces[0].sites, places)
        return new

    def __repr__(self) -> str:
        forms = (f"{s.parameter}: {s.formula or 'per site'}" for s in self._surfaces)
        counts = ", ".join(f"{n} {flag}" for flag, n in self.flags.value_counts().items())
        kind = "minima" if self.minima else "maxima"
        return f"Margins(GEV for {kind} at {len(self._sites)} sites; {'; '.join(forms)}; {counts})"

    @property
    def _sign(self) -> float:
        return -1.0 if self.minima else 1.0

    @property
    def _block(self) -> str:
        """What a return period counts, for labels."""
        rows = self._times.index
        shorter = isinstance(rows, pd.PeriodIndex) or rows.name in ("season", "period")
        return "block" if shorter else "year"

    @property
    def _kriged(self) -> list[str]:
        moved = self._sites is not self._surfaces[0].sites
        return [s.parameter for s in self._surfaces if moved and s.formula is None]

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(name for surface in self._surfaces for name in surface.columns(self._sites))

    @functools.cached_property
    def _matrices(self) -> list[Any]:
        return [surface.matrix(self._sites, self._times) for surface in self._surfaces]

    @functools.cached_property
    def _values(self) -> list[Any]:
        """loc, scale and shape, each `(1, sites)`, or `(rows, sites)` if it changes in time."""
        pairs = zip(self._matrices, self._split(self._coefficients), strict=True)
        return [(matrix @ part).reshape(-1, len(self._sites)) for matrix, part in pairs]

    def _trend(self, names: Any = None) -> Trend:
        """The pure form, for the sites with these names, in their order."""
        shaped = (m.toarray().reshape(-1, len(self._sites), m.shape[1]) for m in self._matrices)
        return Trend(tuple(matrix[:, self._columns(names)] for matrix in shaped), self._sign)

    def _with(
        self, coefficients: Any, root: Any, matrices: Any = None, **changes: Any
    ) -> "Margins":
        """With other coefficients, whose covariance is `root @ root.T`."""
        changes |= {"_coefficients": np.asarray(coefficients), "_root": np.asarray(root)}
        new = dataclasses.replace(self, **changes)
        if matrices is not None:
            new.__dict__["_matrices"] = matrices
        return new

    def _split(self, values: Any) -> list[Any]:
        return np.split(values, np.cumsum([matrix.shape[1] for matrix in self._matrices])[:-1])

    def _site_roots(self) -> Any:
        """(parameter, site, k): factors of each site's covariance, at the last row."""
        pairs = zip(self._matrices, self._split(self._root), strict=True)
        roots = np.stack([matrix[-len(self._sites) :] @ root for matrix, root in pairs])
        return np.where(self._values[2][-1, :, None] < -0.5, np.nan, roots)

    def _require_stationary(self, what: str) -> None:
        if any(len(value) > 1 for value in self._values):
            raise ValueError(
                f"{what} need margins for one time, and these have a trend. "
                'Choose one first, as in margins.at(time={"year": 2030}).'
            )

    def _columns(self, names: Any) -> Any:
        """The positions of some named sites; all sites if either side has no names."""
        if names is None or not is_labelled(self._sites.index):
            return np.arange(len(self._sites))
        complaint = "margins.at(sites) gives margins for new sites, and these have none for"
        return tables.positions(names, self._sites.index, complaint)

    def _labelled(self, values: Any, name: str) -> Any:
        if len(values) == 1:
            return pd.Series(values[0], index=self._sites.index, name=name, copy=True)
        return pd.DataFrame(values, self._times.index, self._sites.index, copy=True)

    def _meet(self, data: Any, name: str) -> tuple[Any, list[Any]]:
        """Data as an array `(..., sites)`, and parameters that broadcast against it."""
        names, rows = None, None
        if isinstance(data, pd.Series) and len(self._sites) > 1:
            data = data.to_frame().T
        if isinstance(data, pd.DataFrame | pd.Series):
            table = tables.maxima_table(data, name)
            names = table.columns if is_labelled(table.columns) else None
            rows, data = table.index, table.to_numpy()
        elif not isinstance(data, jax.Array):
            data = np.ma.filled(np.ma.asarray(data, dtype=float), np.nan)
        columns = self._columns(names)
        if len(columns) == 1 and data.shape[-1:] != (1,):
            data = data[..., None]
        if data.shape[-1:] != (len(columns),):
            raise ValueError(f"{name} has shape {data.shape}, but there are {len(columns)} sites.")
        values = [value[:, columns] for value in self._values]
        if all(len(value) == 1 for value in values):
            return data, [value[0] for value in values]
        if rows is not None and is_labelled(rows) and not rows.equals(self._times.index):
            complaint = "These margins have a trend, so use margins.at(time=...) for the rows"
            at = tables.positions(rows.map(str), self._times.index.map(str), complaint)
            return data, [value[at] if len(value) > 1 else value for value in values]
        if data.shape[-2:-1] != (len(self._times),):
            self._require_stationary(f"Data without the {len(self._times)} rows of the fit")
        return data, values

    def _as_table(self, data: Any, values: Any) -> pd.DataFrame:
        if isinstance(data, pd.DataFrame):
            return data
        values = np.asarray(values).reshape(-1, values.shape[-1])
        named = isinstance(data, pd.Series) and len(self._sites) > 1
        return pd.DataFrame(values, columns=data.index if named else self._sites.index)


def require_margins(margins: Any) -> None:
    """Raise unless `margins` are `Margins`."""
    if not isinstance(margins, Margins):
        raise ValueError(f"margins must be the result of fit_gev, not {type(margins).__name__}.")


def _like(data: Any, values: Any, units: str | None) -> Any:
    if isinstance(data, pd.Series):
        return pd.Series(values.ravel(), index=data.index, name=data.name)
    if not isinstance(data, pd.DataFrame):
        return values.reshape(np.shape(data))
    table = pd.DataFrame(values, index=data.index, columns=data.columns)
    table.attrs = {"units": units} if units else {}
    return table


_level_slopes = jax.jit(jax.vmap(jax.grad(gev.from_frechet, (1, 2, 3)), (None, 0, 0, 0)))
