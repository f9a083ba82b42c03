"""The squared error between a model's extremal coefficients and their estimates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Float

from maxjax.core import uncompiled, xp
from maxjax.likelihood import Replicates, Weights, with_slopes
from maxjax.models import MaxStable, Subsets
from maxjax.numerics import complete_replicates, extremal_coefficients, f_madograms
from maxjax.optimise import Free, Local, Objective, Vector
from maxjax.space import Sites

_VOLUME = 2**13
"""Subsets × (sites in a subset)³ that are evaluated at once."""


def rescaled_coefficients(z: Replicates, subsets: Subsets) -> Array:
    """θ̂, once each site is scaled so that 1 / z has mean 1 (after Schlather and Tawn, 2003).

    Unscaled, the estimates for dependent sites all share an error of about θ / √n, which swamps
    their differences. Margins that were fitted site by site have that mean already.
    """
    return extremal_coefficients(z * xp.nansum(1 / z, axis=0) / (~xp.isnan(z)).sum(axis=0), subsets)


class Statistic(NamedTuple):
    """An estimator for subsets of sites, what it estimates as a function of θ, and its slope."""

    label: str
    estimate: Callable[[Replicates, Subsets], Array]
    expected: Callable[[Array], Array]
    slope: Callable[[Array], Array]


STATISTICS = {
    "extremal_coefficient": Statistic(
        "extremal coefficients", rescaled_coefficients, lambda t: t, lambda t: t**0
    ),
    "f_madogram": Statistic(
        "the F-madogram", f_madograms, lambda t: t / (t + 1) - 0.5, lambda t: (t + 1) ** -2
    ),
}


class SquaredError(Objective):
    """−½ Σ weight · (estimate − model)², with Gauss and Newton's curvature.

    A subset's weight is multiplied by the share of replicates in which it is complete.
    """

    free: Free
    sites: Sites
    terms: list[tuple[Subsets, Weights, Float[Array, "terms"]]]
    statistic: str = eqx.field(static=True)

    def __init__(
        self,
        free: Free,
        z: Replicates,
        sites: Sites,
        terms: Sequence[tuple[Subsets, Weights]],
        statistic: str,
    ) -> None:
        self.free, self.sites, self.statistic, self.terms = free, sites, statistic, []
        for subsets, weights in terms:
            share = complete_replicates(z, subsets) / len(z)
            estimates = xp.where(share > 0, STATISTICS[statistic].estimate(z, subsets), 0.0)
            self.terms.append((subsets, weights * share * free.model.usable(z, sites), estimates))

    @uncompiled
    def local(self, values: Vector) -> Local:
        free, statistic, found = self.free.moved(values), STATISTICS[self.statistic], []
        for subsets, _, _ in self.terms:
            size = subsets.shape[1]
            most = 1 if size > (free.model.max_order or size) else max(1, _VOLUME // size**3)
            found.append(with_slopes(_coefficients, free, self.sites, subsets, most))
        both = xp.pad(xp.concatenate(found).T, [(0, len(values) - len(free.entries)), (0, 0)])
        theta, slopes = both[0], both[1:]
        weights, estimates = (xp.concatenate([term[i] for term in self.terms]) for i in (1, 2))
        error, slopes = statistic.expected(theta) - estimates, slopes * statistic.slope(theta)
        squares, weighted = weights @ error**2, slopes * weights
        curvature, usable = weighted @ slopes.T, free.model.usable(xp.ones(1), self.sites)
        unit = (squares + 1e-8 * weights.sum()) / xp.sum(weights != 0)
        value = -usable * squares / 2
        return Local(value, -weighted @ error, curvature, curvature, 0 * curvature, unit)


def _coefficients(model: MaxStable, sites: Sites, subsets: Subsets) -> Array:
    return model.term_exponents(xp.ones((*subsets.T.shape, 1)), sites, subsets)[:, 0]
