"""The parametric bootstrap, the bootstrap over replicates, and the jackknife."""

import warnings
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray

from maxjax.assess.resampling import refits
from maxjax.assess.resampling.margins import observations
from maxjax.assess.resampling.result import Resampling
from maxjax.compute import as_key, default_size, gather, stream
from maxjax.core import whole_number
from maxjax.fitting import Fit, working_bytes
from maxjax.likelihood import unsharded
from maxjax.optimise import ConvergenceWarning
from maxjax.space import Design, design_fingerprint, unlabelled


class _Method(NamedTuple):
    name: str
    scheme: Any
    fewest: int


class _Options(NamedTuple):
    client: Any
    max_steps: int
    memory: float
    batch_size: int | None
    devices: int | None
    progress: bool


def parametric_bootstrap(
    key: PRNGKeyArray,
    fit: Fit,
    z: Any,
    design: Design,
    *,
    resamples: int = 500,
    margins: Any = None,
    client: Any = None,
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
        margins: the result of `fit_gev` that gave `z`, or `"ranks"` after `rank_frechet`, to
            estimate the margins afresh each time. Otherwise they count as known, which makes the
            errors too small. A joint fit always refits its own.
        client, max_steps, memory, batch_size, devices, progress: as in `study`.
    """
    method = _Method("parametric bootstrap", refits.simulated, 1)
    count = whole_number(resamples, "resamples", least=2)
    options = _Options(client, max_steps, memory, batch_size, devices, progress)
    return _resample(method, as_key(key), count, fit, z, design, margins, options)


def bootstrap(
    key: PRNGKeyArray,
    fit: Fit,
    z: Any,
    design: Design,
    *,
    resamples: int = 500,
    margins: Any = None,
    client: Any = None,
    max_steps: int = 300,
    memory: float = 2e9,
    batch_size: int | None = None,
    devices: int | None = None,
    progress: bool = True,
) -> Resampling:
    """Refit to whole replicates drawn with replacement. The model need not be right.

    The arguments are those of `parametric_bootstrap`.
    """
    method = _Method("bootstrap", refits.with_replacement, 2)
    count = whole_number(resamples, "resamples", least=2)
    options = _Options(client, max_steps, memory, batch_size, devices, progress)
    return _resample(method, as_key(key), count, fit, z, design, margins, options)


def jackknife(
    fit: Fit,
    z: Any,
    design: Design,
    *,
    margins: Any = None,
    client: Any = None,
    max_steps: int = 300,
    memory: float = 2e9,
    batch_size: int | None = None,
    devices: int | None = None,
    progress: bool = True,
) -> Resampling:
    """Refit with each replicate left out in turn. The model need not be right.

    The arguments are those of `parametric_bootstrap`.
    """
    method = _Method("jackknife", refits.all_but_one, 2)
    options = _Options(client, max_steps, memory, batch_size, devices, progress)
    return _resample(method, None, None, fit, z, design, margins, options)


def _resample(
    method: _Method,
    key: Any,
    count: int | None,
    fit: Fit,
    z: Any,
    design: Design,
    margins: Any,
    options: _Options,
) -> Resampling:
    fit = _checked(fit, design, method.name)
    data, treatment = observations(fit, z, design.sites, margins)
    if (present := len(refits.present_rows(data))) < method.fewest:
        raise ValueError(
            f"A {method.name} needs several replicates, and z has {present}. "
            "parametric_bootstrap works with a single field."
        )
    needed = working_bytes(design, len(data), len(fit.names))
    size = default_size(needed, options.memory, options.devices, 8, options.batch_size)
    fitter, plain = refits.fitter_like(fit, options.max_steps), unlabelled(unsharded(design))
    job = refits.Refits(method.scheme, key, data, treatment, fitter, plain, size, options.devices)
    label = method.name.capitalize() if options.progress else None
    batches = stream(job, range(count or present), size=size, client=options.client, progress=label)
    estimates, status = gather(batches)
    result = Resampling(fit, method.name, estimates, tuple(status), treatment.label)
    if result.n_failed:
        warnings.warn(result._failures(), ConvergenceWarning, stacklevel=3)
    return result


def _checked(fit: Any, design: Any, method: str) -> Fit:
    if not isinstance(fit, Fit):
        raise ValueError(f"fit must be the result of fit or fit_least_squares, not {fit!r}.")
    fit = fit._single(f"A {method}")
    if not fit.converged:
        raise ValueError(f"A {method} needs a fit that has converged; this is {fit.status.message}")
    if not isinstance(design, Design):
        raise ValueError(f"design must be the Design of the fit, not {type(design).__name__}.")
    if fit._provenance.design_fingerprint not in ("", design_fingerprint(design)):
        raise ValueError(
            f"design is not the design of this fit, which is {fit._provenance.design} with "
            f"{fit._provenance.n_terms} terms."
        )
    return fit
