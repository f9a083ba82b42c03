"""A model and a design as a TensorFlow Probability distribution."""

from typing import Any

from maxjax.models import Model
from maxjax.space import Design


def as_distribution(model: Model, design: Design, /, **values: Any) -> Any:
    """A TFP distribution whose event is one field on the design's sites.

    `log_prob` is the design's log-likelihood of each field, with NaN marginalised out. It is a
    normalised density only for the full and the Vecchia designs, and it is not adjusted. `sample`
    simulates the process itself, exactly.

    Args:
        model: the model. Leading axes, as from building it under `jax.vmap`, are batch axes.
        design: the sites and the terms.
        values: parameters to replace, by name. Their leading axes broadcast into batch axes.
    """
    from maxjax.bayes.distribution import from_model

    return from_model(model, design, values)
