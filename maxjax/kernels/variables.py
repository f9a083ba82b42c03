"""What the modules with parameters for each variable share: the variables' count and names."""

import abc
from collections.abc import Hashable, Iterable
from typing import ClassVar, Self

import equinox as eqx

from maxjax.core import Condition, Parametrised, listing, modules, with_fields
from maxjax.space import Names, Site, Sites, are_named


def _as_names(names: Iterable[Hashable] | None) -> Names | None:
    return None if names is None else tuple(names)


class PerVariable(Parametrised):
    """A module whose parameters are indexed by variable.

    `variables` names them in that order. A fit fills it in from its sites, so that the fitted
    model cannot meet sites that number the variables in another way.
    """

    variables: Names | None = eqx.field(
        static=True, default=None, converter=_as_names, kw_only=True
    )
    _remedy: ClassVar[str]
    """What to do if the sites have more variables, whose number stands for {0}."""

    @property
    @abc.abstractmethod
    def n_variables(self) -> int | None:
        """How many variables there are parameters for, or None if all share them."""

    def canonical_form(self, free: frozenset[str], sites: Sites) -> Self:
        new = super().canonical_form(free, sites)
        known = are_named(sites.variables) and len(sites.variables) == self.n_variables
        return with_fields(new, variables=sites.variables) if known and not self.variables else new

    def joint_conditions(self, sites: Sites) -> list[Condition]:
        count, theirs, owner = self.n_variables, sites.variables, type(self).__name__
        if count is not None and len(theirs) > count:
            raise ValueError(
                f"{owner} has parameters for {count} variables, and the sites have {len(theirs)}: "
                f"{listing(theirs)}. {self._remedy.format(len(theirs))}"
            )
        if self.variables is not None and len(self.variables) != count:
            raise ValueError(f"variables of {owner} needs {count} names, not {self.variables}.")
        if self.variables and are_named(theirs) and theirs != self.variables[: len(theirs)]:
            raise ValueError(
                f"{owner} is for the variables {self.variables}, in that order, and the sites have "
                f"{theirs}. Number them alike, with Sites(table, variables={self.variables})."
            )
        return []


def per_variable(model: Parametrised) -> list[PerVariable]:
    """The parts of a model that tell the variables apart."""
    parts = (part for _, part in modules(model))
    return [part for part in parts if isinstance(part, PerVariable) and part.n_variables]


def variable_names(model: Parametrised) -> Names | None:
    """The names of a model's variables, if it knows them."""
    return next((part.variables for part in per_variable(model) if part.variables), None)


def location_of(site: Site) -> Site:
    """A site as a kernel for one variable sees it."""
    return site._replace(variable=0 * site.variable)
