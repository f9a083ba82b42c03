"""Parameters by name: listing them, replacing them, and checking their values."""

import dataclasses
import functools
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Scalar
from numpy.typing import ArrayLike

from maxjax.core.arrays import is_tracing, xp
from maxjax.core.checks import is_concrete
from maxjax.core.constraints import Constraint, Index, Interval, as_parameter

M = TypeVar("M", bound="Parametrised")
T = TypeVar("T", bound=eqx.Module)


class Condition(NamedTuple):
    """A joint constraint. On failure `message` is formatted with `values`."""

    holds: ArrayLike
    message: str
    values: tuple[ArrayLike, ...] = ()


class Parametrised(eqx.Module):
    """A kernel or a model: a module whose leaves are parameters on their natural scale.

    The methods here are hooks for the library's own kernels and families, and are not public.
    """

    def __check_init__(self) -> None:
        for field in fields(self):
            if len(field.path) == 1:
                field.check(self)
        # A field that is annotated as a scalar would broadcast in silence if it held an array.
        for declared in dataclasses.fields(self):
            if declared.type is Scalar and (shape := np.shape(getattr(self, declared.name))):
                raise ValueError(
                    f"{declared.name} of {type(self).__name__} must be one number, not an array "
                    f"of shape {shape}. For many models at once, build them under jax.vmap."
                )

    def own_fields(self) -> dict[str, Constraint]:
        """The attributes that hold this module's own parameters, and their constraints."""
        return {
            field.name: self.field_constraint(field.name, field.metadata["constraint"])
            for field in dataclasses.fields(self)
            if "constraint" in field.metadata
        }

    def field_constraint(self, name: str, declared: Constraint) -> Constraint:
        """A field's constraint, for a module that narrows the one that the field declares."""
        return declared

    def joint_conditions(self, sites: Any) -> list[Condition]:
        """Constraints that involve several of this module's fields, or the sites."""
        return []

    def joint_shrinkage(self, dimensions: int) -> dict[str, Array]:
        """For a field whose valid values are its joint constraint's times a factor, that factor.

        It may depend on the other fields. An optimiser then meets the condition by construction.
        """
        return {}

    def penalty(self) -> Scalar | float:
        """What a fit subtracts from the log-likelihood for this module's own fields."""
        return 0.0

    def covariates_read(self) -> set[str]:
        """The covariates of the sites that one of the library's own modules reads."""
        return set()

    def submodules(self) -> dict[str, "Parametrised"]:
        """The modules directly inside this one, by attribute."""
        inside = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: part for name, part in inside.items() if isinstance(part, Parametrised)}

    def canonical_form(self, free: frozenset[str], sites: Any) -> Self:
        """The equivalent module that a fit reports, if several describe the same process.

        `free` holds the dotted paths, from this module, of the fields that are free to change.
        """
        return self

    def __repr__(self) -> str:
        def show(value: object) -> str:
            if isinstance(value, np.ndarray | jax.Array) and is_concrete(value):
                return f"{float(value):.6g}" if value.ndim == 0 else str(value.tolist())
            return repr(value)

        values = ((field.name, getattr(self, field.name)) for field in dataclasses.fields(self))
        inside = ", ".join(f"{name}={show(value)}" for name, value in values if value is not None)
        return f"{type(self).__name__}({inside})"


class HasModel(Protocol):
    """What stands for the model that it holds, as a `Fit` does."""

    @property
    def model(self) -> Any:
        """The model."""


class Field(NamedTuple):
    """Where a parameter sits in a model, and the shortest name that tells it from the others."""

    name: str
    path: tuple[str, ...]
    constraint: Constraint

    def get(self, model: Parametrised) -> Any:
        return functools.reduce(getattr, self.path, model)

    def check(self, model: Parametrised) -> None:
        value = self.get(model)
        if is_concrete(value) and not self.constraint.holds(value := as_parameter(value)):
            raise ValueError(
                f"{self.name} of {type(model).__name__} must be {self.constraint.describe()}, "
                f"not {value.tolist()}.{self.constraint.violation(value)}"
            )


class Entry(NamedTuple):
    """One number of a model: a scalar field, or one entry of an array."""

    field: Field
    at: Index

    @property
    def name(self) -> str:
        return self.field.name + (f"[{','.join(map(str, self.at))}]" if self.at else "")

    @property
    def interval(self) -> Interval:
        return self.field.constraint.interval(self.at)

    def get(self, model: Parametrised) -> Array:
        return self.field.get(model)[self.at] if self.at else self.field.get(model)

    def put(self, model: M, value: ArrayLike) -> M:
        """The model with this number changed, unchecked."""
        if self.at:
            value = self.field.constraint.put(self.field.get(model), self.at, value)
        return eqx.tree_at(self.field.get, model, value)


def unwrapped(value: Parametrised | HasModel) -> Any:
    """A fit's model. Anything else is returned as it is."""
    return value if isinstance(value, Parametrised) else getattr(value, "model", value)


def with_fields(module: T, **changes: object) -> T:
    """A copy of a module with some fields changed, static ones too. Nothing is checked."""
    # Equinox leaves the result of copy.copy open to assignment.
    new = object.__new__(type(module))
    vars(new).update(vars(module) | changes)
    return new


def modules(
    model: Parametrised, path: tuple[str, ...] = ()
) -> Iterator[tuple[tuple[str, ...], Any]]:
    """The model and every kernel inside it, with their paths, innermost first."""
    # Through the class, since Equinox takes longer to bind a method than this takes to run.
    for name, part in type(model).submodules(model).items():
        yield from modules(part, (*path, name))
    yield path, model


def penalised_entries(model: Parametrised) -> list[Entry]:
    """The entries of the modules that have a penalty, whatever its value."""
    paths = [p for p, module in modules(model) if type(module).penalty is not Parametrised.penalty]
    return [entry for entry in entries(model) if entry.field.path[:-1] in paths] if paths else []


def penalty_of(model: Parametrised) -> Scalar | float:
    """The sum of the penalties of the model and of every kernel inside it."""
    return sum(module.penalty() for _, module in modules(model))


def fields(model: Parametrised) -> list[Field]:
    """Every declared parameter, in the order in which the model is written."""
    return list(_fields(jax.tree.structure(model)))


@functools.lru_cache(256)
def _fields(structure: Any) -> list[Field]:
    model = structure.unflatten([0.0] * structure.num_leaves)
    found = [
        ((*path, name), constraint)
        for path, module in modules(model)
        for name, constraint in module.own_fields().items()
    ]
    uses = Counter(path[-1] for path, _ in found)
    return [
        Field(path[-1] if uses[path[-1]] == 1 else ".".join(path), path, constraint)
        for path, constraint in found
    ]


def entries(model: Parametrised) -> list[Entry]:
    """Every number that a fit can estimate."""
    return [
        Entry(field, at)
        for field in fields(model)
        for at in field.constraint.entries(np.shape(field.get(model)))
    ]


def locate(model: Parametrised, name: str) -> Entry:
    """What a name, a dotted path or an indexed name refers to. No index means the whole field."""
    whole, known = str(name).replace(" ", ""), fields(model)
    # A coefficient, such as range[elevation], is a field of its own.
    stem, bracket, index = whole.partition("[")
    if not index[:1].isdigit() and any("[" in field.name for field in known):
        stem, bracket = whole, ""
    paths = [".".join(field.path).replace(" ", "") for field in known]
    # The whole path, or its end, or its first and last steps.
    ends = [f"{field.path[0]}.{field.path[-1]}".replace(" ", "") for field in known]
    tests = [p == stem for p in paths], [p.endswith(f".{stem}") for p in paths]
    marks = next(filter(any, tests), [end == stem for end in ends])
    matches = list(itertools.compress(known, marks))
    if len(matches) > 1:
        choices = " or ".join(repr(field.name) for field in matches)
        raise ValueError(f"The parameter name {name!r} is ambiguous: write {choices}.")
    if not matches:
        raise ValueError(
            f"{type(model).__name__} has no parameter {name!r}. "
            f"Its parameters are {', '.join(field.name for field in known)}."
        )
    field = matches[0]
    if not bracket:
        return Entry(field, ())
    numbers = index.removesuffix("]").split(",")
    at = tuple(int(number) if number.isdigit() else -1 for number in numbers)
    allowed = field.constraint.entries(np.shape(field.get(model)))
    for candidate in (at, (*at[:-2], *at[:-3:-1])):
        if candidate in allowed:
            return Entry(field, candidate)
    choices = ", ".join(Entry(field, at).name for at in allowed)
    raise ValueError(f"{name!r} is not an entry of {field.name}: choose from {choices}.")


def select(model: Parametrised, names: str | Sequence[str]) -> list[Entry]:
    """The entries that some names cover, in the model's order."""
    wanted = [locate(model, name) for name in ([names] if isinstance(names, str) else names)]
    return [e for e in entries(model) if e in wanted or Entry(e.field, ()) in wanted]


def parameters(model: Parametrised | HasModel) -> dict[str, Array]:
    """A model's parameters by name.

    Args:
        model: a model, a kernel, or a fit, whose model is meant.

    Returns:
        The values by field name, fixed ones included. Where two fields share a name, the keys are
        dotted paths.

    Examples:
        >>> values = mj.parameters(mj.ExtremalT(mj.Exponential(range=5), df=3))
        >>> {name: float(value) for name, value in values.items()}
        {'range': 5.0, 'df': 3.0}
    """
    module = unwrapped(model)
    return {field.name: field.get(module) for field in fields(module)}


def replace(model: M | HasModel, /, **values: ArrayLike) -> M:
    """A copy of a model with some parameters changed.

    Args:
        model: a model, a kernel, or a fit, whose model is meant.
        **values: the new values by name. Dotted and indexed names go in a dict.

    Returns:
        The new model or kernel. For a fit it is a model too, since the errors no longer apply.

    Examples:
        >>> mj.replace(mj.Schlather(mj.Exponential(range=5)), range=3)
        Schlather(correlation=Exponential(range=3))
        >>> mj.replace(mj.Smith([[2, 0], [0, 1]]), **{"cov[0,1]": 0.5})
        Smith(cov=[[2.0, 0.5], [0.5, 1.0]])
    """
    new = unwrapped(model)
    for name, given in values.items():
        entry, value = locate(new, name), as_parameter(given)
        if value.shape != np.shape(entry.get(new)):
            raise ValueError(f"{name} has shape {np.shape(entry.get(new))}, not {value.shape}.")
        new = entry.put(new, value)
    for field in fields(new):
        field.check(new)
    return new


def check(model: Parametrised, sites: Any) -> None:
    """Raise if a concrete parameter breaks its own constraint or a joint one."""
    for field in fields(model):
        field.check(model)
    for _, module in modules(model):
        for holds, message, values in module.joint_conditions(sites):
            if is_concrete(holds, values) and not holds:
                raise ValueError(message.format(*(np.asarray(v).tolist() for v in values)))


def is_valid(model: Parametrised, sites: Any) -> Bool[Array, ""]:
    """The traceable counterpart of `check`."""
    model = jax.lax.stop_gradient(model) if is_tracing() else model
    own = [field.constraint.holds(field.get(model)) for field in fields(model)]
    joint = [c.holds for _, m in modules(model) for c in type(m).joint_conditions(m, sites)]
    return xp.all(xp.array(own + joint, dtype=bool))
