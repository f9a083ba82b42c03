"""The class behind `as_distribution`. It derives from TFP's, so this module loads on demand."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar
from numpy.typing import ArrayLike

from maxjax.bayes.tfp import load_tfp
from maxjax.compute import compiled
from maxjax.core import array_module, check, is_concrete, locate, modules
from maxjax.likelihood import (
    Replicates,
    Weights,
    check_design,
    sum_terms,
    tables_of,
    term_log_likelihoods,
    usable,
)
from maxjax.margins import KNOWN
from maxjax.models import Model, Subsets
from maxjax.simulation import simulate
from maxjax.space import DataLike, Design, Sites, as_observations, unlabelled

tfp = load_tfp()
Shape = tuple[int, ...]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Fixed:
    """A concrete design, which is no leaf, so that `vmap` gives it no axis and asks for none."""

    design: Design = dataclasses.field(compare=False)
    identity: int


@jax.tree_util.register_pytree_node_class
class Process(tfp.distributions.Distribution):  # type: ignore[name-defined]
    """Fields from a batch of models, each leaf of which has the axes of the batch first.

    `ranks` are those of the leaves of one model. The batch is whatever axes they have beyond those,
    since `vmap` adds and removes axes without telling.
    """

    def __init__(
        self, models: Model, design: Design | _Fixed, ranks: Shape, name: str = "Process"
    ) -> None:
        self._models, self._held, self._ranks = models, design, ranks
        super().__init__(
            dtype=jnp.float64,
            reparameterization_type=tfp.distributions.NOT_REPARAMETERIZED,
            validate_args=False,
            allow_nan_stats=True,
            parameters={"models": models, "design": design, "ranks": ranks, "name": name},
            name=name,
        )

    def tree_flatten(self) -> tuple[tuple[Model, Design | _Fixed], tuple[Shape, str]]:
        return (self._models, self._held), (self._ranks, self.parameters["name"])

    @classmethod
    def tree_unflatten(cls, static: tuple[Shape, str], children: tuple[Model, Design]) -> "Process":
        return cls(*children, *static)

    def log_prob(self, value: DataLike, name: str = "log_prob", **options: object) -> Array:
        """The log-likelihood of each field. Labelled data are matched to the sites by name."""
        return super().log_prob(self._fields(value), name, **options)

    def prob(self, value: DataLike, name: str = "prob", **options: object) -> Array:
        return super().prob(self._fields(value), name, **options)

    def unnormalized_log_prob(
        self, value: DataLike, name: str = "unnormalized_log_prob", **options: object
    ) -> Array:
        return super().unnormalized_log_prob(self._fields(value), name, **options)

    def __getitem__(self, index: Any) -> "Process":
        """Some members of the batch."""
        batch, xp = self._batch, array_module(index, self._models)
        rows = xp.arange(math.prod(batch)).reshape(batch)[index]

        def chosen(leaf: Array) -> Array:
            return xp.asarray(xp.asarray(leaf).reshape(-1, *leaf.shape[len(batch) :])[rows])

        models = _mapped(chosen, self._models)
        return self.copy(models=models)

    @property
    def _batch(self) -> Shape:
        pairs = zip(map(np.shape, jax.tree.leaves(self._models)), self._ranks, strict=True)
        return np.broadcast_shapes(*(shape[: len(shape) - rank] for shape, rank in pairs))

    @property
    def _design(self) -> Design:
        design = self._held.design if isinstance(self._held, _Fixed) else self._held
        if design.weights.ndim > 1:
            raise ValueError("A batch has one design. For several, call log_prob inside the vmap.")
        return design

    def _fields(self, value: DataLike) -> DataLike:
        if not is_concrete(value):
            return value
        return as_observations(value, self._design.sites, positive=self._models.positive_data)

    def _broadcast_parameters_with_batch_shape(self, batch_shape: Shape) -> "Process":
        """TFP asks for this before it slices a distribution that holds this one."""
        own, wider = self._batch, np.broadcast_shapes(self._batch, tuple(map(int, batch_shape)))
        models = _mapped(
            lambda leaf: _broadcast(leaf, wider + leaf.shape[len(own) :]), self._models
        )
        return self.copy(models=models)

    def _batch_shape(self) -> Shape:
        return self._batch

    def _event_shape(self) -> Shape:
        return (len(self._design.sites),)

    def _default_event_space_bijector(self) -> Any:
        return tfp.bijectors.Exp() if self._models.positive_data else tfp.bijectors.Identity()

    def _log_prob(self, z: Array) -> Array:
        z = as_observations(z, self._design.sites, positive=self._models.positive_data)
        return _log_probs(self._models, unlabelled(self._design), self._batch, z)

    def _sample_n(self, n: int, seed: PRNGKeyArray) -> Array:
        if not self._batch:
            return simulate(seed, self._models, self._design.sites, int(n))
        return _samples(seed, self._models, unlabelled(self._design.sites), self._batch, int(n))


def from_model(model: Model, design: Design, values: Mapping[str, ArrayLike]) -> Process:
    """The distribution, once every concrete model of the batch is seen to be valid."""
    own = _batch_axes(model)
    single = _mapped(lambda leaf: leaf[(0,) * len(own)], model) if own else model
    check_design(single, design)
    changes, shapes = [], [own]
    for name, given in values.items():
        entry, value = locate(model, name), array_module(given).asarray(given, float)
        shape = np.shape(entry.get(single))
        if value.shape[max(value.ndim - len(shape), 0) :] != shape:
            raise ValueError(f"{name} must end in the shape {shape}, but has shape {value.shape}.")
        changes.append((entry, value, shape))
        shapes.append(value.shape[: value.ndim - len(shape)])
    batch = np.broadcast_shapes(*shapes)
    models = _mapped(lambda leaf: _broadcast(leaf, batch + leaf.shape[len(own) :]), model)
    for entry, value, shape in changes:
        put = entry.put
        for _ in batch if entry.at else ():
            put = eqx.filter_vmap(put)
        models = put(models, _broadcast(value, batch + shape))
    if (batch or changes) and is_concrete(models):
        on_host = _mapped(np.asarray, models)
        for index in np.ndindex(batch):
            check(_mapped(lambda leaf, index=index: np.asarray(leaf[index]), on_host), design.sites)
    ranks = tuple(map(np.ndim, jax.tree.leaves(single)))
    held = _Fixed(design, id(design)) if is_concrete(design) else design
    return Process(models, held, ranks, type(model).__name__)


def _batch_axes(model: Model) -> Shape:
    """The shape of a parameter that is declared to be one number."""
    for _, module in modules(model):
        for field in dataclasses.fields(module):
            if field.type is Scalar:
                return np.shape(getattr(module, field.name))
    return ()


def _mapped(function: Callable, model: Model) -> Model:
    return jax.tree.map(lambda leaf: function(leaf) if eqx.is_array(leaf) else leaf, model)


def _broadcast(leaf: Array, shape: Shape) -> Array:
    return array_module(leaf).broadcast_to(leaf, shape)


def _over_models(
    function: Callable, models: Model, batch: Shape, wider: Shape, rows: Array
) -> Array:
    """`function(model, row)` for each model, once the batch is broadcast to `wider` and flat."""

    def flat(leaf: Array) -> Array:
        shape = leaf.shape[len(batch) :]
        return jnp.broadcast_to(leaf, wider + shape).reshape(-1, *shape)

    arrays, rest = eqx.partition(_mapped(flat, models), eqx.is_array)
    return jax.lax.map(lambda pair: function(eqx.combine(pair[0], rest), pair[1]), (arrays, rows))


@compiled
def _log_probs(models: Model, design: Design, batch: Shape, z: Array) -> Array:
    """The sample axes become the replicates, along which the likelihood is vectorised."""
    shape, count = jnp.broadcast_shapes(z.shape[:-1], batch), z.shape[-1]
    if not batch:
        return _by_replicate(models, design, z.reshape(-1, count)).reshape(shape)
    wider = shape[-len(batch) :]
    z = jnp.broadcast_to(z, (*shape, count)).reshape(-1, math.prod(wider), count).swapaxes(0, 1)
    values = _over_models(lambda m, rows: _by_replicate(m, design, rows), models, batch, wider, z)
    return values.T.reshape(shape)


def _by_replicate(model: Model, design: Design, z: Replicates) -> Float[Array, "replicates"]:
    tables = tables_of(model, KNOWN, z, design.threshold)[0]

    # Reverse mode would otherwise keep the intermediate values of every chunk.
    @jax.checkpoint
    def chunk(subsets: Subsets, weights: Weights) -> Array:
        return weights @ term_log_likelihoods(model, tables, design.sites, subsets)

    factors = jax.vmap(lambda field: usable(model, field, design))(z)
    return sum_terms(chunk, design, tables.x.shape[1])[: len(z)] * factors


@compiled
def _samples(key: PRNGKeyArray, models: Model, sites: Sites, batch: Shape, n: int) -> Array:
    keys = jax.random.split(key, math.prod(batch))
    fields = _over_models(lambda m, key: simulate(key, m, sites, n), models, batch, batch, keys)
    return fields.swapaxes(0, 1).reshape(n, *batch, len(sites))
