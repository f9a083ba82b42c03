"""The log-likelihood as a function of the free parameters, with its scores and its Hessian."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from maxjax.likelihood.joint import FreeMargins
from maxjax.likelihood.terms import (
    BySite,
    Replicates,
    Weights,
    by_site,
    count_left_out,
    sum_terms,
    term_log_likelihoods,
    working_table,
)
from maxjax.models import PerTerm, Subsets
from maxjax.numerics import stored
from maxjax.optimise import Free, Local, Matrix, Objective, Vector
from maxjax.space import Design


class Likelihood(Objective):
    """The composite log-likelihood of `data`, which are z unless there are `margins`."""

    free: Free
    data: Replicates
    design: Design
    margins: FreeMargins | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return self.free.names + (() if self.margins is None else self.margins.names)

    def z(self, values: Vector) -> Replicates:
        return self.data if self.margins is None else self._standardised(self.margins, values)[0]

    def replicates(self) -> Scalar:
        """How many replicates have a value at some site."""
        return (~jnp.isnan(self.data)).any(axis=1).sum()

    def left_out(self, values: Vector) -> Scalar:
        return count_left_out(self.free.at(values), self.z(values), self.design)

    def hessian(self, values: Vector) -> Matrix:
        hessian = jax.jacfwd(lambda values: self.scores(values).gradient)(values)
        return (hessian + hessian.T) / 2

    def local(self, values: Vector) -> Local:
        """`scores`, but with the Hessian as curvature if they are too few to estimate it."""
        local = self.scores(values)
        if not self.has_few_terms(len(values)):
            return local
        curvature = -self.hessian(values)
        scale = jnp.sqrt(jnp.maximum(abs(jnp.diag(curvature)), 1e-300))
        sizes, axes = jnp.linalg.eigh(curvature / jnp.outer(scale, scale))
        magnitude = (axes * abs(sizes)) @ axes.T * jnp.outer(scale, scale)
        return local._replace(curvature=curvature, magnitude=magnitude)

    def has_few_terms(self, parameters: int) -> bool:
        return len(self.data) * self.design.n_terms < 10 * parameters

    def scores(self, values: Vector) -> Local:
        """One forward pass gives the score s of every term and replicate.

        The curvature is Σ weight · s sᵀ, and the variability is n times the sample covariance of
        the n replicates' scores.
        """
        basis, sites = jnp.eye(len(values)), self.design.sites
        load = len(self.data) * max(1, len(values) // 4)
        moving, moved = _push(self._moving_tables, (values,), (basis,))
        tables = moving or (working_table(self.free.model, self.data),)

        def chunk(subsets: Subsets, weights: Weights) -> tuple[Array, ...]:
            def terms(values: Vector, *moving: Array) -> PerTerm:
                model = self.free.at(values)
                plain = term_log_likelihoods(model, (moving or tables)[0], sites, subsets)
                return plain + _log_jacobians(model, subsets, *moving) if moving else plain

            logs, scores = _push(terms, (values, *moving), (basis, *moved))
            # Not a matrix product, for which XLA would transpose the scores.
            scores = stored(scores)
            outer = (scores[:, None] * scores).sum(axis=-1)
            return (
                weights @ logs.sum(axis=1),
                (weights[:, None] * scores).sum(axis=1),
                outer @ weights,
                outer @ abs(weights),
            )

        value, scores, curvature, magnitude = sum_terms(chunk, self.design, load)
        gradient, n = scores.sum(axis=1), self.replicates()
        variability = (n * scores @ scores.T - jnp.outer(gradient, gradient)) / jnp.maximum(
            n - 1, 1
        )
        value *= self.free.at(values).usable(self.z(values), sites)
        weights = self.design.weights
        unit = jnp.sum(weights**2) / jnp.sum(abs(weights))
        return Local(value, gradient, curvature, magnitude, variability, unit)

    def _standardised(self, margins: FreeMargins, values: Vector) -> tuple[Array, Array]:
        return margins.standardise(values[len(self.free.entries) :], self.data)

    def _moving_tables(self, values: Vector) -> tuple[BySite, ...]:
        """The data and their log Jacobians, or nothing if the parameters do not move the data."""
        if self.margins is None:
            return ()
        model, (z, log_jacobian) = self.free.model, self._standardised(self.margins, values)
        return working_table(model, z), by_site(model, log_jacobian, 0.0)


def _push(function: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    """A function's value, and its derivatives along a stack of directions."""
    along = jax.vmap(lambda *t: jax.jvp(function, primals, t), out_axes=(None, 0))
    return along(*tangents)


def _log_jacobians(model: Any, subsets: Subsets, table: BySite, log_jacobian: BySite) -> PerTerm:
    return jnp.where(model.left_out(table[subsets.T]), 0.0, log_jacobian[subsets.T].sum(axis=0))
