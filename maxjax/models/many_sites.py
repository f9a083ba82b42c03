"""The exponent function at more sites than quadrature reaches, by quasi-Monte Carlo.

With Y the extremal function at site j, V(z) = Σ_j E[max(Y / z) / Σ(Y / z)] / z_j. The ratio lies
between 1 / sites and 1, so the estimate has no heavy tail. Shifted copies of one Sobol' set are
averaged until the standard error is a quarter of the 0.1% that is promised. The shifts are
fixed, so the result is the same every time.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Float, PyTree, Scalar, UInt32

from maxjax.models.extremal_functions import Draw, Spectral
from maxjax.numerics import along, moving_gradient
from maxjax.space import Sites

Inputs = tuple[Spectral, Array, Sites]

_STANDARD_ERROR = 2.5e-4
_LEAST_COPIES = 16
_ANCHORS = 8
"""Each Gaussian field serves this many anchors."""


@eqx.filter_custom_jvp
def sampled_exponent(model: Spectral, z: Float[Array, "sites"], sites: Sites) -> Scalar:
    """V(z) to 0.1%. A site with NaN is left out."""
    axes = _principal_axes(model, sites)
    return _average(lambda copy: (_estimate((model, z, sites), axes, copy), ()))[0]


@sampled_exponent.def_jvp
def _exponent_jvp(primals: Inputs, tangents: PyTree) -> tuple[Scalar, Scalar]:
    """A loop of unknown length has no reverse mode, so it averages the gradients too."""
    axes = _principal_axes(primals[0], primals[2])

    def gradients(copy: Array) -> tuple[Scalar, list[Array]]:
        return moving_gradient(lambda inputs: _estimate(inputs, axes, copy), primals, tangents)

    value, gradient = _average(gradients)
    return value, along(gradient, tangents)


def _average(function: Callable[[Array], tuple[Scalar, PyTree]]) -> tuple[Scalar, PyTree]:
    """The mean of `function(0)`, `function(1)` and so on, once its first part is precise."""

    def imprecise(state: PyTree) -> Array:
        count, squares, (total, _) = state
        variance = (squares - total**2 / count) / (count - 1)
        return (count < _LEAST_COPIES) | (variance * count > (_STANDARD_ERROR * total) ** 2)

    def add(state: PyTree) -> PyTree:
        count, squares, totals = state
        new = function(count)
        return count + 1, squares + new[0] ** 2, jax.tree.map(jnp.add, totals, new)

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, 0))
    count, _, totals = jax.lax.while_loop(imprecise, add, (0, 0.0, zeros))
    return jax.tree.map(lambda total: total / count, totals)


def _principal_axes(model: Spectral, sites: Sites) -> Float[Array, "sites sites"] | None:
    """The Gaussian field's main directions, largest first, where Sobol' points are most even."""
    model, sites = jax.lax.stop_gradient((model, sites))
    covariance = model.extremal_functions(sites).covariance
    return None if covariance is None else jnp.linalg.eigh(covariance)[1][:, ::-1]


def _estimate(inputs: Inputs, axes: Array | None, copy: Array) -> Scalar:
    model, z, sites = inputs
    law, count = model.extremal_functions(sites), len(sites)
    shift_key, anchor_key, noise_key = jax.random.split(jax.random.key(copy), 3)
    points = _sobol(count) ^ jax.random.bits(shift_key, (count,), jnp.uint32)
    field = ndtri((points + 0.5) / 2**32)
    if axes is not None and law.covariance is not None:
        # Diagonal at these parameters; as a Cholesky factor it has a derivative, unlike `axes`.
        turned = axes.T @ law.covariance @ axes
        root = jnp.linalg.cholesky(turned + (1e-11 * turned[0, 0] + 1e-100) * jnp.eye(count))
        field = field @ (axes @ root).T
    observed = ~jnp.isnan(z)
    log_z = jnp.log(jnp.where(observed, z, 1.0))
    weights = jnp.where(observed, jnp.exp(-log_z), 0.0)
    # Anchors are spread over the sites in proportion to 1 / z, and carry the slope of that weight.
    fixed = jax.lax.stop_gradient(weights)
    turns = (jax.random.uniform(anchor_key, (len(field), 1)) + np.arange(_ANCHORS)) / _ANCHORS
    anchors = jnp.searchsorted(jnp.cumsum(fixed), turns.T * fixed.sum(), side="right")
    anchors = jnp.minimum(anchors, count - 1)[..., None]
    noise = law.noise(noise_key, anchors.shape)

    def ratio(drawn: tuple[Array, Array]) -> Scalar:
        anchor, site = drawn[0], jnp.arange(count)[None]
        draw = Draw(site, anchor, field, jnp.take_along_axis(field, anchor, axis=1), drawn[1])
        values = jnp.where(site == anchor, 0.0, law.log_value(draw)) - log_z
        values = jnp.where(observed, values, -jnp.inf)
        spread = jnp.exp(values - values.max(axis=1, keepdims=True)).sum(axis=1, keepdims=True)
        return jnp.mean(weights[anchor] / fixed[anchor] / spread)

    return jnp.where(observed.any(), fixed.sum() * jax.lax.map(ratio, (anchors, noise)).mean(), 0.0)


@functools.cache
def _sobol(dimensions: int) -> UInt32[np.ndarray, "points dimensions"]:
    from scipy.stats import qmc

    if dimensions > qmc.Sobol.MAXDIM:
        raise ValueError(f"An exponent takes at most {qmc.Sobol.MAXDIM} sites, not {dimensions}.")
    sequence = qmc.Sobol(dimensions, bits=32, rng=0)
    return (sequence.random_base2(12 if dimensions <= 500 else 10) * 2**32).astype(np.uint32)
