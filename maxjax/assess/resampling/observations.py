"""What is resampled: the data of a fit, with the margins that each refit estimates again."""

import numpy as np

from maxjax.core import listing, with_fields
from maxjax.fitting import Fit, is_data_of, likelihood_of_fit
from maxjax.likelihood import Likelihood, MarginsLike, Route, columns_of, likelihood_of
from maxjax.margins import KNOWN, Ranks, Surfaces, surfaces_of
from maxjax.space import DataLike, Design, as_replicates

TREATMENTS = {
    Route.KNOWN: "taken as known",
    Route.RANKS: "ranked afresh in each resample",
    Route.TWO_STEPS: "refitted in each resample",
    Route.JOINT: "fitted jointly in each resample",
}


def to_resample(fit: Fit, z: DataLike, design: Design, margins: MarginsLike) -> Likelihood:
    """The fit's likelihood, with its data on their own scale wherever margins are refitted."""
    route = fit.internals.provenance.route
    if route == Route.KNOWN and margins is not None:
        return _with_margins(fit, z, design, margins)
    if margins is not None and (route == Route.RANKS) != isinstance(margins, str):
        raise ValueError("This fit has its own margins, and so will each refit: omit margins.")
    found = likelihood_of_fit(fit, z, design)
    if route == Route.TWO_STEPS:
        _columns(surfaces_of(fit.margins), z, design)
    if route == Route.GIVEN:
        return with_fields(found, margins=KNOWN, maxima=None, route=Route.KNOWN)
    return found


def _with_margins(fit: Fit, z: DataLike, design: Design, margins: MarginsLike) -> Likelihood:
    """For a fit that was given unit Fréchet data. `z` is those, or for a GEV the maxima."""
    if not fit.model.positive_data:
        raise ValueError(f"{type(fit.model).__name__} has no unit Fréchet margins: omit margins.")
    if isinstance(margins, str) and margins == "ranks":
        return with_fields(likelihood_of_fit(fit, z, design), margins=Ranks(), route=Route.RANKS)
    surfaces, maxima = surfaces_of(margins), as_replicates(z, design.sites, positive=False)
    transform = surfaces.transform(_columns(surfaces, z, design))
    if is_data_of(fit, maxima, design):
        frechet, maxima = maxima, transform.observed(maxima)
    else:
        frechet = likelihood_of(fit.model, z, design, margins=margins, joint=False).z
    found = likelihood_of_fit(fit, frechet, design)
    return with_fields(found, margins=transform, maxima=maxima, route=Route.TWO_STEPS)


def _columns(surfaces: Surfaces, z: DataLike, design: Design) -> np.ndarray:
    """Where the sites stand among those of margins that these data are enough to refit."""
    rows, own = len(as_replicates(z, design.sites, positive=False)), surfaces.verdicts
    if own is not None and rows == len(surfaces.times):
        columns = columns_of(surfaces, z, design.sites)
        apart = surfaces.basis.own == len(surfaces.basis.parameter)
        if apart or np.isnan(np.delete(own["log_likelihood"], columns)).all():
            return columns
    raise ValueError(
        "To be refitted, margins must be fitted to the same sites and rows as z. They "
        f"have {len(surfaces.times)} rows at {listing(map(repr, surfaces.sites.index))}."
    )
