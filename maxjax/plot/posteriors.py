"""A posterior: its parameters, and the curves of dependence that they imply."""

from collections.abc import Hashable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from maxjax.bayes import Posterior
from maxjax.plot.style import BLUE, Axes, AxesOrNew, axes, literal, with_units

_CURVES = {"correlation": "Correlation ρ", "extremal_coefficient": "Extremal coefficient θ"}


def posterior(result: Posterior, *names: str, level: float = 0.95, ax: AxesOrNew = None) -> Axes:
    """The weighted histogram of one parameter, or the draws of two with areas for their weights.

    Args:
        result: the posterior.
        names: one or two parameters; by default the first two.
        level: that of a histogram's interval.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> from tensorflow_probability.substrates.jax import distributions as tfd
        >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
        >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
        >>> result = mj.abc.rejection(key, model, z, sites, priors, draws=500, keep=50)
        >>> mj.plot.posterior(result).get_xlabel()
        'range'
    """
    names = names or _checked(result).names[:2]
    if len(names) > 2 or set(names) - set(_checked(result).names):
        raise ValueError(f"names must be one or two of {', '.join(result.names)}, not {names!r}.")
    ax, samples = axes(ax), [result.samples[name] for name in names]
    if len(names) == 2:
        (x, y), areas = samples, 12 * result.weights / np.sum(result.weights**2)
        ax.scatter(x, y, s=areas, color=BLUE, alpha=0.4, linewidths=0, rasterized=True)
        ax.plot(*(result.mean[name] for name in names), "+", color="black", ms=12, label="Mean")
        ax.set(xlabel=literal(names[0]), ylabel=literal(names[1]))
    else:
        bins = int(np.clip(np.sqrt(result.ess[names[0]]), 8, 40))
        span = result.interval(0.999)[names[0]]
        look: dict = {"color": BLUE, "alpha": 0.6}
        ax.hist(samples[0], bins, range=span, weights=result.weights, density=True, **look)
        ax.axvline(result.mean[names[0]], color="black", label="Mean")
        low, high = result.interval(level)[names[0]]
        ax.axvline(low, color="black", linestyle=":", label=f"{100 * level:g}% interval")
        ax.axvline(high, color="black", linestyle=":")
        ax.set(xlabel=literal(names[0]), ylabel="Posterior density")
    ax.legend()
    return ax


def posterior_band(
    result: Posterior,
    curve: str = "extremal_coefficient",
    distances: ArrayLike | None = None,
    *,
    level: float = 0.95,
    direction: float = 0.0,
    variables: Sequence[Hashable] | None = None,
    label: str = "Posterior",
    color: str | tuple[float, ...] = BLUE,
    units: str | None = None,
    ax: AxesOrNew = None,
) -> Axes:
    """The pointwise mean and credible band of a curve of dependence.

    Args:
        result: the posterior.
        curve: `"extremal_coefficient"` or `"correlation"`.
        distances, level, direction, variables: as in `Posterior.correlation`.
        label, color: those of the line, to tell several posteriors apart.
        units: those of the distances.
        ax: the axes, or None for new ones.

    Returns:
        The axes.

    Examples:
        >>> from tensorflow_probability.substrates.jax import distributions as tfd
        >>> key, sites, model = jax.random.key(0), [0, 1, 3], mj.Schlather(mj.Exponential(2))
        >>> z, priors = mj.simulate(key, model, sites, 50), {"range": tfd.Uniform(0.5, 8.0)}
        >>> result = mj.abc.rejection(key, model, z, sites, priors, draws=500, keep=50)
        >>> ax = mj.plot.posterior_band(result, "correlation", [0.0, 1.0])
    """
    if not isinstance(curve, str) or curve not in _CURVES:
        raise ValueError(f"curve must be {' or '.join(map(repr, _CURVES))}, not {curve!r}.")
    method = getattr(_checked(result), curve)
    band = method(distances, level=level, direction=direction, variables=variables)
    ax, label = axes(ax), f"{literal(label)}: mean and {100 * level:g}% band"
    ax.fill_between(band.index, band["lower"], band["upper"], color=color, alpha=0.25, linewidth=0)
    ax.plot(band.index, band["mean"], color=color, label=label)
    units = "km" if result.sites.lonlat else units
    ax.set(xlabel=with_units("Distance", units), ylabel=_CURVES[curve])
    ax.legend()
    return ax


def _checked(result: Posterior) -> Posterior:
    if not isinstance(result, Posterior):
        raise ValueError(f"result must be a Posterior, not {type(result).__name__}.")
    return result
