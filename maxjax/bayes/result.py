"""A posterior as weighted draws, whichever method made them."""

import dataclasses
import html
import os
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from maxjax.bayes import predictive
from maxjax.bayes.priors import Points
from maxjax.bayes.weights import Weights, effective_size, moments, quantiles
from maxjax.compute import as_key
from maxjax.core import (
    Document,
    Format,
    MaxjaxWarning,
    Summary,
    check,
    decode,
    encode,
    entries,
    replace,
    tails,
    warn,
    whole_number,
)
from maxjax.fitting import canonical
from maxjax.models import Model
from maxjax.optimise import Free
from maxjax.space import Sites, SitesLike, as_sites, unlabelled

POSTERIOR_FORMAT = Format("maxjax.posterior", 1, "a saved posterior", "Posterior.save")
_SCHEMA = {key: key for key in ("method", "weights", "sites", "notes", "reliable", "distances")}
_SCHEMA |= {key: f"_{key}" for key in ("points", "facts", "ess", "r_hat", "diverging")}
"""The keys of the file, beside `model` and `names`, and the fields that they hold."""


class PosteriorWarning(MaxjaxWarning):
    """The draws may not represent the posterior well."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """Draws from a posterior, with `weights` that sum to 1. Every summary here uses them.

    It answers to the names of a `Fit`: `model`, `sites`, `names`, `estimates`, `params`, `stderr`,
    `cov`, `conf_int`, `converged`, `summary` and `to_dict`. The meanings stay Bayesian: `params` is
    `mean`, and not a maximum; `stderr` is `std`, and not a Monte Carlo error; `conf_int` is the
    credible `interval`; and `converged` is `reliable`. There is no maximised `log_likelihood`, and
    so no `clic` or `status`.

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
    def estimates(self) -> Float[np.ndarray, "free"]:
        """The posterior means, in the order of `names`."""
        return self.weights @ self._points

    @property
    def mean(self) -> dict[str, float]:
        """The posterior means."""
        return self._by_name(self.estimates)

    @property
    def std(self) -> dict[str, float]:
        """The posterior standard deviations."""
        return self._by_name(np.sqrt(np.diag(self.cov)))

    @property
    def cov(self) -> Float[np.ndarray, "free free"]:
        """The posterior covariance."""
        return moments(self._points, self.weights)[1]

    @property
    def model(self) -> Model:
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

    def quantile(self, probability: ArrayLike) -> dict[str, np.ndarray]:
        """Each parameter's quantiles, for one probability or an array of them.

        Args:
            probability: from 0 to 1.

        Returns:
            By name, values with the shape of `probability`.

        Examples:
            >>> from tensorflow_probability.substrates.jax import distributions as tfd
            >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
            >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
            >>> result = mj.abc.rejection(key, model, z, sites, priors, draws=500, keep=50)
            >>> result.quantile([0.25, 0.5, 0.75])["range"].shape
            (3,)
        """
        if not np.all((np.asarray(probability) >= 0) & (np.asarray(probability) <= 1)):
            raise ValueError(f"probability must lie between 0 and 1, not {probability!r}.")
        return {n: quantiles(v, self.weights, probability) for n, v in self.samples.items()}

    def interval(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """Equal-tailed credible intervals.

        Args:
            level: the posterior probability that each holds.

        Returns:
            (lower, upper) by name.

        Examples:
            >>> from tensorflow_probability.substrates.jax import distributions as tfd
            >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
            >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
            >>> result = mj.abc.rejection(key, model, z, sites, priors, draws=500, keep=50)
            >>> lower, upper = result.interval(0.9)["range"]
            >>> lower < result.mean["range"] < upper
            True
        """
        ends = self.quantile(tails(level))
        return {name: (float(low), float(high)) for name, (low, high) in ends.items()}

    @property
    def converged(self) -> bool:
        """`reliable`: whether the sampler gave no warning."""
        return self.reliable

    params, stderr, conf_int = mean, std, interval

    def correlation(
        self,
        distances: ArrayLike | None = None,
        *,
        level: float = 0.95,
        direction: float = 0.0,
        variables: Sequence[Hashable] | None = None,
    ) -> pd.DataFrame:
        """The pointwise `mean` of the correlation, and its band from `lower` to `upper`.

        Args:
            distances: from the middle site. By default they span the sites.
            level: of the band.
            direction: in radians counter-clockwise from x or east.
            variables: with several variables, the two that are compared.

        Returns:
            A row for each distance.

        Examples:
            >>> from tensorflow_probability.substrates.jax import distributions as tfd
            >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
            >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
            >>> result = mj.abc.rejection(key, model, z, sites, priors, draws=500, keep=50)
            >>> result.correlation([0.0, 1.0]).loc[0.0].round(6).to_dict()
            {'mean': 1.0, 'lower': 1.0, 'upper': 1.0}
        """
        line = predictive.line_of_sites(self.sites, distances, direction, variables)
        return self._band(predictive.correlations, level, *line)

    def extremal_coefficient(
        self,
        distances: ArrayLike | None = None,
        *,
        level: float = 0.95,
        direction: float = 0.0,
        variables: Sequence[Hashable] | None = None,
    ) -> pd.DataFrame:
        """The same as `correlation`, for the extremal coefficient of two sites.

        Args:
            distances, level, direction, variables: as in `correlation`.

        Returns:
            A row for each distance, with `mean`, `lower` and `upper`.

        Examples:
            >>> from tensorflow_probability.substrates.jax import distributions as tfd
            >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
            >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
            >>> result = mj.abc.rejection(key, model, z, sites, priors, draws=500, keep=50)
            >>> result.extremal_coefficient([0.0, 1.0])["mean"].is_monotonic_increasing
            True
        """
        line = predictive.line_of_sites(self.sites, distances, direction, variables)
        return self._band(predictive.coefficients, level, *line)

    def simulate(self, key: PRNGKeyArray, sites: SitesLike, n: int) -> Float[Array, "n sites"]:
        """`n` posterior predictive fields at any sites, each under its own draw of parameters.

        Args:
            key: a random key.
            sites: where to simulate.
            n: the number of fields.

        Returns:
            The fields as rows, on the scale of `simulate`.

        Examples:
            >>> from tensorflow_probability.substrates.jax import distributions as tfd
            >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
            >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
            >>> result = mj.abc.rejection(key, model, z, sites, priors, draws=500, keep=50)
            >>> result.simulate(key, [0.0, 2.0], 10).shape
            (10, 2)
        """
        key, sites, n = as_key(key), as_sites(sites), whole_number(n, "n", least=1)
        check(self._free.at(self._points[self.weights.argmax()]), sites)
        z = predictive.fields(key, self._free, self._points, self.weights, unlabelled(sites), n)
        if failed := np.isnan(z).any(axis=1).sum():
            raise ValueError(
                f"{failed} of {n} draws of the posterior are not valid models at these sites."
            )
        return z

    def to_arviz(self, key: PRNGKeyArray | None = None) -> Any:
        """The draws for ArviZ, which knows no weights.

        Weighted draws are resampled systematically, and shuffled by `key`. ArviZ's effective
        sample size is then too high: `ess` is the one to report.

        Args:
            key: a random key, or None for one fixed order.

        Returns:
            What `arviz.from_dict` makes, with the group `posterior`, and for NUTS `sample_stats`.

        Examples:
            >>> from tensorflow_probability.substrates.jax import distributions as tfd
            >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
            >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
            >>> result = mj.abc.rejection(key, model, z, sites, priors, draws=500, keep=50)
            >>> result.to_arviz().posterior["range"].shape
            (1, 50)
        """
        try:
            import arviz
        except (ImportError, AttributeError) as error:
            raise ImportError(
                f"to_arviz needs ArviZ, which cannot be imported ({error}). "
                "Run `pip install --upgrade arviz`."
            ) from error

        if self._diverging is None:
            rows, groups = predictive.resample(key, self.weights)[None], {}
        else:
            rows = np.arange(len(self.weights)).reshape(self._diverging.shape)
            groups = {"sample_stats": {"diverging": np.array(self._diverging)}}
        groups["posterior"] = {name: values[rows] for name, values in self.samples.items()}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        # From release 1, the dimensions would otherwise follow the user's rcParams.
        return arviz.from_dict(groups, sample_dims=["chain", "draw"])

    def summary(self, level: float = 0.95) -> Summary:
        """Means, intervals and diagnostics, as text that a notebook shows as a table.

        Args:
            level: of the intervals.

        Returns:
            The text.

        Examples:
            >>> from tensorflow_probability.substrates.jax import distributions as tfd
            >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
            >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
            >>> result = mj.abc.rejection(key, model, z, sites, priors, draws=500, keep=50)
            >>> print(result.summary(0.9))
            Model        Schlather(...)
            Method       ABC, rejection
            ...
        """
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
        with pd.option_context("display.max_colwidth", None):
            tables = pd.Series(facts).to_frame().to_html(header=False) + table.to_html()
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        text = "\n\n".join([heading, table.to_string(), *self.notes])
        return Summary(text, f"<div>{tables}{notes}</div>")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the draws as JSON, atomically, for `maxjax.load`. The data are not included.

        Args:
            path: the file.
        """
        content = {key: getattr(self, field) for key, field in _SCHEMA.items()}
        content |= {"model": self._free.model, "names": self.names}
        POSTERIOR_FORMAT.write(path, {key: encode(v, key) for key, v in content.items()})

    def to_dict(self) -> dict[str, object]:
        """The main figures, as plain values for JSON, under the keys of `Fit.to_dict`.

        Returns:
            `model`, `method`, `params`, `stderr`, the 95% `conf_int`, `converged` and `notes`.

        Examples:
            >>> from tensorflow_probability.substrates.jax import distributions as tfd
            >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
            >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
            >>> result = mj.abc.rejection(key, model, z, sites, priors, draws=500, keep=50)
            >>> result.to_dict()["method"]
            'ABC, rejection'
        """
        ends = {name: list(pair) for name, pair in self.interval().items()}
        figures = {"params": self.mean, "stderr": self.std, "conf_int": ends}
        verdict = {"converged": self.reliable, "notes": list(self.notes)}
        return {"model": repr(self.model), "method": self.method, **figures, **verdict}

    def __repr__(self) -> str:
        parts = (f"{name} {value:.4g} ± {self.std[name]:.2g}" for name, value in self.mean.items())
        return f"Posterior({self.method}, {len(self.weights)} draws: {', '.join(parts)})"

    def _by_name(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, map(float, values), strict=True))

    def _band(self, curves: Callable, level: float, h: np.ndarray, line: Sites) -> pd.DataFrame:
        ends, values = tails(level), np.asarray(curves(self._free, self._points, line))
        lower, upper = np.transpose([quantiles(v, self.weights, ends) for v in values.T])
        band = {"mean": self.weights @ values, "lower": lower, "upper": upper}
        return pd.DataFrame(band, pd.Index(h, name="distance"))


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
    **arrays: np.ndarray,
) -> Posterior:
    """The result, and a warning for each of its `problems`."""
    for problem in problems:
        warn(problem, PosteriorWarning)
    # Like a fit, it keeps the frame of its sites and the names of its variables for use elsewhere.
    free = eqx.tree_at(lambda old: old.model, free, canonical(free.model, frozenset(), sites))
    further: dict[str, Any] = {name: frozen(values) for name, values in arrays.items()}
    weights, points, notes = frozen(weights), frozen(points), (*problems, *notes)
    return Posterior(method, weights, sites, notes, not problems, free, points, facts, **further)


def posterior_from_document(document: Document, known: Mapping[str, type]) -> Posterior:
    """The posterior in a file, whose model is made of the `known` classes."""
    model, names = decode(document["model"], known), decode(document["names"], known)
    fields = {field: decode(document[key], known) for key, field in _SCHEMA.items()}
    if fields["_points"].shape != (len(fields["weights"]), len(names)):
        raise ValueError("its draws do not match their names and weights.")
    if not (fields["weights"] >= 0).all() or not np.isclose(fields["weights"].sum(), 1):
        raise ValueError("its weights do not sum to 1.")
    if not isinstance(fields["reliable"], bool) or np.ndim(fields["sites"].coords) != 2:
        raise ValueError("it has lost its sites or its verdict.")
    fields = {k: frozen(v) if isinstance(v, np.ndarray) else v for k, v in fields.items()}
    return Posterior(_free=Free(model, [n for n in Free(model).names if n not in names]), **fields)


def frozen(values: ArrayLike) -> np.ndarray:
    """An array that cannot be changed."""
    values = np.asarray(values)
    values.flags.writeable = False
    return values
