"""From the optimum of a search to the `Fit` that a user sees."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pandas as pd

from maxjax.core import is_concrete, is_tracing, warn, with_fields, xp
from maxjax.fitting.result import Fit, Internals, Provenance, with_internals
from maxjax.fitting.search import Optimum, canonical, some_pairs
from maxjax.fitting.summary import errors_note, status_note
from maxjax.likelihood import Likelihood, Replicates, below, columns_of, covariance_root, rows_of
from maxjax.margins import GevSurfaces, Margins, margins_on, surfaces_of, tied_share
from maxjax.optimise import Bounds, ConvergenceWarning, Free, Plan, StandardErrorWarning
from maxjax.space import DataLike, Design, Sites, design_fingerprint, fingerprint


def bare_fit(
    free: Free, z: Replicates, sites: Sites, plan: Plan, optimum: Optimum, made: Provenance
) -> Fit:
    """What every estimator reports: the estimates, with no objective and no errors yet."""
    nothing = xp.full_like(optimum.local.curvature, xp.nan)
    n = (~xp.isnan(z)).any(axis=1).sum()
    return Fit(
        model=free.at(optimum.values),
        margins=None,
        sites=sites,
        names=free.names,
        estimates=optimum.values,
        cov=nothing,
        sensitivity=nothing,
        variability=nothing,
        log_likelihood=nothing[0, 0],
        clic=nothing[0, 0],
        sum_of_squares=nothing[0, 0],
        at_bound=optimum.at_bound,
        unidentified=optimum.unidentified,
        n_replicates=n,
        n_left_out=xp.zeros((), dtype=int),
        n_steps=optimum.steps,
        by_start=optimum.by_start,
        internals=Internals(made, optimum.status, plan.limits, n, xp.full(len(nothing), n - 1.0)),
    )


def present(fit: Fit, scored: Replicates, given: Replicates, design: Design, bounds: Bounds) -> Fit:
    """The fit with its labels and fingerprints; if it is concrete, in NumPy and with warnings.

    `scored` are the data of the reported likelihood, and `given` are the user's.
    """
    level = design.threshold
    made = dataclasses.replace(
        fit.internals.provenance,
        design=design.label,
        n_terms=design.n_terms,
        order=design.order,
        data_fingerprint=fingerprint(scored),
        input_fingerprint=fingerprint(given),
        design_fingerprint=design_fingerprint(design),
        bounded=tuple(bounds or ()),
        multiplicity=_multiplicity(scored, design),
        tied=_tied(fit, scored, given, design),
        threshold=float(level) if level is not None and is_concrete(level) else None,
        reach=_reach(design),
    )
    if not is_concrete(fit):
        return with_fields(with_internals(fit, provenance=made), sites=design.sites)
    numbers = jax.tree.map(lambda leaf: np.asarray(leaf)[()], eqx.filter(fit, eqx.is_array))
    model = jax.device_get(canonical(jax.device_get(fit.model), frozenset(), design.sites))
    fit = with_internals(eqx.combine(numbers, fit), provenance=made)
    fit = with_fields(fit, model=model, sites=design.sites)
    if not fit.converged:
        warn(str(status_note(fit)), ConvergenceWarning)
    if note := errors_note(fit):
        warn(note, StandardErrorWarning)
    return fit


def margins_after(fit: Fit, margins: Margins, likelihood: Likelihood, data: DataLike) -> Margins:
    """The margins of a fit: with its estimates if it is joint, and with errors by its groups."""
    surfaces, free, own = surfaces_of(margins), likelihood.coefficients, fit.internals
    if not is_concrete(fit) or (
        free is None and (likelihood.groups is None or not surfaces.replicates)
    ):
        return margins
    assert own.influence is not None and own.groups is not None
    influence = own.influence[len(likelihood.free.names) :]
    if free is not None:
        coefficients, rows = surfaces.coefficients.copy(), rows_of(data, len(likelihood.z))
        coefficients[free.chosen] = fit.estimates[-len(free.chosen) :]
        table = pd.DataFrame(0.0, range(len(coefficients)), rows)
        table.iloc[free.chosen] = influence + 0 * np.diag(fit.cov)[-len(free.chosen) :, None]
        surfaces = surfaces.changed(coefficients=coefficients, influence=table)
        influence = table.to_numpy()  # type: ignore[assignment]
        if surfaces.verdicts is not None and isinstance(surfaces, GevSurfaces):
            by_site = surfaces.log_densities(likelihood.data, columns_of(surfaces, data, fit.sites))
            surfaces = surfaces.changed(verdicts={**surfaces.verdicts, "log_likelihood": by_site})
    root = np.asarray(covariance_root(influence, own.groups))
    unknown = np.isnan(surfaces.root).any(axis=1, keepdims=True) & (free is None)
    root = np.where(unknown | (own.n_groups < 3), np.nan, root[:, (root != 0).any(axis=0)])
    return margins_on(surfaces.changed(root=root, replicates=int(own.n_groups)))


def _tied(fit: Fit, scored: Replicates, given: Replicates, design: Design) -> float:
    """Ties below a threshold do no harm."""
    if not is_concrete(fit, given, design) or is_tracing():
        return 0.0
    if design.threshold is None:
        return tied_share(given)
    return tied_share(np.where(below(fit.model, scored, design), np.nan, given))


def _reach(design: Design) -> float:
    if not is_concrete(design) or is_tracing():
        return 0.0
    ends = np.asarray(design.sites.coords)[np.asarray(some_pairs(design))]
    return float(np.quantile(np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1), 0.9))


def _multiplicity(data: Replicates, design: Design) -> float:
    """How often the design counts an observed value, on average, for CLIC*; 0 if traced."""
    if not is_concrete(data, design):
        return 0.0
    seen = np.append((~np.isnan(data)).sum(axis=0), 0)
    counts = seen[np.asarray(design.subsets)].sum(axis=1)
    return float(np.asarray(design.weights) @ counts / max(seen.sum(), 1))
