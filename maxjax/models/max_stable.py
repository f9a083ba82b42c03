"""What a max-stable family supplies, and everything that follows from it."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from maxjax.core import check
from maxjax.models.base import (
    FrechetModel,
    Observed,
    PerTerm,
    Values,
    at_all_sites,
    censor,
    on_log_scale,
    without_gaps,
)
from maxjax.models.extremal_functions import ExtremalFunctions
from maxjax.models.many_sites import sampled_exponent
from maxjax.numerics import (
    Need,
    Subsets,
    add_up,
    exp,
    log_block,
    log_partition_sum,
    singletons,
)
from maxjax.space import (
    DataLike,
    Sites,
    SitesLike,
    as_observations,
    as_sites,
    sites_at,
    unlabelled,
)

_SHORTCUTS = {
    "partials_for",
    "term_log_intensities",
    "check_intensity",
    "log_split_pairs",
    "_log_pairs",
}


class MaxStable(FrechetModel):
    """A max-stable process with unit Fréchet margins: P(Z ≤ z) = exp(−V(z)).

    A family of your own is a subclass that declares its parameters, sets `max_order` to the most
    sites that it has a density for, and defines `log_partials` and `extremal_functions`. The
    manual's page "Your own family" shows one.

    Examples:
        >>> isinstance(mj.Logistic(0.5), mj.MaxStable)
        True
    """

    # A CPU's vectors hold up to eight numbers, and what is left over goes through one by one.
    lanes: ClassVar[int] = 8
    has_zeros: ClassVar[bool] = False
    """Whether an extremal function can be 0 at a site."""

    def __init_subclass__(cls, **options: Any) -> None:
        """A family that has its own `log_partials` does not inherit the shortcuts past them."""
        super().__init_subclass__(**options)
        if "log_partials" in vars(cls):
            for name in _SHORTCUTS - set(vars(cls)):
                setattr(cls, name, vars(MaxStable)[name])

    @abc.abstractmethod
    def log_partials(
        self, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> Float[Array, "blocks terms replicates"]:
        """log(−∂V/∂x_τ), for each non-empty block τ of a term's sites.

        Args:
            x: log z, of shape `(size, terms, replicates)`, for terms of two sites or more.
            observed: of the same shape. A site that is not observed stands at z = ∞, and its x
                is 0.
            sites: all the sites.
            subsets: the positions of each term's sites, `(terms, size)`.

        Returns:
            An array `(blocks, terms, replicates)`. Blocks go by size and then in lexicographic
            order: {0}, {1}, {0, 1} for a pair. A block that holds a site that is not observed is
            ignored, and may have any finite value.
        """

    @abc.abstractmethod
    def extremal_functions(self, sites: Sites) -> ExtremalFunctions:
        """The law of the function that attains the maximum at a given site.

        Args:
            sites: all the sites.

        Returns:
            An `ExtremalFunctions`, for `simulate` and for `exponent` beyond `max_order` sites.
        """

    def partials_for(
        self, need: Need | None, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> Float[Array, "blocks terms replicates"]:
        """`log_partials`, for a family that computes each only as accurately as it is needed."""
        return self.log_partials(x, observed, sites, subsets)

    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        x, observed = without_gaps(x)
        if len(x) == 2:
            return self._finished(
                self._log_pairs(None, x, observed, sites, subsets), sites, subsets
            )
        return self._finished(
            self._log_derivatives(None, x, observed, sites, subsets), sites, subsets
        )

    def term_log_censored(
        self, x: Values, limits: Array, sites: Sites, subsets: Subsets, gain: float = 1.0
    ) -> PerTerm:
        """`gain` is the factor by which the caller may magnify the error."""
        x, observed, exact = censor(x, limits)
        if len(x) == 2:
            return self._finished(
                self._log_pairs(exact, x, observed, sites, subsets), sites, subsets
            )
        logs = self._log_derivatives(Need(exact, gain=gain), x, observed, sites, subsets)
        return self._finished(logs, sites, subsets)

    def term_log_measures(
        self, x: Values, limits: Array, sites: Sites, subsets: Subsets
    ) -> tuple[PerTerm, PerTerm]:
        """At max(x, limits): log(−V), differentiated in the z above, or 0 if none is; and V."""
        x, observed, exact = censor(x, limits)
        partials = self._log_partials(Need(exact, whole=True), x, observed, sites, subsets)
        logs = log_block(partials, exact) - add_up(jnp.where(exact, x, 0.0))
        return self._finished(logs, sites, subsets), add_up(exp(singletons(partials, observed)))

    def term_log_intensities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """log(−V), differentiated in every z that is observed."""
        return self.term_log_measures(x, jnp.array(-jnp.inf), sites, subsets)[0]

    def check_intensity(self, sites: Sites, subsets: Subsets) -> None:
        """`check_terms`, for the intensity."""
        self.check_terms(sites, subsets)

    def log_split_pairs(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm | None:
        """log P(Z₂ > z₂ | Z₁ = z₁) for z₁ ≤ z₂, if a closed form keeps it from cancelling."""
        return None

    def term_exponents(self, z: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """V of each subset and replicate, which is Σ z_j (−V_j) by homogeneity. Unchecked."""
        if self.max_order is not None and len(z) > self.max_order:
            terms = z.swapaxes(0, 1), subsets
            return jax.lax.map(lambda term: self._sampled(term[0], term[1], sites), terms)
        x, observed = on_log_scale(z)
        partials = self._log_partials(None, x, observed, sites, subsets)
        return add_up(exp(singletons(partials, observed)))

    def exponent(self, z: DataLike, sites: SitesLike) -> Float[Array, "..."]:
        """The exponent function, V(z) = −log P(Z ≤ z).

        For more sites than a density may have, it comes from quasi-Monte Carlo, to 0.1%.

        Args:
            z: unit Fréchet levels, of shape `(..., sites)`. A site with NaN is left out.
            sites: any number of sites.

        Returns:
            A value for each row of `z`.

        Examples:
            >>> print(f"{mj.Logistic(0.5).exponent([1.0, 2.0], [0.0, 1.0]):.3f}")
            1.118
        """
        sites = as_sites(sites)
        z = as_observations(z, sites)
        check(self, sites)
        return at_all_sites(_exponents, self, z, unlabelled(sites))

    def extremal_coefficient(self, sites: SitesLike) -> Scalar:
        """θ = V(1, …, 1): the effective number of independent sites among these.

        Args:
            sites: any number of sites.

        Returns:
            A value from 1, for sites that always agree, to their number.

        Examples:
            >>> print(f"{mj.Logistic(0.5).extremal_coefficient([0.0, 1.0]):.3f}")
            1.414
        """
        sites = as_sites(sites)
        return self.exponent(np.ones(len(sites)), sites)

    def log_intensity(self, z: DataLike, sites: SitesLike) -> Float[Array, "..."]:
        """log(−V differentiated in every site): the density of the storms that make the maxima.

        Args:
            z: values of shape `(..., sites)`. NaN is marginalised out.
            sites: any number for Brown–Resnick, and else no more than a term may hold.

        Returns:
            A value for each row of `z`.

        Examples:
            >>> print(f"{mj.Logistic(0.5).log_intensity([1.0, 2.0], [0.0, 1.0]):.3f}")
            -2.414
        """
        return self._checked_call(type(self).term_log_intensities, z, sites, self.check_intensity)

    def _sampled(self, z: Float[Array, "size replicates"], subset: Array, sites: Sites) -> Array:
        return jax.lax.map(lambda row: sampled_exponent(self, row, sites_at(sites, subset)), z.T)

    def _log_pairs(
        self, exact: Observed | None, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> PerTerm:
        """The densities of pairs, which some families have in closed form."""
        return self._log_derivatives(
            None if exact is None else Need(exact), x, observed, sites, subsets
        )

    def _log_derivatives(
        self, need: Need | None, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> PerTerm:
        """f = exp(−V) Σ over partitions Π over blocks (−V_τ): (11) of Huser, Stein and Zhong."""
        partials = self._log_partials(need, x, observed, sites, subsets)
        exponent = add_up(exp(singletons(partials, observed)))
        exact, x = (observed, x) if need is None else (need.exact, jnp.where(need.exact, x, 0.0))
        return log_partition_sum(partials, exact) - exponent - add_up(x)

    def _log_partials(
        self, need: Need | None, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> Array:
        return -x if len(x) == 1 else self.partials_for(need, x, observed, sites, subsets)

    def _finished(self, logs: PerTerm, sites: Sites, subsets: Subsets) -> PerTerm:
        """With NaN for the terms that have no density."""
        for terms, _ in self.singular_terms(sites, subsets):
            logs *= jnp.where(terms, jnp.nan, 1.0)[:, None]
        return logs


def _exponents(model: MaxStable, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
    return model.term_exponents(jnp.exp(x), sites, subsets)
