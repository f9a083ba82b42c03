"""The design with the least Godambe variance for its cost."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from maxjax.assess.efficiency.parts import Part, parts, summed, terms_of, work
from maxjax.compute import as_key
from maxjax.core import HasModel, check, entries, is_concrete, listing, whole_number, with_fields
from maxjax.fitting import Fit, require_free
from maxjax.likelihood import Likelihood, check_design
from maxjax.models import Model, Pareto, as_model
from maxjax.optimise import Free
from maxjax.simulation import simulate
from maxjax.space import Design, Sites, SitesLike, labelled, located, unlabelled, vecchia

Sensitivities = Float[np.ndarray, "parts free free"]
Covariances = Float[np.ndarray, "parts parts free free"]

_PATCH = 512
"""The most sites at which fields are simulated. Rings are by rank, so they carry over to more."""
_LIGHTEST = 0.02
"""A part's least weight, of the heaviest's. One that alone informs on a parameter may have any."""
_WORTH = 0.01
"""A part that lowers the product of the variances by less than this share is left out."""


def efficient_design(
    key: PRNGKeyArray,
    model: Model | HasModel,
    sites: SitesLike,
    *,
    order: int = 3,
    cost: float = 2.5,
    fixed: str | Sequence[str] = (),
    draws: int = 1000,
) -> Design:
    """The design with the least Godambe variance under a model, for about Vecchia's cost.

    It is a weighted sum of a few small designs: Vecchia's, and those that join each site to near
    and distant partners (Stein, Chi and Welty, 2004). They are scored on fields from the model.
    The choice and the weights minimise the product of the parameters' variances.

    Args:
        key: for the fields and the partners.
        model: a pilot fit, or a model with plausible values. A rough one will do: poor values
            cost some efficiency, and bias nothing.
        sites: the sites. Of more than 512, the fields cover the 512 in the middle.
        order: the most sites in a term.
        cost: the most time for an evaluation, and the most terms, in units of those of
            `vecchia(sites, order)`. From 1 up.
        fixed: parameters that will be known, and whose variance does not count. A fit brings its.
        draws: how many fields to simulate.

    Returns:
        A `Design`. Its weights count a site once on average, as a full likelihood does.

    Examples:
        >>> model, sites = mj.BrownResnick(mj.PowerVariogram(6.0, 0.5)), np.arange(12.0)
        >>> mj.efficient_design(jax.random.key(0), model, sites, order=2, draws=200)
        Design(efficient: 12 sites, ... terms of order 2)
    """
    if isinstance(model, Fit) and not fixed:
        fixed = [entry.name for entry in entries(model.model) if entry.name not in model.names]
    key, model, (sites, points) = as_key(key), as_model(model), located(sites)
    order, draws = whole_number(order, "order", least=2), whole_number(draws, "draws", least=100)
    if isinstance(cost, bool) or not isinstance(cost, int | float) or not 1 <= cost < np.inf:
        raise ValueError(f"cost must be a multiple of Vecchia's, from 1 up, not {cost!r}.")
    if not is_concrete(model) or isinstance(model, Pareto):
        raise ValueError(
            "efficient_design needs a model of maxima, not a traced one or Pareto. For "
            "exceedances, use censored(efficient_design(key, model.model, sites), threshold)."
        )
    if order > (model.max_order or order):
        raise ValueError(f"order can be at most {model.max_order} for {type(model).__name__}.")
    check(model, sites)
    require_free((free := Free(model, fixed)).names)
    if len(sites) <= order:
        return vecchia(sites, order)
    patch, seed = sites.take(_middle(sites, points)), np.asarray(jax.random.key_data(key)).tolist()
    weights = _choose(key, free, patch, order, cost, draws, seed)
    terms = [(terms_of(part, model, sites, seed), weight) for part, weight in weights.items()]
    design = summed(sites, [(rows, weight * signs) for (rows, signs), weight in terms])
    counted = np.asarray(design.weights) @ (np.asarray(design.subsets) >= 0).sum(axis=1)
    return labelled(with_fields(design, weights=design.weights * len(sites) / counted), "efficient")


def _middle(sites: Sites, points: np.ndarray) -> np.ndarray:
    """The sites nearest to the centre, shared equally among the variables."""
    if len(sites) <= _PATCH:
        return np.arange(len(sites))
    closest = np.argsort(np.linalg.norm(points - np.median(points, axis=0), axis=1), kind="stable")
    variable, kinds = np.asarray(sites.variable)[closest], len(sites.variables)
    return np.sort(
        np.concatenate([closest[variable == v][: _PATCH // kinds] for v in range(kinds)])
    )


def _choose(
    key: PRNGKeyArray, free: Free, sites: Sites, order: int, cost: float, draws: int, seed: list
) -> dict[Part, float]:
    """The parts to sum, and their weights."""
    z, scored = np.asarray(simulate(key, free.model, sites, draws)), []
    for part in parts(sites, order):
        if len((terms := terms_of(part, free.model, sites, seed))[0]):
            check_design(free.model, design := summed(sites, [terms]))
            found = Likelihood(free, z, unlabelled(design)).evaluate(free.values(free.model))  # type: ignore[arg-type]
            if np.isfinite(found.outer).all():
                sizes = work(design), design.n_terms
                scored.append((part, sizes, np.asarray(found.scores), found.outer / draws))
    kinds, sizes, scores, sensitivities = zip(*scored, strict=True) if scored else [()] * 4
    information = np.diag(np.sum([np.zeros((len(free.names),) * 2), *sensitivities], axis=0))
    if blind := [name for name, size in zip(free.names, information, strict=True) if size <= 0]:
        raise ValueError(
            f"No terms inform about {listing(blind)} at {free.model!r}. Give more plausible "
            "values, or name what is known in fixed."
        )
    # In these units one ridge suits every parameter.
    unit, usual = np.sqrt(information), vecchia(sites, order, ordering="maximin")
    scaled, slopes = (
        np.array(scores) / unit[:, None],
        np.array(sensitivities) / np.outer(unit, unit),
    )
    covariances = np.einsum("apn,bqn->abpq", scaled, scaled, optimize=True) / draws
    shares = np.array(sizes) / (max(work(usual), len(sites) * 6.0**order), usual.n_terms + 1)
    highest = max(part.order for part in kinds)

    def allowed(chosen: list[int]) -> bool:
        affordable = (shares[chosen].sum(axis=0) <= cost).all() or len(chosen) == 1
        return bool(affordable) and any(kinds[i].order == highest for i in chosen)

    def weighted(chosen: list[int]) -> tuple[float, np.ndarray]:
        return best_weights(slopes[chosen], covariances[np.ix_(chosen, chosen)])

    chosen = _best_subset(len(kinds), allowed, lambda some: weighted(some)[0])
    return {kinds[i]: w for i, w in zip(chosen, weighted(chosen)[1].tolist(), strict=True)}


def best_weights(slopes: Sensitivities, covariances: Covariances) -> tuple[float, np.ndarray]:
    """The least sum of the logs of the Godambe variances, and the weights that reach it."""
    from scipy.optimize import minimize

    def criterion(weights: np.ndarray) -> tuple[float, np.ndarray]:
        ridge = 1e-9 * weights.sum() * np.eye(slopes.shape[1])
        inverse = np.linalg.inv(np.tensordot(weights, slopes, 1) + ridge)
        with_all = np.einsum("b,abpq->apq", weights, covariances)
        cov = inverse @ (np.tensordot(weights, with_all, 1) + weights.sum() * ridge) @ inverse
        change = 2 * inverse @ (with_all @ inverse - slopes @ cov)
        return np.log(np.diag(cov)).sum(), np.einsum("app->ap", change) @ (1 / np.diag(cov))

    bounds = [(_LIGHTEST, 1.0)] * len(slopes)
    found = minimize(criterion, np.full(len(slopes), 0.5), jac=True, bounds=bounds, tol=1e-5)
    return float(found.fun), found.x


def _best_subset(
    count: int, allowed: Callable[[list[int]], bool], loss: Callable[[list[int]], float]
) -> list[int]:
    """Adds the best member while there is room, and then offers each one's place to the others."""

    def filled(chosen: list[int]) -> list[int]:
        while more := [s for i in range(count) if i not in chosen and allowed(s := [*chosen, i])]:
            chosen = min(more, key=loss)
        return chosen

    best = filled([])
    for member in list(best):
        best = min(best, filled([i for i in best if i != member]), key=loss)
    for member in list(best):
        if allowed(rest := [i for i in best if i != member]) and loss(rest) < loss(best) + _WORTH:
            best = rest
    return best
