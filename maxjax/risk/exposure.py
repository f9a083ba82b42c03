"""The distribution of exposure or loss over weighted sites, by simulation."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from maxjax.bayes import Posterior
from maxjax.core import MaxjaxWarning, replace, require_key, warn, whole_number
from maxjax.margins import Margins
from maxjax.risk.thresholds import Among, ModelLike, PerSite, region
from maxjax.simulation import simulate
from maxjax.space import SitesLike

_MOST_VALUES = 2**24
"""Fields × sites that are held at once."""

_DRAWS = 200
"""How many sets of parameters are taken from a posterior."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Exposure:
    """Simulated totals for one block, such as a year. `total` is the sum of the weights."""

    samples: np.ndarray
    total: float
    _cluster: int = 1

    @property
    def mean(self) -> float:
        """The expected exposure or loss."""
        return float(self.samples.mean())

    @property
    def stderr(self) -> float:
        """The Monte Carlo error of `mean`."""
        starts = np.arange(0, len(self.samples), self._cluster)
        sums = np.add.reduceat(self.samples - self.mean, starts)
        return float(np.linalg.norm(sums) / len(self.samples))

    def exceedance(self, amount: ArrayLike) -> np.ndarray:
        """How likely a total is to reach an amount.

        Args:
            amount: one amount, or an array of them.

        Returns:
            The probability of a total of at least each.
        """
        amount = np.asarray(amount, dtype=float)
        # A total of weights may fall short of the same sum, written out, by a rounding error.
        below = np.searchsorted(np.sort(self.samples), amount - 1e-12 * abs(amount))
        return np.where(np.isnan(amount), np.nan, 1 - below / len(self.samples))[()]

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        """The value at risk.

        Args:
            probability: one probability, or an array of them.

        Returns:
            The least total that is not passed with each.
        """
        probability = np.asarray(probability, dtype=float)
        if not np.all((probability >= 0) & (probability <= 1)):
            raise ValueError(f"probability must be in [0, 1], such as 0.99, not {probability}.")
        return np.quantile(self.samples, probability, method="inverted_cdf")

    def expected_shortfall(self, probability: float) -> float:
        """The expected shortfall of Rockafellar and Uryasev (2002).

        Args:
            probability: such as 0.99.

        Returns:
            The mean of the worst 1 − probability of the totals.
        """
        if not 0 <= probability < 1:
            raise ValueError(f"probability must be in [0, 1), such as 0.99, not {probability}.")
        edge = self.quantile(probability)
        return float(edge + np.maximum(self.samples - edge, 0).mean() / (1 - probability))

    def __repr__(self) -> str:
        return (
            f"Exposure(mean {self.mean:.4g} ± {self.stderr:.2g}, "
            f"99% quantile {self.quantile(0.99):.4g}, {len(self.samples)} simulations)"
        )


def exposure(
    key: PRNGKeyArray,
    model: ModelLike,
    sites: SitesLike,
    margins: Margins | None = None,
    *,
    period: PerSite | None = None,
    levels: PerSite | None = None,
    damage: Callable[[np.ndarray], ArrayLike] | None = None,
    weights: PerSite | str = 1.0,
    n: int = 10_000,
    posterior: Posterior | Mapping[str, ArrayLike] | None = None,
    among: Among = None,
) -> Exposure:
    """The distribution of Σ weight · (the site passes its threshold), or of Σ weight · damage.

    This is the calculation in section 5 of Erhardt and Smith, on exact simulations. With margins
    from `fit_gpd`, a total is that of one row, such as a day, and periods are in years.

    Args:
        key: a random key.
        model: a max-stable model, its `Inverted` or `Pareto` process, or a `Fit`.
        sites: the sites. At ungauged ones, pass `margins.at(sites)`.
        margins: their margins. For minima, passing a level is falling below it.
        period: thresholds as a return period: one for all sites, or one for each.
        levels: or as levels, in the same way. A dict that names some sites implies `among`.
        damage: or a function from fields `(n, sites)` on the data's scale to the share of each
            weight that is lost.
        weights: the area or value at each site, or the name of a column of `sites`.
        n: the number of fields.
        posterior: a `Posterior`, or a dict of equally long arrays by parameter name. Fields are
            then drawn under 200 of its samples, which adds the uncertainty of the dependence.
        among: the names or positions of the sites to consider; all by default.

    Returns:
        The simulated totals.

    Examples:
        >>> flooded = mj.exposure(jax.random.key(0), mj.Logistic(0.5), np.arange(4.0), period=10)
        >>> print(f"{flooded.mean:.1f}")
        0.4
    """
    require_key(key)
    whole, n = region(model, sites, margins, inverse=True), whole_number(n, "n", least=2)
    area = whole.among(among, levels)
    if isinstance(weights, str):
        if weights not in area.sites.covariates:
            raise ValueError(f"sites has no numeric column {weights!r} for the weights.")
        weights = area.sites.covariates[weights]
    elif not isinstance(weights, pd.Series) and np.shape(weights) == (len(whole.sites),):  # type: ignore[arg-type]
        weights = np.asarray(weights)[area.chosen]
    weights = area.per_site(weights, "weights")
    if sum(choice is not None for choice in (period, levels, damage)) != 1:
        raise ValueError("Give one of period, levels and damage.")
    thresholds = area.thresholds(period, levels) if damage is None else None
    if damage is not None:
        area.warn_if_unit_frechet("damage gets values")
    if thresholds is not None and 0 < (hits := n * -np.expm1(-1 / thresholds.clip(1e-3)).min()) < 5:
        warn(
            f"In {n:,} fields no site is expected to pass its threshold more than {hits:.2g} "
            f"times, so the totals are mostly noise. Raise n to {100 * n / hits:.0e} or more.",
            MaxjaxWarning,
        )
    batches = -(-n * len(weights) // _MOST_VALUES)
    size = -(-n // (batches if posterior is None else max(batches, _DRAWS)))
    pick, *keys = jax.random.split(key, 1 + -(-n // size))
    models = [area.process] * len(keys)
    if posterior is not None:
        models = [replace(area.process, **values) for values in _draws(pick, posterior, len(keys))]
    totals = []
    for batch_key, drawn in zip(keys, models, strict=True):
        z = np.asarray(simulate(batch_key, drawn, area.sites, size))
        shares = z > thresholds if damage is None else np.asarray(damage(area.levels(z)))
        if shares.shape != z.shape or not np.isfinite(shares).all():
            raise ValueError(
                f"damage must return finite values in the shape it is given, {z.shape}."
            )
        totals.append(shares @ weights)
    samples = np.concatenate(totals)[:n]
    samples.flags.writeable = False
    return Exposure(samples, float(weights.sum()), 1 if posterior is None else size)


def _draws(key: PRNGKeyArray, posterior: object, count: int) -> list[dict[str, np.ndarray]]:
    samples = posterior if isinstance(posterior, Mapping) else getattr(posterior, "samples", {})
    samples = {name: np.asarray(values) for name, values in samples.items()}
    if len(lengths := {values.shape[:1] for values in samples.values()}) != 1 or () in lengths:
        raise ValueError("posterior must be a Posterior, or a dict of equally long arrays.")
    weights = getattr(posterior, "weights", None)
    chosen = jax.random.choice(key, lengths.pop()[0], (count,), p=weights)
    return [{name: values[i] for name, values in samples.items()} for i in np.asarray(chosen)]
