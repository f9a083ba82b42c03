"""What a bootstrap or a jackknife returns."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from maxjax.core import MaxjaxWarning, tails, warn, with_fields
from maxjax.fitting import CONVERGED, Fit, free_of, with_internals
from maxjax.models import Model

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Resampling:
    """A fit, and its refits to resampled data. Every figure rests on those that converged.

    Attributes:
        fit: the original fit.
        method: `"parametric bootstrap"`, `"bootstrap"` or `"jackknife"`.
        estimates: a row for every refit, failed or not, in the order of `names`.
        status: how each refit ended, in words.
    """

    fit: Fit
    method: str
    estimates: Float[np.ndarray, "refits free"]
    status: tuple[str, ...]
    _margins: str
    _errors: Float[np.ndarray, "refits free"] | None = None

    def __post_init__(self) -> None:
        self.estimates.flags.writeable = False

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters, in the order of every vector and matrix here."""
        return self.fit.names

    @property
    def converged(self) -> Bool[np.ndarray, "refits"]:
        """Which refits ended at an optimum, inside the bounds or on one."""
        return np.isin(self.status, CONVERGED)

    @property
    def n_failed(self) -> int:
        """How many refits did not."""
        return int((~self.converged).sum())

    @property
    def samples(self) -> dict[str, np.ndarray]:
        """The estimates of the refits that converged, by name."""
        return self._by_name(self._kept.T)

    @property
    def cov(self) -> Float[np.ndarray, "free free"]:
        """The covariance of the estimator. It is NaN with fewer than two refits."""
        centred, count = self._kept - self._centre, len(self._kept)
        factor = self._leverage / count if self._is_jackknife and count else 1 / max(count - 1, 1)
        return centred.T @ centred * (factor if count > 1 else np.nan)

    @property
    def stderr(self) -> dict[str, float]:
        """The standard errors, by name."""
        return self._by_name(np.sqrt(np.diag(self.cov)))

    @property
    def params(self) -> dict[str, float]:
        """The estimates of the original fit, by name."""
        return self._by_name(self.fit.estimates)

    @property
    def bias(self) -> dict[str, float]:
        """The estimated bias, by name."""
        return self._by_name(self._leverage * (self._centre - self.fit.estimates))

    @property
    def corrected(self) -> dict[str, float]:
        """The estimates less their bias, by name, and kept among the allowed values."""
        values, limits = self.fit.estimates, self.fit.internals.limits
        plain = values - np.array(list(self.bias.values()))
        beyond = (plain <= limits.open_low) | (plain >= limits.open_high)
        inside = plain.clip(limits.low, limits.high)
        return self._by_name(np.where(beyond, limits.moved(values, plain - values), inside))

    def conf_int(
        self, level: float = 0.95, method: str | None = None
    ) -> dict[str, tuple[float, float]]:
        """Intervals for the parameters.

        Args:
            level: the share of such intervals that should hold the truth.
            method: `"percentile"`, a bootstrap's default, takes quantiles of the refits.
                `"studentised"` is `Fit.conf_int` with the two quantiles of the refits' own
                (estimate − fit) / error in place of Student's. `"wald"`, the only
                method for a jackknife, is `Fit.conf_int` with these standard errors.

        Returns:
            (lower, upper) by name.
        """
        methods = ["wald"] if self._is_jackknife else ["percentile", "studentised", "wald"]
        method = methods[0] if method is None else method.replace("studentized", "studentised")
        if method not in methods:
            choices = " or ".join(map(repr, methods))
            raise ValueError(f"method must be {choices} for a {self.method}, not {method!r}.")
        if method == "wald" or len(self._kept) < 2:
            fit = with_fields(self.fit, cov=self.cov)
            if self.method == "parametric bootstrap":
                # Its errors rest on the refits, however few replicates the data have.
                fit = with_internals(fit, df=np.full(len(self.names), len(self._kept) - 1.0))
            return fit.conf_int(level)  # type: ignore[return-value]
        # The ends are the (B + 1) p-th smallest of B values, as Davison and Hinkley take them.
        if len(self._kept) < (needed := math.ceil(1 / tails(level)[0] - 1 - 1e-9)):
            message = (
                f"A {100 * level:g}% {method} interval needs {needed} refits. With "
                f"{len(self._kept)} it can be too narrow: raise resamples."
            )
            warn(message, MaxjaxWarning)
        values = self._kept if method == "percentile" else -self._pivots
        ends = np.quantile(values, tails(level), axis=0, method="weibull")
        if method == "studentised":
            steps = ends * np.sqrt(np.diag(self.fit.cov))
            ends = self.fit.internals.limits.moved(self.fit.estimates, steps)
        return self._by_name(zip(*ends, strict=True))

    def models(self) -> list[Model]:
        """The model of each refit that converged, for intervals of what follows from it."""
        free = free_of(self.fit)
        return [free.at(values) for values in self._kept]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's `estimate`, `bias`, `stderr` and interval, and counts of the refits.

        Args:
            level: of the intervals, which are those of `conf_int` by default.

        Returns:
            A row for each parameter.
        """
        lower, upper = zip(*self.conf_int(level).values(), strict=True)
        figures = {"estimate": self.fit.params, "bias": self.bias, "stderr": self.stderr}
        table = pd.DataFrame(figures, dtype=float).rename_axis("parameter")
        return table.assign(lower=lower, upper=upper, refits=len(self._kept), failed=self.n_failed)

    def __repr__(self) -> str:
        heading = f"{self.method.capitalize()}, with the margins {self._margins}; 95% intervals."
        return "\n".join(filter(None, [heading, str(self.summary()), failures(self.status)]))

    @property
    def _pivots(self) -> Float[np.ndarray, "converged free"]:
        """Each refit's distance from the fit in its own errors, on the scale of `Fit.conf_int`.

        A refit with no error, as on a bound, takes the fit's.
        """
        if self._errors is None:
            raise ValueError(
                f"A studentised interval needs standard errors, and {self.fit!r} has none. "
                'Use method="percentile".'
            )
        limits, values = self.fit.internals.limits, np.vstack([self.fit.estimates, self._kept])
        errors = np.vstack([np.sqrt(np.diag(self.fit.cov)), self._errors[self.converged]])
        linked, slopes = limits.link(values), limits.slopes(values)
        errors *= np.where(slopes > 0, slopes, 1.0)
        return (linked[1:] - linked[0]) / np.where(errors[1:] > 0, errors[1:], errors[0])

    @property
    def _is_jackknife(self) -> bool:
        return self.method == "jackknife"

    @property
    def _leverage(self) -> int:
        """A jackknife's refits share all replicates but one, so they understate by n − 1."""
        return len(self.status) - 1 if self._is_jackknife else 1

    @property
    def _kept(self) -> Float[np.ndarray, "converged free"]:
        return self.estimates[self.converged]

    @property
    def _centre(self) -> Float[np.ndarray, "free"]:
        return self._kept.mean(axis=0) if len(self._kept) else np.full(len(self.names), np.nan)

    def _by_name(self, values: Iterable[T]) -> dict[str, T]:
        return dict(zip(self.names, values, strict=True))


def failures(status: Sequence[str]) -> str:
    """A sentence on the refits that did not converge, if there are any."""
    causes = Counter(words for words in status if words not in CONVERGED)
    commonest = ", ".join(f"{count} ({words})" for words, count in causes.most_common(3))
    return commonest and (
        f"{causes.total()} of {len(status)} refits did not converge, and are left out, "
        f"which can make the errors too small: {commonest}."
    )
