"""A model and a design as a TensorFlow Probability distribution."""

from numpy.typing import ArrayLike

from maxjax.bayes.tfp import Distribution
from maxjax.core import HasModel
from maxjax.models import Model, as_model
from maxjax.space import Design


def as_distribution(
    model: Model | HasModel, design: Design, /, **values: ArrayLike
) -> Distribution:
    """A TFP distribution whose event is one field on the design's sites.

    `log_prob` is the design's log-likelihood of each field, with NaN marginalised out. It is a
    normalised density only for the full and the Vecchia designs, and it is not adjusted. `sample`
    simulates the process itself, exactly.

    Args:
        model: a model or a `Fit`. Leading axes, as from `jax.vmap`, are batch axes.
        design: the sites and the terms.
        values: parameters to replace, by name. Their leading axes broadcast into batch axes.

    Returns:
        A distribution with the event shape `(sites,)`.

    Examples:
        >>> law = mj.as_distribution(mj.Logistic(1.0), mj.full([0.0, 1.0]))
        >>> print(f"{law.log_prob([1.0, 1.0]):.3f}")
        -2.000
    """
    from maxjax.bayes.distribution import from_model

    return from_model(as_model(model), design, values)
