"""`study`: simulate many data sets, and fit each by several estimators."""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray

from maxjax.compute import Batch, Client, as_key, check_client, default_size, gather, stream
from maxjax.core import as_level, listing, require_float64, unwrapped, warn, whole_number
from maxjax.fitting import (
    CONVERGED,
    FAILURES,
    Fit,
    Fitter,
    canonical,
    check_sensitivity,
    require_free,
    working_bytes,
)
from maxjax.models import Model
from maxjax.optimise import Bounds, ConvergenceWarning, Free, Starts, make_plan
from maxjax.studies.estimators import Estimators, line_up, room_for
from maxjax.studies.folders import Folder
from maxjax.studies.identity import identity
from maxjax.studies.repeats import FIGURES, Repeats, Simulator, keys_of

_TRIAL_REPEATS = 6
"""Repeats whose redrawn designs are built ahead, to see how many terms to compile for."""


def study(
    key: PRNGKeyArray,
    truth: Model | Fit,
    designs: Estimators | Callable[[PRNGKeyArray], Estimators],
    *,
    n: int,
    repeats: int,
    fixed: str | Sequence[str] = (),
    bounds: Bounds = None,
    starts: Starts = None,
    client: Client = None,
    out: str | os.PathLike[str] | None = None,
    simulator: Simulator | None = None,
    sensitivity: str | None = "hessian",
    level: float = 0.95,
    guess: bool = True,
    max_steps: int = 300,
    memory: float = 2e9,
    batch_size: int | None = None,
    devices: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Simulate `repeats` data sets of `n` replicates, and fit each with every design.

    Args:
        key: repeat r splits `jax.random.fold_in(key, r)` into keys for its sites and its data.
        truth: the model that is simulated, and from which each fit starts; or a `Fit`.
        designs: a dict from names to designs on the same sites, to `LeastSquares`, or to functions
            of the data that return a `Fit` or a dict of estimates. Or a function of a key that
            returns such a dict, to redraw the sites in each repeat.
        n, repeats: the replicates in a data set, and the number of data sets.
        fixed, bounds, starts, max_steps: as in `fit`.
        client: a Dask client, whose workers take the batches.
        out: a folder that keeps finished batches. The same call then continues from them, and may
            ask for more repeats.
        simulator: a function `(key, sites, n)` that gives the data, in place of `truth`.
        sensitivity: as in `fit`, or None to skip standard errors and intervals.
        level: of the intervals.
        guess: whether each start competes with a guess from the data, as in `fit`.
        memory: the bytes on each device to which a batch is sized.
        batch_size: the repeats in a batch, in place of that.
        devices: how many of a machine's devices share a batch. By default all do.
        progress: whether a study that takes more than a moment shows the time remaining.

    Returns:
        A row for each `repeat`, `design` and free `parameter`, with its `truth`, `estimate`,
        `stderr`, `converged`, the interval from `lower` to `upper`, and a `status` in words.
        `study_summary` condenses it.

    Examples:
        >>> key, designs = jax.random.key(0), {"pairs": mj.pairwise([0.0, 1.0, 3.0])}
        >>> table = mj.study(key, mj.Logistic(0.5), designs, n=50, repeats=3, guess=False)
        >>> table["converged"].tolist()
        [True, True, True]
    """
    require_float64()
    key, n, repeats = as_key(key), whole_number(n, "n", 1), whole_number(repeats, "repeats", 1)
    check_client(client)
    model = unwrapped(truth)
    _check_options(model, simulator, sensitivity, out)
    redraw = designs if callable(designs) else None
    first = line_up(designs(keys_of(key, 0)[0]) if callable(designs) else designs, model)
    free = Free(model, fixed)
    require_free(free.names)
    plan = make_plan(free, bounds, starts, max_steps)
    fitter = Fitter(free, plan, None, sensitivity, bool(guess), as_level(level))
    needed = max(working_bytes(design, n, len(free.names)) for design in first.designs.values())
    size = default_size(needed, memory, devices, most_on_cpu=8, given=batch_size)
    job = _tried(Repeats(key, fitter, first, redraw, simulator, n, size, devices))

    folder = None if out is None else Folder(out, identity(job))
    label = "Study" if progress else None
    run = functools.partial(stream, job, size=size, client=client, progress=label)
    batches = [] if folder is None else folder.finished(lambda numbers: gather(run(numbers)))
    left = np.setdiff1d(np.arange(repeats), [r for batch in batches for r in batch.numbers])
    for batch in run(left, done=repeats - len(left)):
        batches.append(batch)
        if folder is not None:
            folder.add(batch)
    table = _table(job, batches, repeats)
    _warn_of_failures(table)
    return table


def _check_options(truth: object, simulator: object, sensitivity: str | None, out: object) -> None:
    if sensitivity is not None:
        check_sensitivity(sensitivity)
    if not isinstance(truth, Model):
        raise ValueError(f"truth must be a family, such as BrownResnick(kernel), not {truth!r}.")
    if simulator is not None and not callable(simulator):
        raise ValueError(
            "simulator must be a function (key, sites, n). For another model, give "
            "lambda key, sites, n: simulate(key, model, sites, n)."
        )
    if out is not None and not isinstance(out, str | os.PathLike):
        raise ValueError(f"out must be the path of a folder, not {out!r}.")


def _tried(job: Repeats) -> Repeats:
    """Try the user's functions here, where a mistake in one raises and is not merely flagged."""
    first, lineups = job.first, [job.first]
    if job.simulator is not None or first.functions:
        z = job.own_data(0, first) if job.simulator else job.simulated(np.arange(1), {0: first})[0]
        for function in first.functions.values():
            job.own_fit(function, z)
    for repeat in range(1, _TRIAL_REPEATS if job.redraw else 0):
        with contextlib.suppress(*FAILURES):
            lineups.append(job.lineup(repeat))
    return dataclasses.replace(job, room=room_for(lineups))


def _table(job: Repeats, batches: list[Batch], repeats: int) -> pd.DataFrame:
    numbers = np.concatenate([batch.numbers for batch in batches])
    places = np.unique(numbers, return_index=True)[1][:repeats]
    figures, status = (values[places] for values in gather(batches))
    free, levels = job.fitter.free, ["repeat", "design", "parameter"]
    # Fits report one of the equivalent forms of a model, so the truth must be in that form too.
    truth = canonical(job.truth, job.fitter.plan.loose, job.first.sites)
    rows = pd.MultiIndex.from_product([range(repeats), job.first.names, free.names], names=levels)
    columns = {name: figures[:, :, i].ravel() for i, name in enumerate(FIGURES)}
    words = np.repeat(status.ravel(), len(free.names))
    return rows.to_frame(index=False).assign(
        truth=np.resize([float(entry.get(truth)) for entry in free.entries], len(rows)),
        estimate=columns.pop("estimate"),
        stderr=columns.pop("stderr"),
        converged=np.isin(words, CONVERGED),
        **columns,
        status=words,
    )


def _warn_of_failures(table: pd.DataFrame) -> None:
    fits = table.drop_duplicates(["repeat", "design"])
    counts = fits[~fits["converged"]].value_counts(["design", "status"])
    if len(counts):
        causes = listing(f"{n} of {name!r} ({words})" for (name, words), n in counts.items())
        message = f"{counts.sum()} of {len(fits)} fits did not converge, and are flagged: {causes}."
        warn(message, ConvergenceWarning)
