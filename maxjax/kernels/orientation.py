"""Directions on a plane, and on the sphere, where they need one frame for all the sites."""

import copy
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from maxjax.core import Parametrised, is_concrete
from maxjax.space import Site, Sites, east_north_up


def _as_origin(origin: Any) -> tuple[float, float] | None:
    if origin is None:
        return None
    if np.shape(origin) != (2,) or not (np.abs(origin) <= [360, 90]).all():
        raise ValueError(f"origin must be a longitude and a latitude in degrees, not {origin!r}.")
    return float(origin[0]), float(origin[1])


class Oriented(Parametrised):
    """A module that tells directions apart.

    For longitude and latitude they are east, north and up at `origin`. That is the middle of the
    sites unless it is given, and a fitted model keeps the one that it used.
    """

    origin: tuple[float, float] | None = eqx.field(
        static=True, default=None, converter=_as_origin, kw_only=True
    )

    def _canonical(self, free: frozenset[str], sites: Sites) -> Self:
        if self.origin is not None or not sites.lonlat or not is_concrete(sites.frame):
            return self
        (east_x, east_y, _), north, up = np.asarray(sites.frame)
        origin = np.degrees([np.arctan2(-east_x, east_y), np.arctan2(up[2], north[2])])
        new = copy.copy(self)
        object.__setattr__(new, "origin", _as_origin(origin))
        return new

    def _axes(self, where: Site | Sites) -> Float[Array, "dimensions dimensions"]:
        """The directions of x, y and so on, as rows."""
        axes: Any = np.eye(where.coords.shape[-1]) if where.frame is None else where.frame
        if where.frame is not None and self.origin is not None:
            axes = east_north_up(np.array(self.origin))  # type: ignore[arg-type]
        return axes
