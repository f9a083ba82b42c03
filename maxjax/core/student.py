"""Student's quantile, for intervals whose standard errors rest on few replicates."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from maxjax.core.checks import is_concrete
from maxjax.core.levels import tails


def student_quantile(level: float, df: ArrayLike) -> np.ndarray:
    """How many standard errors an interval extends to either side. `df` may be traced."""
    from scipy.special import stdtrit

    if is_concrete(df):
        return stdtrit(np.clip(df, 1, 1e15), tails(level)[1])
    # The log of the quantile is nearly straight in 1 / df.
    grid = np.linspace(1e-15, 1, 2001)
    logs = np.log(student_quantile(level, 1 / grid))
    return jnp.exp(jnp.interp(1 / jnp.maximum(df, 1), grid, logs))  # type: ignore[return-value]
