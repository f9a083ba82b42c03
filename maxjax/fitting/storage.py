"""The schema of a saved fit, and its migrations.

Version 3 differs from 2 in its margins alone. Version 4 has newer margins again, a threshold, and
the influence of each group in place of that of each row. Version 5 adds the design's reach.
"""

import os
from collections.abc import Mapping

import numpy as np

from maxjax.core import Document, Format, check, decode, encode, with_fields
from maxjax.fitting.result import Fit, Internals, Provenance
from maxjax.likelihood import Route
from maxjax.margins import Margins, margins_on, surfaces_from_data, surfaces_of, surfaces_to_data
from maxjax.optimise import Free, Limits

FIT_FORMAT = Format("maxjax.fit", 5, "a saved fit", "Fit.save")

# The keys of the file, by section. They are fixed, whatever the code comes to call these things.
_RESULT = [
    "model",
    "sites",
    "names",
    "estimates",
    "cov",
    "sensitivity",
    "variability",
    "log_likelihood",
    "clic",
    "sum_of_squares",
    "at_bound",
    "unidentified",
    "n_replicates",
    "n_left_out",
    "n_steps",
    "by_start",
]
_ERRORS = ["status", "n_groups", "df", "influence", "groups"]
_LIMITS = ["open_low", "open_high", "low", "high"]
_PROVENANCE = [
    "method",
    "sensitivity",
    "route",
    "design",
    "n_terms",
    "order",
    "data_fingerprint",
    "input_fingerprint",
    "design_fingerprint",
    "bounded",
    "multiplicity",
    "tied",
    "threshold",
    "reach",
]


def save(fit: Fit, path: str | os.PathLike[str], margins: Margins | None) -> None:
    if margins is not None:
        values, route = surfaces_of(margins).coefficients, fit.internals.provenance.route
        if route in (Route.KNOWN, Route.RANKS):
            fit = with_fields(fit, margins=margins)
        elif not np.array_equal(values, surfaces_of(fit.margins).coefficients, equal_nan=True):
            raise ValueError("This fit has its own margins: save it without others.")

    def section(holder: object, keys: list[str]) -> Document:
        return {key: encode(getattr(holder, key), f"fit.{key}") for key in keys}

    content = {
        "result": section(fit, _RESULT),
        "errors": section(_by_group(fit.internals), _ERRORS),
        "limits": section(fit.internals.limits, _LIMITS),
        "provenance": section(fit.internals.provenance, _PROVENANCE),
        "margins": fit.margins and surfaces_to_data(surfaces_of(fit.margins)),
    }
    FIT_FORMAT.write(path, content)


def fit_from_document(document: Document, known: Mapping[str, type]) -> Fit:
    """The fit in a file of any version, whose model is made of the `known` classes."""
    version = document["version"]
    document = _from_version_1(document, known) if version == 1 else document
    document["provenance"] = {"threshold": None, "reach": 0.0} | document["provenance"]

    def section(name: str, keys: list[str]) -> Document:
        return {key: decode(document[name][key], known) for key in keys}

    made = section("provenance", _PROVENANCE)
    made["route"] = Route(made["route"])
    internals = Internals(
        provenance=Provenance(**made),
        limits=Limits(**section("limits", _LIMITS)),
        **section("errors", _ERRORS),
    )
    internals = _by_row(internals) if version > 3 else internals
    margins = document["margins"]
    if margins is not None:
        margins = margins_on(surfaces_from_data(margins, min(max(version - 1, 1), 3)))
    elif made["route"] in (Route.TWO_STEPS, Route.JOINT) and made["input_fingerprint"]:
        raise ValueError("it has lost its margins.")
    fit = Fit(margins=margins, internals=internals, **section("result", _RESULT))
    _check(fit)
    return fit


def _by_group(own: Internals) -> Internals:
    """With the influence summed over each group, since a daily record has thousands of rows."""
    if own.influence is None or own.groups is None:
        return own
    labels, group = np.unique(own.groups, return_inverse=True)
    np.add.at(sums := np.zeros((len(labels), len(own.influence))), group, own.influence.T)
    return with_fields(own, influence=sums.T)


def _by_row(own: Internals) -> Internals:
    """The rows of a group share its influence equally, which gives the same errors."""
    if own.influence is None or own.groups is None:
        return own
    _, group, sizes = np.unique(own.groups, return_inverse=True, return_counts=True)
    if np.shape(own.influence)[1:] != sizes.shape:
        raise ValueError("its errors do not match their groups.")
    return with_fields(own, influence=(own.influence / sizes)[:, group])


def _check(fit: Fit) -> None:
    """Raise unless the parts fit together, as those from a damaged file may not."""
    own, size = fit.internals, len(fit.names)
    vectors = [fit.estimates, fit.at_bound, fit.unidentified, own.df]
    shapes = {
        (): [fit.log_likelihood, fit.clic, fit.sum_of_squares, fit.n_replicates, own.n_groups],
        (size,): vectors + [getattr(own.limits, key) for key in _LIMITS],
        (size, size): [fit.cov, fit.sensitivity, fit.variability],
    }
    if any(np.shape(part) != shape for shape, parts in shapes.items() for part in parts):
        raise ValueError("its estimates do not match their names.")
    if np.asarray(own.influence).shape[1:] != np.asarray(own.groups).shape:
        raise ValueError("its errors do not match their groups.")
    if fit.converged:
        check(fit.model, fit.sites)


def _from_version_1(document: Document, known: Mapping[str, type]) -> Document:
    """Version 1 nests the fields of classes. Its margins are joint or known, with no groups."""
    old = document["fit"]["fields"]
    model, names, n = (decode(old[key], known) for key in ("model", "names", "n_replicates"))
    made, df = old["_provenance"]["fields"], encode(np.full(len(names), n - 1.0), "df")
    route = Route.KNOWN if set(names) <= set(Free(model).names) else Route.JOINT
    added = {"route": route, "input_fingerprint": made["data_fingerprint"], "tied": 0.0}
    errors = [old["_status"], old["n_replicates"], df, None, None]
    return {
        "result": old,
        "errors": dict(zip(_ERRORS, errors, strict=True)),
        "limits": old["_limits"]["fields"],
        "provenance": {"bounded": {"tuple": []}, "multiplicity": 0.0} | made | added,
        "margins": old["margins"] and old["margins"]["margins"],
    }
