"""From the optimum of a search to the `Fit` that a user sees."""

import dataclasses
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from maxjax.core import is_concrete
from maxjax.fitting.result import Fit, Provenance
from maxjax.fitting.search import Optimum, canonical
from maxjax.fitting.summary import errors_note, status_note
from maxjax.likelihood import Replicates
from maxjax.optimise import ConvergenceWarning, Free, Plan, StandardErrorWarning
from maxjax.space import Design, Sites, design_fingerprint, fingerprint


def bare_fit(
    free: Free, z: Replicates, sites: Sites, plan: Plan, optimum: Optimum, made: Provenance
) -> Fit:
    """What every estimator reports: the estimates, with no objective and no errors yet."""
    nothing = jnp.full_like(optimum.local.curvature, jnp.nan)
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
        n_replicates=(~jnp.isnan(z)).any(axis=1).sum(),
        n_left_out=jnp.zeros((), dtype=int),
        n_steps=optimum.steps,
        by_start=optimum.by_start,
        _status=optimum.status,
        _limits=plan.limits,
        _provenance=made,
    )


def present(fit: Fit, data: Replicates, design: Design, bounds: Any) -> Fit:
    """The fit with its labels and fingerprints; if it is concrete, in NumPy and with warnings."""
    sites = design.sites
    made = dataclasses.replace(
        fit._provenance,
        design=design.label,
        n_terms=design.n_terms,
        order=design.order,
        data_fingerprint=fingerprint(data),
        design_fingerprint=design_fingerprint(design),
        bounded=tuple(bounds or ()),
        multiplicity=_multiplicity(data, design),
    )
    if not is_concrete(fit):
        return dataclasses.replace(fit, sites=sites, _provenance=made)
    numbers = jax.tree.map(lambda leaf: np.asarray(leaf)[()], eqx.filter(fit, eqx.is_array))
    model = jax.device_get(canonical(jax.device_get(fit.model), frozenset(), sites))
    fit = dataclasses.replace(eqx.combine(numbers, fit), model=model, sites=sites, _provenance=made)
    if not fit.converged:
        warnings.warn(str(status_note(fit)), ConvergenceWarning, stacklevel=3)
    if note := errors_note(fit):
        warnings.warn(note, StandardErrorWarning, stacklevel=3)
    return fit


def _multiplicity(data: Replicates, design: Design) -> float:
    """How often the design counts an observed value, on average, for CLIC*; 0 if traced."""
    if not is_concrete(data, design):
        return 0.0
    seen = np.append((~np.isnan(data)).sum(axis=0), 0)
    counts = seen[np.asarray(design.subsets)].sum(axis=1)
    return float(np.asarray(design.weights) @ counts / max(seen.sum(), 1))
