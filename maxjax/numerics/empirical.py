"""Estimators of dependence that assume no model, as pure functions of data and subsets.

Each takes unit Fréchet data and an array of subsets, in which −1 pads a short row, and gives one
number per subset. It uses the replicates in which the whole subset is observed, and is NaN if
there is none. They work under `jit` and `vmap`, and do not check their input.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, Float, Int

from maxjax.core import uncompiled, xp
from maxjax.numerics.chunks import map_chunks

Replicates = Float[Array, "replicates sites"]
Subsets = Int[Array, "terms order"]
AnySubsets = Int[Array | np.ndarray, "terms order"]
PerSubset = Float[Array, "terms"]

_CHUNK = 2**18


@uncompiled
def extremal_coefficients(z: Replicates, subsets: AnySubsets) -> PerSubset:
    """θ̂ = 1 / mean(1 / max z), since 1 / max Z is exponential with rate θ (Smith, 1990)."""
    return 1 / _average(lambda largest, _: -largest, -1 / z, subsets)


@uncompiled
def madograms(z: Replicates, subsets: AnySubsets) -> PerSubset:
    """The madogram on the Gumbel scale, ½ mean |log z₁ − log z₂|, which estimates log θ.

    For more than two sites it is the mean excess of the largest log z over their average.
    """
    return _average(xp.subtract, xp.log(z), subsets)


@uncompiled
def f_madograms(z: Replicates, subsets: AnySubsets) -> PerSubset:
    """ν = ½ mean |F(z₁) − F(z₂)|, with F(z) = exp(−1 / z) (Cooley, Naveau and Poncet, 2006).

    For more than two sites it is the mean excess of the largest F over their average. Either
    way it estimates θ / (θ + 1) − ½.
    """
    return _average(xp.subtract, xp.exp(-1 / z), subsets)


@uncompiled
def complete_replicates(z: Replicates, subsets: AnySubsets) -> Int[Array, "terms"]:
    """How many replicates each estimate rests on."""
    share = _average(lambda largest, _: 1 - largest, xp.isnan(z).astype(float), subsets)
    return xp.round(share * len(z)).astype(int)


def _average(
    statistic: Callable[[Array, Array], Array], values: Replicates, subsets: AnySubsets
) -> PerSubset:
    """The mean over complete replicates of `statistic(largest, average)` of a subset's values."""
    by_site = values.T

    def chunk(subsets: AnySubsets) -> PerSubset:
        largest = total = first = by_site[subsets[:, 0]]
        for member in subsets.T[1:]:
            used = (member >= 0)[:, None]
            largest = xp.maximum(largest, xp.where(used, by_site[member], first))
            total = total + xp.where(used, by_site[member], 0.0)
        average = total / (subsets >= 0).sum(axis=1, keepdims=True)
        found = statistic(largest, average)
        return xp.nansum(found, axis=1) / (~xp.isnan(found)).sum(axis=1)

    return map_chunks(chunk, subsets, max(1, _CHUNK // len(values)))
