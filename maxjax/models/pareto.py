"""The r-Pareto process of Dombry and Ribatet (2015): single storms, in place of their maxima."""

from typing import Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from maxjax.core import HasModel, xp
from maxjax.models.base import PerTerm, Subsets, Values
from maxjax.models.derived import Derived
from maxjax.models.max_stable import MaxStable
from maxjax.numerics import log
from maxjax.space import Sites


class Pareto(Derived):
    """The law of the storms behind a max-stable process, given that a storm's risk passes 1.

    Its likelihood is conditional on an exceedance. With `risk="max"` it takes a `censored` design,
    and a term counts where one of its sites is above the threshold. With `"mean"` it takes
    `events` and a Vecchia design, which for Brown–Resnick may have any order; or the whole record
    with its `margins`, and a censored design whose threshold chooses the events.

    `simulate` gives storms whose risk, over the sites, is standard Pareto.

    Args:
        model: a max-stable model, whose parameters are this one's.
        risk: `"max"` or `"mean"`, over the sites. The mean needs storms that are nowhere 0,
            which those of the extremal-t and of Schlather's model are not.

    Examples:
        >>> model = mj.Pareto(mj.Logistic(0.5), "mean")
        >>> print(f"{model.log_density([1.0, 2.0], [0.0, 1.0]):.3f}")
        -2.414
    """

    risk: str = eqx.field(static=True)

    def __init__(self, model: MaxStable | HasModel, risk: str = "max") -> None:
        super().__init__(model)
        self.risk = check_risk(risk)
        if risk == "mean" and self.model.has_zeros:
            raise ValueError(
                f"The storms of {type(self.model).__name__} are 0 at some sites, so its intensity "
                'is no likelihood for risk="mean". Use BrownResnick, or risk="max".'
            )

    def without_kernel(self) -> Self | None:
        """A tile would factorise each term's matrix again for every few events."""
        return super().without_kernel() if self.risk == "max" else None

    def check_terms(self, sites: Sites, subsets: Subsets) -> None:
        (self.model.check_terms if self.risk == "max" else self.model.check_intensity)(
            sites, subsets
        )

    def check_censoring(self, order: int | None, margins: bool) -> None:
        if self.risk == "max" and order is None:
            raise ValueError(
                'Pareto with risk="max" needs a threshold: give it censored(design, 0.98). For '
                "events, or storms from simulate, whose maximum is above 1, give np.exp(-1)."
            )
        if self.risk == "mean" and order is not None and not margins:
            raise ValueError(
                'Pareto with risk="mean" censors nothing. Give it events(z, threshold=...), and '
                "the design as it is."
            )
        if self.risk == "mean" and order is None and margins:
            raise ValueError(
                'Pareto with risk="mean" and margins takes the whole record, and chooses the '
                "events itself. Give it their threshold, as censored(design, 0.95)."
            )

    def at_threshold(self, z: Array, threshold: Scalar) -> tuple[Array, Scalar | None]:
        """For the mean these are the `events`, with gaps for the other rows."""
        if self.risk == "max":
            return super().at_threshold(z, threshold)
        level = xp.nanquantile(risks := risk_of(z, self.risk), threshold)
        return xp.where((risks > level)[:, None], z, xp.nan) / level, None

    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """The intensity, over the rate of storms whose risk passes 1. For the mean that is 1."""
        logs = self.model.term_log_intensities(x, sites, subsets)
        if self.risk == "mean":
            return logs
        rate = self.model.term_exponents(0 * x + 1, sites, subsets)
        return logs - log(jnp.maximum(rate, 1.0))

    def term_log_censored(
        self, x: Values, limits: Array, sites: Sites, subsets: Subsets
    ) -> PerTerm:
        """−V differentiated in the sites above, over V at the limits (Wadsworth and Tawn, 2014)."""
        both = jnp.concatenate([x, jnp.where(jnp.isnan(x), x, limits)], axis=-1)
        logs, rates = self.model.term_log_measures(both, limits, sites, subsets)
        above, count = (x > limits).any(axis=0), x.shape[-1]
        return logs[:, :count] - log(jnp.where(above, rates[:, count:], 1.0))

    def term_conditional_cdfs(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        """That of the storm which has the given values. With none, there is no such storm."""
        given = ~jnp.isnan(x[:-1]).all(axis=0)
        return jnp.where(given, super().term_conditional_cdfs(x, sites, subsets), jnp.nan)

    def marginal_log_densities(self, x: Array) -> Array:
        """Sites are never independent in one storm."""
        return xp.full_like(x, xp.nan)

    def _log_given(self, x: Values, limits: Array, sites: Sites, subsets: Subsets) -> PerTerm:
        self.model.check_terms(sites, subsets)
        return self.model.term_log_measures(x, limits, sites, subsets)[0]


def risk_of(z: Array, risk: str) -> Array:
    """Of each row, over the sites that it has."""
    count, filled = (~xp.isnan(z)).sum(axis=1), xp.where(xp.isnan(z), 0.0, z)
    risks = filled.max(axis=1) if risk == "max" else filled.sum(axis=1) / xp.maximum(count, 1)
    return xp.where(count > 0, risks, xp.nan)


def check_risk(risk: str) -> str:
    if not isinstance(risk, str) or risk not in ("max", "mean"):
        raise ValueError(f'risk must be "max" or "mean", not {risk!r}.')
    return risk
