"""A model that is made from a max-stable one, and has its parameters."""

from collections.abc import Callable, Iterator
from typing import Self

from jaxtyping import Array, Bool, Scalar

from maxjax.compute import is_own
from maxjax.core import HasModel, unwrapped, with_fields
from maxjax.kernels import Singular
from maxjax.models.base import FrechetModel, Subsets, Values
from maxjax.models.max_stable import MaxStable
from maxjax.space import Site, Sites


class Derived(FrechetModel):
    """It has a density where its `model` has."""

    model: MaxStable

    def __init__(self, model: MaxStable | HasModel) -> None:
        self.model = unwrapped(model)
        if not isinstance(self.model, MaxStable):
            raise ValueError(
                f"{type(self).__name__} needs a max-stable model, such as BrownResnick(kernel), "
                f"not {type(self.model).__name__}."
            )

    @property
    def max_order(self) -> int | None:  # type: ignore[override]
        return self.model.max_order

    @property
    def default_dimensions(self) -> int:  # type: ignore[override]
        return self.model.default_dimensions

    @property
    def of_pair(self) -> Callable[[Site, Site], Scalar]:
        return self.model.of_pair  # type: ignore[attr-defined]

    def without_kernel(self) -> Self | None:
        family = self.model.without_kernel() if is_own(type(self.model)) else None
        return None if family is None else with_fields(self, model=family)

    def check_terms(self, sites: Sites, subsets: Subsets) -> None:
        self.model.check_terms(sites, subsets)

    def singular_terms(self, sites: Sites, subsets: Subsets) -> Iterator[Singular]:
        return self.model.singular_terms(sites, subsets)

    def left_out(self, x: Values) -> Bool[Array, "terms replicates"]:
        return self.model.left_out(x)

    def starting_points(self) -> list[dict[str, float]]:
        return self.model.starting_points()
