"""Kernels over locations and variables (Genton, Padoan and Sang, 2015)."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from maxjax.core import Condition, array_module, is_concrete, parameter, positive
from maxjax.kernels.base import Correlation, Variogram, distance, require_kinds
from maxjax.kernels.cross_constraints import ROUNDING, Correlations, Distances
from maxjax.kernels.singular import Singular, Subsets, dependent_sums
from maxjax.kernels.variables import PerVariable, location_of, per_variable
from maxjax.numerics import matern
from maxjax.space import Site, Sites

_CORRELATIONS, _DISTANCES = Correlations(), Distances()
_CYCLE = (
    "they close a cycle of locations and variables, on which CrossVariogram is singular. Use "
    "vecchia, weighted_triplewise or terms of three sites, or put a Nugget around the kernel."
)
_EDGE = (
    "cross of CrossVariogram makes one of their variables a function of the others, as 0 does. "
    "Move cross off that edge, or leave out the terms that hold those variables together."
)


class _Cross(PerVariable):
    """A kernel with a field `cross`: one number for two variables, or a matrix."""

    _remedy: ClassVar[str] = "Give cross as a {0} × {0} matrix."

    def __check_init__(self) -> None:
        require_kinds(self)
        for name, part in self.submodules().items():
            if per_variable(part):
                owner = type(self).__name__
                raise ValueError(f"{owner} needs a {name} for one variable, not {part!r}.")

    @property
    def n_variables(self) -> int:
        return (*np.shape(self.cross), 2)[0]  # type: ignore[attr-defined]


class CrossVariogram(_Cross, Variogram):
    """Γ = λᵢⱼ² + 2γ(h) between variables i and j, so the semivariogram is λᵢⱼ² / 2 + γ(h).

    In `BrownResnick` it gives the Hüsler–Reiss process of Genton, Padoan and Sang, section 2.2,
    whose α is the range of a `PowerVariogram` over 2^(1 / smoothness).

    Args:
        variogram: the semivariogram γ that the variables share.
        cross: λ₁₂, or the matrix of λᵢⱼ, which must be the distances between some points. At one
            location, two variables have the extremal coefficient 2Φ(λᵢⱼ / 2).
        variables: their names, in the order of `cross`. A fit fills them in from its sites.

    Examples:
        >>> kernel = mj.CrossVariogram(mj.PowerVariogram(2, 1), cross=1.0)
        >>> sites = mj.Sites([0.0, 3.0], variable=[0, 1])
        >>> print(f"{kernel.between(sites.site(0), sites.site(1)):.3f}")
        2.000
    """

    variogram: Variogram
    cross: Float[Array, "..."] = parameter(_DISTANCES)

    def between(self, a: Site, b: Site) -> Scalar:
        spatial = self.variogram.between(location_of(a), location_of(b))
        return _of(_DISTANCES.matrix(self.cross), a, b) ** 2 / 2 + spatial

    def singular_terms(self, sites: Sites, subsets: Subsets) -> list[Singular]:
        found = []
        if len(sites.variables) > 1 and subsets.shape[1] > 3:
            apart: Any = 1 - np.eye(len(sites.variables))
            found.append(Singular(dependent_sums(sites, subsets, apart), _CYCLE))
        if not is_concrete(self.cross) or _DISTANCES.is_flat(self.cross):
            squares = _DISTANCES.matrix(self.cross) ** 2
            found.append(Singular(dependent_sums(sites, subsets, squares), _EDGE))
        return found


class Separable(_Cross, Correlation):
    """Correlation ρᵢⱼ ρ(h) between variables i and j.

    Args:
        correlation: the correlation ρ in space that the variables share.
        cross: ρ₁₂, or the correlation matrix of the variables.
        variables: their names, in the order of `cross`. A fit fills them in from its sites.

    Examples:
        >>> kernel = mj.Separable(mj.Exponential(3), cross=0.5)
        >>> sites = mj.Sites([0.0, 3.0], variable=[0, 1])
        >>> print(f"{kernel.between(sites.site(0), sites.site(1)):.3f}")
        0.184
    """

    correlation: Correlation
    cross: Float[Array, "..."] = parameter(_CORRELATIONS)

    def between(self, a: Site, b: Site) -> Scalar:
        spatial = self.correlation.between(location_of(a), location_of(b))
        return _of(_CORRELATIONS.matrix(self.cross), a, b) * spatial

    def complement(self, a: Site, b: Site) -> Scalar:
        rho = _of(_CORRELATIONS.matrix(self.cross), a, b)
        return (1 - rho) + rho * self.correlation.complement(location_of(a), location_of(b))


class MultivariateMatern(_Cross, Correlation):
    """The parsimonious Matérn correlation of Gneiting, Kleiber and Schlather (2010).

    Between variables i and j it is ρᵢⱼ times `Matern` with the smoothness (νᵢ + νⱼ) / 2.

    Args:
        range: the range that the variables share.
        smoothness: ν, one for each variable.
        cross: the colocated correlation ρ₁₂, or the matrix of ρᵢⱼ. Divided by its bounds, which on
            a plane are √(νᵢνⱼ) / ((νᵢ + νⱼ) / 2), it must still be a correlation matrix. Chords
            between longitudes and latitudes have the bounds of three dimensions.
        variables: their names, in the order of `cross`. A fit fills them in from its sites.

    Examples:
        >>> kernel = mj.MultivariateMatern(range=3, smoothness=[0.5, 1.5], cross=0.5)
        >>> mj.replace(kernel, **{"smoothness[1]": 1})
        MultivariateMatern(range=3, smoothness=[0.5, 1.0], cross=0.5)
    """

    range: Scalar = positive(distance=1)
    smoothness: Float[Array, "variables"] = positive()
    cross: Float[Array, "..."] = parameter(_CORRELATIONS)

    def __check_init__(self) -> None:
        if np.shape(self.smoothness) != (self.n_variables,):
            raise ValueError(
                f"smoothness of MultivariateMatern has shape {np.shape(self.smoothness)}, but "
                f"cross is for {self.n_variables} variables. Give a smoothness for each, and for "
                "more than two a matrix as cross. For one smoothness, use Separable with Matern."
            )

    def between(self, a: Site, b: Site) -> Scalar:
        return _of(_CORRELATIONS.matrix(self.cross), a, b) * self._spatial(a, b)[0]

    def complement(self, a: Site, b: Site) -> Scalar:
        rho = _of(_CORRELATIONS.matrix(self.cross), a, b)
        return (1 - rho) + rho * self._spatial(a, b)[1]

    def joint_shrinkage(self, dimensions: int) -> dict[str, Array]:
        """Their Theorem 1: the factors that turn a correlation matrix into a valid `cross`."""
        from scipy.special import gammaln

        log_gamma = gammaln if is_concrete(self.smoothness) else jax.scipy.special.gammaln
        nu = (self.smoothness[:, None] + self.smoothness) / 2
        rise = log_gamma(nu + dimensions / 2) - log_gamma(nu)
        bounds = array_module(rise).exp((rise.diagonal()[:, None] + rise.diagonal()) / 2 - rise)
        return {"cross": bounds if np.ndim(self.cross) else bounds[0, 1]}

    def joint_conditions(self, sites: Sites) -> list[Condition]:
        super().joint_conditions(sites)
        dimensions, xp = sites.coords.shape[1], array_module(self)
        bounds = self.joint_shrinkage(dimensions)["cross"]
        least = xp.linalg.eigvalsh(_CORRELATIONS.matrix(self.cross / bounds))[0]
        within = "between -{0:.6g} and {0:.6g}"
        if np.ndim(self.cross):
            within = "a correlation matrix times the bounds {0}, entry by entry,"
        message = (
            f"cross of MultivariateMatern must be {within} for the smoothnesses {{1}} in "
            f"{dimensions} dimensions, not {{2}}."
        )
        values = xp.round(bounds, 6), self.smoothness, self.cross
        return [Condition(least >= -ROUNDING, message, values)]

    def _spatial(self, a: Site, b: Site) -> tuple[Scalar, Scalar]:
        """The Matérn part, and 1 less it.

        Much of its cost depends on the smoothness alone, so all pairs of sites share that by
        taking it at every pair of variables.
        """
        (i, j), h = np.triu_indices(self.n_variables), distance(a, b)
        which = np.zeros((self.n_variables, self.n_variables), dtype=int)
        which[i, j] = which[j, i] = np.arange(len(i))
        nu = (self.smoothness[i] + self.smoothness[j]) / 2
        values = jax.vmap(matern, (None, 0))(jnp.where(h == 0, 1.0, h / self.range), nu)
        rho, complement = (value[_of(which, a, b)] for value in values)
        return jnp.where(h == 0, 1.0, rho), jnp.where(h == 0, 0.0, complement)


def _of(matrix: Array | np.ndarray, a: Site, b: Site) -> Scalar:
    return jnp.asarray(matrix)[a.variable, b.variable]
