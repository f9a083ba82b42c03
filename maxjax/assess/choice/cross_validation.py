"""The cross-validated conditional log score: (17) of Huser, Stein and Zhong."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray

from maxjax.assess.tails import independent_groups
from maxjax.compute import compiled
from maxjax.core import is_concrete, listing, whole_number
from maxjax.fitting import Fit
from maxjax.likelihood import (
    Replicates,
    Route,
    check_scale,
    checked,
    count_left_out,
    tables_of,
    terms_at_once,
)
from maxjax.margins import KNOWN
from maxjax.models import Model, Pareto, PerTerm, Subsets, as_model
from maxjax.numerics import map_chunks
from maxjax.prediction import threshold_of
from maxjax.space import (
    DataLike,
    Design,
    Sites,
    SitesLike,
    as_replicates,
    censored,
    located,
    nearest,
    order_sites,
    site_label,
    unlabelled,
)

Positions = Int[np.ndarray, "some"]


def hold_out(
    sites: SitesLike, share: float = 0.1, *, key: PRNGKeyArray | None = None
) -> tuple[Positions, Positions]:
    """Split the sites for training and for validation.

    The validation sites are the last of the maximin ordering: the training sites then cover the
    region, and surround them. Several variables are held out by location.

    Args:
        sites: the sites.
        share: how many to hold out, as a share that is rounded up.
        key: to break the ordering's ties at random, which spreads the sites better on a grid.

    Returns:
        The positions of the training sites and of the validation sites, each in ascending order.

    Examples:
        >>> mj.hold_out([0.0, 1.0, 5.0, 9.0], 0.25)
        (array([1, 2, 3]), array([0]))
    """
    sites, points = located(sites)
    _, first, place = np.unique(points, axis=0, return_index=True, return_inverse=True)
    if np.ndim(share) != 0 or np.asarray(share).dtype.kind != "f" or not 0 < share < 1:
        raise ValueError(f"share must lie between 0 and 1, such as 0.1, not {share!r}.")
    if (count := max(1, math.ceil(share * len(first) - 1e-9))) == len(first):
        raise ValueError(f"share={share:g} of {count} locations leaves none to train on.")
    first = np.sort(first)
    last = first[order_sites(sites.take(first), "maximin", key)[-count:]]
    held = np.isin(place, place[last])
    return np.flatnonzero(~held), np.flatnonzero(held)


def log_score(
    model: Model | Fit,
    z: DataLike,
    sites: SitesLike,
    validation: Iterable[Hashable],
    *,
    neighbours: int = 4,
    by_replicate: bool = False,
    threshold: float | None = None,
) -> Float[Array, "*replicates"]:
    """−Σ log f(z at a validation site | z at its nearest training sites). Lower is better.

    Args:
        model: a model, or a `Fit` to the training sites.
        z, sites: all the data and all the sites, for training and for validation.
        validation: the held-out sites, by position or by name. The others are for training.
        neighbours: how many training sites each validation site is given. `CrossVariogram` has
            no density for two variables at two locations, so it may need 3 or fewer.
        by_replicate: give each replicate's sum, and not their total.
        threshold: a probability, at or below which a value counts only as below. By default it is
            that of a fit's design.

    Returns:
        The score. A gap at a validation site adds nothing, and a missing neighbour is marginalised.

    Examples:
        >>> print(f"{mj.log_score(mj.Logistic(1.0), [[1.0, 1.0]], [0, 1], [0], neighbours=1):.3f}")
        1.000
    """
    sites, points = located(sites)
    held = _positions(validation, sites)
    training = np.delete(np.arange(len(sites)), held)
    if isinstance(model, Fit):
        _check_fit(model, sites, held)
    family, threshold = as_model(model), threshold_of(model) if threshold is None else threshold
    if isinstance(family, Pareto) and (family.risk == "max" or threshold is not None):
        raise ValueError(
            "Pareto describes only rows whose risk is high, and the held-out value is part of that "
            'risk. Score a model with risk="mean" on events, or use compare for CLIC.'
        )
    neighbours = whole_number(neighbours, "neighbours", least=1)
    most = min(len(training), (getattr(family, "max_order", None) or len(sites)) - 1)
    if neighbours > most:
        raise ValueError(
            f"neighbours must be at most {most} for {type(family).__name__} with "
            f"{len(training)} training sites, not {neighbours}."
        )
    near = training[nearest(points[training], points[held], neighbours)]
    design = Design(sites, np.column_stack([held, near]))
    design = design if threshold is None else censored(design, threshold)
    check_scale(family, z := checked(family, z, design), design)
    scores, left_out = _scores(family, z, unlabelled(design))
    if is_concrete(left_out) and left_out:
        raise ValueError(
            f"{type(family).__name__} has an infinite density in {left_out} of the terms, where "
            "values are tied. Break the ties by jittering the maxima within their rounding."
        )
    return scores if by_replicate else scores.sum()


def cross_validate(
    candidates: Mapping[str, Callable[[np.ndarray, Sites], Model | Fit]],
    z: DataLike,
    sites: SitesLike,
    *,
    share: float = 0.1,
    neighbours: int = 4,
    key: PRNGKeyArray | None = None,
    threshold: float | None = None,
) -> pd.DataFrame:
    """Fit each candidate to the training sites of `hold_out`, and rank them by `log_score`.

    Unlike CLIC, this compares designs and estimators as well as models.

    Args:
        candidates: by name, functions from the training data and sites to a `Fit` or a model, as
            `lambda z, sites: fit(model, z, vecchia(sites))`.
        z, sites: all the data and all the sites.
        share, key: as in `hold_out`.
        neighbours, threshold: as in `log_score`. All are scored at one threshold: by default the
            highest of their designs'.

    Returns:
        A row per candidate, the best first: `log_score`, its `difference` from the best, the
        `stderr` of that difference over the replicates, or over the years of dated exceedances,
        `converged`, and the `fit` itself.

    Examples:
        >>> sites = np.arange(4.0)
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 100)
        >>> models = {alpha: lambda z, sites, a=alpha: mj.Logistic(a) for alpha in (0.9, 0.5)}
        >>> mj.cross_validate(models, z, sites, neighbours=1).index.tolist()
        [0.5, 0.9]
    """
    values = candidates.values() if isinstance(candidates, Mapping) else ()
    if not values or not all(map(callable, values)):
        raise ValueError(
            "candidates must map names to functions of the training data and sites, such as "
            '{"Vecchia": lambda z, sites: fit(model, z, vecchia(sites))}.'
        )
    sites, _ = located(sites)
    given, z = z, np.asarray(as_replicates(z, sites, positive=False))
    training, held = hold_out(sites, share, key=key)
    if not (scored := ~np.isnan(z[:, held]).all(axis=1)).any():
        raise ValueError(
            f"z has no value at the held-out {listing(site_label(sites, i) for i in held)}."
        )
    fits = [candidate(z[:, training], sites.take(training)) for candidate in values]
    if threshold is None:
        threshold = max(filter(None, map(threshold_of, fits)), default=None)
    options: dict = {"neighbours": neighbours, "by_replicate": True, "threshold": threshold}
    rows = [log_score(fit, z, sites, held, **options) for fit in fits]
    scores = pd.DataFrame(np.array(rows)[:, scored], index=pd.Index(list(candidates)))
    totals = scores.sum(axis=1, skipna=False)
    behind = scores - scores.iloc[int(totals.fillna(np.inf).argmin())]
    table = pd.DataFrame({"log_score": totals, "difference": totals - totals.min()})
    if threshold is not None:
        groups = independent_groups(given, len(z), None)[scored]
        behind = behind.T.groupby(groups).sum(min_count=1).T
    table["stderr"] = behind.std(axis=1, skipna=False) * np.sqrt(behind.shape[1])
    table["converged"] = [bool(getattr(fit, "converged", True)) for fit in fits]
    table["fit"] = fits
    return table.sort_values("log_score", kind="stable")


def _positions(validation: Iterable[Hashable], sites: Sites) -> Positions:
    listed = validation.tolist() if hasattr(validation, "tolist") else validation
    listed = list(listed) if isinstance(listed, list | tuple | range) else []
    by_name = {name: i for i, name in enumerate(sites.names or ())}
    found = [
        s if isinstance(s, int | np.integer) and not isinstance(s, bool) else by_name.get(s, -1)
        for s in listed
    ]
    if len(set(found)) < len(found) or not found or not set(found) < set(range(len(sites))):
        raise ValueError(
            f"validation must list some of the {len(sites)} sites, but not all and none twice, "
            "by position from 0 or by name. hold_out(sites) chooses them."
        )
    return np.array(found)


def _check_fit(fit: Fit, sites: Sites, held: Positions) -> None:
    def identities(sites: Sites) -> list[tuple[float, ...]]:
        return [tuple(row) for row in np.column_stack([sites.coords, sites.variable])]

    if fit.internals.provenance.route == Route.JOINT:
        raise ValueError(
            "This fit estimated its margins from raw maxima, and the score is of unit Fréchet "
            "data. Transform the maxima at all the sites first, and fit and score those."
        )
    if not is_concrete(fit.sites):
        return
    trained, every = set(identities(fit.sites)), identities(sites)
    if seen := [site_label(sites, i) for i in held if every[i] in trained]:
        raise ValueError(
            f"The fit was made with {listing(seen)}, so its score there is no validation. Fit to "
            "the training sites alone, or pass fit.model to score it anyway."
        )


@compiled
def _scores(model: Model, z: Replicates, design: Design) -> tuple[Array, Array]:
    table, _, level = tables_of(model, KNOWN, z, design.threshold)[0]

    def conditionals(subsets: Subsets) -> PerTerm:
        """The neighbours alone are the same term with a gap, so one size is compiled, not two."""
        joint = table[subsets.T]
        values = jnp.concatenate([joint, joint.at[0].set(jnp.nan)], axis=1)
        where = design.sites, jnp.tile(subsets, (2, 1))
        if level is None:
            logs = model.term_log_densities(values, *where)
        else:
            logs = model.term_log_censored(values, level, *where)
        return jnp.where(jnp.isnan(joint[0]), 0.0, jnp.subtract(*jnp.split(logs, 2)))

    most = terms_at_once(design.order, len(z))
    scores = -map_chunks(conditionals, design.subsets, most).sum(axis=0)[: len(z)]
    return scores * model.usable(z, design.sites), count_left_out(model, z, design)
