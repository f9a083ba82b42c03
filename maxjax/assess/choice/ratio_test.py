"""The likelihood-ratio test for nested models, adjusted for a composite likelihood."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float

from maxjax.assess.choice.comparison import require_comparable
from maxjax.core import MaxjaxWarning, entries, listing, modules, penalty_of, warn
from maxjax.fitting import Fit
from maxjax.kernels import Warped
from maxjax.likelihood import Route
from maxjax.optimise import Status

Eigenvalues = Float[np.ndarray, "tested"]


@dataclasses.dataclass(frozen=True)
class RatioTest:
    """The outcome of `likelihood_ratio_test`.

    Attributes:
        null: the tested parameters, and their values under the null hypothesis.
        statistic: W, twice the gain in the composite log-likelihood.
        eigenvalues: the λ of its limiting law, Σ λ χ²₁. For a full likelihood they are near 1.
        p_value: from that law.
    """

    null: dict[str, float]
    statistic: float
    eigenvalues: tuple[float, ...]
    p_value: float

    @property
    def df(self) -> int:
        """The number of tested parameters."""
        return len(self.null)

    @property
    def adjusted(self) -> float:
        """W over the mean eigenvalue, which has the mean of a χ² with `df` degrees of freedom."""
        return self.statistic / float(np.mean(self.eigenvalues))

    def __repr__(self) -> str:
        null = ", ".join(f"{name} = {value:g}" for name, value in self.null.items())
        return (
            f"RatioTest({null}: W {self.statistic:.4g}, adjusted {self.adjusted:.4g} on "
            f"{self.df} df, p {self.p_value:.3g})"
        )


def likelihood_ratio_test(null: Fit, alternative: Fit) -> RatioTest:
    """Test the values of the parameters that `null` holds fixed and `alternative` frees.

    Twice the gain in a composite log-likelihood is not χ². It tends to Σ λ χ²₁, where λ are the
    eigenvalues of the tested block of H⁻¹ J H⁻¹ relative to the same block of H⁻¹, estimated here
    under the alternative. If one parameter is tested on the edge of its values, as a nugget of 0
    is, half of that law lies at zero, and the p-value is halved.

    Args:
        null: a fit of the same model, data and design, with more parameters `fixed`. In joint
            fits its margins may instead have fewer terms in their formulas.
        alternative: the larger fit.

    Returns:
        The statistic, its eigenvalues and its p-value.

    Examples:
        >>> model, sites = mj.BrownResnick(mj.PowerVariogram(2.0, 1.0)), np.arange(4.0)
        >>> z, design = mj.simulate(jax.random.key(0), model, sites, 100), mj.pairwise(sites)
        >>> fits = mj.fit(model, z, design, fixed="smoothness"), mj.fit(model, z, design)
        >>> mj.likelihood_ratio_test(*fits)
        RatioTest(smoothness = 1: W ..., adjusted ... on 1 df, p 0...)
    """
    fits = {"null": null, "alternative": alternative}
    require_comparable(fits)
    for name, fit in fits.items():
        if not fit.converged:
            raise ValueError(
                f"The {name} fit cannot be tested. It is {Status(int(fit.status)).message}"
            )
    values = _hypothesis(null, alternative)
    tested = np.isin(alternative.names, list(values))
    at = np.array(list(values.values()))
    low, high = alternative.internals.limits.low[tested], alternative.internals.limits.high[tested]
    if (outside := (at < low) | (at > high)).any():
        names = listing(np.array(list(values))[outside])
        raise ValueError(f"The null's {names} lies outside the alternative's bounds: widen them.")
    eigenvalues = inflation(alternative, tested)
    statistic = deviance(alternative, null, eigenvalues.mean())
    if statistic < 0:
        raise ValueError(
            "The null has the higher likelihood, so the alternative is at a local maximum. "
            "Refit it with starts=[null.model]."
        )
    p_value = chi_square_sum_tail(statistic, eigenvalues)
    if (edge := (at == low) | (at == high)).any() and len(at) == 1:
        p_value = p_value / 2 if statistic > 0 else 1.0
    elif edge.any():
        names = listing(np.array(list(values))[edge])
        message = f"The null's {names} is on the edge of its values, so the p-value is too large."
        warn(message, MaxjaxWarning)
    return RatioTest(values, statistic, tuple(eigenvalues.tolist()), p_value)


def deviance(fit: Fit, other: Fit, scale: float) -> float:
    """Twice the fall from the fit's maximum, and 0 within what an optimiser can resolve."""
    top, lower = (float(one.log_likelihood - penalty_of(one.model)) for one in (fit, other))
    fall = 2 * (top - lower)
    return 0.0 if -1e-4 < fall / scale < 1e-7 else fall


def inflation(fit: Fit, tested: Bool[np.ndarray, "free"]) -> Eigenvalues:
    """By how much the variance of these estimates exceeds what the curvature implies, by axis."""
    from scipy.linalg import eigh

    kept = tested | ~np.asarray(fit.at_bound)
    sensitivity, variability = (m[np.ix_(kept, kept)] for m in (fit.sensitivity, fit.variability))
    scale = np.sqrt(abs(np.outer(np.diag(sensitivity), np.diag(sensitivity))))
    usable = np.isfinite(sensitivity + variability).all() and (scale > 0).all()
    if (
        not usable
        or fit.internals.n_groups <= kept.sum()
        or eigh(sensitivity / scale)[0][0] <= 1e-12
    ):
        raise ValueError(
            "The adjustment needs more replicates than parameters, and a positive definite "
            f'sensitivity, which {fit!r} lacks. On a bound, refit with sensitivity="outer".'
        )
    rows = np.linalg.inv(sensitivity / scale)[tested[kept]]
    return eigh(rows @ (variability / scale) @ rows.T, rows[:, tested[kept]])[0][::-1]


def chi_square_sum_tail(x: float, weights: Eigenvalues) -> float:
    """P(Σ weight · χ²₁ > x), to a small relative error however far into the tail.

    It inverts the moment generating function along a ray from the saddle point, on which the
    integrand decays quickly, by the trapezoid rule in the logarithm of the distance.
    """
    from scipy.optimize import brentq

    if x <= 0:
        return 1.0
    x, weights = x / weights.max(), weights / weights.max()

    def slope(s: float) -> float:
        return float(np.sum(weights / (1 - 2 * weights * s)) - x - 1 / s)

    saddle, step = brentq(slope, 1e-12, 0.5 - 1e-16), 0.05
    ray = np.exp(np.arange(-50, 70, step) + 1j * np.pi / 3)
    s = saddle + ray
    logs = -np.log(1 - 2 * np.outer(s, weights)).sum(axis=1) / 2 - s * x
    return min(1.0, float(step / np.pi * np.sum(np.exp(logs) * ray / s).imag))


def _hypothesis(null: Fit, alternative: Fit) -> dict[str, float]:
    """The null's values of the parameters that only the alternative frees, if they are nested."""
    kinds = [[(p, type(module)) for p, module in modules(fit.model)] for fit in (null, alternative)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            f"The null must be the alternative's model with some parameters fixed, and "
            f"{null.model!r} is of another kind than {alternative.model!r}. For instance, test "
            'Schlather as ExtremalT with df=1 and fixed="df". Use compare for models that are '
            "not nested."
        )
    if not set(null.names) < set(alternative.names):
        raise ValueError(
            f"The null must free only some of the alternative's parameters "
            f"({listing(alternative.names)}), and it frees {listing(null.names)}. "
            "The smaller fit comes first."
        )
    _require_same_maps(null, alternative)
    smaller, larger = _values(null), _values(alternative)
    known = (smaller.keys() | larger.keys()) - set(alternative.names)
    if differ := sorted(name for name in known if smaller.get(name, 0) != larger.get(name, 0)):
        raise ValueError(f"The fits are not nested: fix {listing(differ)} at one value in both.")
    return {name: smaller.get(name, 0.0) for name in alternative.names if name not in null.names}


def _require_same_maps(null: Fit, alternative: Fit) -> None:
    """A penalty on the tested parameters, or one that differs, changes the statistic's law."""
    tested = set(alternative.names) - set(null.names)
    owners = [e.field.path[:-1] for e in entries(alternative.model) if e.name in tested]
    for (path, one), (_, other) in zip(*map(modules, (null.model, alternative.model)), strict=True):
        if not isinstance(one, Warped):
            continue
        if (one.knots, one.origin) != (other.knots, other.origin):
            raise ValueError("The fits are not nested: give Warped the same sites and knots.")
        if path in owners and other.stiffness:
            raise ValueError("To test warp, fit both models with Warped(..., stiffness=0).")
        if path not in owners and one.stiffness != other.stiffness:
            raise ValueError(
                "The fits have different penalties. Fit both models with "
                f"Warped(..., stiffness={other.stiffness:.3g})."
            )


def _values(fit: Fit) -> dict[str, float]:
    """Every parameter, free or fixed. A coefficient that a formula lacks is 0."""
    values = {entry.name: float(entry.get(fit.model)) for entry in entries(fit.model)}
    if fit.internals.provenance.route == Route.JOINT:
        values |= fit.margins.params if fit.margins else {}
    return values
