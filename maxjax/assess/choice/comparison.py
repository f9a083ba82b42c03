"""Fits side by side, by the composite likelihood information criterion."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd

from maxjax.core import MaxjaxWarning, is_concrete, listing, modules, warn
from maxjax.fitting import Fit
from maxjax.likelihood import Route

K = TypeVar("K", bound=Hashable)


def compare(fits: Mapping[K, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank fits to the same data and design by CLIC = −2ℓ + 2 tr(J H⁻¹). Lower is better.

    CLIC* is CLIC divided by the number of times that the design counts each value: D − 1 for all
    pairs of D sites, and 1 for Vecchia. For independent sites it is then AIC, so its differences
    are on a familiar scale (Genton, Padoan and Sang, section 6).

    Args:
        fits: by name, or a list, which is named after its models.

    Returns:
        A row per fit, the best first: the number of free `parameters`, `log_likelihood`,
        `penalty`, which is tr(J H⁻¹), `clic`, `clic_star`, the `difference` in CLIC* from the best,
        and `status`. A fit with no CLIC, such as one that has not converged, comes last.

    Example:
        >>> sites = np.arange(4.0)
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), sites, 100)
        >>> fit = mj.fit(mj.Logistic(0.8), z, mj.pairwise(sites))
        >>> mj.compare({"logistic": fit})[["parameters", "difference"]]
                  parameters  difference
        logistic           1         0.0
    """
    named = _named(fits)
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


def require_likelihood_fit(fit: object, name: object) -> None:
    """Raise unless this is one concrete fit by composite likelihood."""
    if not isinstance(fit, Fit):
        raise ValueError(f"{name!r} must be the result of fit, not {type(fit).__name__}.")
    if not is_concrete(fit) or np.ndim(fit.log_likelihood):
        raise ValueError(f"{name!r} is traced or a batch. Make one fit, outside jit and vmap.")
    if (method := fit.internals.provenance.method) != "composite likelihood":
        raise ValueError(
            f"{name!r} was fitted by {method}, and has no likelihood. Refit it "
            "with fit, or compare estimators with cross_validate."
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
                "designs with cross_validate."
            )
        if first.n_left_out != fit.n_left_out:
            raise ValueError(
                f"{both} left out different terms ({first.n_left_out} and {fit.n_left_out}): tied "
                "values have an infinite density under Tukey's model. Break the ties, by jittering "
                "the maxima within their rounding or by setting one of each tied pair to NaN, and "
                "refit every model to those data."
            )


def _named(fits: object) -> dict[Hashable, Fit]:
    if not isinstance(fits, Mapping | list | tuple) or not fits:
        raise ValueError('fits must be a list of fits, or a dict such as {"Schlather": fit}.')
    if isinstance(fits, Mapping):
        return dict(fits)
    for i, fit in enumerate(fits):
        require_likelihood_fit(fit, f"fits[{i}]")
    names = [
        ", ".join(type(module).__name__ for _, module in reversed(list(modules(fit.model))))
        for fit in fits
    ]
    names = [name if names.count(name) == 1 else f"{name} [{i}]" for i, name in enumerate(names)]
    return dict(zip(names, fits, strict=True))
