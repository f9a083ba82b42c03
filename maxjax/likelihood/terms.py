"""The one log-likelihood: a weighted sum of log densities over a design's terms."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from maxjax.compute import compiled
from maxjax.core import check, is_concrete, require_float64, with_fields
from maxjax.likelihood.sharding import sum_shares
from maxjax.models import Model, PerTerm, Subsets, require_model
from maxjax.numerics import along, moving_gradient, split, sum_chunks
from maxjax.space import Design, Sites, as_replicates, terms_by_size, unlabelled

Replicates = Float[Array, "replicates sites"]
BySite = Float[Array, "sites columns"]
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
    return _compiled(model, checked(model, z, design), unlabelled(design))


def checked(model: Model, z: Any, design: Design) -> Replicates:
    """The data as an array, once the model, the data and the design are seen to fit together."""
    check_design(model, design)
    return as_replicates(z, design.sites, positive=model.positive_data)


def check_design(model: Model, design: Design) -> None:
    """Raise unless the model is valid at the design's sites, and has a density on each term."""
    require_model(model)
    if not isinstance(design, Design):
        raise ValueError(
            f"design must be a Design, such as vecchia(sites), not {type(design).__name__}."
        )
    require_float64()
    check(model, design.sites)
    for size, rows in reversed(list(zip(design.sizes, design.rows_by_size, strict=True))):
        subsets = design.subsets if is_concrete(rows) else jnp.asarray(design.subsets)
        model.check_terms(design.sites, subsets[rows, :size])


def terms_at_once(size: int, replicates: int) -> int:
    """How many terms of `size` sites make a chunk."""
    return max(1, _CHUNK // (replicates * size**3))


def sum_terms(function: Callable[[Subsets, Weights], Any], design: Design, replicates: int) -> Any:
    """The sum of `function(subsets, weights)`, a pytree, over chunks of the design's terms.

    The last chunk is padded with terms of weight zero. After `shard`, each device takes a share.
    """

    def over_chunks(subsets: Subsets, weights: Weights) -> Any:
        most = terms_at_once(subsets.shape[1], replicates)
        chunks = split(subsets, most), split(weights, most, fill=0.0)
        return sum_chunks(lambda chunk: function(*chunk), chunks)

    totals = [sum_shares(over_chunks, design, *terms) for terms in terms_by_size(design)]
    return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *totals)


def by_site(model: Model, values: Replicates, fill: float = jnp.nan) -> BySite:
    """A row for each site, filled up to the model's `lanes` if that adds at most a quarter."""
    spare = -len(values) % model.lanes
    padding = [(0, 0), (0, spare if 4 * spare <= len(values) else 0)]
    return jnp.pad(jnp.asarray(values).T, padding, constant_values=fill)


def working_table(model: Model, z: Replicates) -> BySite:
    """The data as `term_log_likelihoods` takes them."""
    return by_site(model, model.working_scale(jnp.asarray(z)))


def term_log_likelihoods(model: Model, table: BySite, sites: Sites, subsets: Subsets) -> PerTerm:
    """What each term and column of the table adds to the log-likelihood, before weighting."""
    x = table[subsets.T]
    return model.term_log_densities(jnp.where(model.left_out(x), jnp.nan, x), sites, subsets)


def count_left_out(model: Model, z: Replicates, design: Design) -> Int[Array, ""]:
    """How many terms, over all replicates, the model leaves out of the likelihood."""
    table = working_table(model, z)

    def count(subsets: Subsets, weights: Weights) -> Array:
        return jnp.sum(model.left_out(table[subsets.T]) & (weights != 0)[:, None])

    return sum_terms(count, design, len(z))


def total(model: Model, z: Replicates, design: Design) -> Scalar:
    """`log_likelihood` of arrays that are already `checked`."""
    return _total((model, working_table(model, z), design)) * model.usable(z, design.sites)


_compiled = compiled(total)


def _chunk(inputs: tuple[Model, BySite, Sites], subsets: Subsets, weights: Weights) -> Scalar:
    return weights @ term_log_likelihoods(*inputs, subsets).sum(axis=1)


def _plain_total(inputs: tuple[Model, BySite, Design]) -> Scalar:
    model, table, design = inputs
    chunk = functools.partial(_chunk, (model, table, design.sites))
    return sum_terms(chunk, design, table.shape[1])


_total = eqx.filter_custom_jvp(_plain_total)


@_total.def_jvp
def _total_jvp(primals: Any, tangents: Any) -> tuple[Scalar, Scalar]:
    """Each chunk's gradient is taken as the chunk goes by, so reverse mode stores nothing."""
    (model, table, design), (d_model, d_table, d_design) = primals[0], tangents[0]
    inputs, direction = (model, table, design.sites), (d_model, d_table, d_design.sites)

    def gradients(subsets: Subsets, weights: Weights) -> tuple[Scalar, list[Array]]:
        return moving_gradient(lambda moved: _chunk(moved, subsets, weights), inputs, direction)

    value, gradient = sum_terms(gradients, design, table.shape[1])
    change = along(gradient, direction)
    if d_design.weights is not None:
        change += _plain_total((model, table, with_fields(design, weights=d_design.weights)))
    return value, change
