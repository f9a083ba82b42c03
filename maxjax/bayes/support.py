"""Where a TFP distribution has mass, and its density there.

TFP's `log_prob` may be finite outside the support, and a mixture sums such values.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from maxjax.bayes.tfp import Distribution, load_tfp


class NotContinuous(Exception):
    """A distribution, or a part of it, has no density on the line."""


def ends(law: Distribution) -> tuple[Array, Array]:
    """The least and greatest values, for each member of a batch."""
    tfd = load_tfp().distributions
    if isinstance(law, tfd.Mixture):
        low, high = jnp.array([ends(part) for part in law.components]).T
        return low.min(), high.max()
    if isinstance(law, tfd.MixtureSameFamily):
        low, high = ends(law.components_distribution)
        return low.min(axis=-1), high.max(axis=-1)
    if type(law) is tfd.TransformedDistribution:
        bijector, line = law.bijector, ends(law.distribution)
    else:
        bijector, line = _onto_support(law), (jnp.array(-jnp.inf), jnp.array(jnp.inf))
    low, high = (jnp.full(tuple(law.batch_shape), end, float) for end in line)
    if isinstance(law, tfd.TruncatedNormal | tfd.TruncatedCauchy):
        # Their bijector is a sigmoid, which is NaN if one end is infinite.
        return jnp.maximum(low, law.low), jnp.minimum(high, law.high)
    low, high = bijector.forward(low), bijector.forward(high)
    return jnp.minimum(low, high), jnp.maximum(low, high)


def log_density(law: Distribution, x: Array) -> Array:
    """`log_prob`, but −∞ outside the support of the law, and of each part of it."""
    tfd = load_tfp().distributions
    low, high = ends(law)
    outside = (x < low) | (x > high)
    # A part that is NaN here would make the gradient of a whole mixture NaN.
    within = jnp.where(jnp.isfinite(low), low + jnp.minimum(1, (high - low) / 2), high - 1)
    x = jnp.where(outside, within, x)
    if isinstance(law, tfd.Mixture):
        parts = jnp.stack([log_density(part, x) for part in law.components], axis=-1)
        value = _mixed(parts, law.cat)
    elif isinstance(law, tfd.MixtureSameFamily):
        parts = log_density(law.components_distribution, x[..., None])
        value = _mixed(parts, law.mixture_distribution)
    elif type(law) is tfd.TransformedDistribution:
        value = log_density(law.distribution, law.bijector.inverse(x))
        value += law.bijector.inverse_log_det_jacobian(x, event_ndims=0)
    else:
        value = law.log_prob(x)
    return jnp.where(outside, -jnp.inf, value)


def _mixed(parts: Array, choice: Distribution) -> Array:
    return jax.nn.logsumexp(parts + jax.nn.log_softmax(choice.logits_parameter()), axis=-1)


def _onto_support(law: Distribution) -> Distribution:
    """TFP's map from the line onto the support. A discrete distribution has none."""
    tfp = load_tfp()
    # The bijector of an inverse Gaussian is in float32, whatever its arguments.
    if isinstance(law, tfp.distributions.InverseGaussian):
        return tfp.bijectors.Exp()
    try:
        bijector = law.experimental_default_event_space_bijector()
    except NotImplementedError:
        bijector = None
    if bijector is None or isinstance(law, tfp.distributions.Deterministic):
        raise NotContinuous(type(law).__name__)
    return bijector
