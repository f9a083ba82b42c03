"""What stands behind `Margins`: the formulas, their coefficients, and the errors of those."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from maxjax.core import student_quantile
from maxjax.margins import gev, tables
from maxjax.margins.basis import Basis, by_site
from maxjax.margins.formulas import Surface
from maxjax.margins.transforms import NO_FIT, GevTransform
from maxjax.space import is_labelled

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Positions = Int[np.ndarray, "some"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GevSurfaces:
    """loc, scale and shape at some sites and times. Other packages read margins through this.

    Attributes:
        block: what a row stands for, and a return period counts, as a singular noun.
        root: `root @ root.T` is the covariance of any coefficients that bear on one site.
        influence: what each row of the fit adds to the coefficients' error. Its columns are the
            rows' labels. A file of format version 1 has none.
        replicates: how many independent rows, or groups of rows, the errors rest on. It is 0 for
            parameters that were given.
        verdicts: each site's `n`, `log_likelihood` and `flag`, at the sites of the fit.
    """

    minima: bool
    units: str | None
    block: str = "year"
    formulas: tuple[Surface, ...]
    sites: pd.DataFrame
    times: pd.DataFrame
    penalty: float = 0.0
    coefficients: Float[np.ndarray, "coefficients"]
    root: Float[np.ndarray, "coefficients width"]
    influence: pd.DataFrame | None = None
    replicates: int = 0
    verdicts: Mapping[str, np.ndarray] | None = None

    @property
    def sign(self) -> float:
        return -1.0 if self.minima else 1.0

    @property
    def kriged(self) -> list[str]:
        moved = self.sites is not self.formulas[0].sites
        return [s.parameter for s in self.formulas if moved and s.formula is None]

    @property
    def alone(self) -> bool:
        """Whether each site has some parameter of its own."""
        return len(self.sites) == 1 or any(surface.by_site for surface in self.formulas)

    @property
    def stationary(self) -> bool:
        return all(len(value) == 1 for value in self.values)

    @property
    def description(self) -> str:
        forms = [f"{s.parameter} ~ {s.formula}" for s in self.formulas if s.formula]
        if rest := [s.parameter for s in self.formulas if not s.formula]:
            forms.append(f"{', '.join(rest)} per site")
        forms += [f"shape penalty {self.penalty:g}"] * (self.penalty > 0)
        return f"GEV{' for minima' * self.minima} ({'; '.join(forms)})"

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for surface in self.formulas for name in surface.columns(self.sites))

    @functools.cached_property
    def matrices(self) -> list["csr_array"]:
        return [surface.matrix(self.sites, self.times) for surface in self.formulas]

    @functools.cached_property
    def basis(self) -> Basis:
        return by_site(self.matrices, len(self.sites))

    @functools.cached_property
    def values(self) -> list[Float[np.ndarray, "rows sites"]]:
        """loc, scale and shape, each `(1, sites)`, or `(rows, sites)` if it changes in time."""
        pairs = zip(self.matrices, self.split(self.coefficients), strict=True)
        return [(matrix @ part).reshape(-1, len(self.sites)) for matrix, part in pairs]

    def changed(self, **changes: object) -> "GevSurfaces":
        """A copy at the same sites and times, which keeps the matrices."""
        new = dataclasses.replace(self, **changes)  # type: ignore[arg-type]
        vars(new).update({k: v for k, v in vars(self).items() if k in ("matrices", "basis")})
        return new

    def check(self) -> None:
        """Raise unless the parts fit together, as those from a damaged file may not."""
        size, influence = len(self.names), self.influence
        if self.coefficients.shape != (size,) or self.root.shape[:-1] != (size,):
            raise ValueError("its margins' coefficients do not match their sites and formulas.")
        if influence is not None and len(influence) != size:
            raise ValueError("its margins' errors do not match their coefficients.")
        if any(np.shape(v) != (len(self.sites),) for v in (self.verdicts or {}).values()):
            raise ValueError("its margins' flags do not match their sites.")
        if self.formulas[1].formula is None and (self.values[1] <= 0).any():
            raise ValueError("its margins have a scale that is not positive.")

    def split(self, values: np.ndarray) -> list[np.ndarray]:
        """The rows that belong to loc, to scale and to shape."""
        return np.split(values, np.cumsum([matrix.shape[1] for matrix in self.matrices])[:-1])

    def site_roots(self) -> Float[np.ndarray, "3 sites width"]:
        """Factors of each site's covariance, at the last row."""
        pairs = zip(self.matrices, self.split(self.root), strict=True)
        roots = np.stack([matrix[-len(self.sites) :] @ root for matrix, root in pairs])
        return np.where(self.values[2][-1, :, None] < -0.5, np.nan, roots)

    def quantile(self, level: float, counts: np.ndarray | float = np.inf) -> np.ndarray:
        """Student's, for an interval that rests on the replicates, or on fewer `counts`."""
        return student_quantile(level, np.minimum(self.replicates or np.inf, counts) - 1)

    def log_densities(self, maxima: gev.Values, columns: Positions) -> Float[np.ndarray, "sites"]:
        """Each site's log-likelihood, from the data at some of them. It is NaN with no value."""
        loc, scale, shape = (value[:, columns] for value in self.values)
        logs = gev.log_density(self.sign * maxima, self.sign * loc, scale, shape)
        totals = np.full(len(self.sites), np.nan)
        totals[columns] = np.where(np.isnan(logs).all(axis=0), np.nan, np.nansum(logs, axis=0))
        return totals

    def require_stationary(self, what: str) -> None:
        if not self.stationary:
            raise ValueError(
                f"{what} need margins for one time, and these have a trend. "
                'Choose one first, as in margins.at(time={"year": 2030}).'
            )

    def columns(self, names: Sequence[Hashable] | None) -> Positions:
        """The positions of some named sites; all sites if either side has no names."""
        if names is None or not is_labelled(self.sites.index):
            return np.arange(len(self.sites))
        complaint = "margins.at(sites) gives margins for new sites, and these have none for"
        return tables.positions(names, self.sites.index, complaint)

    def transform(self, columns: Positions, influence: np.ndarray | None = None) -> GevTransform:
        """The pure form, at some of the sites."""
        flags = self.verdicts["flag"] if self.verdicts else np.full(len(self.sites), "")
        return GevTransform(
            self.basis.at_sites(columns),
            np.nan_to_num(self.coefficients),
            None if influence is None else np.nan_to_num(influence),
            fitted=np.isfinite(np.vstack(self.values)[:, columns]).all(axis=0),
            sound=~np.isin(flags, NO_FIT)[columns],
            sign=np.array(self.sign),
            penalty=np.array(self.penalty),
            alone=np.array(self.alone),
        )
