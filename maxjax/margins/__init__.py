"""Marginal distributions: the GEV, and the way to and from the unit Fréchet scale."""

from maxjax.margins import gev
from maxjax.margins.doubts import MarginsWarning, warn_if_elsewhere, warn_unless_frechet
from maxjax.margins.fitting import fit_gev, refit
from maxjax.margins.gev import frechet_level
from maxjax.margins.margins import Margins, require_margins
from maxjax.margins.ranks import rank_frechet
from maxjax.margins.storage import margins_from_data, margins_to_data
from maxjax.margins.tables import (
    coordinates,
    has_coordinates,
    joined,
    match_sites,
    maxima_table,
    plain,
    positions,
    site_table,
)
from maxjax.margins.trend import Trend
