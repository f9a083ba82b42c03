"""Fields at new sites, given one replicate at all the observed ones."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from maxjax.compute import compiled
from maxjax.core import (
    HasModel,
    MaxjaxWarning,
    eigh,
    fetched,
    is_concrete,
    is_tracing,
    listing,
    require_float64,
    require_key,
    warn,
    whole_number,
    with_fields,
    xp,
)
from maxjax.margins import Margins
from maxjax.models import Gaussian, Independent, Inverted, MaxStable, Model, Pareto, invert
from maxjax.optimise import ConvergenceWarning
from maxjax.prediction import continuation, mixing
from maxjax.prediction.chain import CHAINS, Target, target_of
from maxjax.prediction.conditionals import threshold_of
from maxjax.prediction.continuation import Fields
from maxjax.prediction.inputs import given
from maxjax.simulation import physical_memory, simulate
from maxjax.space import DataLike, Sites, SitesLike, sites_at

_SINGULAR = 1e-12
"""A matrix is singular if its least eigenvalue is below this part of its greatest."""


class _Task(NamedTuple):
    """`sites` are those of `z`, which has `labels`, and then the new ones.

    A value that is not `exact` is a limit that the site stayed below.
    """

    z: Float[Array, "observed"]
    sites: Sites
    labels: np.ndarray
    exact: Any
    n: int
    max_sweeps: int
    single: bool = False


def simulate_conditional(
    key: PRNGKeyArray,
    model: Model | HasModel,
    z: DataLike,
    sites: SitesLike,
    new_sites: SitesLike,
    n: int,
    *,
    margins: Margins | None = None,
    max_sweeps: int = 10_000,
) -> Float[Array, "n new_sites"]:
    """Fields at new sites, given one replicate at all the observed sites.

    Where the draws need Markov chains, those run until chains from opposite starts agree, and a
    `ConvergenceWarning` says if they never do. It works under `jit` and `vmap` in the key, the
    model and `z`. There, what would have been a warning or an error gives NaN.

    For a fit with a censored design, a value below its threshold counts only as below.

    Args:
        key: a random key.
        model: a model, or a fit. A fit with margins takes and returns the data's own scale.
        z: one replicate, with a value for each site. NaN is left out.
        sites: the sites of `z`. The model must have a density at those that have a value.
        new_sites: the sites to draw at. One that is observed gets its value.
        n: the number of fields.
        margins: for a model that has none, or in place of a fit's. Without any, values are unit
            Fréchet, or standard normal for `Gaussian`.
        max_sweeps: how many sweeps over the sites the chains may take to agree.

    Returns:
        An array `(n, new_sites)`.

    Examples:
        >>> key, model = jax.random.key(0), mj.Logistic(0.5)
        >>> mj.simulate_conditional(key, model, [9.0, 4.0], [0.0, 1.0], [0.5, 1.0], 3)[:, 1]
        Array([4., 4., 4.], dtype=float64)
    """
    require_float64()
    require_key(key)
    if not is_concrete(n, max_sweeps):
        raise ValueError("n and max_sweeps cannot be traced: make them static arguments.")
    n = whole_number(n, "n", least=1)
    max_sweeps = whole_number(max_sweeps, "max_sweeps", least=mixing.FIRST_WINDOW)
    data = given(model, z, sites, new_sites, margins)
    fields: Any = np.empty((n, 0))
    if data.n_new:
        values, exact = _censored(data.model, fetched(data.z), threshold_of(model))
        task = _Task(values, data.sites, data.labels.to_numpy(object), exact, n, max_sweeps)
        fields = _draw(data.model, key, task)
        if not is_concrete(fields):
            gaps = jnp.isnan(data.z)
            usable = data.model.usable(jnp.where(gaps, 1.0, data.z), data.sites)
            fields = jnp.where(gaps.all(), np.nan, fields * usable)
        elif np.isnan(fields).any() and not is_tracing():
            raise ValueError(
                f"{data.model!r} cannot be simulated given these values. Check that its kernel is "
                "valid at all the sites, and that z is on the model's scale: without margins, no "
                "unit Fréchet value is below about 0.01."
            )
    return jax.device_put(data.restored(fields))


def _censored(model: Model, z: Any, threshold: float | None) -> tuple[Array, Any]:
    """The values, with the threshold in place of those below it, and which are above."""
    if threshold is None or (isinstance(model, Pareto) and model.risk == "mean"):
        return z, np.ones(len(z), dtype=bool)
    if isinstance(model, Inverted | Gaussian):
        warn(
            f"{type(model).__name__} is drawn given every value as it is, also those below the "
            "threshold of the fit, where the model was not fitted. predict censors them.",
            MaxjaxWarning,
        )
        return z, np.ones(len(z), dtype=bool)
    limit = -1 / np.log(threshold)
    if isinstance(model, Pareto) and is_concrete(z) and not (z > limit).any():
        raise ValueError("A Pareto fit describes storms that pass its threshold, and z does not.")
    return xp.maximum(z, limit), z > limit


@functools.singledispatch
def _draw(model: Any, key: PRNGKeyArray, task: _Task) -> Fields:
    """On the model's own scale. Each kind of model registers its way."""
    raise ValueError(f"simulate_conditional has no method for {type(model).__name__}.")


@_draw.register
def _(model: Inverted, key: PRNGKeyArray, task: _Task) -> Fields:
    return _inverted(_draw(model.model, key, task._replace(z=_inverted(task.z))))


@_draw.register
def _(model: Pareto, key: PRNGKeyArray, task: _Task) -> Fields:
    return _draw(model.model, key, task._replace(single=True))


@_draw.register
def _(model: Independent, key: PRNGKeyArray, task: _Task) -> Fields:
    """A variable at a time. A single storm lives on one of them."""
    count, variable = len(task.z), np.asarray(task.sites.variable)
    if task.single and len(set(variable[:count])) > 1:
        raise ValueError("A storm of Independent has one variable, and z has values of several.")
    new, parts = variable[count:], list[Any]()
    for i in np.unique(new):
        own, its = np.flatnonzero(variable == i), (model.models[i], jax.random.fold_in(key, i))
        sites = with_fields(sites_at(task.sites, own), variable=0 * own, variables=(0,))
        if len(old := own[own < count]):
            part = task._replace(sites=sites, labels=task.labels[old])
            part = part._replace(z=task.z[old], exact=task.exact[old])
            parts.append(_draw(*its, part))
        elif task.single:
            parts.append(np.zeros((task.n, len(own))))
        else:
            parts.append(simulate(its[1], its[0], sites, task.n))
    return xp.hstack(parts)[:, np.argsort(np.argsort(new, kind="stable"))]


@_draw.register
def _(model: Gaussian, key: PRNGKeyArray, task: _Task) -> Fields:
    _require_memory(model, task, dense=True, chains=False)
    x, sites, real, cut = _padded(task, task.z)
    regular = _is_regular(model, task, _correlations(model, sites_at(sites, np.arange(len(x)))))
    fields = continuation.gaussian_fields(key, model, sites, real, x, _rounded(task.n))
    return xp.where(regular, fetched(fields)[cut], np.nan)


@_draw.register
def _(model: MaxStable, key: PRNGKeyArray, task: _Task) -> Fields:
    x, sites, real, cut = _padded(task, xp.log(task.z))
    keys, n, single = _keys(key), _rounded(task.n), np.array(task.single)
    exact = xp.pad(task.exact, (0, len(x) - len(task.z)))
    some = not is_concrete(task.exact) or task.exact.any()
    chains = some and len(task.z) > 1 and not _offers(model, "attaining")
    _require_memory(model, task, dense=chains, chains=chains)
    mixed: Any = True
    if chains:
        target = _checked_target(model, task, sites_at(sites, np.arange(len(x))), x, exact)
        functions, outcome = mixing.attaining(keys[0], target, n, task.max_sweeps)
        mixed = _report(outcome)
        highest = continuation.continued(keys[1], model, sites, real, x, functions)
    elif not some:
        highest = xp.zeros((n, len(sites) - len(x)))
    elif len(task.z) > 1:
        highest = _attaining(model, keys[1], x, exact, (n, len(sites) - len(x)), single)
    else:
        highest = continuation.anchored(keys[1], model, sites, real, x, n)
    highest = xp.where(exact.any(), fetched(highest), -np.inf)
    if task.single:
        return xp.where(mixed, xp.exp(highest[cut]), np.nan)
    highest = xp.where(mixed, highest, np.nan)
    return fetched(continuation.completed(keys[2], model, sites, real, x, highest))[cut]


def _padded(task: _Task, x: Array) -> tuple[Array, Sites, Any, tuple]:
    """The values and sites in one of few shapes, which sites are real, and the draws' real part.

    New sites are scattered, as the exact sampler likes them.
    """
    count, wanted = len(x), len(task.sites) - len(x)
    order = np.random.default_rng(0).permutation(wanted)
    old, new = _rounded(count) - count, _rounded(wanted) - wanted if wanted < 256 else 0
    places = np.concatenate([np.arange(count), np.full(old, -1), count + order, np.full(new, -1)])
    x = xp.concatenate([x, np.full(old, np.nan)])
    return x, sites_at(task.sites, places), places >= 0, (slice(task.n), np.argsort(order))


def _rounded(count: int) -> int:
    """The next of 4, 8, 12, 16, 20, ..., 32, 40, ..., 64, 80, ..., so that few shapes compile."""
    step = max(4, 2 ** (count.bit_length() - 3))
    return -(-count // step) * step


def _offers(model: MaxStable, method: str) -> bool:
    """A subclass with extremal functions of its own is not described by its parent's method."""
    names = method, "extremal_functions"
    return method in next(own for own in map(vars, type(model).__mro__) if own.keys() & names)


def _checked_target(model: MaxStable, task: _Task, sites: Sites, x: Array, exact: Array) -> Target:
    name, count = type(model).__name__, len(task.z)
    single = xp.array(task.single)
    target = _target(model, sites, x, exact, single) if _offers(model, "latent") else None
    if target is None:
        raise ValueError(
            f"{name} can be simulated given one site, not {count}: its extremal functions do not "
            "say how one function passes through two values. Give one site, or use predict."
        )
    if is_concrete(task.z):
        order = np.argsort(task.z)[(~task.exact).sum() :]
        pairs = np.stack([order[:-1], order[1:]])
        ties = (np.diff(task.z[order]) == 0) & model.left_out(xp.log(task.z)[pairs, None])[:, 0]
        if is_concrete(ties) and ties.any():
            raise ValueError(
                f"{name} has an infinite density where two values are equal, as at the sites "
                f"{listing(map(repr, task.labels[pairs[:, ties.argmax()]]))}. Ranks give such "
                "ties: use margins from fit_gev."
            )
    regular = _is_regular(model, task, target.covariance)
    return target._replace(precision=xp.where(regular, fetched(target.precision), np.nan))


def _is_regular(model: Model, task: _Task, covariance: Array) -> Array:
    """Whether there is a density at the observed sites. Where that is known now, it is required."""
    count = len(task.z)
    covariance = xp.asarray(fetched(covariance))[:count, :count]
    scale = xp.sqrt(xp.diagonal(covariance))
    values, vectors = eigh(covariance / scale / scale[:, None])
    regular = values[0] > _SINGULAR * values[-1]
    if is_concrete(regular) and not regular:
        weights = np.nan_to_num(abs(vectors[:, 0]), nan=1.0)
        names = listing(map(repr, task.labels[weights > weights.max() / 10]))
        raise ValueError(
            f"{model!r} has no density at the {count} observed sites: to rounding, its Gaussian "
            f"field at one of the sites {names} is fixed by the others. So it is for Smith beyond "
            "three sites on a plane, for CrossVariogram with two variables at two locations, and "
            "for very smooth kernels. Give fewer sites, or fit a kernel that has a Nugget."
        )
    return regular


def _report(outcome: mixing.Mixing) -> Any:
    """Warn of chains that have not mixed. If they are traced, give whether they have."""
    if not is_concrete(outcome):
        return outcome.mixed
    if not outcome.mixed:
        warn(
            f"The chains have not mixed in {outcome.sweeps:,} sweeps, so these draws may not have "
            f"the conditional law: R-hat is {outcome.rhat:.2f} (it should be below "
            f"{mixing.MOST_RHAT}), and the two kinds of start differ by {outcome.gap:.1f} standard "
            f"errors (below {mixing.MOST_GAP:g}). Raise max_sweeps. Chains are slow where the "
            "kernel is very smooth, which a Nugget mends, or the model does not fit the values.",
            ConvergenceWarning,
        )
    return True


def _require_memory(model: Any, task: _Task, dense: bool, chains: bool) -> None:
    """Five matrices of all the sites are held at once, and the chains' states and draws."""
    memory, count, name = physical_memory(), len(task.z), type(model).__name__
    states = 8 * chains * (10 * CHAINS + 2 * _rounded(task.n)) * _rounded(count) ** 2
    if states > memory:
        raise ValueError(
            f"{task.n:,} fields given {count:,} sites need {states / 1e9:,.0f} GB, and the machine "
            f"has {memory / 1e9:,.0f} GB. Draw fewer at a time, or give only the nearer sites."
        )
    if (needed := 40 * len(task.sites) ** 2) <= memory:
        return
    two = sites_at(task.sites, np.arange(2))
    if dense or jax.eval_shape(lambda: model.extremal_functions(two).covariance) is not None:
        raise ValueError(
            f"{name} at {len(task.sites):,} sites needs their whole covariance matrix, and "
            f"{needed / 1e9:,.0f} GB. This machine has {memory / 1e9:,.0f} GB, enough for at most "
            f"{math.isqrt(memory // 40):,}. Give fewer new_sites, or use predict for quantiles."
        )


@compiled
def _keys(key: PRNGKeyArray) -> tuple[PRNGKeyArray, ...]:
    return tuple(jax.random.split(key, 3))


@compiled
def _inverted(z: Array) -> Array:
    return jnp.exp(invert(jnp.log(z)))


@compiled
def _correlations(model: Gaussian, sites: Sites) -> Array:
    return model.correlation.matrix(sites)


@compiled
def _target(model: Any, sites: Sites, x: Array, exact: Array, single: Array) -> Target | None:
    latent = model.latent(sites)
    return None if latent is None else target_of(latent, x, exact, single)


@compiled
def _attaining(model: Any, *arguments: Any) -> Fields:
    return model.attaining(*arguments)
