"""The squared error between a model's extremal coefficients and their estimates."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from maxjax.compute import compiled
from maxjax.likelihood import Replicates, Weights
from maxjax.models import Subsets
from maxjax.numerics import (
    complete_replicates,
    extremal_coefficients,
    f_madograms,
    split,
    sum_chunks,
)
from maxjax.optimise import Free, Local, Objective, Vector
from maxjax.space import Sites


def rescaled_coefficients(z: Replicates, subsets: Subsets) -> Array:
    """θ̂, once each site is scaled so that 1 / z has mean 1 (after Schlather and Tawn, 2003).

    Unscaled, the estimates for dependent sites all share an error of about θ / √n, which swamps
    their differences. Margins that were fitted site by site have that mean already.
    """
    return extremal_coefficients(z * jnp.nanmean(1 / z, axis=0), subsets)


class Statistic(NamedTuple):
    """An estimator for subsets of sites, and what it estimates, as a function of θ."""

    label: str
    estimate: Callable[[Replicates, Subsets], Array]
    expected: Callable[[Array], Array]


STATISTICS = {
    "extremal_coefficient": Statistic("extremal coefficients", rescaled_coefficients, lambda t: t),
    "f_madogram": Statistic("the F-madogram", f_madograms, lambda t: t / (t + 1) - 0.5),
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
            estimates = jnp.where(share > 0, STATISTICS[statistic].estimate(z, subsets), 0.0)
            self.terms.append((subsets, weights * share * free.model.usable(z, sites), estimates))

    @compiled
    def local(self, values: Vector) -> Local:
        def chunk(terms: tuple[Subsets, Weights, Array]) -> tuple[Array, ...]:
            subsets, weights, estimates = terms

            def errors(values: Vector) -> tuple[Array, Array]:
                ones = jnp.ones((*subsets.T.shape, 1))
                theta = self.free.at(values).term_exponents(ones, self.sites, subsets)[:, 0]
                return (STATISTICS[self.statistic].expected(theta) - estimates,) * 2

            slopes, error = jax.jacfwd(errors, has_aux=True)(values)
            count = jnp.sum(weights != 0)
            weighted = slopes.T * weights
            return weights @ error**2, weighted @ error, weighted @ slopes, weights.sum(), count

        parts = []
        for subsets, weights, estimates in self.terms:
            most = 2**16 // subsets.shape[1] ** 3
            chunks = split(subsets, most), split(weights, most, fill=0.0), split(estimates, most)
            parts.append(sum_chunks(chunk, chunks))
        squares, slope, curvature, weight, count = jax.tree.map(lambda *a: sum(a), *parts)
        usable: Scalar = self.free.at(values).usable(jnp.ones(1), self.sites)
        unit = (squares + 1e-8 * weight) / count
        return Local(-usable * squares / 2, -slope, curvature, curvature, 0 * curvature, unit)
