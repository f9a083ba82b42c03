"""What the readers tell their user: what was left out, and what to pass or install."""

import importlib
from types import ModuleType

from maxjax.core import MaxjaxWarning, Message, Option, warn


class ReadWarning(MaxjaxWarning):
    """Something in the data was skipped or assumed."""


def note(message: str) -> None:
    """Warn that something was skipped or assumed."""
    warn(message, ReadWarning)


def either(name: str, one: str | bool, other: str | bool) -> Message:
    """The advice to choose between two values of an option."""
    return Message("Pass ", Option(name, one), " or ", Option(name, other), ".")


def optional(package: str, purpose: str) -> ModuleType:
    """Import a package of the `files` extra."""
    try:
        return importlib.import_module(package)
    except ImportError:
        package = package.partition(".")[0]
        raise ValueError(f"{purpose} needs {package}: pip install {package}.") from None
