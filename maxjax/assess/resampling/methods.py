"""The parametric bootstrap, the bootstrap over replicates, and the jackknife."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from maxjax.assess.resampling import refits
from maxjax.assess.resampling.observations import TREATMENTS, to_resample
from maxjax.assess.resampling.result import Resampling, failures
from maxjax.compute import as_key, default_size, gather, stream
from maxjax.core import warn, whole_number, with_fields
from maxjax.fitting import Fit, single, working_bytes
from maxjax.likelihood import MarginsLike, Route, unsharded
from maxjax.margins import warn_if_estimated
from maxjax.models import Pareto
from maxjax.optimise import ConvergenceWarning
from maxjax.space import DataLike, Design

_SCHEMES: dict[str, Callable[..., list[refits.Resample]]] = {
    "parametric bootstrap": refits.simulated,
    "bootstrap": refits.with_replacement,
    "jackknife": refits.all_but_one,
}


class _Options(NamedTuple):
    client: object
    max_steps: int
    memory: float
    batch_size: int | None
    devices: int | None
    progress: bool


def parametric_bootstrap(
    key: PRNGKeyArray,
    fit: Fit,
    z: DataLike,
    design: Design,
    *,
    resamples: int = 500,
    margins: MarginsLike = None,
    client: object = None,
    max_steps: int = 300,
    memory: float = 2e9,
    batch_size: int | None = None,
    devices: int | None = None,
    progress: bool = True,
) -> Resampling:
    """Refit to data simulated from the fitted model, with the gaps of `z`. One field is enough.

    Args:
        key: resample r uses `jax.random.fold_in(key, r)`.
        fit: from `fit` or `fit_least_squares`. Each refit has its fixed parameters and bounds.
        z, design: the data and the design of that fit.
        resamples: the number of refits.
        margins: only for a fit to unit Fréchet data, the result of `fit_gev` that gave them, or
            `"ranks"`. A fit that was given margins estimates them afresh each time by itself.
        client, max_steps, memory, batch_size, devices, progress: as in `study`.

    Returns:
        The refits, with their errors, bias and intervals.

    Examples:
        >>> key, sites = jax.random.key(0), np.arange(4.0)
        >>> z, design = mj.simulate(key, mj.Logistic(0.5), sites, 100), mj.pairwise(sites)
        >>> fit = mj.fit(mj.Logistic(0.8), z, design)
        >>> refits = mj.parametric_bootstrap(key, fit, z, design, resamples=99)
        >>> print(f"{refits.stderr['alpha']:.2f}")
        0.02
    """
    method, count = "parametric bootstrap", whole_number(resamples, "resamples", least=2)
    options = _Options(client, max_steps, memory, batch_size, devices, progress)
    return _resample(method, as_key(key), count, fit, z, design, margins, options)


def bootstrap(
    key: PRNGKeyArray,
    fit: Fit,
    z: DataLike,
    design: Design,
    *,
    resamples: int = 500,
    margins: MarginsLike = None,
    client: object = None,
    max_steps: int = 300,
    memory: float = 2e9,
    batch_size: int | None = None,
    devices: int | None = None,
    progress: bool = True,
) -> Resampling:
    """Refit to whole replicates, or the fit's groups, drawn with replacement.

    The model need not be right.

    Args:
        key, fit, z, design, resamples, margins: as in `parametric_bootstrap`.
        client, max_steps, memory, batch_size, devices, progress: as in `study`.

    Returns:
        The refits. `conf_int(method="studentised")` gives calibrated intervals.

    Examples:
        >>> key, sites = jax.random.key(0), np.arange(4.0)
        >>> z, design = mj.simulate(key, mj.Logistic(0.5), sites, 100), mj.pairwise(sites)
        >>> refits = mj.bootstrap(key, mj.fit(mj.Logistic(0.8), z, design), z, design, resamples=99)
        >>> print("{:.2f} to {:.2f}".format(*refits.conf_int(method="studentised")["alpha"]))
        0.47 to 0.57
    """
    method, count = "bootstrap", whole_number(resamples, "resamples", least=2)
    options = _Options(client, max_steps, memory, batch_size, devices, progress)
    return _resample(method, as_key(key), count, fit, z, design, margins, options)


def jackknife(
    fit: Fit,
    z: DataLike,
    design: Design,
    *,
    margins: MarginsLike = None,
    client: object = None,
    max_steps: int = 300,
    memory: float = 2e9,
    batch_size: int | None = None,
    devices: int | None = None,
    progress: bool = True,
) -> Resampling:
    """Refit with each replicate, or each of the fit's groups, left out in turn.

    The model need not be right.

    Args:
        fit, z, design, margins: as in `parametric_bootstrap`.
        client, max_steps, memory, batch_size, devices, progress: as in `study`.

    Returns:
        The refits. `corrected` gives the estimates less their bias.

    Examples:
        >>> key, sites = jax.random.key(0), np.arange(4.0)
        >>> z, design = mj.simulate(key, mj.Logistic(0.5), sites, 100), mj.pairwise(sites)
        >>> refits = mj.jackknife(mj.fit(mj.Logistic(0.8), z, design), z, design)
        >>> print(f"{refits.corrected['alpha']:.2f}")
        0.51
    """
    options = _Options(client, max_steps, memory, batch_size, devices, progress)
    return _resample("jackknife", None, None, fit, z, design, margins, options)


def _resample(
    method: str,
    key: PRNGKeyArray | None,
    count: int | None,
    fit: Fit,
    z: DataLike,
    design: Design,
    margins: MarginsLike,
    options: _Options,
) -> Resampling:
    fit = single(fit, f"A {method}")
    if not fit.converged:
        raise ValueError(f"A {method} needs a fit that has converged; {fit!r} has not.")
    likelihood, simulating = to_resample(fit, z, design, margins), method == "parametric bootstrap"
    if likelihood.route == Route.KNOWN:
        warn_if_estimated(z, f"{method.replace(' ', '_')}(..., fit, z, design")
    if simulating and likelihood.groups is not None:
        raise ValueError(
            "A parametric bootstrap simulates independent rows, and this fit has groups of "
            "dependent ones. bootstrap resamples whole groups."
        )
    if simulating and isinstance(fit.model, Pareto) and likelihood.route != Route.KNOWN:
        raise ValueError(
            "A Pareto model gives storms alone, from which no margins can be estimated. Use "
            "bootstrap, which resamples the whole record."
        )
    needed = working_bytes(design, len(likelihood.z), len(fit.names))
    size = default_size(needed, options.memory, options.devices, 8, options.batch_size)
    errors = method != "jackknife" and bool(np.isfinite(fit.clic))
    fitter = refits.fitter_like(fit, options.max_steps, errors)
    plain = with_fields(likelihood, design=unsharded(likelihood.design))
    route = fit.internals.provenance.route
    job = refits.Refits(_SCHEMES[method], key, plain, route, fitter, size, options.devices)
    if (present := len(job.members)) < 2 - simulating:
        raise ValueError(
            f"A {method} needs several replicates, and z has {present}. "
            "parametric_bootstrap works with a single field."
        )
    label = method.capitalize() if options.progress else None
    batches = stream(job, range(count or present), size=size, client=options.client, progress=label)
    estimates, stderrs, status = gather(batches)
    treatment = TREATMENTS[likelihood.route]
    result = Resampling(
        fit, method, estimates, tuple(status), treatment, stderrs if errors else None
    )
    if result.n_failed:
        warn(failures(result.status), ConvergenceWarning)
    return result
