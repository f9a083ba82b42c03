"""What the risk functions share: a model, its sites, their margins, and a threshold at each."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from maxjax.core import check, listing, require_float64
from maxjax.fitting import Fit
from maxjax.kernels import variable_names
from maxjax.margins import Margins, gev, positions, require_margins, warn_if_elsewhere
from maxjax.models import MaxStable
from maxjax.space import Sites, as_sites, is_labelled, numbered_as


class Region(NamedTuple):
    """A model at some sites. With no margins, levels are on the unit Fréchet scale."""

    model: MaxStable
    sites: Sites
    margins: Margins | None
    columns: Any = None
    """Where each site stands among the margins' sites, if that cannot be told from its name."""

    @property
    def index(self) -> pd.Index:
        """The sites' labels."""
        names = self.sites.names
        return pd.RangeIndex(len(self.sites)) if names is None else pd.Index(list(names))

    def find(self, sites: Any) -> Any:
        """The positions of sites that are given by name, or else by position."""
        place = {i: i for i in range(len(self.sites))} | {n: i for i, n in enumerate(self.index)}
        if unknown := [repr(site) for site in sites if site not in place]:
            raise ValueError(f"There is no site {listing(unknown)} among {listing(self.index)}.")
        return np.array([place[site] for site in sites], dtype=int)

    def among(self, sites: Any) -> "Region":
        """Some of the sites, or all for None."""
        if sites is None:
            return self
        chosen = self.find([sites] if isinstance(sites, str) else list(sites))
        if not len(chosen) or len(set(chosen)) < len(chosen):
            raise ValueError(f"among must name some sites, each once, not {sites!r}.")
        columns = self._columns()[chosen] if self.margins and not self._by_name() else None
        return self._replace(sites=self.sites.take(chosen), columns=columns)

    def per_site(self, values: Any, name: str) -> Any:
        """A finite number for each site, from one number, a sequence, or a mapping by name."""
        values = pd.Series(values) if isinstance(values, dict) else values
        if isinstance(values, pd.Series) and is_labelled(values.index) and self.sites.names:
            complaint, hint = f"{name} has no value for", "Give one, or leave those sites out."
            values = values.iloc[positions(self.index, values.index, complaint, hint)]
        array = np.asarray(values, dtype=float)
        if array.shape not in ((), (len(self.sites),)) or not np.isfinite(array).all():
            raise ValueError(f"{name} must be one finite number, or one for each of the sites.")
        return np.broadcast_to(array, len(self.sites))

    def thresholds(self, period: Any, levels: Any) -> Any:
        """On the unit Fréchet scale: 0 for a level that is always passed, ∞ for one never."""
        if (period is None) == (levels is None):
            raise ValueError("Give the thresholds either as a return period, or as levels.")
        if levels is None:
            return gev.frechet_level(self.per_site(period, "period"))
        levels = self.per_site(levels, "levels")
        if self.margins is None:
            return np.maximum(levels, 0.0)
        with np.errstate(over="ignore"):
            return gev.to_frechet(self.margins._sign * levels, *self._parameters())

    def levels(self, z: Any) -> Any:
        """Unit Fréchet values on the data's scale."""
        if self.margins is None:
            return z
        return self.margins._sign * gev.from_frechet(z, *self._parameters())

    def _by_name(self) -> bool:
        return bool(self.margins and self.sites.names and is_labelled(self.margins._sites.index))

    def _columns(self) -> Any:
        assert self.margins is not None
        if self.columns is not None:
            return self.columns
        columns = self.margins._columns(self.sites.names)
        if len(columns) != len(self.sites):
            raise ValueError(
                f"margins has {len(columns)} sites, not these {len(self.sites)}. "
                "For new sites, pass margins.at(sites)."
            )
        if not self._by_name():
            warn_if_elsewhere(self.margins._sites, self.sites)
        return columns

    def _parameters(self) -> tuple[Any, Any, Any]:
        assert self.margins is not None
        self.margins._require_stationary("Risk figures")
        columns = self._columns()
        loc, scale, shape = (value[0, columns] for value in self.margins._values)
        if (absent := np.isnan(loc + scale + shape)).any():
            raise ValueError(f"The sites {listing(self.index[absent])} have no fitted margin.")
        return self.margins._sign * loc, scale, shape


def region(model: Any, sites: Any, margins: Any = None) -> Region:
    """A checked `Region`. A `Fit` stands for its model, and for its margins if it has any."""
    require_float64()
    if isinstance(model, Fit):
        model, margins = model.model, model.margins if margins is None else margins
    if not isinstance(model, MaxStable):
        raise ValueError(f"model must be a max-stable model or a Fit, not {type(model).__name__}.")
    if margins is not None:
        require_margins(margins)
    sites = numbered_as(as_sites(sites), variable_names(model))
    check(model, sites)
    return Region(model, sites, margins)
