"""What stands behind `Margins`: the formulas, their coefficients, and the errors of those."""

import abc
import dataclasses
import functools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

from maxjax.core import student_quantile
from maxjax.margins import gev, tables
from maxjax.margins.basis import Basis, by_site
from maxjax.margins.formulas import Surface
from maxjax.margins.links import Link
from maxjax.margins.transforms import NO_FIT, FittedTransform, GevTransform
from maxjax.space import is_labelled

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from maxjax.margins.gpd import Gpd

Positions = Int[np.ndarray, "some"]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Surfaces(abc.ABC):
    """A distribution's parameters at some sites and times. Other packages read margins by this.

    The first three are a location, a scale and a shape.

    Attributes:
        block: what a row stands for, as a singular noun.
        root: `root @ root.T` is the covariance of any coefficients that bear on one site.
        influence: what each row of the fit adds to the coefficients' error. Its columns are the
            rows' labels. A file of format version 1 has none.
        replicates: how many independent rows, or groups of rows, the errors rest on. It is 0 for
            parameters that were given.
        verdicts: each site's `n`, `log_likelihood` and `flag`, at the sites of the fit.
        differenced: whether their coefficients are being moved, to find something else's error.
    """

    family: ClassVar[str]
    minima: bool = False
    units: str | None
    block: str = "year"
    formulas: tuple[Surface, ...]
    sites: pd.DataFrame
    times: pd.DataFrame
    penalty: float = 0.0
    log_scale: bool = False
    coefficients: Float[np.ndarray, "coefficients"]
    root: Float[np.ndarray, "coefficients width"]
    influence: pd.DataFrame | None = None
    replicates: int = 0
    verdicts: Mapping[str, np.ndarray] | None = None
    differenced: bool = False

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[str, ...]:
        """The names of the `values`."""

    @property
    @abc.abstractmethod
    def description(self) -> str: ...

    @property
    @abc.abstractmethod
    def unit(self) -> str:
        """What a return period counts, as a singular noun."""

    @property
    @abc.abstractmethod
    def rows(self) -> pd.Index:
        """The labels of the rows that have an influence."""

    @abc.abstractmethod
    def law(self, columns: Positions | slice, rows: Positions | int | slice = 0) -> "gev.Gev | Gpd":
        """The distribution of a row at some of the sites and times."""

    @abc.abstractmethod
    def rarity(self, period: ArrayLike) -> np.ndarray:
        """The z at which `gev.from_frechet` of the first three `values` is the return level."""

    @abc.abstractmethod
    def frechet_level(self, period: ArrayLike, columns: Positions) -> np.ndarray:
        """The return level at some sites, on the unit Fréchet scale of a row."""

    @abc.abstractmethod
    def sample(self, data: np.ndarray, rows: pd.Index, columns: Positions | slice) -> np.ndarray:
        """The data that the first three `values` describe, with NaN for the rest."""

    @abc.abstractmethod
    def transform(self, columns: Positions, places: Positions | None = None) -> FittedTransform:
        """The pure form, at some of the sites.

        To count its errors, it needs the `places` among the `rows` of the data's rows, with −1 for
        one that the margins lack, and then of all their others.
        """

    @property
    def link(self) -> Link:
        return Link(self.log_scale, self.formulas[-1].parameter == "scaling")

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
    def has_errors(self) -> bool:
        """False if the errors were lost in kriging."""
        return not (self.kriged and np.isnan(self.site_roots()).any(axis=(0, 2)).all())

    @property
    def stationary(self) -> bool:
        return all(len(value) == 1 for value in self.values)

    def forms(self, surfaces: Sequence[Surface]) -> str:
        """Some of the formulas, in words."""
        named = [
            ("log " * (self.log_scale and s.parameter == "scale") + s.parameter, s.formula)
            for s in surfaces
        ]
        forms = [f"{name} ~ {formula}" for name, formula in named if formula]
        if rest := [name for name, formula in named if not formula]:
            forms.append(f"{', '.join(rest)} per site")
        return "; ".join(forms)

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(name for surface in self.formulas for name in surface.columns(self.sites))

    @functools.cached_property
    def matrices(self) -> list["csr_array"]:
        return [surface.matrix(self.sites, self.times) for surface in self.formulas]

    @functools.cached_property
    def basis(self) -> Basis:
        return by_site(self.matrices, len(self.sites), self.link)

    @functools.cached_property
    def predictors(self) -> list[Float[np.ndarray, "rows sites"]]:
        """Each is `(1, sites)`, or `(rows, sites)` if it changes in time."""
        pairs = zip(self.matrices, self.split(self.coefficients), strict=True)
        return [(matrix @ part).reshape(-1, len(self.sites)) for matrix, part in pairs]

    @functools.cached_property
    def values(self) -> list[Float[np.ndarray, "rows sites"]]:
        """Those of the `parameters`."""
        return self.link.parameters(self.predictors)

    def changed(self, **changes: object) -> Self:
        """A copy at the same sites and times, which keeps what follows from those alone."""
        new = dataclasses.replace(self, **changes)  # type: ignore[arg-type]
        kept = "matrices", "basis", "names", "ordered", "per_year"
        vars(new).update({k: v for k, v in vars(self).items() if k in kept})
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
        """The rows that belong to each formula."""
        return np.split(values, np.cumsum([matrix.shape[1] for matrix in self.matrices])[:-1])

    def site_roots(self) -> Float[np.ndarray, "parameters sites width"]:
        """Factors of each site's covariance, at the last row."""
        pairs = zip(self.matrices, self.split(self.root), strict=True)
        roots = np.stack([matrix[-len(self.sites) :] @ root for matrix, root in pairs])
        if not self.link.is_identity:
            jacobian = self.link.jacobian([value[-1] for value in self.predictors])
            roots = np.einsum("ips,psk->isk", jacobian, roots)
        return np.where(self.values[2][-1, :, None] < -0.5, np.nan, roots)

    def quantile(self, level: float, counts: np.ndarray | float = np.inf) -> np.ndarray:
        """Student's, for an interval that rests on the replicates, or on fewer `counts`."""
        return student_quantile(level, np.minimum(self.replicates or np.inf, counts) - 1)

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

    def transform_fields(self, columns: Positions, influence: np.ndarray | None) -> dict[str, Any]:
        """Those that every `FittedTransform` has."""
        flags = self.verdicts["flag"] if self.verdicts else np.full(len(self.sites), "")
        return {
            "basis": self.basis.at_sites(columns),
            "coefficients": np.nan_to_num(self.coefficients),
            "influence": None if influence is None else np.nan_to_num(influence),
            "fitted": np.isfinite(np.vstack(self.values)[:, columns]).all(axis=0),
            "sound": ~np.isin(flags, NO_FIT)[columns],
            "alone": np.array(self.alone),
        }


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GevSurfaces(Surfaces):
    """loc, scale and shape. The last formula may be a scaling of the first two."""

    family: ClassVar[str] = "GEV"

    @property
    def parameters(self) -> tuple[str, ...]:
        return gev.PARAMETERS

    @property
    def description(self) -> str:
        penalty = f"; shape penalty {self.penalty:g}" * (self.penalty > 0)
        return f"GEV{' for minima' * self.minima} ({self.forms(self.formulas)}{penalty})"

    @property
    def unit(self) -> str:
        return self.block

    @property
    def rows(self) -> pd.Index:
        return self.times.index if self.influence is None else self.influence.columns

    def law(self, columns: Positions | slice, rows: Positions | int | slice = 0) -> gev.Gev:
        values = (v[rows if len(v) > 1 else 0][..., columns] for v in self.values)
        return gev.Gev._make([*values, self.sign])

    def rarity(self, period: ArrayLike) -> np.ndarray:
        return gev.frechet_level(period)

    def frechet_level(self, period: ArrayLike, columns: Positions) -> np.ndarray:
        return gev.frechet_level(period)

    def sample(self, data: np.ndarray, rows: pd.Index, columns: Positions | slice) -> np.ndarray:
        return data

    def log_densities(self, maxima: gev.Values, columns: Positions) -> Float[np.ndarray, "sites"]:
        """Each site's log-likelihood, from the data at some of them. It is NaN with no value."""
        loc, scale, shape = (value[:, columns] for value in self.values)
        logs = gev.log_density(self.sign * maxima, self.sign * loc, scale, shape)
        totals = np.full(len(self.sites), np.nan)
        totals[columns] = np.where(np.isnan(logs).all(axis=0), np.nan, np.nansum(logs, axis=0))
        return totals

    def transform(self, columns: Positions, places: Positions | None = None) -> GevTransform:
        influence = None
        if places is not None and self.influence is not None:
            influence = self.influence.to_numpy()[:, places] * (places >= 0)
        fields = self.transform_fields(columns, influence)
        return GevTransform(**fields, sign=np.array(self.sign), penalty=np.array(self.penalty))
