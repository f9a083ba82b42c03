"""Fits as versioned JSON. Reading a file imports nothing and runs none of its content."""

import dataclasses
import math
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from maxjax.core import Format, check, numbers
from maxjax.fitting.result import Fit
from maxjax.margins import Margins, margins_from_data, margins_to_data

_FORMAT = Format("maxjax.fit", 1, "a saved fit", "Fit.save")
_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}


def save(fit: Fit, path: str | os.PathLike[str], margins: Any) -> None:
    if margins is not None and margins is not fit.margins:
        if not isinstance(margins, Margins):
            raise ValueError(
                f"margins must be the result of fit_gev, not {type(margins).__name__}."
            )
        if fit._is_joint:
            raise ValueError("This fit estimated its own margins: save it without others.")
        fit = dataclasses.replace(fit, margins=margins)
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir() or target.is_dir():
        raise ValueError(f"Cannot save to {path}: give the name of a file in a folder that exists.")
    _FORMAT.write(target, {"fit": _encode(fit, "fit")})


def load(path: str | os.PathLike[str], *, classes: type | Iterable[type] = ()) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Args:
        path: the file.
        classes: the classes of any kernels or families of your own that the model uses. They are
            matched by name. A file cannot make maxjax import or call anything else.
    """
    given = [classes] if isinstance(classes, type) else list(classes)
    if not all(isinstance(kind, type) and issubclass(kind, eqx.Module) for kind in given):
        raise ValueError(f"classes must be classes of kernels or families, not {classes!r}.")
    document = _FORMAT.read(Path(path).expanduser())
    known = _own_classes(eqx.Module) | {kind.__name__: kind for kind in given}
    try:
        fit = _decode(document["fit"], known)
        _validate(fit)
    except _UnknownClass as error:
        raise ValueError(
            f"{path} uses {error}, which is not part of maxjax. "
            f"Pass its class: load(path, classes=[{error}])."
        ) from None
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or does not match its classes: {error}") from None
    return fit


class _UnknownClass(Exception):
    pass


def _name(kind: type) -> str:
    """The prefix keeps a user's class apart from one of the same name here."""
    return f"maxjax.{kind.__name__}" if kind.__module__.startswith("maxjax.") else kind.__name__


def _own_classes(base: type) -> dict[str, type]:
    found = {_name(base): base} if base.__module__.startswith("maxjax.") else {}
    kind: type
    for kind in base.__subclasses__():
        found |= _own_classes(kind)
    return found


def _encode(value: Any, where: str) -> Any:
    if isinstance(value, eqx.Module):
        names = [field.name for field in dataclasses.fields(value)]
        inside = {name: _encode(getattr(value, name), f"{where}.{name}") for name in names}
        return {"class": _name(type(value)), "fields": inside}
    if isinstance(value, Margins):
        return {"margins": margins_to_data(value)}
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
        return [_encode(item, where) for item in value]
    if type(value) is tuple:
        return {"tuple": _encode(list(value), where)}
    if isinstance(value, Mapping):
        return {"dict": [_encode(list(item), where) for item in value.items()]}
    raise ValueError(
        f"Cannot save {where}, a {type(value).__name__}: a file holds only numbers, arrays, text, "
        "lists, tuples, dicts and Equinox modules."
    )


def _decode(value: Any, known: dict[str, type]) -> Any:
    match value:
        case {"class": name, "fields": inside}:
            if name not in known:
                raise _UnknownClass(name)
            return _rebuild(known[name], {key: _decode(v, known) for key, v in inside.items()})
        case {"array": values, "shape": shape, "dtype": "float64" | "int64" | "int32" | "bool"}:
            return np.array(values, dtype=value["dtype"]).reshape(shape)[()]
        case {"margins": data}:
            return margins_from_data(data)
        case {"float": text}:
            return float(text)
        case {"tuple": items}:
            return tuple(_decode(items, known))
        case {"dict": items}:
            return dict(_decode(items, known))
        case list():
            return [_decode(item, known) for item in value]
        case dict():
            raise ValueError(f"it holds an unknown kind of value, with keys {list(value)}.")
    return value


def _rebuild(kind: type, values: dict[str, Any]) -> Any:
    """Field by field, as JAX rebuilds a module: a constructor need not take the fields."""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    defaults = {n: f.default for n, f in fields.items() if f.default is not dataclasses.MISSING}
    if set(defaults | values) != set(fields):
        raise ValueError(f"{kind.__name__} has the fields {list(fields)}, not {list(values)}.")
    module: Any = object.__new__(kind)
    for name, value in (defaults | values).items():
        if "constraint" in fields[name].metadata:
            value = np.asarray(value, dtype=float)
        object.__setattr__(module, name, value)
    return module


def _validate(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise ValueError("it holds no Fit.")
    size = len(fit.names)
    if np.shape(fit.estimates) != (size,) or np.shape(fit.cov) != (size, size):
        raise ValueError("its estimates do not match their names.")
    if fit.converged:
        check(fit.model, fit.sites)
