"""The inverted max-stable process of Wadsworth and Tawn (2012)."""

import itertools
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from maxjax.kernels import PairValues
from maxjax.models.base import Observed, PerTerm, Subsets, Values, censor, without_gaps
from maxjax.models.derived import Derived
from maxjax.numerics import LOG_ZERO, add_up, exp, largest_of, log
from maxjax.space import Sites

_GAIN = 1e4
"""By how much more accurately the CDFs in an alternating sum are computed."""
_CANCELLED = 1e-13
"""Of its largest term: what is left of an alternating sum below this is rounding."""


class Inverted(Derived):
    """The process that is large where a max-stable one is small, with unit Fréchet margins.

    It is asymptotically independent: its dependence fades as events grow rarer. Two sites both
    pass the level that each passes with probability p, with probability p^θ, where θ is their
    extremal coefficient in `model`. So η = 1 / θ.

    Args:
        model: a max-stable model, whose parameters are this one's.

    Examples:
        >>> model = mj.Inverted(mj.Logistic(0.5))
        >>> print(f"{model.log_density([1.0, 2.0], [0.0, 1.0]):.3f}")
        -2.787
    """

    lanes: ClassVar[int] = 8

    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        x, observed = without_gaps(x)
        y, jacobian = self._inverted(x, observed, observed)
        return self.model.term_log_densities(y, sites, subsets) + jacobian

    def term_log_censored(
        self, x: Values, limits: Array, sites: Sites, subsets: Subsets
    ) -> PerTerm:
        """Below here is above in the model, so the sum is by inclusion and exclusion."""
        x, observed, exact = censor(x, limits)
        y, jacobian = self._inverted(x, observed, exact)
        below, size = observed & ~exact, len(x)
        bounds = jnp.where(below, y, -jnp.inf)
        logs, signs = [jnp.where(exact.any(axis=0), LOG_ZERO, 0.0)], [jnp.ones(x.shape[1:])]
        for count in range(1, size + 1):
            members = np.array(list(itertools.combinations(range(size), count)))
            part, limit = (jnp.concatenate([a[m] for m in members], axis=1) for a in (y, bounds))
            where = _parts(sites, subsets, members)
            found = self.model.term_log_censored(part, limit, *where, _GAIN)
            for own, log_part in zip(members, jnp.split(found, len(members)), strict=True):
                others = np.delete(np.arange(size), own)
                counts = observed[own].all(axis=0) & ~exact[others].any(axis=0)
                logs.append(jnp.where(counts, log_part, LOG_ZERO))
                signs.append(jnp.where(below[own].sum(axis=0) % 2 == 1, -1.0, 1.0))
        largest = largest_of(stacked := jnp.stack(logs))
        left = add_up(jnp.stack(signs) * exp(stacked - largest))
        logs_left = log(jnp.maximum(left, _CANCELLED))
        if size == 2:
            ordered = jnp.where(exact[0], y, y[::-1])
            split = exact.any(axis=0) & below.any(axis=0) & (ordered[0] <= ordered[1])
            known = self.model.log_split_pairs(jnp.where(split, ordered, 0.0), sites, subsets)
            logs_left = logs_left if known is None else jnp.where(split, known, logs_left)
        return largest + logs_left + jacobian

    def term_conditional_cdfs(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        x, observed = without_gaps(x)
        y = self._inverted(x, observed, observed)[0]
        return jnp.where(observed[-1], 1 - self.model.term_conditional_cdfs(y, sites, subsets), 1.0)

    def check_censoring(self, order: int | None, margins: bool) -> None:
        if order is not None and order > 5:
            raise ValueError(f"A censored term of Inverted holds at most 5 sites, not {order}.")

    def _inverted(self, x: Values, observed: Observed, exact: Observed) -> tuple[Values, PerTerm]:
        """The model's own log z, with NaN for a gap, and the log Jacobian of the `exact` sites."""
        y = invert(x)
        jacobians = self.marginal_log_densities(x) - self.marginal_log_densities(y)
        return jnp.where(observed, y, jnp.nan), add_up(jnp.where(exact, jacobians, 0.0))


def invert(x: Array) -> Array:
    """log T(z) at x = log z. T(z) = −1 / log(1 − exp(−1 / z)) is its own inverse."""
    rate = exp(-x)
    below = exp(-rate)
    small = rate > 12
    inverse = -log(-jnp.expm1(-jnp.where(small, 1.0, rate)))
    return jnp.where(small, rate - below / 2, -log(inverse))


def _parts(sites: Sites, subsets: Subsets, members: np.ndarray) -> tuple[Sites, Subsets]:
    """The terms cut down to each row of `members` in turn."""
    if isinstance(sites, PairValues) and len(sites.values):
        pairs = list(itertools.combinations(range(subsets.shape[1]), 2))
        kept = [
            [pairs.index(pair) for pair in itertools.combinations(m, 2)] for m in members.tolist()
        ]
        sites = PairValues(jnp.hstack([sites.values[np.array(k, dtype=int)] for k in kept]))
    return sites, jnp.concatenate([subsets[:, own] for own in members])
