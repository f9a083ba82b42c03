"""Least-squares fits to extremal coefficients and to the F-madogram."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from maxjax.core import HasModel, check, is_concrete, modules, uncompiled, unwrapped
from maxjax.fitting.godambe import require_free
from maxjax.fitting.reporting import bare_fit, present
from maxjax.fitting.result import Fit, Provenance
from maxjax.fitting.search import Optimum, search
from maxjax.fitting.squared_error import STATISTICS, SquaredError
from maxjax.kernels import Warped
from maxjax.likelihood import Replicates
from maxjax.margins import warn_unless_frechet
from maxjax.models import MaxStable
from maxjax.optimise import Bounds, Free, Plan, Starts, make_plan
from maxjax.space import DataLike, Design, as_replicates, require_design, terms_by_size, unlabelled

_MOST_SAMPLED = 20


def fit_least_squares(
    model: MaxStable | HasModel,
    z: DataLike,
    design: Design,
    *,
    statistic: str = "f_madogram",
    fixed: str | Sequence[str] = (),
    bounds: Bounds = None,
    starts: Starts = None,
    max_steps: int = 300,
) -> Fit:
    """Minimise Σ weight · (estimate − model)² of a summary of dependence, over a design's subsets.

    Args:
        model: a max-stable family and kernel, whose values are a start.
        z: unit Fréchet data of shape `(replicates, sites)`.
        design: subsets of two sites or more, from `pairwise`, `composite` or `Design`. With gaps,
            a subset's weight is multiplied by the share of replicates in which it is complete.
            Up to 20 may be too large for a density, and have coefficients that are good to 0.1%.
        statistic: `"f_madogram"`, which estimates θ / (θ + 1) − ½ (Cooley, Naveau and Poncet,
            2006), or `"extremal_coefficient"`, which estimates θ (Smith, 1990) once each site
            is scaled so that 1 / z has mean 1.
        fixed, bounds, starts, max_steps: as in `fit`.

    Returns:
        A fit with a `sum_of_squares`, and no likelihood or standard errors. It works under `jit`
        and `vmap`.

    Examples:
        >>> sites = np.arange(4.0)
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 100)
        >>> fit = mj.fit_least_squares(mj.Logistic(0.8), z, mj.pairwise(sites))
        >>> print(f"{fit.params['alpha']:.1f}")
        0.5
    """
    check_least_squares(model := unwrapped(model), design, statistic)
    z, free = as_replicates(z, design.sites), Free(model, fixed)
    if statistic == "extremal_coefficient" and len(z) == 1:
        raise ValueError('One replicate gives no extremal coefficient: use statistic="f_madogram".')
    require_free(free.names)
    warn_unless_frechet(z)
    plan = make_plan(free, bounds, starts, max_steps)
    return present(minimise(free, z, unlabelled(design), plan, statistic), z, z, design, bounds)


def minimise(free: Free, z: Replicates, design: Design, plan: Plan, statistic: str) -> Fit:
    """The core of `fit_least_squares`, with no checks, labels or warnings."""
    squares = _squared_error(free, z, design, statistic)
    return _report(squares, z, plan, search(squares, free, z, design, plan, guess=False))


def check_least_squares(model: object, design: Design, statistic: str) -> None:
    """Raise unless the model, the design and the statistic go together."""
    if not isinstance(statistic, str) or statistic not in STATISTICS:
        choices = " or ".join(map(repr, STATISTICS))
        raise ValueError(f"statistic must be {choices}, not {statistic!r}.")
    if not isinstance(model, MaxStable):
        raise ValueError(f"model must be a max-stable family, which {model!r} is not.")
    for _, part in modules(model):
        if isinstance(part, Warped) and (
            part.chooses_stiffness or (is_concrete(part.stiffness) and part.stiffness)
        ):
            raise ValueError("Least squares has no penalty: use fit, or Warped(..., stiffness=0).")
    require_design(design, uncensored="Least squares")
    if min(design.sizes) < 2 or (is_concrete(design.weights) and np.min(design.weights) < 0):
        raise ValueError(
            "Least squares needs subsets of two sites or more, and no negative weight. "
            "Build the design with pairwise or composite."
        )
    groups = zip(design.sizes, design.rows_by_size, strict=True)
    sampled = sum(len(rows) for size, rows in groups if size > (model.max_order or size))
    if sampled > _MOST_SAMPLED:
        raise ValueError(
            f"Least squares for {type(model).__name__} takes subsets of at most {model.max_order} "
            f"sites, and {_MOST_SAMPLED} larger ones, which need quasi-Monte Carlo; not {sampled}."
        )
    check(model, design.sites)


@uncompiled
def _squared_error(free: Free, z: Replicates, design: Design, statistic: str) -> SquaredError:
    return SquaredError(free, z, design.sites, terms_by_size(design), statistic)


@uncompiled
def _report(squares: SquaredError, z: Replicates, plan: Plan, optimum: Optimum) -> Fit:
    made = Provenance(f"least squares on {STATISTICS[squares.statistic].label}", None)
    result = bare_fit(squares.free, z, squares.sites, plan, optimum, made)
    return dataclasses.replace(result, sum_of_squares=-2 * optimum.local.value)
