"""Margins: GEV, generalised Pareto and ranks, behind the one protocol `Transform`."""

from maxjax.margins import gev
from maxjax.margins.blocks import dependent_rows, years_of
from maxjax.margins.diagnostics import (
    MarginsWarning,
    tied_share,
    warn_if_elsewhere,
    warn_if_estimated,
    warn_if_impossible,
    warn_unless_frechet,
)
from maxjax.margins.fitting import fit_gev, fit_gpd, fit_surfaces
from maxjax.margins.gev import frechet_level
from maxjax.margins.kriging import carried_to
from maxjax.margins.margins import Margins, latest, margins_on, surfaces_of
from maxjax.margins.ranks import Ranks, rank_frechet
from maxjax.margins.storage import MARGINS_FORMAT, surfaces_from_data, surfaces_to_data
from maxjax.margins.surfaces import GevSurfaces, Surfaces
from maxjax.margins.tables import (
    coordinates,
    has_coordinates,
    joined,
    match_sites,
    maxima_table,
    plain,
    site_table,
)
from maxjax.margins.tails import GpdSurfaces, GpdTransform
from maxjax.margins.transforms import KNOWN, FittedTransform, GevTransform, Transform
