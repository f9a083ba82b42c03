"""Fits side by side, by the composite likelihood information criterion or by prediction."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from maxjax.assess.choice.left_out import leave_one_out
from maxjax.assess.tails import independent_groups
from maxjax.core import MaxjaxWarning, is_concrete, listing, modules, warn
from maxjax.fitting import Fit, brought_by
from maxjax.likelihood import Route
from maxjax.margins import surfaces_of
from maxjax.models import Pareto
from maxjax.prediction import most_neighbours, threshold_of
from maxjax.space import DataLike, fingerprint

K = TypeVar("K", bound=Hashable)


def compare(fits: Mapping[K, Fit] | Sequence[Fit], z: DataLike | None = None) -> pd.DataFrame:
    """Rank fits to the same data and design by CLIC = −2ℓ + 2 tr(J H⁻¹). Lower is better.

    CLIC* is CLIC divided by the number of times that the design counts each value: D − 1 for all
    pairs of D sites, and 1 for Vecchia. For independent sites it is then AIC, so its differences
    are on a familiar scale (Genton, Padoan and Sang, section 6).

    Given `z`, it ranks them by the score of `leave_one_out`, so their designs, thresholds and
    estimators may differ. All are scored at the highest of their thresholds, and with as many
    neighbours as all of them allow.

    Args:
        fits: by name, or a list, which is named after its models.
        z: the data, as `fit` was given them, or other replicates at the same sites.

    Returns:
        A row per fit, the best first: the number of free `parameters`, `log_likelihood`,
        `penalty`, which is tr(J H⁻¹), `clic`, `clic_star`, the `difference` in CLIC* from the best,
        and `status`. A fit with no CLIC, such as one that has not converged, comes last. Given
        `z`: the `parameters`, the mean `score` of a value, its `gain` on the margins alone, its
        `difference` from the best, the `stderr` of that over rows, years or groups, the `coverage`
        of the 90% intervals, and `status`.

    Examples:
        >>> sites = np.arange(4.0)
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 100)
        >>> fit = mj.fit(mj.Logistic(0.8), z, mj.pairwise(sites))
        >>> mj.compare({"logistic": fit})[["parameters", "difference"]]
                  parameters  difference
        logistic           1         0.0
    """
    named = _named(fits)
    if z is not None:
        return _by_score(named, z)
    require_comparable(named)
    if len(kinds := {fit.internals.provenance.sensitivity for fit in named.values()}) > 1:
        message = (
            f"The penalties rest on different sensitivities ({listing(sorted(map(str, kinds)))}), "
            "which can change the ranking. Fit all with the same one."
        )
        warn(message, MaxjaxWarning)
    if len({fit.internals.provenance.route == Route.KNOWN for fit in named.values()}) > 1:
        message = "Only some of the penalties count the margins' error. Fit all with margins=."
        warn(message, MaxjaxWarning)
    multiplicity = max(fit.internals.provenance.multiplicity for fit in named.values())
    rows = [(len(fit.names), float(fit.log_likelihood)) for fit in named.values()]
    table = pd.DataFrame(rows, pd.Index(list(named)), ["parameters", "log_likelihood"])
    clic = np.array([fit.clic for fit in named.values()], dtype=float)
    table["penalty"] = clic / 2 + table["log_likelihood"]
    table["clic"] = clic
    table["clic_star"] = clic / multiplicity if multiplicity > 0 else np.nan
    table["difference"] = table["clic_star"] - table["clic_star"].min()
    table["status"] = [str(fit.status) for fit in named.values()]
    if unranked := [repr(name) for name in table.index[np.isnan(clic)]]:
        message = f"No CLIC for {listing(unranked)}, which is not ranked: its summary says why."
        warn(message, MaxjaxWarning)
    return table.sort_values("clic", kind="stable")


def require_fit(fit: object, name: object) -> None:
    """Raise unless this is one concrete fit."""
    if not isinstance(fit, Fit):
        raise ValueError(f"{name!r} must be the result of fit, not {type(fit).__name__}.")
    if not is_concrete(fit) or np.ndim(fit.log_likelihood):
        raise ValueError(f"{name!r} is traced or a batch. Make one fit, outside jit and vmap.")


def require_likelihood_fit(fit: Fit, name: object) -> None:
    """Raise unless this is one concrete fit by composite likelihood."""
    require_fit(fit, name)
    if (method := fit.internals.provenance.method) != "composite likelihood":
        raise ValueError(
            f"{name!r} was fitted by {method}, and has no likelihood. Refit it "
            "with fit, or compare estimators with compare(fits, z) or cross_validate."
        )


def require_comparable(fits: Mapping[K, Fit]) -> None:
    """Raise unless the fits' log-likelihoods sum the same terms of the same data."""
    for name, fit in fits.items():
        require_likelihood_fit(fit, name)
        if not (
            fit.internals.provenance.data_fingerprint
            and fit.internals.provenance.design_fingerprint
        ):
            raise ValueError(
                f"{name!r} was fitted under jit or vmap, and has no record of its data and design. "
                "Call fit directly, starting from its model."
            )
    (name, first), *others = fits.items()
    for other, fit in others:
        one, two, both = (
            first.internals.provenance,
            fit.internals.provenance,
            f"{name!r} and {other!r}",
        )
        _require_same_events(first, fit, both)
        if one.data_fingerprint != two.data_fingerprint:
            raise ValueError(
                f"{both} were fitted to different data, so their likelihoods cannot be compared. "
                "Refit both to the same z, with the same sites, replicates and margins. To compare "
                "margins, fit the maxima with margins= and joint=True each time."
            )
        if one.design_fingerprint != two.design_fingerprint:
            designs = "; ".join(f"{p.design}: {p.n_terms} terms of {p.order}" for p in (one, two))
            raise ValueError(
                f"{both} have different designs ({designs}), or different sites or weights, so "
                "their likelihoods cannot be compared. Refit both with one Design, or compare "
                "designs with compare(fits, z) or cross_validate."
            )
        if first.n_left_out != fit.n_left_out:
            raise ValueError(
                f"{both} left out different terms ({first.n_left_out} and {fit.n_left_out}): tied "
                "values have an infinite density under Tukey's model. Break the ties, by jittering "
                "the maxima within their rounding or by setting one of each tied pair to NaN, and "
                "refit every model to those data."
            )


def _require_same_events(first: Fit, second: Fit, both: str) -> None:
    risks = [fit.model.risk if isinstance(fit.model, Pareto) else None for fit in (first, second)]
    if risks[0] != risks[1]:
        why = f"their risks are the {risks[0]} and the {risks[1]}" if all(risks) else "one is not"
        raise ValueError(
            f"{both} cannot be compared: a Pareto likelihood is conditional on an exceedance of "
            f"its risk, and {why}. Set them beside the data with plot.tail_dependence."
        )
    if (levels := [threshold_of(first), threshold_of(second)])[0] != levels[1]:
        raise ValueError(
            f"{both} are censored at different thresholds ({levels[0]} and {levels[1]}), so their "
            "likelihoods cannot be compared. Refit both with one Design"
            + ("." if risks[0] else ", or score them with compare(fits, z).")
        )


def _by_score(fits: dict[Hashable, Fit], z: DataLike) -> pd.DataFrame:
    for name, fit in fits.items():
        require_fit(fit, name)
    name, first = next(iter(fits.items()))
    threshold = max(filter(None, map(threshold_of, fits.values())), default=None)
    most = min(most_neighbours(f.model, f.sites, threshold is not None) for f in fits.values())
    checks: dict[Hashable, pd.DataFrame] = {}
    for other, fit in fits.items():
        if len({fingerprint(f.sites.coords, f.sites.variable) for f in (first, fit)}) > 1:
            raise ValueError(
                f"{name!r} and {other!r} have different sites. Refit both to the same."
            )
        checks[other] = leave_one_out(fit, z, fit.sites, threshold=threshold, neighbours=most)
        _require_same_values(first, fit, checks[name], checks[other], f"{name!r} and {other!r}")
    scored = checks[name]["score"].notna().to_numpy()
    scores = np.array([own["score"].to_numpy()[scored] for own in checks.values()])
    alone = np.array([own["margins_score"].to_numpy()[scored].mean() for own in checks.values()])
    table = pd.DataFrame({"parameters": [len(fit.names) for fit in fits.values()]}, list(fits))
    table["score"] = means = scores.mean(axis=1)
    table["gain"], table["difference"] = alone - means, means - means.min()
    behind = scores - scores[means.argmin()] - table[["difference"]].to_numpy()
    groups = _groups(first, z, checks[name].index)[scored]
    sums = pd.DataFrame(behind.T).groupby(groups).sum(min_count=1)
    table["stderr"] = sums.std().to_numpy() * np.sqrt(len(sums)) / scored.sum()
    table["coverage"] = [own["pit"].dropna().between(0.05, 0.95).mean() for own in checks.values()]
    table["status"] = [str(fit.status) for fit in fits.values()]
    table.attrs = {"threshold": threshold, "neighbours": most}
    return table.sort_values("score", kind="stable")


def _groups(fit: Fit, z: DataLike, values: pd.Index) -> np.ndarray:
    """The group of each value's row: by the fit's groups, or else by year or row."""
    rows = z.index if isinstance(z, pd.DataFrame) else pd.RangeIndex(len(np.atleast_2d(z)))
    try:
        groups = brought_by(fit, z, None, None)[1]
    except ValueError:
        # These are other replicates than the fit's.
        groups = None
    groups = None if groups is None else np.asarray(groups)[: len(rows)]
    by_row = pd.Series(independent_groups(z, len(rows), groups), rows.to_flat_index())
    return by_row[~by_row.index.duplicated()].reindex(values.get_level_values(0)).to_numpy()


def _require_same_values(
    first: Fit, second: Fit, one: pd.DataFrame, two: pd.DataFrame, both: str
) -> None:
    """Raise unless both scores are densities of the same values on the same scale."""
    if not (one.index.equals(two.index) and one["score"].isna().equals(two["score"].isna())):
        raise ValueError(
            f"{both} score different values, as Tukey's model does at ties. Break the ties, by "
            "jittering the maxima within their rounding, and refit every model to those data."
        )
    if one.attrs["data_scale"] and two.attrs["data_scale"]:
        same = surfaces_of(first.margins).description == surfaces_of(second.margins).description
    else:
        same = one.attrs == two.attrs and np.allclose(one["z"], two["z"], rtol=1e-9)
    if not same:
        raise ValueError(
            f"{both} have different margins, and a site's margins have seen the value that is "
            "scored. Refit both with the same margins=, or compare GEV margins by the mean score "
            "of leave_one_out with carried=True."
        )


def _named(fits: object) -> dict[Hashable, Fit]:
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise ValueError('fits must be a list of fits, or a dict such as {"Schlather": fit}.')
    if isinstance(fits, Mapping):
        return dict(fits)
    for i, fit in enumerate(fits):
        require_fit(fit, f"fits[{i}]")
    names = [
        ", ".join(type(module).__name__ for _, module in reversed(list(modules(fit.model))))
        for fit in fits
    ]
    names = [name if names.count(name) == 1 else f"{name} [{i}]" for i, name in enumerate(names)]
    return dict(zip(names, fits, strict=True))
