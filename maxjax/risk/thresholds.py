"""What the risk functions share: a model, its sites, their margins, and a threshold at each."""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.core import HasModel, MaxjaxWarning, check, listing, require_float64, unwrapped, warn
from maxjax.fitting import Fit
from maxjax.kernels import variable_names
from maxjax.margins import Margins, MarginsWarning, Surfaces, gev, surfaces_of, warn_if_elsewhere
from maxjax.models import Inverted, MaxStable, Model, Pareto
from maxjax.space import Sites, SitesLike, as_sites, is_labelled, numbered_as, per_site

ModelLike: TypeAlias = Model | HasModel
PerSite: TypeAlias = Mapping[Hashable, float] | pd.Series | ArrayLike
"""One number for all sites, or one for each: in their order, or by name."""
Among: TypeAlias = Iterable[Hashable] | None


class Region(NamedTuple):
    """A model at some sites. With no margins, levels are on the unit Fréchet scale."""

    model: MaxStable
    sites: Sites
    margins: Surfaces | None
    columns: np.ndarray | None = None
    """Where each site stands among the margins' sites, if that cannot be told from its name."""
    of_fit: bool = False
    chosen: np.ndarray | slice = slice(None)
    """Where each site stands among those that the user gave."""
    inverted: bool = False
    """Whether the process is the inverse of `model`."""
    threshold: float | None = None
    """The probability below which the model was not fitted."""

    @property
    def process(self) -> Model:
        return Inverted(self.model) if self.inverted else self.model

    @property
    def index(self) -> pd.Index:
        """The sites' labels."""
        names = self.sites.names
        return pd.RangeIndex(len(self.sites)) if names is None else pd.Index(list(names))

    def find(self, sites: Iterable[Hashable]) -> np.ndarray:
        """The positions of sites that are given by name, or else by position."""
        place = {i: i for i in range(len(self.sites))} | {n: i for i, n in enumerate(self.index)}
        if unknown := [repr(site) for site in sites if site not in place]:
            raise ValueError(f"There is no site {listing(unknown)} among {listing(self.index)}.")
        return np.array([place[site] for site in sites], dtype=int)

    def among(self, sites: Among, levels: PerSite | None = None) -> "Region":
        """Some of the sites. For None they are all, or those that a dict of `levels` names."""
        if sites is None and isinstance(levels, Mapping) and len(levels) < len(self.sites):
            sites = list(levels)
        if sites is None:
            return self
        chosen = self.find([sites] if isinstance(sites, str) else list(sites))
        if not len(chosen) or len(set(chosen)) < len(chosen):
            raise ValueError(f"among must name some sites, each once, not {sites!r}.")
        columns = self._columns()[chosen] if self.margins and not self._by_name() else None
        return self._replace(sites=self.sites.take(chosen), columns=columns, chosen=chosen)

    def per_site(self, values: PerSite, name: str) -> np.ndarray:
        return per_site(values, self.index, name)

    def thresholds(self, period: PerSite | None, levels: PerSite | None) -> np.ndarray:
        """On the unit Fréchet scale: 0 for a level that is always passed, ∞ for one never."""
        if (period is None) == (levels is None):
            raise ValueError("Give the thresholds either as a return period, or as levels.")
        if levels is None:
            z = self.return_levels(self.per_site(period, "period"))
        else:
            z = self._to_frechet(self.per_site(levels, "levels"))
        if self.threshold and (low := z < -(1 - 1e-9) / np.log(self.threshold)).any():
            warn(
                f"The level at {listing(map(repr, self.index[low]))} lies below the fit's "
                f"threshold of {self.threshold:g}, where the model was not fitted.",
                MaxjaxWarning,
            )
        return z

    def return_levels(self, period: ArrayLike) -> np.ndarray:
        """On the unit Fréchet scale of a row, for each site."""
        if self.margins is not None and self.margins.family == "GPD":
            return self.margins.frechet_level(period, self._fitted_columns())
        if self.threshold and self.margins is None:
            warn(
                "This fit to exceedances has no margins, so a period counts its rows, such as "
                "days. For years, pass margins from fit_gpd.",
                MarginsWarning,
            )
        return gev.frechet_level(period) + np.zeros(len(self.sites))

    def _to_frechet(self, levels: np.ndarray) -> np.ndarray:
        if self.margins is None:
            self.warn_if_unit_frechet("levels are")
            return np.maximum(levels, 0.0)
        z = np.asarray(self.margins.law(self._fitted_columns()).to_frechet(levels))
        if np.isinf(z).any():
            family = self.margins.family
            warn(
                f"The level at {listing(map(repr, self.index[np.isinf(z)]))} lies beyond the "
                f"endpoint of the fitted {family}, so it has probability exactly 0 there. An "
                "endpoint is a rough estimate: compare margins with one shape"
                f"{', or with a shape penalty' * (family == 'GEV')}.",
                MarginsWarning,
            )
        return z

    def warn_if_unit_frechet(self, subject: str) -> None:
        """Warn that a fit to someone's data has no margins to bring."""
        if self.of_fit and self.margins is None:
            warn(
                f"This fit has no GEV margins, so {subject} on the unit Fréchet scale. Pass "
                f"margins from {'fit_gpd' if self.threshold else 'fit_gev'} for the data's scale, "
                "or fit.model if that scale is meant.",
                MarginsWarning,
            )

    def levels(self, z: np.ndarray) -> np.ndarray:
        """Unit Fréchet values on the data's scale."""
        if self.margins is None:
            return z
        return np.asarray(self.margins.law(self._fitted_columns()).from_frechet(z))

    def _by_name(self) -> bool:
        return bool(self.margins and self.sites.names and is_labelled(self.margins.sites.index))

    def _columns(self) -> np.ndarray:
        assert self.margins is not None
        if self.columns is not None:
            return self.columns
        columns = self.margins.columns(self.sites.names)
        if len(columns) != len(self.sites):
            raise ValueError(
                f"margins has {len(columns)} sites, not these {len(self.sites)}. "
                "For new sites, pass margins.at(sites)."
            )
        if not self._by_name():
            warn_if_elsewhere(self.margins.sites, self.sites)
        return columns

    def _fitted_columns(self) -> np.ndarray:
        assert self.margins is not None
        self.margins.require_stationary("Risk figures")
        columns = self._columns()
        if (absent := np.isnan(sum(value[0, columns] for value in self.margins.values))).any():
            raise ValueError(f"The sites {listing(self.index[absent])} have no fitted margin.")
        return columns


def region(
    model: ModelLike, sites: SitesLike, margins: Margins | None = None, *, inverse: bool = False
) -> Region:
    """A checked `Region`. A `Fit` stands for its model, and for its margins if it has any.

    `inverse` says that the caller can take an inverted process.
    """
    require_float64()
    threshold = None
    if of_fit := isinstance(model, Fit):
        margins = model.margins if margins is None else margins  # type: ignore[union-attr]
        threshold = model.internals.provenance.threshold  # type: ignore[union-attr]
    given = unwrapped(model)
    inverted = inverse and isinstance(given, Inverted)
    family = max_stable_of(given.model if inverted else given)  # type: ignore[attr-defined]
    sites = numbered_as(as_sites(sites), variable_names(family))
    check(family, sites)
    surfaces = None if margins is None else surfaces_of(margins)
    return Region(family, sites, surfaces, of_fit=of_fit, inverted=inverted, threshold=threshold)


def max_stable_of(model: object) -> MaxStable:
    """A Pareto process gives the storms of a row, whose maximum is its max-stable model."""
    model = model.model if isinstance(model, Pareto) else model
    if not isinstance(model, MaxStable):
        hint = " Its dependence changes with the level: see tail_dependence."
        raise ValueError(
            f"model must be a max-stable model or a Fit, not {type(model).__name__}."
            + hint * isinstance(model, Inverted)
        )
    return model
