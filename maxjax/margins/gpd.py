"""A generalised Pareto tail above a threshold, and the empirical distribution below it.

Above the threshold, P(Y > y) = rate / z, where z is y on the unit Fréchet scale of a GEV with the
threshold as its location. So the formulas of `gev` serve here too.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maxjax.core import array_module
from maxjax.margins import gev
from maxjax.margins.gev import Values
from maxjax.margins.ranks import places_in

PARAMETERS = ("threshold", "scale", "shape", "rate", "extremal_index")
"""The last is that of declustered margins alone."""


class Gpd(NamedTuple):
    """The distribution of one row at each site (Coles and Tawn, 1991).

    `ordered` is each site's record in ascending order, with its gaps last. A value of the record
    at or below the threshold has probability rank / (n + 1), and ties share their average rank.
    Between such values the probability is linear.
    """

    threshold: Float[np.ndarray, "sites"]
    scale: Float[np.ndarray, "sites"]
    shape: Float[np.ndarray, "sites"]
    rate: Float[np.ndarray, "sites"]
    ordered: Float[np.ndarray, "record sites"]

    def to_frechet(self, y: Values) -> Values:
        """It is infinite beyond the endpoint."""
        xp = array_module(y, self)
        gap, above = xp.isnan(y + self.scale + self.shape), y > self.threshold
        x = gev.log_frechet(xp.where(above, y, self.threshold), *self[:3])
        below = self._ranks(xp.where(gap, 0.0, y)) / self._ranks_below()
        log_below = xp.log(xp.minimum(below, 1.0)) + xp.log1p(-self.rate)
        with np.errstate(divide="ignore"):
            z = 1 / abs(xp.where(above, xp.log1p(-self.rate * xp.exp(-x)), log_below))
        return xp.where(gap, xp.nan, z)

    def from_frechet(self, z: Values) -> Values:
        xp = array_module(z, self)
        rarity = self.rate / -xp.expm1(-1 / z)
        above = gev.from_frechet(xp.maximum(rarity, 1.0), *self[:3])
        ranks = xp.exp(-1 / z) / (1 - self.rate) * self._ranks_below()
        place = xp.clip(xp.nan_to_num(ranks), 1, xp.maximum(self._count(), 1)) - 1
        low, high = (self._at(end(place).astype(int)) for end in (xp.floor, xp.ceil))
        below = xp.minimum(low + (high - low) * (place % 1), self.threshold)
        return xp.where(rarity < 1, below + 0 * above, above)

    def _count(self) -> Values:
        return (self.ordered == self.ordered).sum(axis=0)

    def _ranks_below(self) -> Values:
        """The rank that stands for the threshold. It holds if the rate is moved."""
        xp, below = array_module(self), (self.ordered <= self.threshold).sum(axis=0)
        return xp.maximum(below, 1) * (1 + 1 / xp.maximum(self._count(), 1))

    def _at(self, places: Values) -> Values:
        xp = array_module(places, self)
        places = xp.clip(places, 0, xp.maximum(self._count() - 1, 0))
        return xp.nan_to_num(self.ordered)[places, np.arange(places.shape[-1])]

    def _ranks(self, y: Values) -> Values:
        xp, flat = array_module(y, self), y.reshape(-1, y.shape[-1])
        left, right = (places_in(self.ordered, flat, side) for side in ("left", "right"))  # type: ignore[arg-type]
        low, high = self._at(left - 1), self._at(left)
        between = xp.where(high > low, (flat - low) / xp.where(high > low, high - low, 1.0), 0.5)
        return xp.where(right > left, (left + right + 1) / 2, left + between).reshape(y.shape)
