"""Joint and conditional exceedances, which follow exactly from the exponent function."""

import itertools
import math
from collections.abc import Hashable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PyTree

from maxjax.compute import compiled
from maxjax.core import listing, xp
from maxjax.margins import Margins, gev
from maxjax.models import Inverted, MaxStable, invert, over_subsets
from maxjax.numerics import map_chunks
from maxjax.risk.thresholds import Among, ModelLike, PerSite, Region, region
from maxjax.space import Sites, SitesLike, locations, site_label, unlabelled

_MOST_SITES = 12
"""For a family with no limit of its own: the sum has 2^sites terms, of alternating sign."""


def joint_exceedance(
    model: ModelLike,
    sites: SitesLike,
    margins: Margins | None = None,
    *,
    period: PerSite | None = None,
    levels: PerSite | None = None,
    among: Among = None,
    at_least: int | None = None,
) -> float:
    """The probability that all the sites pass their thresholds in one block.

    With margins from `fit_gpd` the block is one row, such as a day, and periods are in years.
    Times `margins.per_year`, the probability is the number of such rows in a year.

    Args:
        model: a max-stable model, its `Inverted` or `Pareto` process, or a `Fit`.
        sites: the sites.
        margins: their margins, for `levels` on the data's scale. For minima, passing a level is
            falling below it.
        period: thresholds as a return period: one for all sites, or one for each.
        levels: or as levels, in the same way. A dict that names some sites implies `among`.
        among: the names or positions of the sites to consider; all by default.
        at_least: how many of them must pass; 1 gives the probability that any does.

    Returns:
        The probability. It is exact, by inclusion and exclusion. Beyond five sites (two for
        `Tukey`) only `at_least=1` is offered, or for `Inverted` only all: `exposure` simulates
        the rest.

    Examples:
        >>> print(f"{mj.joint_exceedance(mj.Logistic(1.0), [0.0, 1.0], period=10):.3f}")
        0.010
    """
    area = region(model, sites, margins, inverse=True).among(among, levels)
    z, count = area.thresholds(period, levels), len(area.sites)
    needed = count if at_least is None else at_least
    if needed not in range(1, count + 1):
        raise ValueError(f"at_least must be a whole number from 1 to {count}, not {at_least!r}.")
    needed -= int((z == 0).sum())
    uncertain = np.flatnonzero((z > 0) & np.isfinite(z))
    if needed <= 0 or needed > len(uncertain):
        return float(needed <= 0)
    z, points, count = z[uncertain], area.sites.take(uncertain), len(uncertain)
    if area.inverted:
        # At least k pass unless count − k + 1 stay below, and so pass in the max-stable model.
        z, needed = np.exp(np.minimum(invert(xp.log(z)), 690.0)), count - needed + 1
    if needed == 1:
        exponent = float(area.model.exponent(z, points))
        return math.exp(-exponent) if area.inverted else -math.expm1(-exponent)
    if count > (most := area.model.max_order or _MOST_SITES):
        raise ValueError(
            f"The exact probability is limited to {most} sites for this family, and there are "
            f"{count}. Choose fewer with among=, or simulate: exposure(key, model, sites, margins, "
            f"{'levels' if period is None else 'period'}=...{', among=...' * (among is not None)})"
            f".exceedance({at_least or len(area.sites)})."
        )
    # At least k pass unless m = count − k + 1 stay below, and P(all of a subset stay) = exp(−V).
    m = count - needed + 1
    subsets = np.array([s for s in itertools.product([False, True], repeat=count) if sum(s) >= m])
    weights = [(-1) ** (size - m) * math.comb(size - 1, m - 1) for size in subsets.sum(axis=1)]
    exponents = np.asarray(area.model.exponent(np.where(subsets, z, np.nan), points))
    terms = np.exp(-exponents) if area.inverted else -np.expm1(-exponents)
    return max(0.0, float(np.dot(weights, terms)))


def conditional_return_level(
    model: ModelLike,
    sites: SitesLike,
    margins: Margins | None = None,
    *,
    period: float,
    given: Hashable | Sequence[Hashable],
    given_period: float | None = None,
) -> pd.Series:
    """At each site, the level passed with probability 1 / period, given an exceedance elsewhere.

    This is the definition in section 6 of Genton, Padoan and Sang, solved exactly from the
    bivariate exponent. It lies between the ordinary return levels for `period` and for
    `period · given_period`. With margins from `fit_gpd`, `given_period` is in years, and the level
    is passed on one in `period` of the rows that have that exceedance.

    Args:
        model: a max-stable model, its `Inverted` or `Pareto` process, or a `Fit`.
        sites: the sites, among them the one that is given.
        margins: their margins. Without any, the levels are on the unit Fréchet scale.
        period: the conditional return period.
        given: the name or position of the site that passes its own return level; or a list, with
            one for each site; or the name of a variable, for that variable at each site's location.
        given_period: the return period of that exceedance; `period` by default.

    Returns:
        The levels, by site.

    Examples:
        >>> model, margins = mj.Logistic(1.0), mj.Margins([30.0, 30.0], 8.0, 0.0)
        >>> levels = mj.conditional_return_level(model, [0, 1], margins, period=10, given=0)
        >>> levels.round(1).tolist()
        [66.8, 48.0]
    """
    area = region(model, sites, margins, inverse=True)
    area.warn_if_unit_frechet("the levels are")
    given_period = period if given_period is None else given_period
    if np.ndim(period) or np.ndim(given_period):
        raise ValueError("period and given_period must each be one number.")
    pairs = np.column_stack([np.arange(len(area.sites)), _partners(area, given)])
    threshold = area.return_levels(given_period)[pairs[:, 1]]
    low = gev.frechet_level(period) + 0 * threshold
    high = gev.frechet_level(period / -np.expm1(-1 / threshold))
    ends = low, threshold, high
    solved = over_subsets(_solve, area.process, unlabelled(area.sites), 128, pairs, *ends)
    z = np.where(_coincide(area.sites, pairs), high, solved)
    return pd.Series(area.levels(z), index=area.index, name="conditional_return_level")


def pair_exponents(
    model: MaxStable, sites: Sites, pairs: Int[Array, "pairs 2"], z: Float[Array, "pairs 2"]
) -> Float[Array, "pairs"]:
    """V at each of many pairs of sites. Unchecked."""

    def chunk(rows: tuple[Array, Array]) -> Array:
        return model.term_exponents(rows[1].T[..., None], sites, rows[0])[:, 0]

    return map_chunks(chunk, (jnp.asarray(pairs), jnp.asarray(z)), 2048)


def _partners(area: Region, given: Hashable | Sequence[Hashable]) -> np.ndarray:
    sites = area.sites
    if isinstance(given, str) and given in sites.variables:
        places = locations(sites)
        holders = np.flatnonzero(sites.variable == sites.variables.index(given))
        holder = {places[i]: i for i in holders}
        if absent := [
            site_label(sites, i) for i, place in enumerate(places) if place not in holder
        ]:
            raise ValueError(f"{given!r} has no site at the location of {listing(absent)}.")
        return np.array([holder[place] for place in places])
    if not isinstance(given, list | np.ndarray | pd.Index):
        return area.find([given]).repeat(len(sites))
    if len(given) != len(sites):
        raise ValueError(f"given must be one site, or one for each of the {len(sites)} sites.")
    return area.find(list(given))


def _coincide(sites: Sites, pairs: np.ndarray) -> np.ndarray:
    places = np.column_stack([locations(sites), sites.variable])
    return (places[pairs[:, 0]] == places[pairs[:, 1]]).all(axis=1)


@compiled
def _solve(
    model: MaxStable | Inverted,
    sites: Sites,
    pairs: PyTree,
    low: Array,
    threshold: Array,
    high: Array,
) -> Array:
    """Bisection in log z, between the levels for independence and for complete dependence."""

    def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        z = jnp.sqrt(ends[0] * ends[1])
        levels = jnp.stack([z, threshold], axis=1)
        if isinstance(model, Inverted):
            levels = jnp.exp(invert(jnp.log(levels)))
            both = jnp.exp(-pair_exponents(model.model, sites, pairs, levels))
        else:
            exponent = pair_exponents(model, sites, pairs, levels)
            both = jnp.expm1(-exponent) - jnp.expm1(-1 / z) - jnp.expm1(-1 / threshold)
        above = both > -jnp.expm1(-1 / high)
        z += 0 * both
        return jnp.where(above, z, ends[0]), jnp.where(above, ends[1], z)

    return jax.lax.fori_loop(0, 45, halve, (low, high))[1]
