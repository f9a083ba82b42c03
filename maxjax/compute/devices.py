"""One compiled function over many rows, split among this machine's devices."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Int, PyTree

from maxjax.compute.compilation import compiled
from maxjax.core import whole_number

AXIS = "devices"


def local_mesh(devices: int | None = None) -> Mesh:
    """The first few of this process's devices, or all of them, along one axis."""
    found = jax.local_devices()
    if devices is not None and whole_number(devices, "devices", least=1) > len(found):
        raise ValueError(
            f"devices is {devices}, but JAX finds {len(found)}. To split a CPU, call "
            f'jax.config.update("jax_num_cpu_devices", {devices}) before any other use of JAX.'
        )
    return Mesh(np.array(found[:devices]), (AXIS,))


def map_rows(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    rows: PyTree,
    *,
    size: int,
    devices: int | None = None,
) -> PyTree:
    """`function(shared, row)` for each row of a pytree, stacked in NumPy.

    It compiles once for each `function` and `size`. Fewer rows than `size` cost only their share.
    An accelerator takes all its rows at once, under `vmap`. A CPU takes one at a time, since a loop
    that waits for its slowest row gains nothing there.
    """
    mesh, count = local_mesh(devices), len(jax.tree.leaves(rows)[0])
    share = -(-max(size, count) // mesh.size)
    turns, lanes = (share, 1) if jax.default_backend() == "cpu" else (1, share)
    # Dealt out in turn, so that a short batch is spread evenly too.
    places = np.arange(turns * mesh.size * lanes).reshape(turns, mesh.size, lanes)
    dealt = jax.tree.map(lambda leaf: np.asarray(leaf)[np.minimum(places, count - 1)], rows)
    needed = (places[..., 0] < count).sum(axis=0)
    values = _spread(function, shared, dealt, needed, mesh if mesh.size > 1 else None)
    return jax.tree.map(lambda leaf: np.asarray(leaf).reshape(-1, *leaf.shape[3:])[:count], values)


@compiled
def _spread(
    function: Callable[[PyTree, PyTree], PyTree],
    shared: PyTree,
    rows: PyTree,
    needed: Int[Array, "devices"],
    mesh: Mesh | None,
) -> PyTree:
    """Rows and results have the leading axes (turns, devices, lanes)."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: PyTree, rows: PyTree, needed: Array) -> PyTree:
        turns, _, lanes = jax.tree.leaves(rows)[0].shape[:3]

        # Under jit, finding the shape of the result and running the loop share one trace.
        @jax.jit
        def block(rows: PyTree) -> PyTree:
            if lanes > 1:
                return jax.vmap(lambda row: function(eqx.combine(arrays, rest), row))(rows)
            value = function(eqx.combine(arrays, rest), jax.tree.map(lambda a: a[0], rows))
            return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], value)

        def at(turn: int | Array) -> PyTree:
            return block(jax.tree.map(lambda leaf: leaf[turn, 0], rows))

        def step(turn: Array, values: PyTree) -> PyTree:
            return jax.tree.map(lambda old, new: old.at[turn, 0].set(new), values, at(turn))

        shapes = jax.eval_shape(at, 0)
        blank = jax.tree.map(lambda s: jnp.zeros((turns, 1, *s.shape), s.dtype), shapes)
        return jax.lax.fori_loop(0, needed[0], step, blank)

    if mesh is None:
        return on_device(arrays, rows, needed)
    split = PartitionSpec(None, AXIS)
    specs = PartitionSpec(), split, PartitionSpec(AXIS)
    sharded = jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    return sharded(arrays, rows, needed)
