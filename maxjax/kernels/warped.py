"""A kernel on a deformed map (Sampson and Guttorp, 1992)."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from maxjax.compute import compiled, is_own
from maxjax.core import (
    Condition,
    Parametrised,
    array_module,
    check,
    fetched,
    is_concrete,
    real,
    require_float64,
    whole_number,
    with_fields,
)
from maxjax.kernels.base import Kernel, Wrapper
from maxjax.kernels.flow import Knots, Warp, flow, roughness
from maxjax.kernels.orientation import Oriented
from maxjax.kernels.varying_range import VaryingRange
from maxjax.space import Site, Sites, SitesLike, as_sites, east_north_up, locations, order_sites

Points = Float[Array, "sites dimensions"]


class Warped(Wrapper, Oriented):
    """A kernel after a smooth deformation of the map, which cannot fold and starts as the identity.

    The map flows along a velocity field with no overall shift, turn or growth. The parameter `warp`
    sets that field at the knots. Where the map is stretched, dependence is shorter. Longitudes and
    latitudes move on the sphere.

    Args:
        kernel: a correlation or a variogram. The result is of the same kind.
        sites: those of the region, on a line, a plane or the sphere. The kernel serves any others.
        knots: how many of the sites, evenly spread, define the field. On a plane it has
            2 · knots − 4 parameters.
        stiffness: a fit subtracts stiffness · roughness / 2 from the log-likelihood. By default
            each fit chooses it by CLIC, and its model keeps the value. What a given value does
            depends on the design and on the number of replicates; 0 is no penalty.

    Examples:
        >>> sites = np.indices((4, 4)).reshape(2, -1).T
        >>> mj.BrownResnick(mj.Warped(mj.PowerVariogram(2, 1), sites, knots=5))
        BrownResnick(variogram=Warped(kernel=PowerVariogram(range=2, smoothness=1), knots=5))
    """

    warp: Warp = real()
    stiffness: Scalar  # type: ignore[misc]
    # On the sphere they are in its stereographic projection, for a radius of 1.
    knots: Knots = eqx.field(static=True)  # type: ignore[misc]
    chooses_stiffness: bool = eqx.field(static=True)  # type: ignore[misc]
    stationary: ClassVar[bool] = False

    def __init__(
        self, kernel: Kernel, sites: SitesLike, knots: int = 12, *, stiffness: float | None = None
    ) -> None:
        if not is_concrete(sites := as_sites(sites)):
            raise ValueError("sites cannot be traced here: build the kernel first.")
        given: Any = 0.0 if stiffness is None else stiffness
        number = np.ndim(given) == 0 and not isinstance(given, str)
        if not number or (is_concrete(given) and not 0 <= given < np.inf):
            raise ValueError(f"stiffness must be a number from 0 up, or None, not {stiffness!r}.")
        self.kernel, self.chooses_stiffness = kernel, stiffness is None
        self.stiffness = array_module(given).asarray(given, dtype=float)
        self.origin, points = _laid_flat(sites)
        self.knots = _spread(points, whole_number(knots, "knots", least=3))
        self.warp = np.zeros((len(self.knots) - 2, points.shape[1]))  # type: ignore[assignment]

    def __repr__(self) -> str:
        shown = is_concrete(self) and not np.ndim(self.stiffness)
        shown = shown and bool(self.stiffness or not self.chooses_stiffness)
        stiffness = f", stiffness={self.stiffness:.6g}" if shown else ""
        return f"Warped(kernel={self.kernel!r}, knots={len(self.knots)}{stiffness})"

    def deform(self, sites: SitesLike) -> Sites:
        """Where some sites lie on the deformed map.

        Args:
            sites: any sites with the same kind of coordinates as the kernel's own.

        Returns:
            The same `Sites`, moved. Their `positions` are the new x and y, or longitude and
            latitude.

        Examples:
            >>> kernel = mj.Warped(mj.Exponential(1), [0.0, 1.0, 2.0], knots=3)
            >>> print(mj.replace(kernel, warp=[[0.5]]).deform([0.0, 1.0, 2.0]).positions.round(2).T)
            [[-0.16  1.25  1.89]]
        """
        require_float64()
        check(self, sites := as_sites(sites))
        return with_fields(sites, coords=fetched(_moved(self, sites.coords)))

    def between(self, a: Site, b: Site) -> Scalar:
        return self.kernel.between(*self.stretched(a, b))

    def complement(self, a: Site, b: Site) -> Scalar:
        return self.kernel.complement(*self.stretched(a, b))

    def stretched(self, a: Site, b: Site) -> tuple[Site, Site]:
        self._require_like(a)
        first, second = _move(self, a.coords), _move(self, b.coords)
        # Moved one by one, two copies of a site could be rounded apart.
        second = jnp.where((a.coords == b.coords).all(), first, second)
        return a._replace(coords=first), b._replace(coords=second)

    def penalty(self) -> Scalar:
        return self.stiffness * roughness(self.knots, self.warp) / 2

    def joint_conditions(self, sites: Sites) -> list[Condition]:
        self._require_like(sites)
        return []

    # The origin is pinned from the start.
    canonical_form = Parametrised.canonical_form  # type: ignore[assignment]

    def _require_like(self, where: Site | Sites) -> None:
        own = "longitude and latitude" if self.origin else f"{len(self.knots[0])} dimensions"
        size = where.coords.shape[-1]
        other = f"{size} dimensions" if where.frame is None else "longitude and latitude"
        if own != other:
            raise ValueError(f"This Warped was made for sites in {own}, and these are in {other}.")


def unwarped(module: Any, sites: Sites) -> tuple[Any, Sites]:
    """The same model, with its deformation done to the sites: once for each, not for each pair.

    It is returned as it is if it has none, or if a module around that reads the coordinates.
    """
    if type(module) is Warped:
        return module.kernel, with_fields(sites, coords=_moved(module, sites.coords))
    parts = module.submodules()
    passes = is_own(type(module)) and not isinstance(module, Oriented | VaryingRange)
    if passes and len(parts) == 1 and (name := next(iter(parts))) in vars(module):
        inner, moved = unwarped(parts[name], sites)
        if moved is not sites:
            return with_fields(module, **{name: inner}), moved
    return module, sites


@compiled
def _moved(kernel: Warped, points: Points) -> Points:
    return jax.vmap(lambda point: _move(kernel, point))(points)


def _move(kernel: Warped, point: Array) -> Array:
    """The stereographic projection is one-to-one and keeps angles, so the sphere flows in it."""
    if kernel.origin is None:
        return flow(kernel.knots, kernel.warp, point)
    frame, radius = east_north_up(np.array(kernel.origin)), jnp.linalg.norm(point)
    flat = flow(kernel.knots, kernel.warp, _projected(frame @ point / radius))
    square = jnp.sum(flat**2) / 4
    return radius * (jnp.append(flat, 1 - square) / (1 + square)) @ frame


def _projected(unit: Any) -> Any:
    return 2 * unit[..., :2] / (1 + unit[..., 2:])


def _laid_flat(sites: Sites) -> tuple[Any, np.ndarray]:
    """The origin, if they are on the sphere, and the distinct locations on a line or a plane."""
    points = np.asarray(sites.coords)[np.unique(locations(sites), return_index=True)[1]]
    if not sites.lonlat:
        if points.shape[1] > 2:
            raise ValueError(f"Warped needs sites in 1 or 2 dimensions, not {points.shape[1]}.")
        return None, points
    x, y, z = points.mean(axis=0)
    origin = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    unit = points @ east_north_up(origin).T / np.linalg.norm(points, axis=1, keepdims=True)
    if (unit[:, 2] < 0).any():
        raise ValueError("Warped needs sites within 90° of their middle. Fit a smaller region.")
    return tuple(origin.tolist()), _projected(unit)


def _spread(points: np.ndarray, count: int) -> Knots:
    """The first points of the maximin ordering, with the two that are farthest apart last."""
    if count > len(points):
        raise ValueError(f"knots must be at most the {len(points)} locations, not {count}.")
    knots = points[order_sites(Sites(points), "maximin")[:count]]
    sizes = np.linalg.svd(knots - knots.mean(axis=0), compute_uv=False)
    if sizes[-1] < 1e-6 * sizes[0]:
        raise ValueError("The knots of Warped lie on one line. Give the sites as points on a line.")
    gaps = np.linalg.norm(knots[:, None] - knots, axis=-1)
    ends = np.isin(np.arange(count), divmod(int(gaps.argmax()), count))
    return tuple(map(tuple, knots[np.argsort(ends, kind="stable")].tolist()))
