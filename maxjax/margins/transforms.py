"""The protocol by which margins meet a likelihood, and the GEV's side of it."""

import dataclasses
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from maxjax.core import add_at, xp
from maxjax.margins import gev
from maxjax.margins.basis import Basis
from maxjax.margins.estimation import Estimate, estimate

Table = Float[Array, "rows sites"]
Slopes = Float[Array, "scores rows sites"]
Rows = Int[np.ndarray, "rows"]

NO_FIT = ("too few", "constant", "mostly zeros", "not converged")


class Transform(eqx.Module):
    """Margins at a design's sites. This base stands for known ones, and changes nothing.

    The first two methods are pure, and serve the likelihood. The others serve resampling.
    """

    def standardise(self, data: Table) -> tuple[Table, Table | None]:
        """Unit Fréchet z, and log |dz / d data| if the margins have a density."""
        return data, None

    def score_errors(self, data: Table, slopes: Slopes) -> Float[Array, "scores record"]:
        """What each row adds to some total scores by moving the margins' estimate, to first order.

        `slopes` are the derivatives of each row's scores in its log z. Rows from which the margins
        were estimated, and which the data lack, come last.
        """
        return xp.zeros(slopes.shape[:2])

    def observed(self, z: PyTree) -> PyTree:
        """Unit Fréchet fields on the scale of the data."""
        return z

    def refitted(self, data: ArrayLike, rows: Rows) -> "Transform":
        """Estimated in the same way from other data, which stand for these original rows."""
        return self


KNOWN = Transform()


class FittedTransform(Transform):
    """Margins that are a function of coefficients.

    `influence` is what each row adds to the coefficients' error. Sites that are not `fitted` count
    as gaps, and those that are not `sound` have one of the flags `NO_FIT`.
    """

    basis: Basis
    coefficients: Float[Array, "coefficients"]
    influence: Float[Array, "coefficients record"] | None
    fitted: Bool[Array, "sites"]
    sound: Bool[Array, "sites"]
    alone: Bool[np.ndarray, ""]

    def coefficient_errors(
        self, slopes: Slopes, of_x: Float[Array, "rows sites slots"]
    ) -> Float[Array, "scores record"]:
        """C A⁻¹ u, with u a row's score for the margins, and C the scores' derivative in them."""
        by_slot = xp.einsum("frs,rsk->skf", slopes, of_x)
        cross = add_at(xp.zeros((len(self.coefficients), len(slopes))), self.basis.columns, by_slot)
        return cross.T @ xp.asarray(self.influence)

    def with_estimate(self, found: Estimate) -> Self:
        """With the coefficients of a refit."""
        if any((found.faults[flag] & self.sound).any() for flag in NO_FIT):
            raise ValueError("the margins of some site have no fit")
        unknown = np.isnan(found.coefficients)[self.basis.columns] & self.basis.values.any(axis=0)
        coefficients, influence = np.nan_to_num(found.coefficients), np.nan_to_num(found.influence)
        changes: PyTree = {"coefficients": coefficients, "influence": influence}
        return dataclasses.replace(self, fitted=~unknown.any(axis=1), **changes)


class GevTransform(FittedTransform):
    """GEV margins, which have a density everywhere. `sign` is −1 for minima."""

    sign: Float[np.ndarray, ""]
    penalty: Float[np.ndarray, ""]

    def standardise(self, data: Table) -> tuple[Table, Table]:
        """At a gap they are NaN and 0, with finite gradients.

        Outside the support, or where the scale is not positive, they are 1 and −∞.
        """
        loc, scale, shape = self.basis.parameters(xp.asarray(self.coefficients))
        gap = xp.isnan(data) | ~self.fitted
        y, positive = self.sign * xp.where(gap, loc, data), xp.where(scale > 0, scale, 1.0)
        x = gev.log_frechet(y, self.sign * loc, positive, shape)
        jacobian = gev.log_jacobian(y, self.sign * loc, positive, shape)
        jacobian = xp.where(scale > 0, jacobian, -xp.inf)
        z = xp.exp(xp.where(xp.isfinite(jacobian), x, 0.0))
        return xp.where(gap, xp.nan, z), xp.where(gap, 0.0, jacobian)

    def slopes(self, data: Table) -> Float[Array, "2 rows sites slots"]:
        """The derivatives of log z and of the log Jacobian in each slot of the basis."""
        predictors = self.basis.predictors(xp.asarray(self.coefficients))
        loc, scale, shape = self.basis.link.parameters(predictors)
        z, jacobian = self.standardise(data)
        inside = xp.isfinite(z + jacobian)
        y, scale = self.sign * xp.where(inside, data, loc), xp.where(scale > 0, scale, 1.0)
        of_x = gev.log_frechet_slopes(y, self.sign * loc, scale, shape)
        direct = xp.stack(xp.broadcast_arrays(0.0, 1 / scale, xp.log(z)))
        both = xp.where(inside, xp.stack([of_x, (1 - shape) * of_x - direct]), 0.0)
        both = xp.moveaxis(both, 1, -1) * xp.array([self.sign, 1.0, 1.0])
        both = xp.moveaxis(self.basis.link.slopes(predictors, xp.moveaxis(both, -1, 0)), 0, -1)
        return both[..., list(self.basis.parameter)] * self.basis.values

    def score_errors(self, data: Table, slopes: Slopes) -> Float[Array, "scores record"]:
        return self.coefficient_errors(slopes, self.slopes(data)[0])

    def observed(self, z: PyTree) -> PyTree:
        loc, scale, shape = self.basis.parameters(self.coefficients)
        return self.sign * gev.from_frechet(z, self.sign * loc, scale, shape)

    def at_rows(self, rows: Rows) -> "GevTransform":
        """With the covariates in time of these rows."""
        return dataclasses.replace(self, basis=self.basis.at_rows(rows))

    def refitted(self, data: ArrayLike, rows: Rows) -> "GevTransform":
        basis, size = self.basis.at_rows(rows), len(self.coefficients)
        found = estimate(
            np.asarray(data),
            basis,
            size,
            sign=float(self.sign),
            penalty=float(self.penalty),
            alone=bool(self.alone),
        )
        return self.at_rows(rows).with_estimate(found)
