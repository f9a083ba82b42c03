"""One large likelihood, split by term among this machine's devices."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec
from jaxtyping import Array, PyTree

from maxjax.compute import AXIS, local_mesh
from maxjax.core import with_fields
from maxjax.space import Design, require_design


def shard(design: Design, devices: int | None = None) -> Design:
    """The same design, with its terms split among devices wherever its likelihood is evaluated.

    Args:
        design: any design. Each device holds all the data, and sums its own share of the terms.
        devices: how many of this machine's devices to use. By default all of them.

    Returns:
        A design that gives the same values, to rounding.

    Examples:
        >>> mj.shard(mj.pairwise([0.0, 1.0, 3.0]))
        Design(pairwise: 3 sites, 3 terms of order 2)
    """
    require_design(design)
    count = local_mesh(devices).size
    return with_fields(design, devices=count)


def unsharded(design: Design) -> Design:
    """The design on one device, for work that is split among devices in some other way."""
    return with_fields(design, devices=1)


def sum_shares(
    function: Callable[[Array, Array], PyTree], design: Design, subsets: Array, weights: Array
) -> PyTree:
    """`function(subsets, weights)`, a pytree that adds over terms, with a share on each device."""
    if design.devices == 1:
        return function(subsets, weights)
    spare, split = -len(weights) % design.devices, PartitionSpec(AXIS)

    @jax.shard_map(
        mesh=local_mesh(design.devices), in_specs=split, out_specs=split, check_vma=False
    )
    def shares(subsets: Array, weights: Array) -> PyTree:
        return jax.tree.map(lambda leaf: leaf[None], function(subsets, weights))

    parts = shares(jnp.pad(subsets, [(0, spare), (0, 0)], "edge"), jnp.pad(weights, (0, spare)))
    return jax.tree.map(lambda leaf: leaf.sum(axis=0), parts)
