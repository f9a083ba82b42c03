"""A small neural network that tells which model made a data set, from its summary."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, Scalar

from maxjax.compute import compiled

Features = Float[Array, "datasets values"]

_WIDTH, _STEPS, _BATCH = 64, 3000, 128


@compiled
def train(key: PRNGKeyArray, x: Features, labels: Int[Array, "datasets"], count: int) -> list:
    """The layers' weights and biases, for standardised features and `count` models."""
    import optax

    sizes, keys = [x.shape[1], _WIDTH, _WIDTH, count], jax.random.split(key, 4)
    made = (eqx.nn.Linear(sizes[i], sizes[i + 1], True, jnp.float32, key=keys[i]) for i in range(3))
    layers, x = [(layer.weight.T, layer.bias) for layer in made], x.astype(jnp.float32)
    optimiser = optax.adamw(optax.cosine_decay_schedule(5e-3, _STEPS), weight_decay=0.2)

    def loss(layers: list, rows: Array) -> Scalar:
        logits = _logits(layers, x[rows])
        return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

    def step(state: tuple, rows: Array) -> tuple[tuple, None]:
        updates, memory = optimiser.update(jax.grad(loss)(state[0], rows), state[1], state[0])
        return (optax.apply_updates(state[0], updates), memory), None

    batches = jax.random.randint(keys[3], (_STEPS, _BATCH), 0, len(x))
    return jax.lax.scan(step, (layers, optimiser.init(layers)), batches)[0][0]


@compiled
def classify(layers: list, x: Features) -> Float[Array, "datasets models"]:
    """The network's own probabilities."""
    return jax.nn.softmax(_logits(layers, x))


def _logits(layers: list, x: Features) -> Array:
    for weight, bias in layers[:-1]:
        x = jax.nn.gelu(x @ weight + bias)
    return x @ layers[-1][0] + layers[-1][1]
