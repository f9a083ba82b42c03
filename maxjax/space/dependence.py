"""Who depends most on whom, by a model. Models and kernels lie above, so they meet a protocol."""

from typing import Any, Protocol, runtime_checkable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Scalar

from maxjax.core import Parametrised, check, is_concrete, modules, require_float64, unwrapped
from maxjax.space.design import unlabelled
from maxjax.space.neighbours import nearest_earlier, tie_classes
from maxjax.space.sites import Site, Sites, numbered_as, sites_at

_PAIRS = 2**22
"""About how many are ranked: all of them, up to 2048 sites."""
_FEWEST = 100
"""Candidates for each site and variable, however many sites there are."""
_CHUNK = 4096


@runtime_checkable
class _HasExponents(Protocol):
    def term_exponents(self, z: Array, sites: Sites, subsets: Array) -> Array: ...


@runtime_checkable
class _Kernel(Protocol):
    def between(self, a: Site, b: Site) -> Scalar: ...


def strongest_earlier(
    model: object, sites: Sites, sequence: np.ndarray, count: int
) -> Int[np.ndarray, "sites count"]:
    """`nearest_earlier` of the sites in this sequence, by dependence. The nearer wins a tie."""
    require_float64()
    model = unwrapped(model)  # type: ignore[arg-type]
    parts = [part for _, part in modules(model)] if isinstance(model, Parametrised) else []
    measures = [part for part in parts if isinstance(part, _HasExponents | _Kernel)]
    if not measures or not is_concrete(model):
        raise ValueError(f"model must be a model, a kernel or a fit, not traced, and is {model!r}.")
    names = (getattr(part, "variables", None) for part in reversed(parts))
    check(parts[-1], sites := numbered_as(sites, next(filter(None, names), None)))
    sites = sites_at(sites, sequence)
    width = max(_PAIRS // len(sites), _FEWEST * len(sites.variables), 4 * count)
    near = nearest_earlier(np.asarray(sites.coords), max(min(width, len(sites) - 1), count))
    pairs = np.column_stack([np.nonzero(near >= 0)[0], near[near >= 0]])
    chunks, plain = np.resize(pairs, (-(-len(pairs) // _CHUNK), _CHUNK, 2)), unlabelled(sites)
    found = np.ravel([_gaps(measures[-1], sites_at(plain, some.ravel())) for some in chunks])
    if np.isnan(found).any():
        raise ValueError(f"{model!r} gives no dependence for some pairs of these sites.")
    gaps = np.full(near.shape, 2 * found.max(initial=0.0) + 1)
    gaps[near >= 0] = found[: len(pairs)]
    ascending = np.argsort(gaps, axis=1)
    ties = tie_classes(np.take_along_axis(gaps, ascending, axis=1), 1e-12)
    places = np.sort(ties * near.shape[1] + ascending, axis=1)[:, :count] % near.shape[1]
    return np.take_along_axis(near, places, axis=1)


@eqx.filter_jit
def _gaps(measure: Any, sites: Sites) -> Float[Array, "pairs"]:
    """Between the sites two by two: θ − 1, or for a kernel γ or 1 − |ρ|."""
    pairs = jnp.arange(len(sites)).reshape(-1, 2)
    if isinstance(measure, _HasExponents):
        return measure.term_exponents(jnp.ones((2, len(pairs), 1)), sites, pairs)[:, 0] - 1

    def gap(pair: Array) -> Scalar:
        a, b = sites.site(pair[0]), sites.site(pair[1])
        return abs(measure.between(a, a) - abs(measure.between(a, b)))

    return jax.vmap(gap)(pairs)
