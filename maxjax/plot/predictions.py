"""Maps of what happened between the sites, and whether such predictions hold."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maxjax.core import whole_number
from maxjax.plot.maps import field
from maxjax.plot.style import BLUE, Axes, AxesOrNew, axes, with_units
from maxjax.space import DataLike, SitesLike, as_replicates, as_sites, per_site


def prediction(
    predicted: DataLike,
    new_sites: SitesLike,
    sites: SitesLike | None = None,
    *,
    levels: ArrayLike | Mapping | None = None,
    minima: bool = False,
    units: str | None = None,
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Maps of the conditional median, its spread, and the probability that a level was passed.

    Args:
        predicted: the table of `predict`, or the draws of `simulate_conditional`. The spread is the
            width between the table's outer quantiles, or between the draws' at 5% and 95%.
        new_sites: the sites of the prediction.
        sites: the observed ones, to mark.
        levels: for draws, a level or one for each new site. For a table, give it to `predict`.
            With no level there is no third map.
        minima: for draws, whether to pass a level is to fall below it.
        units: those of x and y.
        ax: axes for each map, or None for a new figure.

    Returns:
        The axes, in a list.

    Examples:
        >>> grid = np.indices((3, 3)).reshape(2, -1).T
        >>> table = mj.predict(mj.Logistic(0.5), [2.0], [[0.5, 0.5]], grid, levels=3)
        >>> len(mj.plot.prediction(table, grid, [[0.5, 0.5]]))
        3
    """
    table = _summary(predicted, new_sites, levels, minima)
    quantiles, own = sorted(q for q in table if q != "probability"), table.attrs
    if 0.5 not in quantiles or len(quantiles) < 2:
        raise ValueError(
            "predicted needs the quantile 0.5 and others, as predict gives by default."
        )
    low, high = quantiles[0], quantiles[-1]
    spread = with_units(f"Spread, {100 * low:g}% to {100 * high:g}%", own.get("units"))
    maps: dict[str, tuple[pd.Series, dict]] = {
        with_units("Median", own.get("units")): (table[0.5], {}),
        spread: (table[high] - table[low], {"cmap": "cividis", "vmin": 0}),
    }
    if "probability" in table:
        level = "the level" if own.get("level") is None else f"{own['level']:g}"
        title = f"Probability {'below' if own.get('minima') else 'above'} {level}"
        style: dict = {"cmap": "magma", "vmin": 0, "vmax": 1}
        maps[with_units(title, own.get("units"))] = table["probability"], style
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(1, len(maps), figsize=(4.3 * len(maps), 4), layout="constrained")[1]
    if np.size(ax) != len(maps):  # type: ignore[arg-type]
        raise ValueError(f"ax must list {len(maps)} axes, one for each map.")
    for panel, (title, (values, style)) in zip(np.ravel(ax), maps.items(), strict=True):  # type: ignore[arg-type]
        field(values, new_sites, label="", units=units, ax=panel, **style).set_title(title)
        if sites is not None:
            x, y = np.pad(np.asarray(as_sites(sites).positions), [(0, 0), (0, 1)]).T[:2]
            panel.scatter(x, y, s=9, color="white", edgecolors="black", linewidths=0.5)
    return list(np.ravel(ax))  # type: ignore[arg-type]


def calibration(checks: pd.DataFrame, *, bins: int = 20, ax: AxesOrNew = None) -> Axes:
    """A histogram of the probability integral transform, which is flat if the predictions hold.

    High ends mean intervals that are too narrow, and a hump intervals that are too wide.

    Args:
        checks: the table of `leave_one_out`, or some of its rows.
        bins: how many bars.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> z = mj.simulate(jax.random.key(0), mj.Logistic(0.5), np.arange(5.0), 100)
        >>> ax = mj.plot.calibration(mj.leave_one_out(mj.Logistic(0.5), z, np.arange(5.0)))
    """
    if not isinstance(checks, pd.DataFrame) or "pit" not in checks or checks["pit"].isna().all():
        raise ValueError("checks must be the table of leave_one_out, with some values of pit.")
    pit, ax = checks["pit"].dropna(), axes(ax)
    edges = np.linspace(0, 1, whole_number(bins, "bins", least=1) + 1)
    ax.hist(pit, edges.tolist(), density=True, color=BLUE, edgecolor="white")
    ax.axhline(1, color="black", linestyle="--", linewidth=1)
    above = f", given a value above {u:g}" if (u := checks.attrs.get("threshold")) else ""
    margins = "carried" if checks.attrs.get("carried") else "own"
    ax.set(xlabel=f"Probability integral transform{above}", ylabel="Density", xlim=(0, 1))
    ax.set_title(f"{pit.between(0.05, 0.95).mean():.1%} in 90% intervals, with {margins} margins")
    return ax


def _summary(
    predicted: DataLike, new_sites: SitesLike, levels: ArrayLike | Mapping | None, minima: bool
) -> pd.DataFrame:
    """Draws in the form of `predict`'s table."""
    if isinstance(predicted, pd.DataFrame) and predicted.columns.name == "quantile":
        if levels is not None:
            raise ValueError(
                "Quantiles do not give the probability of a level: give predict levels=."
            )
        return predicted
    points, quantiles = as_sites(new_sites), [0.05, 0.5, 0.95]
    draws = np.asarray(as_replicates(predicted, points, positive=False, name="predicted"))
    index = pd.Index(points.names) if points.names else None
    table = pd.DataFrame(np.quantile(draws, quantiles, axis=0).T, index, quantiles)
    table.attrs = {"units": getattr(predicted, "attrs", {}).get("units"), "minima": minima}
    if levels is not None:
        levels = per_site(levels, table.index, "levels")
        table["probability"] = (draws < levels if minima else draws > levels).mean(axis=0)
        table.attrs["level"] = None if np.ptp(levels) else float(levels[0])
    return table
