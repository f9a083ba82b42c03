"""From the functions that attain the data to whole fields (Dombry and Éyi-Minko, 2013).

A field is the maximum of those functions, continued to the new sites, and of a Poisson process of
functions that are below the data. Sites here are the observed ones, where `x` is log z or NaN,
and then the new ones. Those that are not `real` only fill up a shape.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from maxjax.compute import compiled
from maxjax.models import Draw, ExtremalFunctions, Gaussian, MaxStable
from maxjax.numerics import covariance_root, isolate, variates
from maxjax.prediction.mixing import Functions
from maxjax.simulation import max_stable
from maxjax.space import Sites

Fields = Float[Array, "draws new"]
Real = Bool[Array, "sites"]


@compiled
def gaussian_fields(
    key: PRNGKeyArray, model: Gaussian, sites: Sites, real: Real, x: Array, n: int
) -> Fields:
    """A Gaussian process's own values at the new sites."""
    draw = _kriging(model.correlation.matrix(sites), real, ~jnp.isnan(x))
    return draw(key, jnp.broadcast_to(x, (n, len(x))))


@compiled
def continued(
    key: PRNGKeyArray, model: Any, sites: Sites, real: Real, x: Array, functions: Functions
) -> Fields:
    """The log of the highest of the functions."""
    covariance, link, drift = model.latent(sites)
    draw = _kriging(covariance, real, ~jnp.isnan(x))

    def higher(slot: Array, highest: Fields) -> Fields:
        field = draw(jax.random.fold_in(key, slot), functions.gaussian[:, slot])
        values = functions.scale[:, slot, None] + link.log_value(field)
        return jnp.where(
            functions.scale[:, slot, None] == -jnp.inf, highest, jnp.maximum(highest, values)
        )

    lowest = jnp.full((len(functions.scale), len(sites) - len(x)), -jnp.inf)
    used = (functions.scale != -jnp.inf).any(axis=0).sum()
    return jax.lax.fori_loop(0, used, higher, lowest) + drift[len(x) :]


@compiled
def anchored(
    key: PRNGKeyArray, model: MaxStable, sites: Sites, real: Real, x: Array, n: int
) -> Fields:
    """The log of the function that attains the first site's value, if there is no other."""
    law, keys, site = _law(model, sites, real), jax.random.split(key), jnp.arange(len(sites))[None]
    field = variates.normal(keys[0], (n, len(sites)))
    field = field if law.covariance is None else field @ covariance_root(law.covariance).T
    draw = Draw(site, jnp.zeros((n, 1), int), field, field[:, :1], law.noise(keys[1], (n, 1)))
    return x[0] + jnp.broadcast_to(law.log_value(draw), field.shape)[:, len(x) :]


@compiled
def completed(
    key: PRNGKeyArray, model: MaxStable, sites: Sites, real: Real, x: Array, highest: Fields
) -> Fields:
    """With the functions that attain no observed value, which the exact sampler adds."""
    n, count = len(highest), len(x)
    limits = jnp.broadcast_to(jnp.where(jnp.isnan(x), jnp.inf, x), (n, count))
    begun = jnp.where(real, jnp.hstack([limits, highest]), jnp.inf)
    law = _law(model, sites, real)
    return max_stable(key, law, len(sites), n, jnp.array(True), begun, count)[:, count:]


def _law(model: MaxStable, sites: Sites, real: Real) -> ExtremalFunctions:
    law = model.extremal_functions(sites)
    if law.covariance is None:
        return law
    return law._replace(covariance=isolate(law.covariance[None], real[None])[0])


def _kriging(covariance: Array, real: Real, seen: Bool[Array, "observed"]) -> Callable[..., Fields]:
    """Draws given the observed sites: free ones, corrected by kriging their misfit.

    The covariance that is left may be all rounding, so it is the whole one that is factorised.
    """
    count = len(seen)
    covariance = isolate(covariance[None], real.at[:count].set(seen)[None])[0]
    root, factor = covariance_root(covariance), jnp.linalg.cholesky(covariance[:count, :count])
    weights = cho_solve((factor, True), covariance[:count, count:])

    def draw(key: PRNGKeyArray, values: Float[Array, "draws observed"]) -> Fields:
        free = variates.normal(key, (len(values), len(root))) @ root.T
        return free[:, count:] + jnp.where(seen, values - free[:, :count], 0.0) @ weights

    return draw
