"""What makes two studies the same, as plain values. It is part of the folder's format."""

import dataclasses
import hashlib
import operator

import jax
import numpy as np
from numpy.typing import ArrayLike

from maxjax.core import Document, Parametrised, numbers
from maxjax.space import Design, fingerprint
from maxjax.studies.repeats import Repeats

_DATA, _RESULTS = ADDED_IN_2 = "simulator's data", "designs' own results"


def identity(job: Repeats) -> Document:
    """Everything on which a repeat's result depends. A function is known by what it first gives.

    The number of repeats, the batches and the hardware are no part of it.
    """
    fitter, plan, first = job.fitter, job.fitter.plan, job.first
    marks = {name: _design_mark(design) for name, design in first.designs.items()}
    data = None if job.simulator is None else job.own_data(0, first)
    own = [first.names.index(name) for name in first.functions]
    figures: np.ndarray = job(np.arange(1)).figures[0, own] if own else np.zeros((0, 0))
    marks |= {name: _mark(10, fit[0]) for name, fit in zip(first.functions, figures, strict=True)}
    return {
        "key": np.asarray(jax.random.key_data(job.key)).tolist(),
        "truth": _plain(job.truth),
        "designs": [[name, kind, marks[name]] for name, kind in first.kinds()],
        "redrawing of sites": job.redraw is not None,
        "simulator": None if data is None else _mark(20, np.nansum(np.arcsinh(data), axis=0)),
        "n": job.n,
        "free parameters": list(fitter.free.names),
        "bounds": _mark(36, plan.limits.low, plan.limits.high),
        "starts": _mark(36, plan.starts, plan.offsets),
        "max_steps": int(plan.max_steps),
        "guess": fitter.guess,
        "sensitivity": fitter.sensitivity,
        "level": fitter.level,
        # The sums above are blind to the order of the rows, and so to anything that ends in ranks.
        _DATA: None if data is None else _mark(20, data),
        _RESULTS: numbers(figures),
    }


def differences(ours: Document, theirs: Document) -> list[str]:
    """The parts in which two studies differ."""
    same = {_RESULTS: agree}
    return [key for key in ours if not same.get(key, operator.eq)(ours[key], theirs[key])]


def agree(ours: ArrayLike, theirs: ArrayLike) -> bool:
    """Whether two fits' figures are as close as two searches for one optimum leave them."""
    a, b = np.array(ours, dtype=float), np.array(theirs, dtype=float)
    return a.shape == b.shape and np.allclose(a, b, rtol=2e-3, atol=1e-9, equal_nan=True)


def _design_mark(design: Design) -> str:
    sites = design.sites
    covariates = (sites.covariates[name] for name in sorted(sites.covariates))
    terms = jax.tree.leaves((design.subsets, design.weights, design.threshold))
    return _mark(36, sites.coords, sites.variable, *covariates, *terms)


def _mark(bits: int, *arrays: ArrayLike) -> str:
    """A hash of the leading bits, since another machine may round the last ones differently."""
    parts = (np.frexp(np.asarray(array, dtype=float)) for array in arrays)
    return fingerprint(*(np.ldexp(np.round(m * 2.0**bits), e - bits) for m, e in parts))


def _plain(value: object) -> object:
    if isinstance(value, Parametrised):
        inside = ((field.name, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {type(value).__name__: {name: _plain(v) for name, v in inside if v is not None}}
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return repr(np.asarray(value).tolist())
    if isinstance(value, str | int | float):
        return repr(value)
    leaves = jax.tree.leaves(value)
    if len(leaves) == 1 and leaves[0] is value:
        return getattr(value, "__qualname__", type(value).__qualname__)
    return hashlib.sha256(repr([_plain(leaf) for leaf in leaves]).encode()).hexdigest()[:32]
