"""The one log-likelihood: a weighted sum of log densities over a design's terms."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from maxjax.checks import is_concrete
from maxjax.compilation import compiled
from maxjax.models.base import Model, PerTerm, Subsets, Values
from maxjax.numerics.chunks import split, sum_chunks
from maxjax.numerics.gradients import along, moving_gradient
from maxjax.parameters import check
from maxjax.sharding import sum_shares
from maxjax.space.design import Design
from maxjax.space.observations import as_replicates
from maxjax.space.sites import Sites

Replicates = Float[Array, "replicates sites"]
Weights = Float[Array, "terms"]

_CHUNK = 2**17
"""Terms × replicates × (sites in a term)³ that are evaluated at once: they stay in cache."""


def log_likelihood(model: Model, z: Any, design: Design) -> Scalar:
    """The composite log-likelihood, Σ over replicates and terms of weight · log f(z on subset).

    Args:
        model: the model, whose leaves are its parameters.
        z: data of shape `(replicates, sites)`. NaN is marginalised out within each term.
        design: the sites and the terms, from `vecchia`, `pairwise` and the like.

    It works under `jit`, `vmap`, `grad`, `jacfwd` and `hessian`. Traced input is not checked,
    and gives NaN if it is bad.
    """
    return _compiled(model, checked(model, z, design), design._unlabelled())


def checked(model: Model, z: Any, design: Design) -> Replicates:
    """The data as an array, once the model, the data and the design are seen to fit together."""
    if not isinstance(model, Model):
        raise ValueError(f"model must be a family, such as BrownResnick(kernel), not {model!r}.")
    if not isinstance(design, Design):
        raise ValueError(
            f"design must be a Design, such as vecchia(sites), not {type(design).__name__}."
        )
    z = as_replicates(z, design.sites, positive=model.positive_data)
    check(model, design.sites)
    for size, rows in reversed(list(zip(design._sizes, design._groups, strict=True))):
        subsets = design.subsets if is_concrete(rows) else jnp.asarray(design.subsets)
        model.check_terms(design.sites, subsets[rows, :size])
    return z


def sum_terms(function: Callable[[Subsets, Weights], Any], design: Design, replicates: int) -> Any:
    """The sum of `function(subsets, weights)`, a pytree, over chunks of the design's terms.

    The last chunk is padded with terms of weight zero. After `shard`, each device takes a share.
    """

    def over_chunks(subsets: Subsets, weights: Weights) -> Any:
        most = _CHUNK // (replicates * subsets.shape[1] ** 3)
        chunks = split(subsets, most), split(weights, most, fill=0.0)
        return sum_chunks(lambda chunk: function(*chunk), chunks)

    totals = [sum_shares(over_chunks, design, *terms) for terms in design._terms()]
    return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *totals)


def term_log_likelihoods(model: Model, z: Replicates, sites: Sites, subsets: Subsets) -> PerTerm:
    """What each term and replicate adds to the log-likelihood, before weighting."""
    return _kept(model, _gather(z, subsets), sites, subsets)


def count_left_out(model: Model, z: Replicates, design: Design) -> Int[Array, ""]:
    """How many terms, over all replicates, the model leaves out of the likelihood."""

    def count(subsets: Subsets, weights: Weights) -> Array:
        return jnp.sum(model.left_out(_gather(z, subsets)) & (weights != 0)[:, None])

    return sum_terms(count, design, len(z))


def total(model: Model, z: Replicates, design: Design) -> Scalar:
    """`log_likelihood` of arrays that are already `checked`."""
    return _total((model, z, design)) * model.usable(z, design.sites)


_compiled = compiled(total)


def _gather(z: Replicates, subsets: Subsets) -> Values:
    return jnp.asarray(z).T[subsets.T]


def _kept(model: Model, z: Values, sites: Sites, subsets: Subsets) -> PerTerm:
    return model.term_log_densities(jnp.where(model.left_out(z), jnp.nan, z), sites, subsets)


def _chunk(inputs: tuple[Model, Replicates, Sites], subsets: Subsets, weights: Weights) -> Scalar:
    model, z, sites = inputs
    return weights @ term_log_likelihoods(model, z, sites, subsets).sum(axis=1)


def _plain_total(inputs: tuple[Model, Replicates, Design]) -> Scalar:
    model, z, design = inputs
    return sum_terms(lambda *chunk: _chunk((model, z, design.sites), *chunk), design, len(z))


_total = eqx.filter_custom_jvp(_plain_total)


@_total.def_jvp
def _total_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    """Each chunk's gradient is taken as the chunk goes by, so reverse mode stores nothing."""
    (model, z, design), (d_model, d_z, d_design) = primals[0], tangents[0]
    inputs, direction = (model, z, design.sites), (d_model, d_z, d_design.sites)

    def gradients(subsets: Subsets, weights: Weights) -> tuple[Scalar, list[Array]]:
        return moving_gradient(lambda moved: _chunk(moved, subsets, weights), inputs, direction)

    value, gradient = sum_terms(gradients, design, len(z))
    change = along(gradient, direction)
    if d_design.weights is not None:
        change += _plain_total((model, z, design._with(weights=d_design.weights)))
    return value, change
