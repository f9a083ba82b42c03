"""Independent fields from a model."""

import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from maxjax.compute import compiled
from maxjax.core import (
    HasModel,
    check,
    is_concrete,
    is_valid,
    listing,
    require_float64,
    require_key,
    whole_number,
)
from maxjax.models import DirectSampler, Inverted, Model, Pareto, as_model, invert, read_by
from maxjax.numerics import covariance_root, variates
from maxjax.simulation import storms
from maxjax.simulation.exact import Fields, max_stable
from maxjax.simulation.gaussian_fields import FAMILIES
from maxjax.simulation.grids import NoEmbedding
from maxjax.simulation.large import without_matrix
from maxjax.space import Sites, SitesLike, as_sites, unlabelled

_METHODS = "dense", "circulant", "vecchia"
_APPROXIMATE = 'method="vecchia" takes any sites and kernel, and is approximate.'


def simulate(
    key: PRNGKeyArray,
    model: Model | HasModel,
    sites: SitesLike,
    n: int,
    *,
    method: str | None = None,
) -> Float[Array, "n sites"]:
    """Independent fields from a model, exactly unless an approximate method is named.

    It works under `jit` and `vmap`, with `n` static, and batching does not change the result.
    Traced parameters that are not valid give NaN.

    Args:
        key: a random key.
        model: a model, or a fit, whose model is meant. A fit's margins play no part.
        sites: the sites.
        n: the number of fields.
        method: `"dense"` factorises the covariance matrix of all the sites. `"circulant"` needs
            no matrix, but a stationary kernel and sites on a regular grid, in any order and with
            any holes. `"vecchia"` needs neither, and is approximate. By default it is dense, or
            circulant if the matrix would not fit in memory. Each has its own draws for a key.

    Returns:
        An array `(n, sites)`, with unit Fréchet margins, or standard normal ones for `Gaussian`.
        For `Pareto` a row is one storm, whose risk over the sites is standard Pareto.

    Examples:
        >>> mj.simulate(jax.random.key(0), mj.Logistic(0.5), [0.0, 1.0, 3.0], 10).shape
        (10, 3)
    """
    require_float64()
    require_key(key)
    if not is_concrete(n):
        raise ValueError("n cannot be traced, since it is a shape: make it a static argument.")
    if method is not None and method not in _METHODS:
        raise ValueError(f"method must be one of {listing(map(repr, _METHODS))}, not {method!r}.")
    model, sites, n = as_model(model), as_sites(sites), whole_number(n, "n", least=1)
    check(model, sites)
    drawn = model.model if isinstance(model, Inverted) else model
    fields, failed = _by_method(key, drawn, read_by(model, unlabelled(sites)), n, method)
    if is_concrete(failed) and failed:
        raise ValueError(
            f"{model!r} cannot be simulated at these sites: its kernel does not give a finite, "
            "symmetric and positive semi-definite covariance there. Check that it is a valid "
            f"correlation or variogram in {sites.coords.shape[1]} dimensions."
        )
    return _inverted(fields) if isinstance(model, Inverted) else fields


def _by_method(
    key: PRNGKeyArray, model: Any, sites: Sites, n: int, method: str | None
) -> tuple[Fields, Array]:
    family, shortage = model.model if isinstance(model, Pareto) else model, ""
    if method in (None, "dense"):
        if not (shortage := _shortage(family, sites)):
            return _dense(key, model, sites, n)
        if method or type(family) not in FAMILIES or not is_concrete(sites):
            raise ValueError(shortage)
    try:
        return without_matrix(key, model, sites, n, method or "circulant")
    except NoEmbedding as reason:
        advice = _APPROXIMATE if shortage else f'method="dense" is exact. {_APPROXIMATE}'
        message = f"{shortage} Circulant embedding does not apply, since {reason}. {advice}"
        raise ValueError(message.strip()) from None


def physical_memory() -> int:
    """The machine's bytes of memory, or a guess where the system does not say."""
    known = "SC_PHYS_PAGES" in getattr(os, "sysconf_names", ())
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else 2**36


def _shortage(model: Any, sites: Sites) -> str:
    """Why the dense method cannot run, if so. It holds four matrices at once."""
    memory = physical_memory()
    if (needed := 4 * 8 * len(sites) ** 2) <= memory:
        return ""

    def covariance() -> Array | None:
        return model.extremal_functions(sites.take(np.arange(2))).covariance

    if not isinstance(model, DirectSampler) and jax.eval_shape(covariance) is None:
        return ""
    return (
        f"{type(model).__name__} at {len(sites):,} sites needs their whole covariance matrix, "
        f"and at least {needed / 1e9:,.0f} GB. This machine has {memory / 1e9:,.0f} GB, enough "
        f"for at most {math.isqrt(memory // 32):,} sites. Simulate at fewer."
    )


@compiled
def _inverted(fields: Fields) -> Fields:
    return jnp.exp(invert(jnp.log(fields)))


@compiled
def _dense(key: PRNGKeyArray, model: Any, sites: Sites, n: int) -> tuple[Fields, Array]:
    valid = is_valid(model, sites)
    if isinstance(model, DirectSampler):
        fields = jnp.where(valid, model.draw(key, sites, n), jnp.nan)
    elif isinstance(model, Pareto):
        law, keys = model.model.extremal_functions(sites), jax.random.split(key)
        root = None if law.covariance is None else covariance_root(law.covariance)

        def gaussians(key: PRNGKeyArray, n: int) -> Fields:
            white = variates.normal(key, (n, len(sites)))
            return jnp.where(valid, white if root is None else white @ root.T, jnp.nan)

        shapes = storms.shapes(keys[0], law, gaussians, len(sites), n, model.risk)
        fields = storms.sized(keys[1], shapes)
    else:
        # In a scattered order, earlier sites surround each anchor, and so screen it better.
        order = np.random.default_rng(0).permutation(len(sites))
        law = model.extremal_functions(sites.take(order))
        fields = max_stable(key, law, len(sites), n, valid)[:, np.argsort(order)]
    return fields, jnp.isnan(fields).any()
