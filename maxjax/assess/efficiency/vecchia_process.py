"""The Gaussian process whose density is a Vecchia likelihood (Huser, Stein and Zhong, 2.2)."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from maxjax.compute import compiled
from maxjax.core import HasModel, is_concrete, is_valid, require_key, unwrapped, whole_number
from maxjax.likelihood import Weights, check_design, sum_terms
from maxjax.models import Gaussian, Subsets
from maxjax.numerics import log_determinant, map_chunks, variates
from maxjax.space import Design, require_design, unlabelled

ENTRIES = 2**20
"""Entries of the terms' correlation matrices that are held at once."""


def simulate_vecchia(
    key: PRNGKeyArray, model: Gaussian | HasModel, design: Design, n: int
) -> Float[Array, "n sites"]:
    """`n` fields from the Vecchia approximation of a Gaussian process, site by site.

    Their log density is `log_likelihood(model, fields, design)`, and the cost is linear in the
    number of sites. A key gives each site the same noise whatever the design, so that the fields
    of several orders can be laid side by side.

    Args:
        key: a random key.
        model: a `Gaussian`, or a `Fit` of one.
        design: from `vecchia`, with ω = −1.
        n: the number of fields.

    Returns:
        The fields as rows, with the sites in their own order.

    Examples:
        >>> model, design = mj.Gaussian(mj.Exponential(2.0)), mj.vecchia(np.arange(5.0), 2)
        >>> mj.simulate_vecchia(jax.random.key(0), model, design, 3).shape
        (3, 5)
    """
    require_key(key)
    model = as_gaussian(model, design)
    _require_density(design)
    fields = _simulate(key, model, unlabelled(design), whole_number(n, "n", least=1))
    refuse_singular(model, fields)
    return fields


def kl_divergence(model: Gaussian | HasModel, design: Design) -> Scalar:
    """The Kullback–Leibler divergence E log(f / f_V) of the Vecchia approximation from the truth.

    Args:
        model: a `Gaussian`, or a `Fit` of one.
        design: from `vecchia`, with ω = −1.

    Returns:
        The divergence in nats, for one field. It never rises with the order, and is 0 when the
        order is the number of sites: Proposition 1 of Huser, Stein and Zhong.

    Examples:
        An exponential correlation on a line is Markov, so one neighbour is enough.

        >>> model, design = mj.Gaussian(mj.Exponential(2.0)), mj.vecchia(np.arange(5.0), 2)
        >>> print(f"{mj.kl_divergence(model, design):.3f}")
        0.000
    """
    model = as_gaussian(model, design)
    _require_density(design)
    divergence = _divergence(model, unlabelled(design))
    refuse_singular(model, divergence)
    return divergence


def as_gaussian(given: Gaussian | HasModel, design: Design) -> Gaussian:
    """A model or that of a fit, once it is seen to be Gaussian, and valid at the design's sites."""
    if not isinstance(model := unwrapped(given), Gaussian):
        raise ValueError(
            f"model must be Gaussian, such as Gaussian(Exponential(5)), not {model!r}. "
            "To compare designs for a max-stable model, use expected_godambe."
        )
    require_design(design, uncensored="An exact Gaussian calculation")
    check_design(model, design)
    return model


def require_vecchia(design: Design) -> None:
    """Raise unless the terms are each site with some earlier ones, and then those on their own."""
    count = len(design.sites)
    valid = design.n_terms == 2 * count - 1
    if valid and is_concrete(design.subsets):
        subsets = np.asarray(design.subsets)
        sequence, given = subsets[:count, 0], subsets[:count, 1:]
        earlier = np.argsort(sequence)[given] < np.arange(count)[:, None]
        alone = np.pad(given[1:], [(0, 0), (0, 1)], constant_values=-1)
        valid = len(set(sequence)) == count and np.array_equal(subsets[count:], alone)
        valid = valid and bool((earlier | (given < 0)).all())
    if not valid:
        raise ValueError(f"design must come from vecchia(sites), and {design!r} does not.")


def refuse_singular(model: Gaussian, result: Array) -> None:
    """Raise if a factorisation behind a concrete result has failed."""
    if is_concrete(result) and not np.isfinite(result).all():
        raise ValueError(
            f"The correlation matrix of {model!r} at these sites is singular, or nearly so, in "
            "double precision. Shorten the range, lower the smoothness, or add a Nugget."
        )


def is_joint(design: Design) -> Bool[np.ndarray, "terms"]:
    """Which terms of a Vecchia design have weight 1. The others have weight ω."""
    return np.arange(design.n_terms) < len(design.sites)


def _require_density(design: Design) -> None:
    require_vecchia(design)
    if is_concrete(design.weights) and not _is_density(design):
        raise ValueError("Only at omega=-1 is a Vecchia likelihood the density of a process.")


def _is_density(design: Design) -> Array:
    return (design.weights == np.where(is_joint(design), 1.0, -1.0)).all()


def _usable(model: Gaussian, design: Design) -> Scalar:
    return jnp.where(is_valid(model, design.sites) & _is_density(design), 1.0, jnp.nan)


@compiled
def _simulate(key: PRNGKeyArray, model: Gaussian, design: Design, n: int) -> Array:
    count = len(design.sites)
    joint = jnp.asarray(design.subsets)[:count]

    def first_rows(subsets: Subsets) -> Float[Array, "terms order"]:
        """Of the precision matrices. They hold the regression of a site on its neighbours."""
        roots = jnp.linalg.cholesky(model.term_correlations(design.sites, subsets))
        first = jnp.zeros((*subsets.shape, 1)).at[:, 0].set(1.0)
        return cho_solve((roots, True), first)[..., 0]

    def visit(fields: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        """The site's row still holds its noise, and its neighbours' rows their values."""
        subset, precision = term
        weights = -precision.at[0].set(-jnp.sqrt(precision[0])) / precision[0]
        return fields.at[subset[0]].set(weights @ fields[subset]), None

    precisions = map_chunks(first_rows, joint, max(1, ENTRIES // design.order**2))
    fields = jax.lax.scan(visit, variates.normal(key, (n, count)).T, (joint, precisions))[0]
    return fields.T * _usable(model, design)


@compiled
def _divergence(model: Gaussian, design: Design) -> Scalar:
    """Each conditional is exact, so the quadratic forms cancel in the mean, leaving entropies."""

    def chunk(subsets: Subsets, weights: Weights) -> Scalar:
        blocks = model.term_correlations(design.sites, subsets)
        return weights @ log_determinant(jnp.linalg.cholesky(blocks))

    # At full order the last joint term holds every site, and then the two round alike.
    count = len(design.sites)
    everywhere = design.subsets[count - 1] if design.order == count else jnp.arange(count)
    exact = chunk(everywhere[None], jnp.ones(1))
    return jnp.maximum(sum_terms(chunk, design, 1) - exact, 0.0) / 2 * _usable(model, design)
