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


def with_units(label: str, units: str | None) -> str:
    """An axis label."""
    return f"{label} ({literal(units)})" if units else label
