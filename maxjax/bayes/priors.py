"""A user's priors: checked, in float64, and restricted to the models that are valid."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, Scalar

from maxjax.bayes import support
from maxjax.bayes.tfp import Distribution, PriorsByName, load_tfp
from maxjax.compute import compiled
from maxjax.core import entries, is_valid, listing, select
from maxjax.models import Model
from maxjax.optimise import Free, Vector
from maxjax.space import Sites, unlabelled

Points = Float[np.ndarray, "draws free"]

_TRIES = 10_000
"""Draws that may fall outside the valid models in a row. The result is then NaN."""
_TRIAL, _LEAST_VALID = 1000, 0.01


class Recipe(eqx.Module):
    """A TFP distribution or bijector as its class and arguments, with every float in float64.

    TFP turns Python floats into float32, and its nested objects cannot be pickled for a cluster.
    """

    kind: type = eqx.field(static=True)
    arguments: dict[str, Any]

    def __init__(self, made: Distribution) -> None:
        self.kind = type(made)
        taken = inspect.signature(self.kind.__init__).parameters
        given = {name: value for name, value in made.parameters.items() if name in taken}
        # A whole number by default is a setting, such as the degree of a quadrature.
        settings = {name: v for name, v in given.items() if type(taken[name].default) is int}
        self.arguments = {name: _ingredient(value) for name, value in given.items()} | settings

    def build(self) -> Distribution:
        def built(value: object) -> object:
            return value.build() if isinstance(value, Recipe) else value

        arguments = jax.tree.map(built, self.arguments, is_leaf=lambda x: isinstance(x, Recipe))
        return self.kind(**arguments)


class Priors(eqx.Module):
    """Independent priors for the free parameters. `low` and `high` bound the values they allow."""

    free: Free
    sites: Sites
    recipes: tuple[Recipe, ...]
    low: Vector
    high: Vector

    def is_valid(self, values: Vector) -> Bool[Array, ""]:
        """Whether these values make a model, whatever the priors think of it."""
        return is_valid(self.free.at(values), self.sites)

    def allows(self, values: Vector) -> Bool[Array, ""]:
        return ((values >= self.low) & (values <= self.high)).all() & self.is_valid(values)

    def log_density(self, values: Vector) -> Scalar:
        """Up to a constant, which accounts for the models that are not valid."""
        laws = (recipe.build() for recipe in self.recipes)
        total = sum(support.log_density(law, values[i]) for i, law in enumerate(laws))
        return jnp.where(self.allows(values), total, -jnp.inf)

    def propose(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Vector:
        """Draws, valid or not."""
        keys = jax.random.split(key, len(self.recipes))
        laws = (recipe.build() for recipe in self.recipes)
        return jnp.stack([law.sample(shape, k) for law, k in zip(laws, keys, strict=True)], -1)

    def draw(self, key: PRNGKeyArray, propose: Callable[[PRNGKeyArray], Vector]) -> Vector:
        """The first proposal at which the prior has a density."""

        def again(state: tuple[Array, Vector, Array]) -> tuple[Array, Vector, Array]:
            values = propose(jax.random.fold_in(key, state[0]))
            return state[0] + 1, values, self.log_density(values) > -jnp.inf

        start = jnp.uint32(0), jnp.zeros(len(self.recipes)), jnp.array(False)
        _, values, found = jax.lax.while_loop(lambda s: ~s[2] & (s[0] < _TRIES), again, start)
        return jnp.where(found, values, jnp.nan)


def as_priors(model: Model, sites: Sites, priors: PriorsByName) -> tuple[Priors, Points, list[str]]:
    """The checked priors, a fixed sample of them, and what a reader should be told about them."""
    if not isinstance(priors, Mapping) or not priors:
        raise ValueError(
            "priors must map names to TFP distributions, such as "
            f'{{"range": tfd.Uniform(0.0, 10.0)}}, not {priors!r}.'
        )
    given: dict[str, Recipe] = {}
    for name, prior in priors.items():
        for entry in select(model, name):
            if entry.name in given:
                raise ValueError(f"priors gives {entry.name} two distributions.")
            given[entry.name] = _recipe(name, prior)
    free = Free(model, [entry.name for entry in entries(model) if entry.name not in given])
    recipes = tuple(given[name] for name in free.names)
    low, high = np.array([(e.interval.low, e.interval.high) for e in free.entries], float).T
    untried = Priors(free, unlabelled(sites), recipes, low, high)
    result, sample, valid, sound = jax.device_get(_tried(untried))
    for i in np.flatnonzero(~sound):
        raise _unusable(free.names[i], recipes[i], "TFP gives it no density at its own draws")
    outside = ((sample < low) | (sample > high) | np.isnan(sample)).any(axis=0)
    blamed = [entry for entry, bad in zip(free.entries, outside, strict=True) if bad]
    needs = listing(f"{entry.name} must be {entry.interval.describe()}" for entry in blamed)
    needs = needs or "the parameters have a joint constraint"
    if valid.mean() < _LEAST_VALID:
        raise ValueError(
            f"priors leave almost no valid model ({valid.sum()} in {_TRIAL} draws): {needs}. "
            "Check their arguments."
        )
    notes = [
        f"About {1 - valid.mean():.1%} of the prior lies outside the valid models ({needs}), "
        "so it is restricted to them."
    ]
    return result, sample[valid], [] if valid.all() else notes


def _recipe(name: str, prior: Distribution) -> Recipe:
    tfd = load_tfp().distributions
    if not isinstance(prior, tfd.Distribution):
        raise ValueError(
            f"The prior of {name} must be a distribution from tensorflow_probability.substrates."
            f"jax, not {prior!r}. To hold {name} at its value in the model, leave it out."
        )
    if tuple(prior.batch_shape) or tuple(prior.event_shape):
        raise ValueError(
            f"The prior of {name} must be for one number. For an array, one prior serves every "
            f'entry, or each has its own under a name such as "{name}[0]".'
        )
    recipe = Recipe(prior)
    try:
        eqx.filter_eval_shape(lambda r: support.log_density(r.build(), jnp.zeros(())), recipe)
    except support.NotContinuous as error:
        raise ValueError(
            f"The prior of {name} must be continuous, with a known support, and {error} is not."
        ) from None
    except (TypeError, ValueError, NotImplementedError) as error:
        raise _unusable(name, recipe, "TFP cannot compile it in float64") from error
    return recipe


def _unusable(name: str, recipe: Recipe, why: str) -> ValueError:
    return ValueError(
        f"The prior of {name}, a {recipe.kind.__name__}, cannot be used: {why}. Check its "
        "arguments, or choose another distribution."
    )


def _ingredient(value: object) -> object:
    tfp = load_tfp()
    if isinstance(value, tfp.distributions.Distribution | tfp.bijectors.Bijector):
        return Recipe(value)
    if isinstance(value, list | tuple) and not all(map(np.isscalar, value)):
        return [_ingredient(item) for item in value]
    if isinstance(value, bool | str):
        return value
    if isinstance(value, type) and np.issubdtype(value, np.floating):
        return jnp.float64
    if isinstance(value, int | float | list | tuple | np.number | np.ndarray | jax.Array):
        return np.asarray(value, dtype=float)
    return value


@compiled
def _tried(priors: Priors) -> tuple[Priors, Array, Array, Array]:
    """The priors within their own supports too, a sample, its valid draws, and the sound priors."""
    laws = [recipe.build() for recipe in priors.recipes]
    low, high = jnp.array([support.ends(law) for law in laws]).T
    narrowed = jnp.fmax(priors.low, low), jnp.fmin(priors.high, high)
    priors = eqx.tree_at(lambda p: (p.low, p.high), priors, narrowed)
    sample = priors.propose(jax.random.key(0), (_TRIAL,))
    logs = jnp.stack([support.log_density(law, sample[:, i]) for i, law in enumerate(laws)], -1)
    # A law must have a density at its own draws, but for those that were rounded onto an end.
    rounded = jnp.isclose(sample, low, 1e-12, 1e-300) | jnp.isclose(sample, high, 1e-12, 1e-300)
    sound = (rounded | jnp.isfinite(logs)).mean(axis=0) > 0.995
    return priors, sample, jax.vmap(priors.allows)(sample) & (logs.sum(-1) > -jnp.inf), sound


@compiled
def log_densities(priors: Priors, points: Points) -> Float[Array, "draws"]:
    return jax.vmap(priors.log_density)(jnp.asarray(points))


@compiled
def sample_priors(key: PRNGKeyArray, priors: Priors, count: int) -> Float[Array, "draws free"]:
    return jax.lax.map(lambda key: priors.draw(key, priors.propose), jax.random.split(key, count))
