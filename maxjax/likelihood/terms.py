"""The one log-likelihood: a weighted sum of log densities over a design's terms."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, Scalar

from maxjax.compute import compiled, is_own
from maxjax.core import check, is_concrete, is_tracing, modules, require_float64, with_fields, xp
from maxjax.kernels import Nugget, PowerVariogram, in_a_flat
from maxjax.likelihood.quiet import over_distinct
from maxjax.likelihood.sharding import sum_shares
from maxjax.margins import KNOWN, Transform
from maxjax.models import Derived, Model, PerTerm, Subsets, Values, require_model
from maxjax.numerics import along, moving_gradient, split, sum_chunks
from maxjax.space import DataLike, Design, Sites, as_replicates, require_design, terms_by_size

Replicates = Float[Array, "replicates sites"]
BySite = Float[Array, "sites columns"]
Weights = Float[Array, "terms"]

_CHUNK = 2**17
"""Terms × replicates × (sites in a term)³ that are evaluated at once: they stay in cache."""
_ROUNDING = 1e-12
"""On the working scale. A value that is so near its threshold is at it."""


class Tables(NamedTuple):
    """The data as terms read them: on the model's working scale, with the margins' Jacobian.

    Values that are censored stand at the `level`.
    """

    x: BySite
    log_jacobian: BySite | None = None
    level: Scalar | None = None


def checked(model: Model, z: DataLike, design: Design) -> Replicates:
    """The data as an array, once the model, the data and the design are seen to fit together."""
    check_design(model, design)
    if design.threshold is None or not model.positive_data:
        return as_replicates(z, design.sites, positive=model.positive_data)
    data = as_replicates(z, design.sites, positive=False)
    if is_concrete(data) and (data < 0).any():
        as_replicates(z, design.sites)
    return data


def check_design(model: Model, design: Design, margins: bool = False) -> None:
    """Raise unless the model is valid at the design's sites, and has a density on each term."""
    require_model(model)
    require_design(design)
    model.check_censoring(None if design.threshold is None else design.order, margins)
    require_float64()
    check(model, design.sites)
    for size, rows in reversed(list(zip(design.sizes, design.rows_by_size, strict=True))):
        subsets = design.subsets if is_concrete(rows) else jnp.asarray(design.subsets)
        model.check_terms(design.sites, subsets[rows, :size])


def terms_at_once(size: int, replicates: int) -> int:
    """How many terms of `size` sites make a chunk."""
    return max(1, _CHUNK // (replicates * size * min(size, 5) ** 2))


def sum_terms(
    function: Callable[[Subsets, Weights], PyTree], design: Design, replicates: int
) -> PyTree:
    """The sum of `function(subsets, weights)`, a pytree, over chunks of the design's terms."""
    return _over_chunks(functools.partial(sum_chunks, lambda c: function(*c)), design, replicates)


def add_terms(
    add: Callable[[PyTree, Subsets, Weights], PyTree], zero: PyTree, design: Design, replicates: int
) -> PyTree:
    """`sum_terms` for a sum of which a chunk changes little, and so does it in place."""

    def scan(chunks: tuple[Array, Array]) -> PyTree:
        if len(chunks[0]) == 1:
            return add(zero, chunks[0][0], chunks[1][0])
        return jax.lax.scan(lambda total, chunk: (add(total, *chunk), None), zero, chunks)[0]

    return _over_chunks(scan, design, replicates)


def _over_chunks(
    function: Callable[[tuple[Array, Array]], PyTree], design: Design, replicates: int
) -> PyTree:
    """The last chunk is padded with terms of weight zero. After `shard`, devices share them."""

    def share(subsets: Subsets, weights: Weights) -> PyTree:
        most = terms_at_once(subsets.shape[1], replicates)
        return function((split(subsets, most), split(weights, most, fill=0.0)))

    totals = [sum_shares(share, design, *terms) for terms in terms_by_size(design)]
    return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *totals)


def by_site(model: Model, values: Replicates, fill: float = jnp.nan) -> BySite:
    """A row for each site, filled up to the model's `lanes` if that adds at most a quarter."""
    spare = -len(values) % model.lanes
    padding = [(0, 0), (0, spare if 4 * spare <= len(values) else 0)]
    return xp.pad(xp.asarray(values).T, padding, constant_values=fill)


def working_table(model: Model, z: Replicates) -> BySite:
    """The data as `term_log_likelihoods` takes them."""
    return by_site(model, model.working_scale(xp.asarray(z)))


def tables_of(
    model: Model, margins: Transform, data: Replicates, threshold: Scalar | None = None
) -> tuple[Tables, Replicates]:
    """The data as `term_log_likelihoods` takes them, and on the unit Fréchet scale."""
    z, log_jacobian = margins.standardise(data)
    logs = None if log_jacobian is None else by_site(model, log_jacobian, 0.0)
    z, level = (z, None) if threshold is None else model.at_threshold(z, threshold)
    x = working_table(model, z)
    if level is not None:
        x = xp.where(x <= level + _ROUNDING, level, x)
    if logs is not None and threshold is not None:
        # A value outside the margins' support is not known to be below, and keeps its −∞.
        x = xp.where(xp.isfinite(logs), x, 1.0 if level is None else level + 1)
        logs = xp.where(xp.isnan(exact(x, level)), 0.0, logs)
    return Tables(x, logs, level), z


def exact(x: Array, level: Scalar | None) -> Array:
    """With gaps for the values that are censored."""
    return x if level is None else xp.where(x > level, x, xp.nan)


def term_log_likelihoods(
    model: Model, tables: Tables, sites: Sites, subsets: Subsets, shift: Array | None = None
) -> PerTerm:
    """What each term and replicate adds to the log-likelihood, before weighting.

    Every value and derivative of a likelihood comes from here, or in tiles from the next function.
    """
    x, level = tables.x[subsets.T], tables.level

    def densities(x: Values) -> PerTerm:
        return shifted_log_densities(model, x, sites, subsets, shift, level)

    logs = densities(x) if level is None else over_distinct(densities, x, level)
    if tables.log_jacobian is None:
        return logs
    left_out = model.left_out(exact(x, level))
    return logs + jnp.where(left_out, 0.0, tables.log_jacobian[subsets.T].sum(axis=0))


def shifted_log_densities(
    model: Model,
    x: Values,
    sites: Sites,
    subsets: Subsets,
    shift: Array | None = None,
    level: Scalar | None = None,
) -> PerTerm:
    """`shift` moves the first, second and further sites of every term, for derivatives in them."""

    def moved(values: Array) -> Array:
        return values if shift is None else values + shift[:, None, None]

    values = jnp.where(model.left_out(exact(x, level)), jnp.nan, moved(x))
    if level is None:
        return model.term_log_densities(values, sites, subsets)
    return model.term_log_censored(values, moved(level), sites, subsets)


def count_left_out(model: Model, z: Replicates, design: Design) -> Int[Array, ""]:
    """How many terms, over all replicates, the model leaves out of the likelihood."""
    if type(model.model if isinstance(model, Derived) else model).left_out is Model.left_out:
        return xp.zeros((), dtype=int)
    return (_count_by_slices if is_own(model) and not is_tracing() else _count)(model, z, design)


def _marked(model: Model, table: BySite, subsets: Subsets, weights: Weights) -> Array:
    return xp.sum(model.left_out(table[subsets.T]) & (weights != 0)[:, None])


def _exact_table(model: Model, z: Replicates, design: Design) -> BySite:
    x, _, level = tables_of(model, KNOWN, z, design.threshold)[0]
    return exact(x, level)


@compiled
def _count(model: Model, z: Replicates, design: Design) -> Array:
    table = _exact_table(model, z, design)
    return sum_terms(functools.partial(_marked, model, table), design, len(z))


def _count_by_slices(model: Model, z: Replicates, design: Design) -> Array:
    table, most = _exact_table(model, z, design), terms_at_once(1, len(z))
    counts = [
        _marked(model, table, subsets[i : i + most], weights[i : i + most])
        for subsets, weights in terms_by_size(design)
        for i in range(0, len(subsets), most)
    ]
    return xp.sum(xp.array(counts))


def usable(model: Model, z: Replicates, design: Design) -> Scalar:
    """`model.usable`, or NaN if the design divides by a density that does not exist.

    At a smoothness of 2, a power variogram's field is a tilted plane. Three sites on a line, or
    four on a plane, then have a density of 0 for most data, and a ratio of two such is rounding.
    """
    parts, factor = [part for _, part in modules(model)], model.usable(z, design.sites)
    planes = [part.smoothness == 2 for part in parts if isinstance(part, PowerVariogram)]
    if not planes or design.order < 3 or (is_concrete(planes) and not any(planes)):
        return factor
    singular = xp.array(planes).any()
    for nugget in (part.nugget for part in parts if isinstance(part, Nugget)):
        singular &= nugget == 0
    for subsets, weights in terms_by_size(design):
        if subsets.shape[1] > 2:
            variable = xp.asarray(design.sites.variable)[subsets]
            divides = (weights < 0) & (variable == variable[:, :1]).all(axis=1)
            factor *= xp.where(
                singular & (divides & in_a_flat(design.sites, subsets)).any(), xp.nan, 1.0
            )
    return factor


def total(model: Model, data: Replicates, design: Design, margins: Transform = KNOWN) -> Scalar:
    """`log_likelihood` of arrays that are already `checked`."""
    tables, z = tables_of(model, margins, data, design.threshold)
    return _total((model, tables, design)) * usable(model, z, design)


def _chunk(inputs: tuple[Model, Tables, Sites], subsets: Subsets, weights: Weights) -> Scalar:
    return weights @ term_log_likelihoods(*inputs, subsets).sum(axis=1)


def _plain_total(inputs: tuple[Model, Tables, Design]) -> Scalar:
    model, table, design = inputs
    chunk = functools.partial(_chunk, (model, table, design.sites))
    return sum_terms(chunk, design, table.x.shape[1])


_total = eqx.filter_custom_jvp(_plain_total)


@_total.def_jvp
def _total_jvp(primals: PyTree, tangents: PyTree) -> tuple[Scalar, Scalar]:
    """Each chunk's gradient is taken as the chunk goes by, so reverse mode stores nothing."""
    (model, table, design), (d_model, d_table, d_design) = primals[0], tangents[0]
    inputs, direction = (model, table, design.sites), (d_model, d_table, d_design.sites)

    def gradients(subsets: Subsets, weights: Weights) -> tuple[Scalar, list[Array]]:
        return moving_gradient(lambda moved: _chunk(moved, subsets, weights), inputs, direction)

    value, gradient = sum_terms(gradients, design, table.x.shape[1])
    change = along(gradient, direction)
    if d_design.weights is not None:
        change += _plain_total((model, table, with_fields(design, weights=d_design.weights)))
    return value, change
