"""What every model gives a likelihood, and its densities and CDFs at a few sites."""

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
from maxjax.numerics import Subsets, log, map_chunks
from maxjax.space import (
    DataLike,
    Sites,
    SitesLike,
    as_observations,
    as_sites,
    refuse_coincident,
    unlabelled,
)

Values = Float[Array, "size terms replicates"]
Observed = Bool[Array, "size terms replicates"]
PerTerm = Float[Array, "terms replicates"]

_TINY = 1e-300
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
    quick_order: ClassVar[int | None] = None
    """The most sites in a term that are taken unasked, if more cost hundreds of times as much."""

    def __check_init__(self) -> None:
        require_kinds(self)

    def working_scale(self, z: Array) -> Array:
        """The data x as the next method takes them. A likelihood transforms each value once."""
        return z

    @abc.abstractmethod
    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """The log density of z for each subset and replicate, with NaN marginalised out."""

    @abc.abstractmethod
    def term_log_censored(
        self, x: Values, limits: Array, sites: Sites, subsets: Subsets
    ) -> PerTerm:
        """The same, where a value at or below its limit counts only as below that limit.

        That is the CDF at max(x, limits), differentiated in the z that are above.
        """

    def term_conditional_cdfs(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """P(the last site ≤ its value, given the others), for each subset and replicate."""
        last = (np.arange(len(x)) == len(x) - 1)[:, None, None]
        both = jnp.concatenate([x, jnp.where(last, jnp.nan, x)], axis=-1)
        logs = self._log_given(both, jnp.where(last, both, -jnp.inf), sites, subsets)
        return jnp.exp(jnp.minimum(jnp.subtract(*jnp.split(logs, 2, axis=-1)), 0.0))

    @abc.abstractmethod
    def working_quantile(self, probability: Scalar) -> Scalar:
        """A site's quantile, on the working scale."""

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

    def check_censoring(self, order: int | None, margins: bool) -> None:
        """Raise if the model cannot take a design that is censored, with this order, or is not."""

    def at_threshold(self, z: Array, threshold: Scalar) -> tuple[Array, Scalar | None]:
        """The rows as a censored design sees them, and the working level at which it censors.

        The storms of some families are 0 at some sites, which is below any threshold.
        """
        z = xp.where(z == 0, _TINY, z) if self.positive_data else z
        return z, self.working_quantile(threshold)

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

        Examples:
            >>> print(f"{mj.Logistic(0.5).log_density([1.0, 2.0], [0.0, 1.0]):.3f}")
            -2.782
        """
        return self._checked_call(type(self).term_log_densities, z, sites)

    def conditional_log_density(self, z: DataLike, sites: SitesLike) -> Float[Array, "..."]:
        """The log density at the last site, given the values at the others.

        Args:
            z: values of shape `(..., sites)`. NaN is marginalised out.
            sites: no more than a term may hold, which is five for most families.

        Returns:
            A value for each row of `z`.

        Examples:
            >>> print(f"{mj.Logistic(0.5).conditional_log_density([1.0, 2.0], [0.0, 1.0]):.3f}")
            -1.782
        """
        sites = as_sites(sites)
        z = as_observations(z, sites, positive=self.positive_data)
        given = array_module(z).where(np.arange(len(sites)) < len(sites) - 1, z, np.nan)
        return self.log_density(z, sites) - self.log_density(given, sites)

    def conditional_cdf(self, z: DataLike, sites: SitesLike) -> Float[Array, "..."]:
        """The probability that the last site is at or below its value, given those at the others.

        Args:
            z: values of shape `(..., sites)`. NaN is marginalised out.
            sites: no more than a term may hold, which is five for most families.

        Returns:
            A value for each row of `z`.

        Examples:
            >>> print(f"{mj.Logistic(0.5).conditional_cdf([1.0, 2.0], [0.0, 1.0]):.3f}")
            0.795
        """
        return self._checked_call(type(self).term_conditional_cdfs, z, sites)

    def usable(self, z: Array, sites: Sites) -> Scalar:
        """A factor of 1, or of NaN for input that would have been refused had it been concrete."""
        bad = xp.isinf(z) | (self.positive_data & (z <= 0))
        return xp.where(is_valid(self, sites) & ~bad.any(), 1.0, np.nan)

    def _log_given(self, x: Values, limits: Array, sites: Sites, subsets: Subsets) -> PerTerm:
        return self.term_log_censored(x, limits, sites, subsets)

    def _checked_call(
        self,
        method: Callable[..., PerTerm],
        z: DataLike,
        sites: SitesLike,
        check_terms: Callable[[Sites, Subsets], None] | None = None,
    ) -> Array:
        sites = as_sites(sites)
        z = as_observations(z, sites, positive=self.positive_data)
        check(self, sites)
        refuse_coincident(sites)
        (check_terms or self.check_terms)(sites, np.arange(len(sites))[None])  # type: ignore[arg-type]
        return at_all_sites(method, self, z, unlabelled(sites))


class FrechetModel(Model):
    """A model of data on the unit Fréchet scale. It works with x = log z."""

    def working_scale(self, z: Array) -> Array:
        z, observed = without_gaps(z, 1.0)
        return xp.where(observed, xp.log(z), np.nan)

    def working_quantile(self, probability: Scalar) -> Scalar:
        return -xp.log(-xp.log(probability))

    def marginal_log_densities(self, x: Array) -> Array:
        return -2 * x - xp.exp(-x)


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


def censor(x: Values, limits: Array) -> tuple[Values, Observed, Observed]:
    """max(x, limits) with 0 for NaN, where x is observed, and where it is above its limit."""
    return jnp.where(x <= limits, limits, without_gaps(x)[0]), ~jnp.isnan(x), x > limits


def at_all_sites(method: Callable[..., PerTerm], model: Model, z: Array, sites: Sites) -> Array:
    """A method for terms, on the working scale, with all the sites as one term."""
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
        return method(model, model.working_scale(rows.T[:, None]), sites, everywhere)[0]

    return map_chunks(evaluate, z, 4096) * model.usable(z, sites)
