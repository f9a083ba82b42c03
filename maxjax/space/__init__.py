"""Sites, orderings, neighbours and designs."""

from maxjax.space.composite import composite, full, pairwise, select_subsets
from maxjax.space.cross import (
    cross_pairwise,
    cross_quadruplewise,
    cross_triplewise,
    weighted_triplewise,
)
from maxjax.space.design import (
    Design,
    censored,
    check_threshold,
    design_fingerprint,
    fingerprint,
    labelled,
    refuse_coincident,
    require_design,
    terms_by_size,
    unlabelled,
)
from maxjax.space.headings import COORDINATES, role, split_units, standard_sites, tidy
from maxjax.space.neighbours import located, nearest, nearest_earlier, rounding, slack
from maxjax.space.observations import DataLike, as_observations, as_replicates, mismatch, per_site
from maxjax.space.orderings import ORDERINGS, order_sites
from maxjax.space.sites import (
    Names,
    Site,
    Sites,
    SitesLike,
    are_named,
    as_sites,
    coordinate_columns,
    east_north_up,
    indexed_by_name,
    is_labelled,
    locations,
    numbered_as,
    positions,
    site_label,
    site_positions,
    sites_at,
    variable_number,
)
from maxjax.space.subsets import Subsets, widths, within
from maxjax.space.vecchia import vecchia
