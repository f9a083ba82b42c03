# %% [markdown]
# # maxjax inside larger JAX models
#
# The log-likelihood is a pure function, and a model is a pytree. So the parameters can come from
# anything that JAX can differentiate: a hierarchical prior, or a neural network.
#
# The example has twelve regions on the same grid of gauges. The range of dependence varies with a
# covariate of the region.

# %%
import os

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import optax
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj

jax.config.update("jax_enable_x64", True)
QUICK = os.environ.get("MAXJAX_QUICK") == "1"

sites = np.array([(x, y) for x in range(4) for y in range(4)], dtype=float)
design = mj.vecchia(sites, order=2)
covariate, years = np.linspace(-1, 1, 12), 20


def brown_resnick(log_range):
    return mj.BrownResnick(mj.PowerVariogram(jnp.exp(log_range), 1.0))


# %% [markdown]
# ## A TFP joint distribution
#
# `as_distribution` has one field as its event. Models that are built under `jax.vmap` make a batch,
# here of regions. The joint distribution both simulates and scores.


# %%
def regions(line):
    models = jax.vmap(brown_resnick)(line[0] + line[1] * covariate)
    return tfd.Sample(tfd.Independent(mj.as_distribution(models, design), 1), years)


prior = tfd.Independent(tfd.Normal(np.array([1.0, 0.0]), 1.0), 1)
joint = tfd.JointDistributionNamedAutoBatched({"line": prior, "z": regions})

line = np.array([1.0, 0.7])
z = joint.sample(seed=jax.random.key(0), line=line)["z"]
print("Years, regions, sites:", z.shape)

slopes = np.linspace(0.4, 1.0, 31)
lines = np.column_stack([np.ones(31), slopes])
heights = jax.jit(lambda lines: joint.log_prob(line=lines, z=z))(lines)
print(f"Of a batch of {len(lines)} slopes, the best is {slopes[heights.argmax()]:.2f}")

# %% [markdown]
# ## NumPyro
#
# The likelihood enters as a factor. A composite likelihood overstates the information in the data,
# and outside `mj.posterior` nothing corrects that for you. The simplest remedy is to scale it by
# p / tr(H⁻¹J), which is the magnitude adjustment of Ribatet, Cooley and Davison (2012). The
# matrices come from a pilot value.

# %%
by_region = z.swapaxes(0, 1)
pilot = mj.expected_godambe(jax.random.key(1), brown_resnick(1.0), design, fixed="smoothness")
scale = float(pilot.sensitivity[0, 0] / pilot.variability[0, 0])


def log_likelihood(log_ranges):
    def one(log_range, z):
        return mj.log_likelihood(brown_resnick(log_range), z, design)

    return jax.vmap(one)(log_ranges, by_region).sum()


def regression():
    intercept = numpyro.sample("intercept", numpyro.distributions.Normal(1.0, 1.0))
    slope = numpyro.sample("slope", numpyro.distributions.Normal(0.0, 1.0))
    numpyro.factor("fields", scale * log_likelihood(intercept + slope * covariate))


steps = {"num_warmup": 50, "num_samples": 50} if QUICK else {"num_warmup": 200, "num_samples": 600}
chain = numpyro.infer.MCMC(numpyro.infer.NUTS(regression), **steps, progress_bar=False)
chain.run(jax.random.key(2))
print(f"The likelihood is scaled by {scale:.2f}. The truth is {line}.")
chain.print_summary()

# %% [markdown]
# ## An Equinox network, trained by Optax
#
# A small network maps the covariate to the log range, with no line assumed.

# %%
network = eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(3))
weights, structure = eqx.partition(network, eqx.is_array)
optimizer = optax.adam(0.03)


def loss(weights):
    return -log_likelihood(jax.vmap(eqx.combine(weights, structure))(covariate)) / z.size


@jax.jit
def step(weights, state):
    value, gradient = jax.value_and_grad(loss)(weights)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(weights, updates), state, value


state, losses = optimizer.init(weights), []
for _ in range(30 if QUICK else 200):
    weights, state, value = step(weights, state)
    losses.append(value)

# %%
x, draws = np.linspace(-1, 1, 101), chain.get_samples()
curves = np.exp(draws["intercept"][:, None] + draws["slope"][:, None] * x)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(losses)
left.set(xlabel="Step", ylabel="Loss per value")
right.fill_between(x, *np.quantile(curves, [0.05, 0.95], axis=0), alpha=0.3, label="NumPyro, 90%")
right.plot(x, np.exp(jax.vmap(eqx.combine(weights, structure))(x)), color="C1", label="Network")
right.plot(x, np.exp(line[0] + line[1] * x), "k:", label="Truth")
right.set(xlabel="Covariate", ylabel="Range")
right.legend()
plt.show()
