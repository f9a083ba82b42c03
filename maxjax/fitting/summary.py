"""A fit in words: as text, as HTML and as plain values."""

import math
from typing import SupportsFloat

import numpy as np

from maxjax.core import Document, Summary, entries, summary_of
from maxjax.fitting.result import Fit
from maxjax.fitting.sandwich import why_no_errors
from maxjax.likelihood import Route
from maxjax.margins import surfaces_of
from maxjax.optimise import Status

_HEAVY_TIES = 0.05
"""Gumbel values have this chance of a tie if they are rounded to a fifth of their scale."""
_PRECISE, _VAGUE = 0.05, 0.3
"""Standard errors of a range, as shares of it."""


def summarise(fit: Fit) -> Summary:
    return summary_of(_facts(fit), _rows(fit), notes(fit))


def as_dict(fit: Fit) -> Document:
    def number(value: SupportsFloat) -> float | None:
        return float(value) if math.isfinite(value) else None

    made = fit.internals.provenance
    return {
        "model": repr(fit.model),
        "method": made.method,
        "design": made.design,
        "order": made.order,
        "n_terms": made.n_terms,
        "threshold": made.threshold,
        "n_sites": len(fit.sites),
        "n_replicates": int(fit.n_replicates),
        "n_groups": int(fit.internals.n_groups),
        "margins": {"route": made.route.value, "method": _margins(fit)},
        "units": _units(fit),
        "n_left_out": int(fit.n_left_out),
        "params": {name: number(value) for name, value in fit.params.items()},
        "stderr": {name: number(value) for name, value in fit.stderr.items()},
        "conf_int": {name: list(map(number, ends)) for name, ends in fit.conf_int().items()},
        "fixed": _fixed(fit),
        "log_likelihood": number(fit.log_likelihood),
        "clic": number(fit.clic),
        "sum_of_squares": number(fit.sum_of_squares),
        "converged": bool(fit.converged),
        "status": _status(fit).label,
        "notes": notes(fit),
    }


def notes(fit: Fit) -> list[str]:
    """What a reader must know before using the numbers."""
    remarks = [remark for remark in (status_note(fit), errors_note(fit), range_note(fit)) if remark]
    if fit.n_left_out:
        remarks.append(
            f"{int(fit.n_left_out)} terms with tied values were left out, so this log-likelihood "
            "and CLIC cannot be compared with those of a model that keeps them."
        )
    made = fit.internals.provenance
    if made.route == Route.RANKS and made.threshold is None:
        remarks.append(
            "Ranks overstate dependence in a short record: the range by some 15% with 50 "
            "replicates. jackknife(fit, maxima, design).corrected removes that bias."
        )
    if made.tied > _HEAVY_TIES:
        remarks.append(
            f"The data have heavy ties: {made.tied:.0%} of the pairs of values at a site are "
            "equal. Rounding acts as noise, and lowers the smoothness. Try a nugget."
        )
    return remarks


def status_note(fit: Fit) -> str | None:
    if fit.status == Status.CONVERGED:
        return None
    flags = {Status.AT_BOUND: fit.at_bound, Status.NOT_IDENTIFIED: fit.unidentified}
    flagged = [n for n, flag in zip(fit.names, flags.get(_status(fit), ()), strict=False) if flag]
    label, _, advice = _status(fit).message.partition(":")
    return f"{label.capitalize()}{' (' + ', '.join(flagged) + ')' if flagged else ''}:{advice}"


def errors_note(fit: Fit) -> str | None:
    """Why a likelihood fit that converged has no standard errors."""
    if fit.internals.provenance.sensitivity is None or not fit.converged or math.isfinite(fit.clic):
        return None
    count = int((~fit.at_bound).sum())
    note = why_no_errors(int(fit.internals.n_groups), count, int(fit.n_replicates))
    if fit.internals.provenance.route == Route.JOINT and fit.internals.n_groups <= count:
        note += " A fit in two steps, with joint=False, needs fewer."
    return note


def range_note(fit: Fit) -> str | None:
    """Whether a range is an extrapolation, beyond the design's distances or the whole network's.

    That matters only where it can trade off against another parameter.
    """
    free = [entry for entry in entries(fit.model) if entry.name in fit.names]
    lengths = [entry.name for entry in free if entry.interval.distance == 1]
    if not lengths or len(free) < 2 or not (reach := fit.internals.provenance.reach):
        return None
    name, coords = max(lengths, key=lambda name: fit.params[name]), np.asarray(fit.sites.coords)
    value, error = float(fit.params[name]), float(fit.stderr[name])
    typical, width = np.sqrt(2 * coords.var(axis=0).sum()), np.linalg.norm(np.ptp(coords, axis=0))
    if reach < 0.5 * min(value, typical) and not error < _PRECISE * value:
        return (
            f"The design sees too few distances: nine in ten of its pairs are within {reach:.3g}, "
            f"and {name} is {value:.3g}. efficient_design(key, fit, sites), or --likelihood "
            "efficient, adds distant pairs, and may narrow the interval severalfold."
        )
    if value > 2 * width and not error < _VAGUE * value:
        return (
            f"The estimate of {name} is far beyond the network, which is {width:.3g} wide, and "
            "trades off against the other parameters. Figures within the network suffer much less. "
            f'To keep a fit off that ridge, give bounds={{"{name}": (None, {width:.3g})}}.'
        )
    return None


def _status(fit: Fit) -> Status:
    return Status(int(fit.internals.status))


def _margins(fit: Fit) -> str:
    """How the margins entered."""
    kind = "GEV" if fit.margins is None else surfaces_of(fit.margins).description
    return {
        Route.KNOWN: "taken as known",
        Route.GIVEN: "given GEV, taken as known",
        Route.RANKS: "ranks; the errors count theirs",
        Route.TWO_STEPS: f"{kind}, fitted first; the errors count theirs",
        Route.JOINT: f"{kind}, fitted jointly",
    }[fit.internals.provenance.route]


def _units(fit: Fit) -> dict[str, str]:
    """Of the parameters that are lengths, and of the maxima if they are known."""
    unit, powers = "km" if fit.sites.lonlat else "the coordinates' unit", {1: "", 2: ", squared"}
    lengths = (entry for entry in entries(fit.model) if entry.interval.distance in powers)
    units = {entry.field.name: unit + powers[entry.interval.distance] for entry in lengths}
    return units | ({"values": fit.margins.units} if fit.margins and fit.margins.units else {})


def _fixed(fit: Fit) -> dict[str, float]:
    return {e.name: float(e.get(fit.model)) for e in entries(fit.model) if e.name not in fit.names}


def _facts(fit: Fit) -> dict[str, str]:
    made = fit.internals.provenance
    kind = {"hessian": "the Hessian", "outer": "the outer product of scores"}.get(
        str(made.sensitivity)
    )
    facts = {
        "Model": repr(fit.model),
        "Method": made.method,
        "Design": f"{made.design}: {made.n_terms} terms of order {made.order}",
        "Data": f"{int(fit.n_replicates)} replicates at {len(fit.sites)} sites",
        "Margins": _margins(fit),
        "Units": "; ".join(f"{name} in {unit}" for name, unit in _units(fit).items()),
        "Status": _status(fit).label,
    }
    if fit.margins is not None and (block := surfaces_of(fit.margins).block) != "year":
        facts["Data"] += f", one for each {block}"
    if fit.internals.n_groups < fit.n_replicates:
        facts["Data"] += f", in {int(fit.internals.n_groups)} independent groups"
    if len(fit.by_start) > 1:
        reached = sum(abs(value - max(fit.by_start)) < 1e-2 for value in fit.by_start)
        facts["Starts"] = f"{len(fit.by_start)}, of which {reached} reached the best optimum"
    if math.isfinite(fit.log_likelihood):
        facts["Log-likelihood"] = f"{float(fit.log_likelihood):.3f}"
    if math.isfinite(fit.sum_of_squares):
        facts["Sum of squares"] = f"{float(fit.sum_of_squares):.6g}"
    if math.isfinite(fit.clic):
        facts["CLIC"] = f"{float(fit.clic):.1f}"
        facts["Errors"] = f"Godambe, with {kind} as sensitivity"
    return {key: fact for key, fact in facts.items() if fact}


def _rows(fit: Fit) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    errors, intervals = fit.stderr, fit.conf_int()
    for (name, value), at_bound in zip(fit.params.items(), fit.at_bound, strict=True):
        spread = "at a bound" if at_bound else "none", ""
        if math.isfinite(errors[name]):
            spread = f"{errors[name]:.4g}", "{:.5g} to {:.5g}".format(*intervals[name])
        rows.append((name, f"{value:.6g}", *spread))
    return rows + [(name, f"{value:.6g}", "fixed", "") for name, value in _fixed(fit).items()]
