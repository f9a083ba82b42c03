"""Generalised Pareto margins: their surfaces, and how they meet a likelihood."""

import dataclasses
import functools
from typing import ClassVar

import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PyTree
from numpy.typing import ArrayLike

from maxjax.core import listing, xp
from maxjax.margins import gev, gpd
from maxjax.margins.blocks import dependent_rows, rows_per_year, ticks_of
from maxjax.margins.estimation import Estimate
from maxjax.margins.exceedances import estimate_tails, packed, peaks_of
from maxjax.margins.ranks import rank_errors
from maxjax.margins.surfaces import Positions, Surfaces
from maxjax.margins.transforms import FittedTransform, Rows, Slopes, Table


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class GpdSurfaces(Surfaces):
    """The `gpd.PARAMETERS` at some sites. `root` has a column for each group of dependent rows.

    Attributes:
        probability: that of the quantile which is each site's threshold.
        run: how many rows with no exceedance end a cluster, or 0 if there is no declustering.
        record: the data, whose ranks serve below the threshold. At new sites, some quantiles.
    """

    family: ClassVar[str] = "GPD"
    probability: float
    run: int
    record: Float[np.ndarray, "record sites"]

    @property
    def parameters(self) -> tuple[str, ...]:
        return gpd.PARAMETERS[: 4 + bool(self.run)]

    @property
    def alone(self) -> bool:
        return len(self.sites) == 1 or any(surface.by_site for surface in self.formulas[1:3])

    @property
    def stands_alone(self) -> bool:
        """Whether no site shares a coefficient with another."""
        return len(self.sites) == 1 or all(surface.formula is None for surface in self.formulas)

    @functools.cached_property
    def excesses(self) -> Float[np.ndarray, "most sites"]:
        """Those that were fitted, at the top of each site's column."""
        peaks = self.sample(self.record, self.rows, slice(None))
        return packed(peaks - self.values[0], ~np.isnan(peaks))[0]

    @property
    def unit(self) -> str:
        return "year"

    @property
    def description(self) -> str:
        runs = f"; peaks of clusters, with a run of {self.run}" * bool(self.run)
        forms = self.forms(self.formulas[1:3])
        return f"GPD above the {self.probability:g} quantile ({forms}{runs})"

    @property
    def rows(self) -> pd.Index:
        return self.formulas[0].times.index

    @functools.cached_property
    def ordered(self) -> Float[np.ndarray, "record sites"]:
        return np.sort(self.record, axis=0)

    @functools.cached_property
    def per_year(self) -> float:
        if np.isnan(count := rows_per_year(self.rows)):
            raise ValueError(
                "A return period is in years, and these margins were fitted to rows with no dates. "
                "Index the series by date, as read_series does, and fit them again."
            )
        return count

    @property
    def yearly(self) -> Float[np.ndarray, "sites"]:
        """How many clusters pass the threshold in a year."""
        return self.per_year * np.prod(self.values[3:], axis=0)[0]

    def law(self, columns: Positions | slice, rows: Positions | int | slice = 0) -> gpd.Gpd:
        threshold, scale, shape, rate = (value[0, columns] for value in self.values[:4])
        return gpd.Gpd(threshold, scale, shape, rate, self.ordered[:, columns])

    def rarity(self, period: ArrayLike, columns: Positions | slice = slice(None)) -> np.ndarray:
        """How many clusters pass the threshold in `period` years."""
        period = np.asarray(period, dtype=float)
        if not (np.isfinite(period) & (period > 0)).all():
            raise ValueError(f"period is a number of years above 0, not {period.tolist()}.")
        yearly = self.yearly[columns]
        if (short := np.atleast_2d(period * yearly < 1).any(axis=0)).any():
            names = listing(map(repr, self.sites.index[columns][short]))
            raise ValueError(
                f"The level for a period of {period.min():g} years is below the threshold at "
                f"{names}. Choose more than {1 / yearly[short].min():.2g}, or a lower threshold."
            )
        return period * yearly

    def frechet_level(self, period: ArrayLike, columns: Positions) -> np.ndarray:
        return -1 / np.log1p(-self.values[3][0, columns] / self.rarity(period, columns))

    def sample(self, data: np.ndarray, rows: pd.Index, columns: Positions | slice) -> np.ndarray:
        peaks = peaks_of(data, self.values[0][0, columns], ticks_of(rows), self.run)
        return np.where(peaks, data, np.nan)

    def estimate(self, groups: Rows | None = None) -> Estimate:
        """The fit to the record, with the influence of these groups; by default, of its years."""
        return estimate_tails(
            self.record,
            self.basis,
            len(self.names),
            probability=self.probability,
            run=self.run,
            ticks=ticks_of(self.rows),
            groups=dependent_rows(self.rows)[0] if groups is None else groups,
            alone=self.alone,
        )

    def check(self) -> None:
        super().check()
        rows = len(self.record) if self.kriged else len(self.rows)
        if self.record.shape != (rows, len(self.sites)):
            raise ValueError("its margins' record does not match their rows and sites.")
        if not 0 < self.probability < 1 or (abs(self.values[3] - 0.5) >= 0.5).any():
            raise ValueError("its margins have a rate that is no probability.")

    def transform(self, columns: Positions, places: Positions | None = None) -> "GpdTransform":
        record, influence = self.record[:, columns], None
        if places is not None:
            influence = self.estimate(np.arange(len(record))).influence[:, places] * (places >= 0)
            record = np.where(places[:, None] >= 0, record[places], np.nan)
        ticks = ticks_of(self.rows)
        return GpdTransform(
            **self.transform_fields(columns, influence),
            record=record,
            ticks=ticks if places is None else ticks[places],
            probability=np.array(self.probability),
            run=np.array(self.run),
        )


class GpdTransform(FittedTransform):
    """Generalised Pareto tails, and ranks below them. They have no density.

    `record` has the rows of the data first, and then any others to which the margins were fitted.
    """

    record: Float[np.ndarray, "record sites"]
    ticks: Int[np.ndarray, "record"]
    probability: Float[np.ndarray, ""]
    run: Int[np.ndarray, ""]

    def standardise(self, data: Table) -> tuple[Table, None]:
        return xp.where(self.fitted, self._law().to_frechet(data), xp.nan), None

    def score_errors(self, data: Table, slopes: Slopes) -> Float[Array, "scores record"]:
        """Through the rate and the coefficients above the threshold, and the ranks below it."""
        law, z = self._law(), self.standardise(data)[0]
        above, below = (side & xp.isfinite(z) for side in (data > law[0], data <= law[0]))
        of_x = gev.log_frechet_slopes(xp.where(above, data, law[0]), *law[:3])
        # The derivative of log z in x − log rate, where x is the GEV's log z.
        factor = xp.where(above, z * xp.expm1(1 / z), 0.0)
        still = 0 * factor
        tail = xp.stack([still, factor * of_x[1], factor * of_x[2], -factor / law.rate, still], -1)
        by_slot = tail[..., list(self.basis.parameter)] * self.basis.values
        ranks = rank_errors(data, z, xp.where(below, slopes, 0.0), self.record)  # type: ignore[arg-type]
        return self.coefficient_errors(slopes, by_slot) + ranks

    def observed(self, z: PyTree) -> PyTree:
        return self._law().from_frechet(z)

    def refitted(self, data: ArrayLike, rows: Rows) -> "GpdTransform":
        data, ticks = np.asarray(data), self.ticks[rows]
        found = estimate_tails(
            data,
            self.basis,
            len(self.coefficients),
            probability=float(self.probability),
            run=int(self.run),
            ticks=ticks,
            groups=np.arange(len(data)),
            alone=bool(self.alone),
        )
        return dataclasses.replace(self.with_estimate(found), record=data, ticks=ticks)

    def _law(self) -> gpd.Gpd:
        """A site with no fit gets harmless numbers."""
        values = self.basis.parameters(xp.asarray(self.coefficients))[:4]
        harmless = [xp.where(self.fitted, value[0], 0.5) for value in values]
        return gpd.Gpd._make([*harmless, xp.sort(self.record, axis=0)])
