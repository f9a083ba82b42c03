"""A posterior as weighted draws, whichever method made them."""

import dataclasses
import html
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray

from maxjax.bayes import predictive
from maxjax.bayes.priors import Points
from maxjax.bayes.weights import Weights, effective_size, moments, quantiles
from maxjax.compute import as_key
from maxjax.core import MaxjaxWarning, check, entries, replace, tails, whole_number
from maxjax.fitting import Summary, canonical
from maxjax.optimise import Free
from maxjax.space import Sites, as_sites


class PosteriorWarning(MaxjaxWarning):
    """The draws may not represent the posterior well."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from a posterior, with `weights` that sum to 1. Every summary here uses them.

    `notes` holds what a reader must know, and `reliable` is False if one of them was a warning.
    `distances` are ABC's. `r_hat` and `divergences` are those of NUTS, whose draws are in order,
    one chain after another.
    """

    method: str
    weights: Weights
    sites: Sites
    notes: tuple[str, ...]
    reliable: bool
    _free: Free
    _points: Points
    _facts: Mapping[str, str]
    distances: Float[np.ndarray, "draws"] | None = None
    _ess: Float[np.ndarray, "free"] | None = None
    _r_hat: Float[np.ndarray, "free"] | None = None
    _diverging: np.ndarray | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters that have priors, in the order of `cov`."""
        return self._free.names

    @property
    def samples(self) -> dict[str, Float[np.ndarray, "draws"]]:
        """The draws of each parameter."""
        return dict(zip(self.names, self._points.T, strict=True))

    @property
    def mean(self) -> dict[str, float]:
        """The posterior means."""
        return self._by_name(self.weights @ self._points)

    @property
    def std(self) -> dict[str, float]:
        """The posterior standard deviations."""
        return self._by_name(np.sqrt(np.diag(self.cov)))

    @property
    def cov(self) -> Float[np.ndarray, "free free"]:
        """The posterior covariance."""
        return moments(self._points, self.weights)[1]

    @property
    def model(self) -> Any:
        """The model at the posterior mean."""
        return replace(self._free.model, **self.mean)

    @property
    def ess(self) -> dict[str, float]:
        """How many independent draws these are worth."""
        by_weight = np.full(len(self.names), effective_size(self.weights))
        return self._by_name(by_weight if self._ess is None else self._ess)

    @property
    def r_hat(self) -> dict[str, float] | None:
        """The rank-normalised split R-hat of Vehtari et al. (2021), or None with no chains."""
        return None if self._r_hat is None else self._by_name(self._r_hat)

    @property
    def divergences(self) -> int | None:
        """How many of the kept transitions diverged, or None with no chains."""
        return None if self._diverging is None else int(self._diverging.sum())

    def quantile(self, probability: Any) -> dict[str, Any]:
        """Each parameter's quantiles, for one probability or an array of them."""
        if not np.all((np.asarray(probability) >= 0) & (np.asarray(probability) <= 1)):
            raise ValueError(f"probability must lie between 0 and 1, not {probability!r}.")
        return {n: quantiles(v, self.weights, probability) for n, v in self.samples.items()}

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Equal-tailed credible intervals."""
        ends = self.quantile(tails(level))
        return {name: (float(low), float(high)) for name, (low, high) in ends.items()}

    def correlation(
        self,
        distances: Any = None,
        *,
        level: float = 0.95,
        direction: float = 0.0,
        variables: Sequence[Any] | None = None,
    ) -> pd.DataFrame:
        """The pointwise `mean` of the correlation, and its band from `lower` to `upper`.

        Args:
            distances: from the middle site. By default they span the sites.
            level: of the band.
            direction: in radians counter-clockwise from x or east.
            variables: with several variables, the two that are compared.
        """
        return self._band(predictive.correlations, distances, level, direction, variables)

    def extremal_coefficient(
        self,
        distances: Any = None,
        *,
        level: float = 0.95,
        direction: float = 0.0,
        variables: Sequence[Any] | None = None,
    ) -> pd.DataFrame:
        """The same as `correlation`, for the extremal coefficient of two sites."""
        return self._band(predictive.coefficients, distances, level, direction, variables)

    def simulate(self, key: PRNGKeyArray, sites: Any, n: int) -> Float[Array, "n sites"]:
        """`n` posterior predictive fields at any sites, each under its own draw of parameters."""
        key, sites, n = as_key(key), as_sites(sites), whole_number(n, "n", least=1)
        check(self._free.at(self._points[self.weights.argmax()]), sites)
        return predictive.fields(key, self._free, self._points, self.weights, sites, n)

    def to_arviz(self, key: PRNGKeyArray | None = None) -> Any:
        """The draws for ArviZ, which knows no weights.

        Weighted draws are resampled systematically, and shuffled by `key`. ArviZ's effective
        sample size is then too high: `ess` is the one to report.
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz.") from error

        shape = (1, -1) if self._diverging is None else self._diverging.shape
        rows = np.arange(len(self.weights))
        if self._diverging is None:
            rows = predictive.resample(key, self.weights)
        groups = {"posterior": {n: v[rows].reshape(shape) for n, v in self.samples.items()}}
        if self._diverging is not None:
            groups["sample_stats"] = {"diverging": np.array(self._diverging)}
        # From release 1, the groups go in one argument.
        old = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if old else arviz.from_dict(groups)

    def summary(self, level: float = 0.95) -> Summary:
        """Means, intervals and diagnostics, as text that a notebook shows as a table."""
        ends = {name: f"{a:.4g} to {b:.4g}" for name, (a, b) in self.interval(level).items()}
        columns = {
            "Mean": {name: f"{value:.5g}" for name, value in self.mean.items()},
            "Std. dev.": {name: f"{value:.3g}" for name, value in self.std.items()},
            f"{100 * level:g}% interval": ends,
            "ESS": {name: f"{value:.0f}" for name, value in self.ess.items()},
        }
        if self.r_hat is not None:
            columns["R-hat"] = {name: f"{value:.3f}" for name, value in self.r_hat.items()}
        facts = {"Model": repr(self.model), "Method": self.method, **self._facts}
        if fixed := [e.name for e in entries(self._free.model) if e.name not in self.names]:
            facts["Fixed"] = ", ".join(fixed)
        table = pd.DataFrame(columns)
        heading = "\n".join(f"{name:<13}{value}" for name, value in facts.items())
        summary = Summary("\n\n".join([heading, table.to_string(), *self.notes]))
        with pd.option_context("display.max_colwidth", None):
            tables = pd.Series(facts).to_frame().to_html(header=False) + table.to_html()
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        summary.markup = f"<div>{tables}{notes}</div>"
        return summary

    def __repr__(self) -> str:
        parts = (f"{name} {value:.4g} ± {self.std[name]:.2g}" for name, value in self.mean.items())
        return f"Posterior({self.method}, {len(self.weights)} draws: {', '.join(parts)})"

    def _by_name(self, values: Any) -> dict[str, float]:
        return dict(zip(self.names, map(float, values), strict=True))

    def _band(
        self, curves: Any, distances: Any, level: float, direction: float, variables: Any
    ) -> pd.DataFrame:
        ends = tails(level)
        distances, line = predictive.line_of_sites(self.sites, distances, direction, variables)
        values = np.asarray(curves(self._free, self._points, line))
        lower, upper = np.transpose([quantiles(v, self.weights, ends) for v in values.T])
        band = {"mean": self.weights @ values, "lower": lower, "upper": upper}
        return pd.DataFrame(band, pd.Index(distances, name="distance"))


def make_posterior(
    free: Free,
    sites: Sites,
    points: Points,
    weights: Weights,
    method: str,
    facts: Mapping[str, str],
    *,
    notes: Sequence[str],
    problems: Sequence[str],
    **arrays: Any,
) -> Posterior:
    """The result, and a warning for each of its `problems`."""
    for problem in problems:
        warnings.warn(problem, PosteriorWarning, stacklevel=4)
    # Like a fit, it keeps the frame of its sites and the names of its variables for use elsewhere.
    free = eqx.tree_at(lambda old: old.model, free, canonical(free.model, frozenset(), sites))
    further: dict[str, Any] = {name: frozen(values) for name, values in arrays.items()}
    return Posterior(
        *(method, frozen(weights), sites, (*problems, *notes), not problems),
        *(free, frozen(points), dict(facts)),
        **further,
    )


def frozen(values: Any) -> np.ndarray:
    """An array that cannot be changed."""
    values = np.asarray(values)
    values.flags.writeable = False
    return values
