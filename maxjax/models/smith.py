"""Smith's process: storms in the shape of a Gaussian density."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from maxjax.checks import is_concrete, listing
from maxjax.constraints import PositiveDefinite, parameter
from maxjax.kernels.orientation import Oriented
from maxjax.models.base import PerTerm, Subsets, Values
from maxjax.models.brown_resnick import LogGaussian
from maxjax.models.extremal_functions import Draw, ExtremalFunctions
from maxjax.numerics import variates
from maxjax.parameters import Condition
from maxjax.space.sites import Site, Sites

_FLAT = 1e-12
"""Sites lie in a flat if the squared sine of the angle by which they leave it is below this."""


class Smith(LogGaussian, Oriented):
    """Smith's (1990) process, which is Brown–Resnick with Γ = hᵀ cov⁻¹ h.

    On a plane it has no density for more than three sites, nor for three on a line. For longitude
    and latitude, `cov` is in square kilometres east and north at `origin`, which is the middle
    of the sites unless it is given.
    """

    cov: Float[Array, "dimensions dimensions"] = parameter(PositiveDefinite(distance=2))

    def conditions(self, sites: Sites) -> list[Condition]:
        size = _dimensions(sites)
        if self.cov.shape != (size, size):
            raise ValueError(
                f"cov of Smith has shape {self.cov.shape}, but sites in {size} dimensions need "
                f"{(size, size)}."
            )
        return []

    def semivariance(self, a: Site, b: Site) -> Scalar:
        return jnp.sum((self._whitening(a) @ (a.coords - b.coords)) ** 2) / 2

    def stretched(self, a: Site, b: Site) -> tuple[Site, Site]:
        """Two sites, moved to where storms are round, with their longest axis unchanged."""
        matrix = self._whitening(a) * jnp.sqrt(jnp.linalg.eigvalsh(self.cov)[-1])
        return a._replace(coords=matrix @ a.coords), b._replace(coords=matrix @ b.coords)

    def check_terms(self, sites: Sites, subsets: Subsets) -> None:
        most, size = _dimensions(sites) + 1, subsets.shape[1]
        if size > most:
            raise ValueError(
                f"Smith has no density for more than {most} sites in {most - 1} dimensions, and a "
                f"term has {size}. Use pairwise(sites), or BrownResnick with a smoothness below 2."
            )
        super().check_terms(sites, subsets)
        if is_concrete(sites, subsets) and (flat := self._is_flat(sites, subsets, np)).any():
            names = listing(sites.label(i) for i in subsets[flat.argmax()])
            raise ValueError(
                f"Smith has no density for sites on one {'line' if size == 3 else 'plane'}, such "
                f"as {names} ({flat.sum()} terms in all). Use pairwise(sites), or BrownResnick "
                "with a smoothness below 2."
            )

    def term_log_densities(self, z: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        usable = jnp.where(self._is_flat(sites, subsets, jnp), jnp.nan, 1.0)
        return super().term_log_densities(z, sites, subsets) * usable[:, None]

    def extremal_functions(self, sites: Sites) -> ExtremalFunctions:
        """The noise is the storm's centre, as seen from the anchor, so no matrix is factorised."""
        places = jnp.asarray(sites.coords - sites.coords[0]) @ self._whitening(sites).T

        def log_value(draw: Draw) -> Array:
            lag = places[draw.site] - places[draw.anchor]
            return jnp.sum(lag * (draw.noise - lag / 2), axis=-1)

        def centre(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
            return variates.normal(key, (*shape, places.shape[1]))

        return ExtremalFunctions(None, log_value, centre)

    def _whitening(self, where: Site | Sites) -> Float[Array, "dimensions coordinates"]:
        root = jnp.linalg.cholesky(self.cov)
        return jnp.linalg.solve(root, self._axes(where)[: len(root)])

    def _is_flat(self, sites: Sites, subsets: Subsets, xp: Any) -> Bool[Array, "terms"]:
        if subsets.shape[1] < 3:
            return xp.zeros(len(subsets), dtype=bool)
        places = xp.asarray(sites.coords)[subsets]
        lags = (places[:, 1:] - places[:, :1]) @ self._axes(sites)[: _dimensions(sites)].T
        lags /= xp.linalg.norm(lags, axis=-1, keepdims=True)
        return xp.linalg.det(lags @ lags.mT) < _FLAT


def _dimensions(sites: Sites) -> int:
    return 2 if sites.lonlat else sites.coords.shape[1]
