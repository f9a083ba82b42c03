"""The Tukey max-stable process of Xu and Genton (2016)."""

import functools
import itertools
import math
import operator
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Scalar

from maxjax.core import bounded, with_fields, xp
from maxjax.kernels import Correlation, within_terms
from maxjax.models.base import Observed, PerTerm, Subsets, Values
from maxjax.models.extremal_functions import Draw, ExtremalFunctions
from maxjax.models.latent import Latent, Quadratic
from maxjax.models.max_stable import MaxStable
from maxjax.numerics import log_integrals, log_triple_partials
from maxjax.space import Site, Sites

_TIE = 1e-6
"""Pairs whose logs differ by less are left out of a likelihood (their section 2.3)."""

_SMALLEST = 1e-10
"""Added to a². The mixture never quite shrinks to a point, so it is smooth through a = 0."""


class Tukey(MaxStable):
    """The process with spectral functions ∝ exp(a ε² / 2 + b ε), for a standard Gaussian ε.

    At a = 0 it is `GeometricGaussian` with variance b². It has a density for up to three sites,
    which is infinite where two values are equal: a likelihood leaves such terms out.

    Args:
        correlation: ρ, that of the Gaussian process.
        a: the weight of ε², below 1.
        b: the weight of ε, from 0 up.

    Examples:
        >>> mj.Tukey(mj.Exponential(range=2), a=0.5, b=1.5)
        Tukey(correlation=Exponential(range=2), a=0.5, b=1.5)
    """

    max_order: ClassVar[int | None] = 3
    quick_order: ClassVar[int | None] = 2

    correlation: Correlation
    a: Scalar = bounded(-math.inf, 1)
    b: Scalar = bounded(0, math.inf, closed="low")

    def of_pair(self, a: Site, b: Site) -> Scalar:
        return self.correlation.complement(a, b)

    def without_kernel(self) -> MaxStable:
        return with_fields(self, correlation=None)

    def log_partials(self, x: Values, observed: Observed, sites: Sites, subsets: Subsets) -> Array:
        """Their (7) and (11), with μ₁ and φ from Proposition 1, for a pair."""
        a, b, apart = self.a, self.b, within_terms(self.of_pair, sites, subsets, 0.0)
        if len(x) == 3:
            return log_triple_partials(x, observed, apart, a, b)
        apart = apart[0, 1] + 1e-30
        mean = b / (1 - a) * jnp.sqrt(apart * (1 - a * apart / 2))
        sd = jnp.sqrt((a * a + _SMALLEST) * apart * (1 - apart / 2) / (1 - a))
        both, first_larger = observed[0] & observed[1], x[0] >= x[1]
        larger = jnp.where(first_larger, x[0], x[1])
        gap = jnp.where(both, jnp.where(first_larger, x[0] - x[1], x[1] - x[0]), 1.0)
        of_larger, of_smaller, joint = log_integrals(gap, mean, sd)
        alone = jnp.where(jnp.stack([first_larger, ~first_larger]), of_larger, of_smaller)
        return jnp.concatenate([jnp.where(both, alone, 0.0) - x, (joint - larger)[None]])

    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        density = super().term_log_densities(x, sites, subsets)
        return jnp.where(_has_tie(x, 0.0) & (self.a != 0), jnp.inf, density)

    def left_out(self, x: Values) -> Bool[Array, "terms replicates"]:
        return _has_tie(x, _TIE)

    def starting_points(self) -> list[dict[str, float]]:
        """Most data have a mode of nearly equal likelihood on each side of a = 0."""
        return [{"a": a, "b": b} for a, b in [(0.3, 1.5), (0.7, 1.0), (-0.5, 2.0), (-2.0, 8.0)]]

    def latent(self, sites: Sites) -> Latent:
        return Latent.standard(self.correlation.matrix(sites), Quadratic(self.a, self.b))

    def extremal_functions(self, sites: Sites) -> ExtremalFunctions:
        """Tilting makes ε at the anchor N(b / (1 − a), 1 / (1 − a)), for any a < 1."""
        a, b, rho = self.a, self.b, self.correlation.matrix(sites)

        def log_value(draw: Draw) -> Array:
            anchor = b / (1 - a) + draw.at_anchor / jnp.sqrt(1 - a)
            site = draw.at_site + rho[draw.anchor, draw.site] * (anchor - draw.at_anchor)
            return (site - anchor) * (a * (site + anchor) / 2 + b)

        return ExtremalFunctions(rho, log_value)


def _has_tie(x: Values, within: float) -> Bool[Array, "terms replicates"]:
    ties = (abs(first - second) <= within for first, second in itertools.combinations(x, 2))
    return functools.reduce(operator.or_, ties, xp.zeros(x.shape[1:], dtype=bool))
