"""What a family supplies, and everything that follows from it."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from maxjax.compute import compiled, on_host
from maxjax.core import HasModel, Parametrised, array_module, check, is_valid, unwrapped, xp
from maxjax.kernels import Kernel, Singular, refuse_singular, require_kinds
from maxjax.models.chunks import over_rows, read_by
from maxjax.models.extremal_functions import ExtremalFunctions
from maxjax.models.many_sites import sampled_exponent
from maxjax.numerics import Subsets, add_up, exp, log, log_partition_sum, map_chunks, singletons
from maxjax.space import (
    DataLike,
    Sites,
    SitesLike,
    as_observations,
    as_sites,
    refuse_coincident,
    sites_at,
    unlabelled,
)

Values = Float[Array, "size terms replicates"]
Observed = Bool[Array, "size terms replicates"]
PerTerm = Float[Array, "terms replicates"]

_ROWS = 256
"""Concrete values that are evaluated at once. Quasi-Monte Carlo takes them singly."""


class Model(Parametrised):
    """A process whose joint density at a few sites can be evaluated."""

    max_order: ClassVar[int | None] = None
    """The most sites that one term may hold."""

    positive_data: ClassVar[bool] = True
    default_dimensions: ClassVar[int] = 2
    """Those of the space in which distances are laid out, where no sites are given."""
    lanes: ClassVar[int] = 1
    """Replicates are evaluated quickest in multiples of this, made up with gaps."""

    def __check_init__(self) -> None:
        require_kinds(self)

    def working_scale(self, z: Array) -> Array:
        """The data x as the next method takes them. A likelihood transforms each value once."""
        return z

    @abc.abstractmethod
    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """The log density of z for each subset and replicate, with NaN marginalised out."""

    @abc.abstractmethod
    def marginal_log_densities(self, x: Array) -> Array:
        """The log density of each z on its own."""

    def without_kernel(self) -> "Model | None":
        """The family alone, if its densities can take `PairValues` in place of sites.

        Those are the values of its method `of_pair`, if it has one.
        """
        return None

    def check_terms(self, sites: Sites, subsets: Subsets) -> None:
        """Raise if the model has no density on some of these subsets, which may be traced."""
        if self.max_order is not None and subsets.shape[1] > self.max_order:
            raise ValueError(
                f"{type(self).__name__} has a density for at most {self.max_order} sites in one "
                f"term, not {subsets.shape[1]}. For more sites use log_likelihood with "
                f"vecchia(sites, order={self.max_order}) or pairwise(sites)."
            )
        refuse_singular(self, self.singular_terms(sites, subsets), sites, subsets)

    def singular_terms(self, sites: Sites, subsets: Subsets) -> Iterator[Singular]:
        """The terms that have no density: by default, those on which a kernel is singular."""
        for part in self.submodules().values():
            if isinstance(part, Kernel) and subsets.shape[1] > 1:
                yield from part.singular_terms(sites, subsets)

    def left_out(self, x: Values) -> Bool[Array, "terms replicates"]:
        """The terms that a likelihood leaves out, because their density is infinite."""
        return xp.zeros(x.shape[1:], dtype=bool)

    def starting_points(self) -> list[dict[str, float]]:
        """Values from which a fit should also start, if the likelihood has several modes."""
        return []

    def log_density(self, z: DataLike, sites: SitesLike) -> Float[Array, "..."]:
        """The joint log density.

        Args:
            z: values of shape `(..., sites)`. NaN is marginalised out.
            sites: no more than a term may hold, which is five for most families.

        Returns:
            A value for each row of `z`.

        Example:
            >>> print(f"{mj.Logistic(0.5).log_density([1.0, 2.0], [0.0, 1.0]):.3f}")
            -2.782
        """
        sites = as_sites(sites)
        z = as_observations(z, sites, positive=self.positive_data)
        check(self, sites)
        refuse_coincident(sites)
        self.check_terms(sites, np.arange(len(sites))[None])  # type: ignore[arg-type]
        return _at_all_sites(_log_densities, self, z, unlabelled(sites))

    def conditional_log_density(self, z: DataLike, sites: SitesLike) -> Float[Array, "..."]:
        """The log density at the last site, given the values at the others.

        Args:
            z: values of shape `(..., sites)`. NaN is marginalised out.
            sites: no more than a term may hold, which is five for most families.

        Returns:
            A value for each row of `z`.

        Example:
            >>> print(f"{mj.Logistic(0.5).conditional_log_density([1.0, 2.0], [0.0, 1.0]):.3f}")
            -1.782
        """
        sites = as_sites(sites)
        z = as_observations(z, sites, positive=self.positive_data)
        given = array_module(z).where(np.arange(len(sites)) < len(sites) - 1, z, np.nan)
        return self.log_density(z, sites) - self.log_density(given, sites)

    def usable(self, z: Array, sites: Sites) -> Scalar:
        """A factor of 1, or of NaN for input that would have been refused had it been concrete."""
        bad = xp.isinf(z) | (self.positive_data & (z <= 0))
        return xp.where(is_valid(self, sites) & ~bad.any(), 1.0, np.nan)


class MaxStable(Model):
    """A max-stable process with unit Fréchet margins: P(Z ≤ z) = exp(−V(z)).

    A family of your own is a subclass that declares its parameters, sets `max_order` to the most
    sites that it has a density for, and defines `log_partials` and `extremal_functions`. The
    manual's page "Your own family" shows one.

    Example:
        >>> isinstance(mj.Logistic(0.5), mj.MaxStable)
        True
    """

    # A CPU's vectors hold up to eight numbers, and what is left over goes through one by one.
    lanes: ClassVar[int] = 8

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

    def working_scale(self, z: Array) -> Array:
        """x = log z."""
        z, observed = without_gaps(z, 1.0)
        return xp.where(observed, xp.log(z), np.nan)

    def marginal_log_densities(self, x: Array) -> Array:
        return -2 * x - xp.exp(-x)

    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        density = self._log_densities(*without_gaps(x), sites, subsets)
        for terms, _ in self.singular_terms(sites, subsets):
            density *= jnp.where(terms, jnp.nan, 1.0)[:, None]
        return density

    def term_exponents(self, z: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """V of each subset and replicate, which is Σ z_j (−V_j) by homogeneity. Unchecked."""
        if self.max_order is not None and len(z) > self.max_order:
            terms = z.swapaxes(0, 1), subsets
            return jax.lax.map(lambda term: self._sampled(term[0], term[1], sites), terms)
        x, observed = on_log_scale(z)
        partials = self._log_partials(x, observed, sites, subsets)
        return add_up(exp(singletons(partials, observed)))

    def exponent(self, z: DataLike, sites: SitesLike) -> Float[Array, "..."]:
        """The exponent function, V(z) = −log P(Z ≤ z).

        For more sites than a density may have, it comes from quasi-Monte Carlo, to 0.1%.

        Args:
            z: unit Fréchet levels, of shape `(..., sites)`. A site with NaN is left out.
            sites: any number of sites.

        Returns:
            A value for each row of `z`.

        Example:
            >>> print(f"{mj.Logistic(0.5).exponent([1.0, 2.0], [0.0, 1.0]):.3f}")
            1.118
        """
        sites = as_sites(sites)
        z = as_observations(z, sites)
        check(self, sites)
        return _at_all_sites(type(self).term_exponents, self, z, unlabelled(sites))

    def extremal_coefficient(self, sites: SitesLike) -> Scalar:
        """θ = V(1, …, 1): the effective number of independent sites among these.

        Args:
            sites: any number of sites.

        Returns:
            A value from 1, for sites that always agree, to their number.

        Example:
            >>> print(f"{mj.Logistic(0.5).extremal_coefficient([0.0, 1.0]):.3f}")
            1.414
        """
        sites = as_sites(sites)
        return self.exponent(np.ones(len(sites)), sites)

    def _sampled(self, z: Float[Array, "size replicates"], subset: Array, sites: Sites) -> Array:
        return jax.lax.map(lambda row: sampled_exponent(self, row, sites_at(sites, subset)), z.T)

    def _log_densities(
        self, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> Array:
        """f = exp(−V) Σ over partitions Π over blocks (−V_τ): (11) of Huser, Stein and Zhong."""
        partials = self._log_partials(x, observed, sites, subsets)
        exponent = add_up(exp(singletons(partials, observed)))
        return log_partition_sum(partials, observed) - exponent - add_up(x)

    def _log_partials(self, x: Values, observed: Observed, sites: Sites, subsets: Subsets) -> Array:
        return -x if len(x) == 1 else self.log_partials(x, observed, sites, subsets)


def as_model(value: Model | HasModel) -> Model:
    """A model itself, or that of a fit."""
    require_model(model := unwrapped(value))
    return model


def require_model(model: object) -> None:
    """Raise unless `model` is a family with its kernel."""
    if not isinstance(model, Model):
        hint = " For a fit, pass fit.model." if hasattr(model, "model") else ""
        kind = type(model).__name__
        raise ValueError(f"model must be a family, such as BrownResnick(kernel), not {kind}.{hint}")


def without_gaps(values: Values, fill: float = 0.0) -> tuple[Values, Observed]:
    """The values with `fill` for NaN, so that gradients stay finite, and where they are not NaN."""
    observed = ~xp.isnan(values)
    return xp.where(observed, values, fill), observed


def on_log_scale(z: Values) -> tuple[Values, Observed]:
    """log z, with 0 for a missing value, and where z is observed."""
    z, observed = without_gaps(z, 1.0)
    return log(z), observed


def _log_densities(model: Model, z: Values, sites: Sites, subsets: Subsets) -> PerTerm:
    return model.term_log_densities(model.working_scale(z), sites, subsets)


def _at_all_sites(method: Callable[..., PerTerm], model: Model, z: Array, sites: Sites) -> Array:
    rows, sites = z.reshape(-1, len(sites)), read_by(model, sites)
    if not on_host(model, z, sites):
        return _at_rows(method, model, sites, rows).reshape(z.shape[:-1])
    most = 1 if len(sites) > (model.max_order or len(sites)) else _ROWS
    values = over_rows(functools.partial(_at_rows, method, model, sites), most, np.asarray(rows))
    return jax.device_put(values.reshape(z.shape[:-1]))


@compiled
def _at_rows(method: Callable[..., PerTerm], model: Model, sites: Sites, z: Array) -> Array:
    everywhere = jnp.arange(len(sites))[None]

    def evaluate(rows: Float[Array, "rows sites"]) -> Array:
        return method(model, rows.T[:, None], sites, everywhere)[0]

    return map_chunks(evaluate, z, 4096) * model.usable(z, sites)
