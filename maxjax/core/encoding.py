"""Models and arrays as JSON. A model is stored by its public class names and arguments."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np

from maxjax.core.documents import numbers

Json: TypeAlias = Any

_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}


class UnknownClass(Exception):
    """A file names a class that is neither maxjax's nor one that the user gave."""


def _name(kind: type) -> str:
    """The prefix keeps a user's class apart from one of the same name here."""
    return f"maxjax.{kind.__name__}" if kind.__module__.startswith("maxjax.") else kind.__name__


def own_classes(base: type) -> dict[str, type]:
    """The classes of maxjax that descend from `base`, by the names that files give them."""
    found = {_name(base): base} if base.__module__.startswith("maxjax.") else {}
    kind: type
    for kind in base.__subclasses__():
        found |= own_classes(kind)
    return found


def encode(value: object, where: str) -> Json:
    """A model, sites, an array or plain values as JSON. `where` names it in an error."""
    if isinstance(value, eqx.Module):
        names = [field.name for field in dataclasses.fields(value)]
        inside = {name: encode(getattr(value, name), f"{where}.{name}") for name in names}
        return {"class": _name(type(value)), "fields": inside}
    if isinstance(value, np.ndarray | np.number | np.bool_ | jax.Array):
        array = np.asarray(value)
        if array.dtype.kind in _DTYPES:
            dtype = "int32" if array.dtype == np.int32 else _DTYPES[array.dtype.kind]
            return {"array": numbers(array), "shape": array.shape, "dtype": dtype}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list):
        return [encode(item, where) for item in value]
    if type(value) is tuple:
        return {"tuple": encode(list(value), where)}
    if isinstance(value, Mapping):
        return {"dict": [encode(list(item), where) for item in value.items()]}
    raise ValueError(
        f"Cannot save {where}, a {type(value).__name__}: a file holds only numbers, arrays, text, "
        "lists, tuples, dicts and Equinox modules."
    )


def decode(value: Json, known: Mapping[str, type]) -> Json:
    """The inverse of `encode`, with no class but those that are `known` by name."""
    match value:
        case {"class": str(name), "fields": inside}:
            if name not in known:
                raise UnknownClass(name)
            return _rebuild(known[name], {key: decode(v, known) for key, v in inside.items()})
        case {
            "array": [*values],
            "shape": [*shape],
            "dtype": "float64" | "int64" | "int32" | "bool",
        }:
            return np.array(values, dtype=value["dtype"]).reshape(shape)[()]
        case {"float": text}:
            return float(text)
        case {"tuple": items}:
            return tuple(decode(items, known))
        case {"dict": items}:
            return dict(decode(items, known))
        case list():
            return [decode(item, known) for item in value]
        case dict():
            raise ValueError(f"it holds an unknown kind of value, with keys {list(value)}.")
    return value


def _rebuild(kind: type, values: dict[str, object]) -> eqx.Module:
    """Field by field, as JAX rebuilds a module: a constructor need not take the fields."""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    defaults = {n: f.default for n, f in fields.items() if f.default is not dataclasses.MISSING}
    if set(defaults | values) != set(fields):
        raise ValueError(f"{kind.__name__} has the fields {list(fields)}, not {list(values)}.")
    module: eqx.Module = object.__new__(kind)
    for name, value in (defaults | values).items():
        if "constraint" in fields[name].metadata:
            value = np.asarray(value, dtype=float)
        object.__setattr__(module, name, value)
    return module
