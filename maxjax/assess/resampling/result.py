"""What a bootstrap or a jackknife returns."""

import dataclasses
import math
import warnings
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from maxjax.core import MaxjaxWarning, tails
from maxjax.fitting import CONVERGED, Fit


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
    def samples(self) -> dict[str, Any]:
        """The estimates of the refits that converged, by name."""
        return self._by_name(self._kept.T)

    @property
    def cov(self) -> Float[np.ndarray, "free free"]:
        """The covariance of the estimator. It is NaN with fewer than two refits."""
        centred, count = self._kept - self._centre, len(self._kept)
        factor = self._leverage / count if self._is_jackknife and count else 1 / max(count - 1, 1)
        return centred.T @ centred * (factor if count > 1 else np.nan)

    @property
    def stderr(self) -> dict[str, Any]:
        """The standard errors, by name."""
        return self._by_name(np.sqrt(np.diag(self.cov)))

    @property
    def bias(self) -> dict[str, Any]:
        """The estimated bias, by name. Subtract it from the estimate to correct that."""
        return self._by_name(self._leverage * (self._centre - self.fit.estimates))

    def conf_int(self, level: float = 0.95, method: str | None = None) -> dict[str, Any]:
        """Intervals, as (lower, upper) by name.

        `"percentile"`, a bootstrap's default, takes quantiles of the refits. `"wald"`, the only
        method for a jackknife, is `Fit.conf_int` with these standard errors.
        """
        methods = ["wald"] if self._is_jackknife else ["percentile", "wald"]
        if method is not None and method not in methods:
            choices = " or ".join(map(repr, methods))
            raise ValueError(f"method must be {choices} for a {self.method}, not {method!r}.")
        cov: Any = self.cov
        wald = dataclasses.replace(self.fit, cov=cov).conf_int(level)
        if (method or methods[0]) == "wald" or len(self._kept) < 2:
            return wald
        # The ends are the (B + 1) p-th smallest of B values, as Davison and Hinkley take them.
        if len(self._kept) < (needed := math.ceil(1 / tails(level)[0] - 1 - 1e-9)):
            message = (
                f"A {100 * level:g}% percentile interval needs {needed} refits. This is the range "
                f"of {len(self._kept)}, which is too narrow: raise resamples."
            )
            warnings.warn(message, MaxjaxWarning, stacklevel=2)
        ends = np.quantile(self._kept, tails(level), axis=0, method="weibull")
        return self._by_name(zip(*ends, strict=True))

    def models(self) -> list[Any]:
        """The model of each refit that converged, for intervals of what follows from it."""
        free = self.fit._free
        return [free.at(values) for values in self._kept]

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Each parameter's `estimate`, `bias`, `stderr` and interval, and counts of the refits."""
        lower, upper = zip(*self.conf_int(level).values(), strict=True)
        figures = {"estimate": self.fit.params, "bias": self.bias, "stderr": self.stderr}
        table = pd.DataFrame(figures, dtype=float).rename_axis("parameter")
        return table.assign(lower=lower, upper=upper, refits=len(self._kept), failed=self.n_failed)

    def __repr__(self) -> str:
        heading = f"{self.method.capitalize()}, with the margins {self._margins}; 95% intervals."
        return "\n".join(filter(None, [heading, str(self.summary()), self._failures()]))

    def _failures(self) -> str:
        causes = Counter(words for words in self.status if words not in CONVERGED).most_common(3)
        if not causes:
            return ""
        return (
            f"{self.n_failed} of {len(self.status)} refits did not converge, and are left out, "
            "which can make the errors too small: "
            f"{', '.join(f'{count} ({words})' for words, count in causes)}."
        )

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

    def _by_name(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.names, values, strict=True))
