"""The log-likelihood as a function of the free parameters, with its scores."""

import dataclasses
import enum
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Scalar

from maxjax.compute import compiled
from maxjax.core import add_at, fetched, put, uncompiled, xp
from maxjax.likelihood.sums import Slots, slots_of, sum_scores
from maxjax.likelihood.terms import (
    Replicates,
    Tables,
    Weights,
    add_terms,
    count_left_out,
    tables_of,
    term_log_likelihoods,
    usable,
)
from maxjax.likelihood.tiles import can_tile
from maxjax.margins import KNOWN, GevTransform, Transform
from maxjax.models import Model, PerTerm, Subsets
from maxjax.numerics import stored
from maxjax.optimise import Free, Local, Matrix, Objective, Vector
from maxjax.space import Design, terms_by_size


class Route(enum.StrEnum):
    """How the margins enter a fit. Saved fits hold these words."""

    KNOWN = "known"
    GIVEN = "given"
    RANKS = "ranks"
    TWO_STEPS = "two steps"
    JOINT = "joint"


class FreeCoefficients(eqx.Module):
    """The margins' coefficients that are fitted with the model, and follow its parameters.

    `scale` is a change in each that matters, whatever the covariates' units.
    """

    chosen: Int[np.ndarray, "own"]
    scale: Float[np.ndarray, "own"]
    names: tuple[str, ...] = eqx.field(static=True)


class Evaluation(NamedTuple):
    """One pass over the terms. `outer` is Σ weight · s sᵀ, over the terms' scores s.

    `by_site` gives each term's scores, times the step, to the site that the pass moved.
    """

    local: Local
    scores: Float[Array, "free replicates"]
    outer: Matrix
    by_site: Float[Array, "free sites replicates"] | None


class Likelihood(Objective):
    """The composite log-likelihood of a model, margins, data and a design.

    Without `coefficients` the margins stay at their estimate, and the likelihood is that of `z`.
    `groups` numbers the rows from 0, with one number for rows that may depend on each other.
    """

    free: Free
    z: Replicates
    design: Design
    margins: Transform = KNOWN
    maxima: Replicates | None = None
    coefficients: FreeCoefficients | None = None
    groups: Int[Array, "record"] | None = None
    route: Route = eqx.field(static=True, default=Route.KNOWN)

    @property
    def names(self) -> tuple[str, ...]:
        return self.free.names + (() if self.coefficients is None else self.coefficients.names)

    @property
    def data(self) -> Replicates:
        """What the user gave."""
        return self.z if self.maxima is None else self.maxima

    @property
    def has_few_terms(self) -> bool:
        """Whether the terms' scores are too few to estimate the curvature, site by site."""
        size, margins = len(self.names), self.margins
        if self.coefficients is not None and isinstance(margins, GevTransform):
            size = min(size, len(self.free.entries) + len(margins.basis.parameter))
        return len(self.z) * self.design.n_terms < 10 * size

    @property
    def is_tiled(self) -> bool:
        """Whether it is evaluated in tiles, and not by code that is compiled for its shape."""
        return not self.has_few_terms and can_tile(self.free.model, self.design, self)

    @property
    def has_further_errors(self) -> bool:
        """Whether the variability holds more than that of independent rows from the model."""
        return self.groups is not None or self.route in (Route.RANKS, Route.TWO_STEPS)

    def margins_at(self, values: Vector) -> Transform:
        if self.coefficients is None:
            return self.margins
        margins: PyTree = self.margins
        own = values[len(self.free.entries) :]
        changed = put(margins.coefficients, self.coefficients.chosen, own)
        return dataclasses.replace(margins, coefficients=changed)

    def replicates(self) -> Scalar:
        """How many replicates have a value at some site."""
        return (~xp.isnan(self.z)).any(axis=1).sum()

    def left_out(self, values: Vector) -> Scalar:
        z = self.z if self.coefficients is None else self.tables(values)[1]
        return count_left_out(self.free.at(values), z, self.design)

    def independent(self, values: Vector) -> Scalar:
        """The value that the same terms would have if all the sites were independent."""
        counts, (x, log_jacobian, level) = xp.zeros(len(self.design.sites)), self.tables(values)[0]
        for subsets, weights in terms_by_size(self.design):
            counts = add_at(counts, subsets, weights[:, None])
        logs = xp.where(xp.isnan(x), 0.0, self.free.model.marginal_log_densities(x))
        if level is not None:
            logs = xp.where(x <= level, xp.log(self.design.threshold), logs)  # type: ignore[arg-type]
        return counts @ (logs if log_jacobian is None else logs + log_jacobian).sum(axis=1)

    def tables(self, values: Vector) -> tuple[Tables, Replicates]:
        if self.coefficients is None:
            return tables_of(self.free.model, KNOWN, self.z, self.design.threshold)
        return tables_of(self.free.model, self.margins_at(values), self.data)

    def slots(self, values: Vector) -> Slots:
        """How the data of a joint likelihood move with its coefficients."""
        margins, free = self.margins_at(values), self.coefficients
        assert isinstance(margins, GevTransform) and free is not None
        return slots_of(margins, self.data, free.chosen, len(self.free.entries))

    def local(self, values: Vector) -> Local:
        return self.evaluate(values).local

    def evaluate(
        self, values: Vector, member: Array | int = 0, step: Array | float = 0.0
    ) -> Evaluation:
        """With one `member` of every term moved by `step` in log z.

        All margins that stay at their estimate share one compiled function, as do all steps.
        """
        joint = self.coefficients is not None
        core = (
            dataclasses.replace(self, groups=None)
            if joint
            else Likelihood(self.free, self.z, self.design)
        )
        where = member + np.zeros((), int), step + np.zeros(())
        return fetched((_tiled_pass if core.is_tiled else _evaluate)(core, values, *where))


@compiled
def _evaluate(likelihood: Likelihood, values: Vector, member: PyTree, step: PyTree) -> Evaluation:
    """The curvature is `outer`, or the Hessian if the terms are few."""
    if not likelihood.has_few_terms:
        return _one_pass(likelihood, values, member, step)

    def gradient(values: Vector) -> tuple[Vector, Evaluation]:
        found = _one_pass(likelihood, values, member, step)
        return found.local.gradient, found

    hessian, found = jax.jacfwd(gradient, has_aux=True)(values)
    curvature = -(hessian + hessian.T) / 2
    scale = jnp.sqrt(jnp.maximum(abs(jnp.diag(curvature)), 1e-300))
    sizes, axes = jnp.linalg.eigh(curvature / jnp.outer(scale, scale))
    magnitude = (axes * abs(sizes)) @ axes.T * jnp.outer(scale, scale)
    return found._replace(local=found.local._replace(curvature=curvature, magnitude=magnitude))


def _one_pass(likelihood: Likelihood, values: Vector, member: Array, step: Array) -> Evaluation:
    """One forward pass gives the score of every term and replicate."""
    size, design, joint = len(values), likelihood.design, likelihood.coefficients is not None
    basis, rows = jnp.eye(size), len(likelihood.z)
    (tables, z), (moved, _) = _along(likelihood.tables, (values,), (basis,))

    def add(sums: list[Array], subsets: Subsets, weights: Weights) -> list[Array]:
        shift = jnp.where(jnp.arange(subsets.shape[1]) == member, step, 0.0)

        def terms(values: Vector, tables: Tables = tables) -> PerTerm:
            model = likelihood.free.at(values)
            return term_log_likelihoods(model, tables, design.sites, subsets, shift)

        logs, scores = _along(terms, (values, tables)[: 1 + joint], (basis, moved)[: 1 + joint])
        # Not a matrix product, for which XLA would transpose the scores.
        scores = stored(scores)
        outer, weighted = (scores[:, None] * scores).sum(axis=-1), weights[:, None] * scores
        parts = (
            weights @ logs.sum(axis=1),
            weighted.sum(axis=1),
            outer @ weights,
            outer @ abs(weights),
        )
        sites = subsets[:, jnp.minimum(member, len(shift) - 1)]
        by_site = [table.at[:, sites].add(shift.sum() * weighted) for table in sums[4:]]
        return [*map(jnp.add, sums, parts), *by_site]

    shapes = [(), (size, tables.x.shape[1]), (size, size), (size, size), (size, *tables.x.shape)]
    zero = [jnp.zeros(shape) for shape in shapes[: 5 - joint]]
    sums = add_terms(add, zero, design, rows * max(1, size // 4))
    return _summed(likelihood, likelihood.free.at(values), z, sums)


@uncompiled
def _tiled_pass(likelihood: Likelihood, values: Vector, member: PyTree, step: PyTree) -> Evaluation:
    """`_one_pass`, from tiles."""
    free, (tables, z) = likelihood.free.moved(values), likelihood.tables(values)
    slots = None if likelihood.coefficients is None else likelihood.slots(values)
    sums = sum_scores(free, tables, likelihood.design, slots, member, step)
    return _summed(likelihood, free.model, z, sums)


def _summed(likelihood: Likelihood, model: Model, z: Replicates, sums: PyTree) -> Evaluation:
    value, scores, outer, magnitude, *by_site = sums
    gradient, n, design = scores.sum(axis=1), likelihood.replicates(), likelihood.design
    variability = (n * scores @ scores.T - xp.outer(gradient, gradient)) / xp.maximum(n - 1, 1)
    value *= usable(model, z, design)
    unit = xp.sum(design.weights**2) / xp.sum(abs(design.weights))
    local = Local(value, gradient, outer, magnitude, variability, unit)
    moved = by_site[0][..., : len(z)] if by_site else None
    return Evaluation(local, scores[:, : len(z)], outer, moved)


def _along(function: Callable[..., PyTree], primals: PyTree, tangents: PyTree) -> PyTree:
    """A function's value, and its derivatives along a stack of directions."""
    return jax.vmap(lambda *t: jax.jvp(function, primals, t), out_axes=(None, 0))(*tangents)
