"""Smith's process: storms in the shape of a Gaussian density."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from maxjax.core import Condition, PositiveDefinite, array_module, parameter
from maxjax.kernels import Oriented, PerVariable, Singular, blind_to_variables, colocated
from maxjax.models.base import Observed, PerTerm, Subsets, Values
from maxjax.models.brown_resnick import LogGaussian
from maxjax.models.extremal_functions import Draw, ExtremalFunctions
from maxjax.models.latent import Latent
from maxjax.models.max_stable import MaxStable
from maxjax.numerics import LOG_ZERO, Need, excess_and_density, variates
from maxjax.space import Site, Sites

_FLAT = 1e-12
"""Sites lie in a flat if the squared sine of the angle by which they leave it is below this."""

_INSTEAD = "Use pairwise(sites), or BrownResnick with a smoothness below 2."
_LEAST = 1e-140
"""A smaller probability or density is taken as 0, so that second derivatives do not overflow."""


class Smith(LogGaussian, Oriented, PerVariable):
    """Smith's (1990) process, which is Brown–Resnick with Γ = hᵀ cov⁻¹ h.

    On a plane it has no density for more than three sites, nor for three on a line. For longitude
    and latitude, `cov` is in square kilometres east and north at `origin`, which is the middle
    of the sites unless it is given.

    With a stack of matrices, one for each variable, the variables' storms share their centres and
    differ in shape (Genton, Padoan and Sang, section 3.2). The density is then for pairs. Where
    one matrix exceeds the other, it is 0 beyond some ratio of the two values.

    Args:
        cov: the covariance matrix of a storm, or a stack of them.
        origin: a longitude and a latitude, in degrees.
        variables: their names, in the order of the stack. A fit fills them in from its sites.

    Examples:
        >>> model = mj.Smith(cov=[[1.0]])
        >>> print(f"{model.extremal_coefficient([0.0, 1.0]):.3f}")
        1.383
    """

    cov: Float[Array, "*variables dimensions dimensions"] = parameter(PositiveDefinite(distance=2))
    _remedy: ClassVar[str] = "Give cov a matrix for each."

    @property
    def n_variables(self) -> int | None:
        return len(self.cov) if self.cov.ndim == 3 else None

    @property
    def max_order(self) -> int | None:  # type: ignore[override]
        return 2 if self._several else LogGaussian.max_order

    @property
    def default_dimensions(self) -> int:  # type: ignore[override]
        return self.cov.shape[-1]

    def joint_conditions(self, sites: Sites) -> list[Condition]:
        size = _dimensions(sites)
        if self.cov.ndim > 3 or self.cov.shape[-2:] != (size, size):
            raise ValueError(
                f"cov of Smith has shape {self.cov.shape}, but sites in {size} dimensions need "
                f"{(size, size)}, or one such matrix for each variable."
            )
        if self._several and size > 2:
            raise ValueError(f"Smith with a cov for each variable needs 1 or 2 dimensions: {size}.")
        return super().joint_conditions(sites)

    def semivariance(self, a: Site, b: Site) -> Scalar:
        """Between sites whose storms have one shape."""
        whitening = self._whitening(self._covs, a)[a.variable if self._several else 0]
        return jnp.sum((whitening @ (a.coords - b.coords)) ** 2) / 2

    def without_kernel(self) -> MaxStable | None:
        return None if self._several else super().without_kernel()

    def stretched(self, a: Site, b: Site) -> tuple[Site, Site]:
        """Two sites, moved to where their mean storm is round, with its longest axis unchanged."""
        covs = self._covs
        cov = (covs[a.variable] + covs[b.variable]) / 2 if self._several else covs[0]
        matrix = self._whitening(cov, a) * jnp.sqrt(jnp.linalg.eigvalsh(cov)[-1])
        return a._replace(coords=matrix @ a.coords), b._replace(coords=matrix @ b.coords)

    def singular_terms(self, sites: Sites, subsets: Subsets) -> Iterator[Singular]:
        if (size := subsets.shape[1]) > 1 and not self._several:
            yield from blind_to_variables(self, sites, subsets)
        if size == 2 and self._several:
            reason = "they are at one location and their variables have the same cov. Vary one."
            yield Singular(self._are_equal(sites, subsets), reason)
        if size > 2:
            reason = f"they lie on one {'line' if size == 3 else 'plane'}. {_INSTEAD}"
            yield Singular(self._is_flat(sites, subsets), reason)

    def log_partials(self, x: Values, observed: Observed, sites: Sites, subsets: Subsets) -> Array:
        return Smith.partials_for(self, None, x, observed, sites, subsets)

    def partials_for(
        self, need: Need | None, x: Values, observed: Observed, sites: Sites, subsets: Subsets
    ) -> Array:
        """A site holds the maximum where the storms' log ratio, a quadratic, is high enough."""
        alike = super().partials_for(need, x, observed, sites, subsets)
        if not self._several:
            return alike
        stretch, shift, log_peak = self._seen_from(sites, subsets.T, subsets.T[::-1])
        curvature = (stretch.mT @ stretch - np.eye(2))[..., None]
        slope = jnp.sum(stretch * shift[..., None], axis=-2)[..., None]
        level = (jnp.sum(shift**2, axis=-1) / 2 - log_peak)[..., None] - x + x[::-1]
        entries = curvature[:, :, 0, 0], curvature[:, :, 0, 1], curvature[:, :, 1, 1]
        figures = excess_and_density(level, (slope[:, :, 0], slope[:, :, 1]), entries)
        alone, joint = (_log(figure) - x for figure in figures)
        # Both give the joint block, and the one that is less far in its tail gives it better.
        joint = jnp.where(figures[1][0] > figures[1][1], joint[0], joint[1])
        first, second = jnp.asarray(sites.variable)[subsets.T]
        plain = ((first == second) | self._are_equal(sites, subsets))[:, None] | ~observed.all(0)
        return jnp.where(plain, alike, jnp.concatenate([alone, joint[None]]))

    def check_terms(self, sites: Sites, subsets: Subsets) -> None:
        most, size = _dimensions(sites) + 1, subsets.shape[1]
        if size > most and not self._several:
            raise ValueError(
                f"Smith has no density for more than {most} sites in {most - 1} dimensions, and a "
                f"term has {size}. {_INSTEAD}"
            )
        super().check_terms(sites, subsets)

    def latent(self, sites: Sites) -> Latent | None:  # type: ignore[override]
        """Storms of several shapes are not functions of one Gaussian field."""
        return None if self._several else super().latent(sites)

    def extremal_functions(self, sites: Sites) -> ExtremalFunctions:
        """The noise is the storm's centre, as seen from the anchor, so no matrix is factorised."""

        def centre(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
            return variates.normal(key, (*shape, 2 if self._several else self.cov.shape[-1]))

        def of_several(draw: Draw) -> Array:
            stretch, shift, log_peak = self._seen_from(sites, draw.anchor, draw.site)
            seen = jnp.sum(stretch * draw.noise[..., None, :], axis=-1) + shift
            return log_peak + jnp.sum(draw.noise**2 - seen**2, axis=-1) / 2

        if self._several:
            return ExtremalFunctions(None, of_several, centre)
        whitening = self._whitening(self._covs[0], sites)
        places = jnp.asarray(sites.coords - sites.coords[0]) @ whitening.T

        def of_one(draw: Draw) -> Array:
            lag = places[draw.site] - places[draw.anchor]
            return jnp.sum(lag * (draw.noise - lag / 2), axis=-1)

        return ExtremalFunctions(None, of_one, centre)

    @property
    def _several(self) -> bool:
        return (self.n_variables or 1) > 1

    @property
    def _covs(self) -> Float[Array, "variables dimensions dimensions"]:
        return jnp.asarray(self.cov).reshape(-1, *self.cov.shape[-2:])

    def _finished(self, logs: PerTerm, sites: Sites, subsets: Subsets) -> PerTerm:
        logs = super()._finished(logs, sites, subsets)
        return jnp.where(logs < LOG_ZERO / 2, -jnp.inf, logs) if self._several else logs

    def _whitening(self, cov: Array, where: Site | Sites) -> Float[Array, "... dimensions coords"]:
        return jnp.linalg.inv(jnp.linalg.cholesky(cov)) @ self._axes(where)[: cov.shape[-1]]

    def _seen_from(self, sites: Sites, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """How site b sees a storm whose centre is u standard deviations from site a.

        It is `stretch @ u + shift` of b's own away, and its peak is exp(`log_peak`) times as high.
        A line is taken as a plane, across which all storms are alike.
        """
        extra = 2 - self.cov.shape[-1]
        roots = jax.vmap(jax.scipy.linalg.block_diag, (0, None))(
            jnp.linalg.cholesky(self._covs), jnp.eye(extra)
        )
        inverses, log_sizes = jnp.linalg.inv(roots), jnp.log(roots[:, 0, 0] * roots[:, 1, 1])
        places = jnp.asarray(sites.coords - sites.coords[0]) @ self._axes(sites)[: 2 - extra].T
        places, variable = jnp.pad(places, [(0, 0), (0, extra)]), jnp.asarray(sites.variable)
        i, j = variable[a], variable[b]
        shift = jnp.sum(inverses[j] * (places[a] - places[b])[..., None, :], axis=-1)
        return (inverses @ roots[:, None])[i, j], shift, log_sizes[i] - log_sizes[j]

    def _are_equal(self, sites: Sites, pairs: Subsets) -> Bool[Array, "terms"]:
        """Whether two sites have the same storms at the same place, and so the same maxima."""
        xp = array_module(self, sites, pairs)
        first, second = xp.asarray(sites.variable)[pairs.T]
        same = xp.asarray(self.cov[:, None] == self.cov).all(axis=(2, 3))
        return same[first, second] & colocated(sites, pairs)[0, 1]

    def _is_flat(self, sites: Sites, subsets: Subsets) -> Bool[Array, "terms"]:
        xp = array_module(sites, subsets)
        places = xp.asarray(sites.coords)[subsets]
        lags = (places[:, 1:] - places[:, :1]) @ self._axes(sites)[: _dimensions(sites)].T
        lags /= xp.linalg.norm(lags, axis=-1, keepdims=True)
        return xp.linalg.det(lags @ lags.mT) < _FLAT


def _dimensions(sites: Sites) -> int:
    return 2 if sites.lonlat else sites.coords.shape[1]


def _log(value: Array) -> Array:
    return jnp.where(value < _LEAST, LOG_ZERO, jnp.log(jnp.where(value < _LEAST, 1.0, value)))
