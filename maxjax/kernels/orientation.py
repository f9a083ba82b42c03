"""Directions on a plane, and on the sphere, where they need one frame for all the sites."""

import abc
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import numpy as np

from maxjax.core import Parametrised, is_concrete, with_fields
from maxjax.space import Site, Sites, east_north_up


def _as_origin(origin: Sequence[float] | np.ndarray | None) -> tuple[float, float] | None:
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

    @abc.abstractmethod
    def stretched(self, a: Site, b: Site) -> tuple[Site, Site]:
        """Two sites, moved to where all directions are alike."""

    def canonical_form(self, free: frozenset[str], sites: Sites) -> Self:
        new = super().canonical_form(free, sites)
        if self.origin is not None or not sites.lonlat or not is_concrete(sites.frame):
            return new
        (east_x, east_y, _), north, up = np.asarray(sites.frame)
        origin = np.degrees([np.arctan2(-east_x, east_y), np.arctan2(up[2], north[2])])
        return with_fields(new, origin=_as_origin(origin))

    def _axes(self, where: Site | Sites) -> Any:
        """The directions of x, y and so on, as the rows of a matrix."""
        if where.frame is None:
            return np.eye(where.coords.shape[-1])
        return where.frame if self.origin is None else east_north_up(np.array(self.origin))
