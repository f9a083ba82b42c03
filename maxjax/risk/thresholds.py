"""What the risk functions share: a model, its sites, their margins, and a threshold at each."""

from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.core import HasModel, check, listing, require_float64, unwrapped, warn
from maxjax.fitting import Fit
from maxjax.kernels import variable_names
from maxjax.margins import GevSurfaces, Margins, MarginsWarning, gev, surfaces_of, warn_if_elsewhere
from maxjax.models import MaxStable, Model
from maxjax.space import Sites, SitesLike, as_sites, is_labelled, numbered_as, positions

ModelLike: TypeAlias = Model | HasModel
PerSite: TypeAlias = Mapping[Hashable, float] | pd.Series | ArrayLike
"""One number for all sites, or one for each: in their order, or by name."""
Among: TypeAlias = Iterable[Hashable] | None


class Region(NamedTuple):
    """A model at some sites. With no margins, levels are on the unit Fréchet scale."""

    model: MaxStable
    sites: Sites
    margins: GevSurfaces | None
    columns: np.ndarray | None = None
    """Where each site stands among the margins' sites, if that cannot be told from its name."""
    of_fit: bool = False
    chosen: np.ndarray | slice = slice(None)
    """Where each site stands among those that the user gave."""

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
        """A finite number for each site, from one number, a sequence, or a mapping by name."""
        values = pd.Series(values) if isinstance(values, Mapping) else values
        if isinstance(values, pd.Series) and is_labelled(values.index) and self.sites.names:
            complaint, hint = f"{name} has no value for", "Give one, or leave those sites out."
            values = values.iloc[positions(self.index, values.index, complaint, hint)]
        array = np.asarray(values, dtype=float)
        if array.shape not in ((), (len(self.sites),)) or not np.isfinite(array).all():
            raise ValueError(f"{name} must be one finite number, or one for each of the sites.")
        return np.broadcast_to(array, len(self.sites))

    def thresholds(self, period: PerSite | None, levels: PerSite | None) -> np.ndarray:
        """On the unit Fréchet scale: 0 for a level that is always passed, ∞ for one never."""
        if (period is None) == (levels is None):
            raise ValueError("Give the thresholds either as a return period, or as levels.")
        if levels is None:
            return gev.frechet_level(self.per_site(period, "period"))
        levels = self.per_site(levels, "levels")
        if self.margins is None:
            self.warn_if_unit_frechet("levels are")
            return np.maximum(levels, 0.0)
        with np.errstate(over="ignore"):
            z = gev.to_frechet(self.margins.sign * levels, *self._parameters())
        if np.isinf(z).any():
            warn(
                f"The level at {listing(map(repr, self.index[np.isinf(z)]))} lies beyond the "
                "endpoint of the fitted GEV, so it has probability exactly 0 there. An endpoint is "
                "a rough estimate: compare margins with one shape, or with a shape penalty.",
                MarginsWarning,
            )
        return z

    def warn_if_unit_frechet(self, subject: str) -> None:
        """Warn that a fit to someone's data has no margins to bring."""
        if self.of_fit and self.margins is None:
            warn(
                f"This fit has no GEV margins, so {subject} on the unit Fréchet scale. Pass "
                "margins from fit_gev for the data's scale, or fit.model if that scale is meant.",
                MarginsWarning,
            )

    def levels(self, z: np.ndarray) -> np.ndarray:
        """Unit Fréchet values on the data's scale."""
        if self.margins is None:
            return z
        return self.margins.sign * gev.from_frechet(z, *self._parameters())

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

    def _parameters(self) -> tuple[np.ndarray, ...]:
        assert self.margins is not None
        self.margins.require_stationary("Risk figures")
        columns = self._columns()
        loc, scale, shape = (value[0, columns] for value in self.margins.values)
        if (absent := np.isnan(loc + scale + shape)).any():
            raise ValueError(f"The sites {listing(self.index[absent])} have no fitted margin.")
        return self.margins.sign * loc, scale, shape


def region(model: ModelLike, sites: SitesLike, margins: Margins | None = None) -> Region:
    """A checked `Region`. A `Fit` stands for its model, and for its margins if it has any."""
    require_float64()
    of_fit = isinstance(model, Fit)
    model, margins = unwrapped(model), model.margins if of_fit and margins is None else margins  # type: ignore[union-attr]
    if not isinstance(model, MaxStable):
        raise ValueError(f"model must be a max-stable model or a Fit, not {type(model).__name__}.")
    sites = numbered_as(as_sites(sites), variable_names(model))
    check(model, sites)
    return Region(model, sites, None if margins is None else surfaces_of(margins), None, of_fit)
