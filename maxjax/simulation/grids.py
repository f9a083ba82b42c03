"""Whether sites lie on a regular grid, and whether a family's field is stationary there."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from maxjax import kernels
from maxjax.core import modules
from maxjax.space import Site, Sites, rounding, site_label

_STATIONARY = (
    kernels.Anisotropic,
    kernels.BoundedVariogram,
    kernels.Cauchy,
    kernels.Exchangeable,
    kernels.Exponential,
    kernels.Matern,
    kernels.Nugget,
    kernels.PoweredExponential,
    kernels.PowerVariogram,
)
"""Exactly these classes. A subclass may depend on more than the lag, and no test could tell."""

_OFF_GRID = 1e-6
"""Of a step: a site that is no farther than this from a node is on it."""


class NoEmbedding(ValueError):
    """Says why circulant embedding does not apply."""


class Grid(NamedTuple):
    """Each site's node, one step along each axis, and the number of nodes along each."""

    nodes: Int[np.ndarray, "sites axes"]
    steps: Float[np.ndarray, "axes dimensions"]
    shape: tuple[int, ...]


def grid_of(sites: Sites) -> Grid:
    """The grid that holds the sites, without the axes along which they do not vary."""
    if sites.lonlat:
        raise NoEmbedding("distances between longitudes change with the latitude")
    if np.ptp(np.asarray(sites.variable)):
        raise NoEmbedding("the sites hold several variables")
    points = np.asarray(sites.coords)
    noise, points = rounding(points), points - points.min(axis=0)
    gaps, extents = np.diff(np.sort(points, axis=0), axis=0), points.max(axis=0)
    least = np.where(gaps > noise, gaps, np.inf).min(axis=0, initial=np.inf)
    counts = np.rint(extents / least)
    steps = np.where(counts > 0, extents / np.maximum(counts, 1), 1.0)
    nodes = np.rint(points / steps)
    if (off := (abs(points - nodes * steps) > _OFF_GRID * steps + noise).any(axis=1)).any():
        label = site_label(sites, off.argmax())
        raise NoEmbedding(f"the sites are not evenly spaced along each axis, as {label} shows")
    if np.prod(counts + 1) > max(2**22, 4 * len(points)):
        raise NoEmbedding("the sites fill too little of any regular grid")
    axes = np.flatnonzero(counts) if counts.any() else np.zeros(1, dtype=int)
    shape = tuple(int(count) + 1 for count in counts[axes])
    return Grid(nodes[:, axes].astype(np.int32), np.diag(steps)[axes], shape)


def require_stationary(family: Any) -> None:
    for path, part in modules(family):
        if path and type(part) not in _STATIONARY:
            raise NoEmbedding(f"{type(part).__name__} is not known to be stationary")


def ends(lag: Float[Array, "dimensions"]) -> tuple[Site, Site]:
    """Two sites that are this far apart."""
    origin = Site(jnp.zeros_like(lag), jnp.zeros((), jnp.int32), {}, None)
    return origin._replace(coords=lag), origin


def metric(family: Any, steps: Float[Array, "axes dimensions"]) -> Float[Array, "axes axes"]:
    """A, such that the kernel at a lag of h steps depends on hᵀAh alone."""
    pairs = [ends(step) for step in steps]
    for _, part in reversed(list(modules(family))):
        if isinstance(part, kernels.Anisotropic):
            pairs = [part.stretched(*pair) for pair in pairs]
    stretched = jnp.stack([a.coords - b.coords for a, b in pairs])
    return stretched @ stretched.T
