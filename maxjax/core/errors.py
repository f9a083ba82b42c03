"""Warnings, and messages that carry their options, so that each interface spells them its way."""

import inspect
import warnings
from typing import NamedTuple, Self

_INSIDE = ("maxjax", "jax", "equinox", "contextlib", "functools")
"""maxjax, and the packages whose wrappers stand between its functions."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning that points at the caller's line: the first outside maxjax."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _INSIDE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Option(NamedTuple):
    """A keyword argument that a message advises, with or without a value."""

    name: str
    value: object = None

    def __str__(self) -> str:
        value = (
            f"{self.value:g}".replace("e+0", "e")
            if isinstance(self.value, float)
            else repr(self.value)
        )
        return f"{self.name}={'' if self.value is None else value}"


class Message(str):
    """The text of an error or a warning, which keeps its `parts`: text, and each `Option`.

    A part may also be another message or a caught error, whose options are kept. An f-string
    would lose them.

    Examples:
        >>> error = ValueError(Message("Pass ", Option("missing", -9999), "."))
        >>> print(Message("rain.csv: ", error))
        rain.csv: Pass missing=-9999.
    """

    parts: list[str | Option]

    def __new__(cls, *parts: str | Option | Exception) -> Self:
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = []
        for part in parts:
            if isinstance(part, Exception):
                part = next((arg for arg in part.args if isinstance(arg, Message)), str(part))
            message.parts += part.parts if isinstance(part, Message) else [part]
        return message
