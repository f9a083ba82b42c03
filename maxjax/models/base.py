"""What a family supplies, and everything that follows from it."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from maxjax.compute import compiled
from maxjax.core import Parametrised, check, is_concrete, is_valid
from maxjax.kernels import over_pairs, refuse_singular, unless_singular
from maxjax.models.extremal_functions import ExtremalFunctions
from maxjax.models.many_sites import sampled_exponent
from maxjax.numerics import (
    add_up,
    exp,
    log,
    log_partition_sum,
    map_chunks,
    singletons,
    stored,
    take,
)
from maxjax.space import Site, Sites, as_observations, as_sites, refuse_coincident

Subsets = Int[Array, "terms size"]
Values = Float[Array, "size terms replicates"]
Observed = Bool[Array, "size terms replicates"]
PerTerm = Float[Array, "terms replicates"]


class Model(Parametrised):
    """A process whose joint density at a few sites can be evaluated."""

    max_order: ClassVar[int | None] = None
    """The most sites that one term may hold."""

    positive_data: ClassVar[bool] = True

    lanes: ClassVar[int] = 1
    """Replicates are evaluated quickest in multiples of this, made up with gaps."""

    def working_scale(self, z: Array) -> Array:
        """The data x as the next method takes them. A likelihood transforms each value once."""
        return z

    @abc.abstractmethod
    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """The log density of z for each subset and replicate, with NaN marginalised out."""

    def check_terms(self, sites: Sites, subsets: Subsets) -> None:
        """Raise if the model has no density on some of these subsets, which may be traced."""
        if self.max_order is not None and subsets.shape[1] > self.max_order:
            raise ValueError(
                f"{type(self).__name__} has a density for at most {self.max_order} sites in one "
                f"term, not {subsets.shape[1]}. For more sites use log_likelihood with "
                f"vecchia(sites, order={self.max_order}) or pairwise(sites)."
            )
        refuse_singular(self, sites, subsets)

    def left_out(self, x: Values) -> Bool[Array, "terms replicates"]:
        """The terms that a likelihood leaves out, because their density is infinite."""
        return jnp.zeros(x.shape[1:], dtype=bool)

    def starting_points(self) -> list[dict[str, float]]:
        """Values from which a fit should also start, if the likelihood has several modes."""
        return []

    def log_density(self, z: Any, sites: Any) -> Float[Array, "..."]:
        """The joint log density of `z`, of shape `(..., sites)`. NaN is marginalised out."""
        sites = as_sites(sites)
        z = as_observations(z, sites, positive=self.positive_data)
        check(self, sites)
        refuse_coincident(sites)
        self.check_terms(sites, np.arange(len(sites))[None])  # type: ignore[arg-type]
        return _at_all_sites(_log_densities, self, z, sites._unlabelled())

    def conditional_log_density(self, z: Any, sites: Any) -> Float[Array, "..."]:
        """The log density at the last site, given the values at the others."""
        sites = as_sites(sites)
        z = as_observations(z, sites, positive=self.positive_data)
        given = (np if is_concrete(z) else jnp).where(
            np.arange(len(sites)) < len(sites) - 1, z, np.nan
        )
        return self.log_density(z, sites) - self.log_density(given, sites)

    def usable(self, z: Array, sites: Sites) -> Scalar:
        """A factor of 1, or of NaN for input that would have been refused had it been concrete."""
        bad = jnp.isinf(z) | (self.positive_data & (z <= 0))
        return jnp.where(is_valid(self, sites) & ~bad.any(), 1.0, jnp.nan)


class MaxStable(Model):
    """A max-stable process with unit Fréchet margins: P(Z ≤ z) = exp(−V(z)).

    A family defines `log_partials` and `extremal_functions`.
    """

    # A CPU's vectors hold up to eight numbers, and what is left over goes through one by one.
    lanes: ClassVar[int] = 8

    @abc.abstractmethod
    def log_partials(
        self, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> Float[Array, "blocks terms replicates"]:
        """log(−∂V/∂x_τ) at x = log z, for each block τ in `numerics.partitions.blocks(size)`.

        A site that is not `observed` stands at z = ∞, and its x is 0. Blocks that hold such a
        site are ignored, and may have any finite value.
        """

    @abc.abstractmethod
    def extremal_functions(self, sites: Sites) -> ExtremalFunctions:
        """The law of the function that attains the maximum at a given site."""

    def working_scale(self, z: Array) -> Array:
        """x = log z."""
        x, observed = on_log_scale(z)
        return jnp.where(observed, x, jnp.nan)

    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """f = exp(−V) Σ over partitions Π over blocks (−V_τ): (11) of Huser, Stein and Zhong."""
        x, observed = without_gaps(x)
        partials = self._log_partials(x, observed, sites, subsets)
        exponent = add_up(exp(singletons(partials, observed)))
        density = log_partition_sum(partials, observed) - exponent - add_up(x)
        return unless_singular(self, sites, subsets, density)

    def term_exponents(self, z: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """V of each subset and replicate, which is Σ z_j (−V_j) by homogeneity. Unchecked."""
        if self.max_order is not None and len(z) > self.max_order:
            terms = z.swapaxes(0, 1), subsets
            return jax.lax.map(lambda term: self._sampled(term[0], term[1], sites), terms)
        x, observed = on_log_scale(z)
        partials = self._log_partials(x, observed, sites, subsets)
        return add_up(exp(singletons(partials, observed)))

    def exponent(self, z: Any, sites: Any) -> Float[Array, "..."]:
        """V(z), for `z` of shape `(..., sites)`. A site with NaN is left out.

        For more sites than a density may have, it comes from quasi-Monte Carlo, to 0.1%.
        """
        sites = as_sites(sites)
        z = as_observations(z, sites)
        check(self, sites)
        return _at_all_sites(type(self).term_exponents, self, z, sites._unlabelled())

    def extremal_coefficient(self, sites: Any) -> Scalar:
        """θ = V(1, …, 1): the effective number of independent sites among these."""
        sites = as_sites(sites)
        return self.exponent(np.ones(len(sites)), sites)

    def _sampled(self, z: Float[Array, "size replicates"], subset: Array, sites: Sites) -> Array:
        return jax.lax.map(lambda row: sampled_exponent(self, row, sites._at(subset)), z.T)

    def _log_partials(self, x: Values, observed: Observed, sites: Sites, subsets: Subsets) -> Array:
        return -x if len(x) == 1 else self.log_partials(x, observed, sites, subsets)


def require_model(model: Any) -> None:
    """Raise unless `model` is a family with its kernel."""
    if not isinstance(model, Model):
        hint = " For a fit, pass fit.model." if hasattr(model, "stderr") else ""
        raise ValueError(
            "model must be a family, such as BrownResnick(kernel), "
            f"not {type(model).__name__}.{hint}"
        )


def without_gaps(values: Values, fill: float = 0.0) -> tuple[Values, Observed]:
    """The values with `fill` for NaN, so that gradients stay finite, and where they are not NaN."""
    observed = ~jnp.isnan(values)
    return jnp.where(observed, values, fill), observed


def on_log_scale(z: Values) -> tuple[Values, Observed]:
    """log z, with 0 for a missing value, and where z is observed."""
    z, observed = without_gaps(z, 1.0)
    return log(z), observed


def within_terms(
    function: Callable[[Site, Site], Scalar], sites: Sites, subsets: Subsets, diagonal: float
) -> Float[Array, "size size terms 1"]:
    """A symmetric function of two sites, as a matrix for each subset."""
    size = subsets.shape[1]
    i, j = np.triu_indices(size, 1)
    values = stored(over_pairs(function, sites, subsets.T[i], subsets.T[j]))
    place = np.full((size, size), len(i))
    place[i, j] = place[j, i] = np.arange(len(i))
    return take(jnp.concatenate([values, jnp.full_like(values[:1], diagonal)]), place)[..., None]


def _log_densities(model: Model, z: Values, sites: Sites, subsets: Subsets) -> PerTerm:
    return model.term_log_densities(model.working_scale(z), sites, subsets)


@compiled
def _at_all_sites(method: Callable[..., PerTerm], model: Model, z: Array, sites: Sites) -> Array:
    everywhere = jnp.arange(len(sites))[None]

    def evaluate(rows: Float[Array, "rows sites"]) -> Array:
        return method(model, rows.T[:, None], sites, everywhere)[0]

    values = map_chunks(evaluate, z.reshape(-1, len(sites)), 4096)
    return values.reshape(z.shape[:-1]) * model.usable(z, sites)
