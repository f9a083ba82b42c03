"""Separate models for the variables, as one model that can be compared with a joint one."""

import functools
import operator
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from maxjax.core import array_module, with_fields
from maxjax.kernels import PerVariable, per_variable
from maxjax.models.base import Observed, PerTerm, Subsets, Values
from maxjax.models.extremal_functions import Draw, ExtremalFunctions
from maxjax.models.max_stable import MaxStable
from maxjax.numerics import LOG_ZERO, is_observed
from maxjax.space import Sites


class Independent(MaxStable, PerVariable):
    """Variables that are independent, each with a max-stable model of its own.

    It has a likelihood on the same design as a joint model, so `compare` can rank the two
    (Genton, Padoan and Sang, section 6).

    Args:
        models: a dict from each variable's name to its model, in the order of the sites'
            variables, or a list. A parameter is then named as `"wind.variogram.range"`, for which
            `"wind.range"` will do.

    Examples:
        >>> model = mj.Independent({"wind": mj.Logistic(0.5), "gust": mj.Logistic(0.8)})
        >>> list(mj.parameters(model))
        ['wind.alpha', 'gust.alpha']
    """

    models: tuple[MaxStable, ...]
    has_zeros: ClassVar[bool] = True
    _remedy: ClassVar[str] = "Give a model for each."

    def __init__(self, models: Mapping[str, MaxStable] | Sequence[MaxStable]) -> None:
        named = isinstance(models, Mapping)
        parts = list(models.values()) if isinstance(models, Mapping) else models
        if not isinstance(parts, list | tuple) or not parts:
            raise ValueError('models must be a dict such as {"wind": model, "gust": model}.')
        for model in parts:
            if not isinstance(model, MaxStable) or per_variable(model):
                raise ValueError(f"models must be max-stable, for one variable each: {model!r}.")
        self.models, self.variables = tuple(parts), tuple(models) if named else None
        for name in self.submodules():
            if hasattr(type(self), name) or name == "models":
                raise ValueError(
                    f"Independent has its own attribute {name!r}: rename the variable."
                )

    def __getattr__(self, name: str) -> Any:
        """A variable's model, so that the variable can be a step in the path of a parameter."""
        if name.startswith("__") or "models" not in vars(self) or name not in self.submodules():
            raise AttributeError(f"Independent has no attribute or variable {name!r}.")
        return self.submodules()[name]

    def __repr__(self) -> str:
        named = self.variables and dict(zip(self.variables, self.models, strict=True))
        return f"Independent({named or list(self.models)})"

    @property
    def n_variables(self) -> int:
        return len(self.models)

    @property
    def max_order(self) -> int | None:  # type: ignore[override]
        return min(filter(None, (model.max_order for model in self.models)), default=None)

    def canonical_form(self, free: frozenset[str], sites: Sites) -> Self:
        """Unchanged: to name the variables now would rename the parameters."""
        return self

    def starting_points(self) -> list[dict[str, float]]:
        return [
            {f"{variable}.{name}": value for name, value in point.items()}
            for variable, model in self.submodules().items()
            for point in model.starting_points()
        ]

    def check_terms(self, sites: Sites, subsets: Subsets) -> None:
        for model, _, alone in self._each(sites):
            model.check_terms(alone, subsets)

    def left_out(self, x: Values) -> Bool[Array, "terms replicates"]:
        return functools.reduce(operator.or_, (model.left_out(x) for model in self.models))

    def term_log_densities(self, x: Values, sites: Sites, subsets: Subsets) -> PerTerm:
        densities = (
            model.term_log_densities(jnp.where(_within(own, subsets), x, jnp.nan), alone, subsets)
            for model, own, alone in self._each(sites)
        )
        return functools.reduce(jnp.add, densities)

    def term_log_censored(
        self, x: Values, limits: Array, sites: Sites, subsets: Subsets, gain: float = 1.0
    ) -> PerTerm:
        parts = (
            (m, jnp.where(_within(own, subsets), x, jnp.nan), a) for m, own, a in self._each(sites)
        )
        logs = (
            model.term_log_censored(x, limits, alone, subsets, gain) for model, x, alone in parts
        )
        return functools.reduce(jnp.add, logs)

    def log_partials(self, x: Values, observed: Observed, sites: Sites, subsets: Subsets) -> Array:
        partials: Any = LOG_ZERO
        for model, own, alone in self._each(sites):
            seen = observed & _within(own, subsets)
            its = model.log_partials(jnp.where(seen, x, 0.0), seen, alone, subsets)
            partials = jnp.where(is_observed(seen), its, partials)
        return partials

    def extremal_functions(self, sites: Sites) -> ExtremalFunctions:
        """A function lives on its anchor's variable. The models' noises stand side by side."""
        variable, laws = jnp.asarray(sites.variable), []
        covariance = jnp.zeros((len(sites), len(sites)))
        for model, own, alone in self._each(sites):
            laws.append(law := model.extremal_functions(alone))
            its = jnp.eye(len(sites)) if law.covariance is None else law.covariance
            covariance = jnp.where(own & own[:, None], its, covariance)
        draws = [law.noise for law in laws]
        tails = [jax.eval_shape(lambda d=d: d(jax.random.key(0), (1,))).shape[1:] for d in draws]
        edges = np.cumsum([np.prod(tail, dtype=int) for tail in tails])[:-1]

        def noise(key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
            pairs = zip(draws, jax.random.split(key, len(draws)), strict=True)
            return jnp.concatenate([d(k, shape).reshape(*shape, -1) for d, k in pairs], axis=-1)

        def log_value(draw: Draw) -> Array:
            value: Any = -jnp.inf
            for i, part in enumerate(jnp.split(draw.noise, edges, axis=-1)):
                its = laws[i].log_value(draw._replace(noise=part if tails[i] else part[..., 0]))
                both = (variable[draw.site] == i) & (variable[draw.anchor] == i)
                value = jnp.where(both, its, value)
            return value

        return ExtremalFunctions(covariance, log_value, noise)

    def submodules(self) -> dict[str, Any]:
        names = self.variables or range(len(self.models))
        return dict(zip(map(str, names), self.models, strict=True))

    def _each(self, sites: Sites) -> Iterator[tuple[MaxStable, Bool[Array, "sites"], Sites]]:
        """Each model, its own sites, and all the sites as if they were of its variable.

        The others stand in as missing values. They are nudged, so that none coincide.
        """
        xp = array_module(sites)
        nudges = np.random.default_rng(0).uniform(0.01, 0.1, sites.coords.shape)
        extent = xp.ptp(sites.coords, axis=0).max()
        moved = sites.coords + nudges * xp.where(extent > 0, extent, 1.0)
        for i, model in enumerate(self.models):
            own = sites.variable == i
            coords = xp.where(own[:, None], sites.coords, moved)
            yield model, own, with_fields(sites, coords=coords, variable=0 * own, variables=(0,))


def _within(own: Bool[Array, "sites"], subsets: Subsets) -> Bool[Array, "size terms 1"]:
    return jnp.asarray(own)[subsets.T][..., None]
