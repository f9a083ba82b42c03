"""What the modules with parameters for each variable share: the variables' count and names."""

import copy
from typing import Any, Self

import equinox as eqx

from maxjax.core import Parametrised, listing, modules
from maxjax.space import Site, Sites, are_named


def _as_names(names: Any) -> tuple[Any, ...] | None:
    return None if names is None else tuple(names)


class PerVariable(Parametrised):
    """A module whose parameters are indexed by variable.

    `variables` names them in that order. A fit fills it in from its sites, so that the fitted
    model cannot meet sites that number the variables in another way.
    """

    variables: tuple[Any, ...] | None = eqx.field(
        static=True, default=None, converter=_as_names, kw_only=True
    )

    @property
    def _n_variables(self) -> int | None:
        """How many variables there are parameters for, or None if all share them."""
        return None

    def _canonical(self, free: frozenset[str], sites: Sites) -> Self:
        known = are_named(sites.variables) and len(sites.variables) == self._n_variables
        if self.variables is not None or not known:
            return self
        new = copy.copy(self)
        object.__setattr__(new, "variables", sites.variables)
        return new

    def _require_variables(self, sites: Sites, fix: str) -> None:
        count, theirs, owner = self._n_variables, sites.variables, type(self).__name__
        if count is not None and len(theirs) > count:
            raise ValueError(
                f"{owner} has parameters for {count} variables, and the sites have {len(theirs)}: "
                f"{listing(theirs)}. {fix}"
            )
        if self.variables is None:
            return
        if len(self.variables) != count:
            raise ValueError(f"variables of {owner} needs {count} names, not {self.variables}.")
        if are_named(theirs) and theirs != self.variables[: len(theirs)]:
            raise ValueError(
                f"{owner} is for the variables {self.variables}, in that order, and the sites have "
                f"{theirs}. Number them alike, with Sites(table, variables={self.variables})."
            )


def per_variable(model: Parametrised) -> list[PerVariable]:
    """The parts of a model that tell the variables apart."""
    parts = (part for _, part in modules(model))
    return [part for part in parts if isinstance(part, PerVariable) and part._n_variables]


def variable_names(model: Parametrised) -> tuple[Any, ...] | None:
    """The names of a model's variables, if it knows them."""
    return next((part.variables for part in per_variable(model) if part.variables), None)


def location_of(site: Site) -> Site:
    """A site as a kernel for one variable sees it."""
    return site._replace(variable=0 * site.variable)
