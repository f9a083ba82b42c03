"""A fit in words: as text, as HTML and as plain values."""

import html
import math
from typing import Any

from maxjax.core import entries
from maxjax.fitting.godambe import why_no_errors
from maxjax.optimise import Status

_COLUMNS = ("Parameter", "Estimate", "Std. error", "95% interval")


class Summary(str):
    """Text, which a notebook shows as a table."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(fit: Any) -> Summary:
    facts, rows, remarks = _facts(fit), _rows(fit), notes(fit)
    summary = Summary(_text(facts, rows, remarks))
    summary._html = _html(facts, rows, remarks)
    return summary


def as_dict(fit: Any) -> dict[str, Any]:
    def number(value: Any) -> float | None:
        return float(value) if math.isfinite(value) else None

    made = fit._provenance
    return {
        "model": repr(fit.model),
        "method": made.method,
        "design": made.design,
        "order": made.order,
        "n_terms": made.n_terms,
        "n_sites": len(fit.sites),
        "n_replicates": int(fit.n_replicates),
        "n_left_out": int(fit.n_left_out),
        "params": {name: number(value) for name, value in fit.params.items()},
        "stderr": {name: number(value) for name, value in fit.stderr.items()},
        "conf_int": {name: list(map(number, ends)) for name, ends in fit.conf_int().items()},
        "fixed": _fixed(fit),
        "log_likelihood": number(fit.log_likelihood),
        "clic": number(fit.clic),
        "sum_of_squares": number(fit.sum_of_squares),
        "converged": bool(fit.converged),
        "status": fit.status.label,
        "notes": notes(fit),
    }


def notes(fit: Any) -> list[str]:
    """What a reader must know before using the numbers."""
    remarks = [remark for remark in (status_note(fit), errors_note(fit)) if remark]
    if fit.n_left_out:
        remarks.append(
            f"{int(fit.n_left_out)} terms with tied values were left out, so this log-likelihood "
            "and CLIC cannot be compared with those of a model that keeps them."
        )
    return remarks


def status_note(fit: Any) -> str | None:
    if fit.status == Status.CONVERGED:
        return None
    flags = {Status.AT_BOUND: fit.at_bound, Status.NOT_IDENTIFIED: fit.unidentified}
    flagged = [n for n, flag in zip(fit.names, flags.get(fit.status, ()), strict=False) if flag]
    label, _, advice = fit.status.message.partition(":")
    return f"{label.capitalize()}{' (' + ', '.join(flagged) + ')' if flagged else ''}:{advice}"


def errors_note(fit: Any) -> str | None:
    """Why a likelihood fit that converged has no standard errors."""
    if fit._provenance.sensitivity is None or not fit.converged or math.isfinite(fit.clic):
        return None
    return why_no_errors(int(fit.n_replicates), int((~fit.at_bound).sum()))


def _fixed(fit: Any) -> dict[str, float]:
    return {e.name: float(e.get(fit.model)) for e in entries(fit.model) if e.name not in fit.names}


def _facts(fit: Any) -> dict[str, str]:
    made = fit._provenance
    kind = {"hessian": "the Hessian", "outer": "the outer product of scores"}.get(made.sensitivity)
    facts = {
        "Model": repr(fit.model),
        "Method": made.method,
        "Design": f"{made.design}: {made.n_terms} terms of order {made.order}",
        "Data": f"{int(fit.n_replicates)} replicates at {len(fit.sites)} sites",
        "Status": fit.status.label,
    }
    if len(fit.by_start) > 1:
        reached = sum(abs(height - max(fit.by_start)) < 1e-2 for height in fit.by_start)
        facts["Starts"] = f"{len(fit.by_start)}, of which {reached} reached the best optimum"
    if math.isfinite(fit.log_likelihood):
        facts["Log-likelihood"] = f"{float(fit.log_likelihood):.3f}"
    if math.isfinite(fit.sum_of_squares):
        facts["Sum of squares"] = f"{float(fit.sum_of_squares):.6g}"
    if math.isfinite(fit.clic):
        facts["CLIC"] = f"{float(fit.clic):.1f}"
        facts["Errors"] = f"Godambe, with {kind} as sensitivity"
    return facts


def _rows(fit: Any) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = []
    errors, intervals = fit.stderr, fit.conf_int()
    for (name, value), at_bound in zip(fit.params.items(), fit.at_bound, strict=True):
        spread = "at a bound" if at_bound else "none", ""
        if math.isfinite(errors[name]):
            spread = f"{errors[name]:.4g}", "{:.5g} to {:.5g}".format(*intervals[name])
        rows.append((name, f"{value:.6g}", *spread))
    return rows + [(name, f"{value:.6g}", "fixed", "") for name, value in _fixed(fit).items()]


def _text(facts: dict[str, str], rows: list[tuple[str, ...]], remarks: list[str]) -> str:
    table = [_COLUMNS, *rows]
    a, b, c = (max(len(row[i]) for row in table) for i in range(3))
    lines = [f"{key:<16}{value}" for key, value in facts.items()] + [""]
    lines += [f"{row[0]:<{a}}  {row[1]:>{b}}  {row[2]:>{c}}  {row[3]}".rstrip() for row in table]
    return "\n\n".join(["\n".join(lines), *remarks])


def _html(facts: dict[str, str], rows: list[tuple[str, ...]], remarks: list[str]) -> str:
    def tagged(tag: str, *texts: str) -> str:
        return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)

    def table(lines: Any, head: str = "") -> str:
        body = "".join(f"<tr>{tagged('th', key)}{tagged('td', *rest)}</tr>" for key, *rest in lines)
        return f"<table>{head}<tbody>{body}</tbody></table>"

    head = f"<thead><tr>{tagged('th', *_COLUMNS)}</tr></thead>"
    return f"<div>{table(facts.items())}{table(rows, head)}{tagged('p', *remarks)}</div>"
