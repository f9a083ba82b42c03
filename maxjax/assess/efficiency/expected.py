"""The expected Godambe information of a design, by simulation."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, Scalar

from maxjax.compute import compiled
from maxjax.core import HasModel, is_concrete, listing, whole_number
from maxjax.fitting import Godambe, require_free, sandwich
from maxjax.likelihood import Likelihood, Replicates, check_design
from maxjax.models import Model, as_model
from maxjax.optimise import Free, Matrix, Vector
from maxjax.simulation import simulate
from maxjax.space import Design, unlabelled

_GROUPS = 20
"""The fields are scored in this many groups, whose spread gives the Monte Carlo error."""


class ExpectedGodambe(Godambe):
    """The matrices of `Godambe` that a sample of the planned size would have on average."""

    _errors: Vector

    @property
    def monte_carlo_error(self) -> dict[str, Scalar]:
        """By name, the standard error that simulation leaves in `stderr`."""
        return {name: self._errors[..., i] for i, name in enumerate(self.names)}


def expected_godambe(
    key: PRNGKeyArray,
    model: Model | HasModel,
    design: Design,
    n: int = 1,
    *,
    fixed: str | Sequence[str] = (),
    draws: int = 2000,
) -> ExpectedGodambe:
    """The sandwich covariance to expect from `n` replicates, before any are collected.

    Args:
        key: for the fields. Designs on the same sites get the same fields from it, so their
            ratios are more precise than `monte_carlo_error` suggests.
        model: the model, at its true parameters.
        design: the sites and the terms.
        n: the planned number of replicates.
        fixed: the names of parameters that are treated as known.
        draws: how many fields to simulate, rounded up to a multiple of 20.

    Returns:
        The expected matrices. The model is right by construction, so the sensitivity is the mean of
        the terms' squared scores, and needs no second derivative. It works under `jit` and `vmap`.

    Examples:
        >>> design = mj.pairwise(np.arange(4.0))
        >>> planned = mj.expected_godambe(jax.random.key(0), mj.Logistic(0.5), design, 100)
        >>> print(f"{planned.stderr['alpha']:.2f}")
        0.02
    """
    check_design(model := as_model(model), design)
    free, n = Free(model, fixed), whole_number(n, "n", least=1)
    require_free(free.names)
    size = -(-whole_number(draws, "draws", least=2 * _GROUPS) // _GROUPS)
    fields = simulate(key, model, design.sites, _GROUPS * size)
    result = _summarise(free.names, *_by_group(free, fields, unlabelled(design)), np.array(n))
    if is_concrete(result) and np.isnan(result.cov).any():
        raise ValueError(
            f"{design!r} does not identify {listing(free.names)} at {model!r}: the sensitivity is "
            "not positive definite. Fix a parameter, use terms at more distances, or raise draws."
        )
    return result


@compiled
def _by_group(free: Free, fields: Replicates, design: Design) -> tuple[Array, Array]:
    """Each group's estimates of the sensitivity and the variability of one replicate."""

    def group(z: Replicates) -> tuple[Matrix, Matrix]:
        found = Likelihood(free, z, design).evaluate(free.values(free.model))
        return found.outer / len(z), found.local.variability / len(z)

    return jax.lax.map(group, fields.reshape(_GROUPS, -1, len(design.sites)))


@compiled
def _summarise(
    names: tuple[str, ...],
    sensitivities: Float[Array, "groups free free"],
    variabilities: Float[Array, "groups free free"],
    n: np.ndarray,
) -> ExpectedGodambe:
    def covariance(sensitivity: Matrix, variability: Matrix) -> Matrix:
        every = jnp.ones(len(names), dtype=bool)
        return sandwich(sensitivity, variability, jnp.array(jnp.inf), every)[0]

    groups = n * sensitivities, n * variabilities
    sensitivity, variability = [matrices.mean(axis=0) for matrices in groups]
    others = [(matrices.sum(axis=0) - matrices) / (_GROUPS - 1) for matrices in groups]
    jackknifed = jnp.sqrt(jnp.diagonal(jax.vmap(covariance)(*others), axis1=1, axis2=2))
    errors = jnp.sqrt((_GROUPS - 1) * jackknifed.var(axis=0))
    cov = covariance(sensitivity, variability)
    return ExpectedGodambe(names, sensitivity, variability, cov, errors)
