"""What becomes of the margins in a resample: known, ranked, refitted, or fitted jointly."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from maxjax.core import listing
from maxjax.fitting import Fit, margins_of
from maxjax.likelihood import FreeMargins
from maxjax.margins import Margins, rank_frechet, refit
from maxjax.space import Sites, as_replicates, fingerprint, is_labelled

Table = Float[np.ndarray, "replicates sites"]
Rows = Int[np.ndarray, "replicates"]

_NO_FIT = ("too few", "constant", "not converged")


class Known:
    """The margins are taken as known. The other treatments change one or both of the methods."""

    label = "taken as known"
    joint: FreeMargins | None = None

    def observed(self, z: Table) -> Table:
        """Fields on the scale of the observations."""
        return z

    def to_fit(self, values: Table, rows: Rows) -> Table:
        """What the fit is given, from observations that stand for these original rows."""
        return values


class Ranked(Known):
    label = "ranked afresh in each resample"

    def to_fit(self, values: Table, rows: Rows) -> Table:
        return rank_frechet(values)


class Parametric(Known):
    """GEV margins. `columns` says where each of the design's sites stands among their own."""

    def __init__(self, margins: Margins, columns: Any) -> None:
        self.margins, self.columns = margins, columns

    def observed(self, z: Table) -> Table:
        return self.margins.from_frechet(self._reordered(z))[:, self.columns]

    def _reordered(self, values: Table) -> Table:
        table = np.full((len(values), len(self.margins._sites)), np.nan)
        table[:, self.columns] = values
        return table


class Refitted(Parametric):
    label = "refitted in each resample"

    def to_fit(self, values: Table, rows: Rows) -> Table:
        maxima, changing = self._reordered(values), max(map(len, self.margins._values)) > 1
        margins = refit(self.margins, maxima, rows if changing else None)
        if (margins.flags.isin(_NO_FIT) & ~self.margins.flags.isin(_NO_FIT)).any():
            raise ValueError("the margins of some site have no fit")
        return margins.to_frechet(maxima)[:, self.columns]


class Joint(Parametric):
    label = "fitted jointly in each resample"

    def __init__(self, margins: Margins, joint: FreeMargins) -> None:
        super().__init__(margins, joint.columns)
        self.joint = joint


def at_rows(joint: FreeMargins, rows: Any) -> FreeMargins:
    """With the covariates in time of these rows. It can be traced."""
    matrices = tuple(m if len(m) == 1 else m[rows] for m in joint.trend.matrices)
    return dataclasses.replace(joint, trend=dataclasses.replace(joint.trend, matrices=matrices))


def observations(fit: Fit, z: Any, sites: Sites, margins: Any) -> tuple[Table, Known]:
    """The observations that are resampled, and how their margins are treated."""
    if fit._is_joint:
        if margins is not None and margins is not fit.margins:
            raise ValueError(
                "This fit estimated its own margins, and so will each refit: omit margins."
            )
        joint, maxima = margins_of(fit, z, sites)
        return _recognised(fit, maxima), Joint(fit.margins, joint)
    if isinstance(margins, Margins):
        return _for_refitting(fit, z, sites, margins)
    if margins is not None and not (isinstance(margins, str) and margins == "ranks"):
        raise ValueError(f'margins must be the result of fit_gev, or "ranks", not {margins!r}.')
    if margins is not None:
        _require_frechet(fit)
    data = as_replicates(z, sites, positive=fit.model.positive_data)
    return _recognised(fit, data), Known() if margins is None else Ranked()


def _for_refitting(fit: Fit, z: Any, sites: Sites, margins: Margins) -> tuple[Table, Known]:
    _require_frechet(fit)
    data, labels = np.asarray(as_replicates(z, sites, positive=False)), sites.names
    if labels is None and isinstance(z, pd.DataFrame) and is_labelled(z.columns):
        labels = tuple(z.columns)
    columns = margins._columns(labels)
    rows = z.index if isinstance(z, pd.DataFrame) and is_labelled(z.index) else None
    moved = rows is not None and not rows.map(str).equals(margins._times.index.map(str))
    if (
        margins._verdicts is None
        or not len(columns) == len(sites) == len(margins._sites)
        or len(data) != len(margins._times)
        or (moved and max(map(len, margins._values)) > 1)
    ):
        raise ValueError(
            "To be refitted, margins must come from fit_gev on the same sites and rows as z. They "
            f"have {len(margins._times)} rows at {listing(map(repr, margins._sites.index))}."
        )
    treatment = Refitted(margins, columns)
    if _matches(fit, data):
        return treatment.observed(data), treatment
    _recognised(fit, margins.to_frechet(treatment._reordered(data))[:, columns])
    return data, treatment


def _require_frechet(fit: Fit) -> None:
    if not fit.model.positive_data:
        raise ValueError(f"{type(fit.model).__name__} has no unit Fréchet margins: omit margins.")


def _matches(fit: Fit, data: Any) -> bool:
    return fit._provenance.data_fingerprint in ("", fingerprint(data))


def _recognised(fit: Fit, data: Any) -> Table:
    if not _matches(fit, data):
        raise ValueError("z is not the data of this fit: give the data that fit was given.")
    return np.asarray(data)
