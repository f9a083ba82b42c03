"""What the plots share: new axes, colours that survive colour blindness, and labels."""

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import matplotlib.axes

Axes: TypeAlias = "matplotlib.axes.Axes"
AxesOrNew: TypeAlias = "matplotlib.axes.Axes | None"
BLUE, ORANGE, GREEN, PINK = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
SERIES = [(BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), (PINK, "D"), ("#E69F00", "v"), ("#56B4E9", "P")]
"""Colours of Okabe and Ito, each with its own marker."""

GREY = "#8C8C8C"
SCALE = "viridis"


def axes(ax: AxesOrNew) -> Axes:
    """The user's axes, or new ones."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def literal(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return str(text).replace("$", r"\$")


def probability_axis(ax: Axes) -> None:
    """Thresholds along x, spread by their logits."""
    ax.set(xscale="logit", xlabel="Threshold")
    ticks = [0.5, 0.8, 0.9, 0.95, 0.98, 0.99, 0.995, 0.998, 0.999, 0.9999]
    ticks = [tick for tick in ticks if ax.get_xlim()[0] <= tick <= ax.get_xlim()[1]]
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()


def with_units(label: str, units: str | None) -> str:
    """An axis label."""
    return f"{label} ({literal(units)})" if units else label
