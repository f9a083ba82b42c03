import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj

KEY, SITES = jax.random.key(0), np.array([0.0, 1.0, 3.0, 7.0])
MODEL, DESIGN = mj.Logistic(0.6), mj.pairwise(SITES)
PRIOR = tfd.Beta(np.float64(2), np.float64(2))
ALPHAS = np.array([0.2, 0.5, 0.9])


@pytest.fixture(scope="module")
def z():
    return np.asarray(mj.simulate(KEY, MODEL, SITES, 30))


def expected(alpha, z):
    return float(mj.log_likelihood(mj.Logistic(alpha), z, DESIGN))


def test_log_prob_is_the_likelihood_of_each_field(z):
    law, z = mj.as_distribution(MODEL, DESIGN), np.where(z == z.max(), np.nan, z)
    assert tuple(law.event_shape) == (4,) and tuple(law.batch_shape) == ()
    np.testing.assert_allclose(law.log_prob(z), [expected(0.6, row) for row in z], rtol=1e-12)
    through_jit = jax.jit(lambda law: law.log_prob(z))(law)
    np.testing.assert_allclose(through_jit, law.log_prob(z), rtol=1e-12)
    with pytest.raises(ValueError, match="must be positive"):
        law.log_prob(-z)


def test_labelled_data_are_matched_by_name(z):
    names = list("abcd")
    law = mj.as_distribution(MODEL, mj.Design(mj.Sites(SITES, names=names), [("a", "b")]))
    shuffled = pd.DataFrame(z, columns=names)[names[::-1]]
    for method in (law.log_prob, law.prob, law.unnormalized_log_prob):
        np.testing.assert_array_equal(method(shuffled), method(z))


def test_a_distribution_goes_in_and_out_of_vmap(z):
    wanted = [expected(alpha, z[0]) for alpha in ALPHAS]
    made = jax.vmap(lambda alpha: mj.as_distribution(mj.Logistic(alpha), DESIGN))(ALPHAS)
    for law in made, mj.as_distribution(MODEL, DESIGN, alpha=ALPHAS):
        assert (tuple(law.batch_shape), tuple(law.event_shape)) == ((3,), (4,))
        np.testing.assert_allclose(law.log_prob(z[0]), wanted, rtol=1e-12)
        np.testing.assert_allclose(jax.vmap(lambda one: one.log_prob(z[0]))(law), wanted, 1e-12)
    stack = jax.vmap(lambda cov: mj.as_distribution(mj.Smith(cov), mj.full(np.eye(2))))
    assert tuple(stack(ALPHAS[:, None, None] * np.eye(2)).batch_shape) == (3,)


@pytest.mark.parametrize("index", [(1, 2), 1, np.s_[::-1, 0], np.s_[..., None, 1]])
def test_a_batch_can_be_sliced(z, index):
    alphas = np.stack([ALPHAS, ALPHAS / 2])
    law = mj.as_distribution(MODEL, DESIGN, alpha=alphas)
    wanted = np.vectorize(lambda alpha: expected(alpha, z[0]))(alphas[index])
    assert tuple(law[index].batch_shape) == wanted.shape
    np.testing.assert_allclose(law[index].log_prob(z[0]), wanted, rtol=1e-12)
    assert tuple(tfd.Sample(law, 5)[index].batch_shape) == wanted.shape


def test_batches_come_from_vmap_or_from_named_values(z):
    by_name = mj.as_distribution(MODEL, DESIGN, alpha=ALPHAS)
    for law in by_name, mj.as_distribution(jax.vmap(mj.Logistic)(ALPHAS), DESIGN):
        assert tuple(law.batch_shape) == (3,)
        totals = law.log_prob(z[:, None]).sum(axis=0)
        np.testing.assert_allclose(totals, [expected(a, z) for a in ALPHAS], rtol=1e-12)
    fields = np.asarray(by_name.sample(3000, seed=KEY))
    np.testing.assert_allclose(1 / np.mean(1 / fields.max(axis=2), axis=0), 4**ALPHAS, rtol=0.06)
    with pytest.raises(ValueError, match="alpha of Logistic must be"):
        mj.as_distribution(MODEL, DESIGN, alpha=[0.5, 1.5])


def test_an_entry_of_a_matrix_can_be_a_batch():
    model, design = mj.Smith(np.eye(2)), mj.full([[0.0, 0.0], [1.0, 1.0]])
    law = mj.as_distribution(model, design, **{"cov[0,1]": [0.0, 0.5]})
    one = mj.as_distribution(mj.Smith([[1, 0.5], [0.5, 1]]), design)
    np.testing.assert_allclose(law.log_prob([1.0, 2.0])[1], one.log_prob([1.0, 2.0]), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("automatic", [True, False])
def test_inside_a_joint_distribution_with_batches(automatic):
    def fields(alpha):
        if automatic:
            return tfd.Sample(mj.as_distribution(mj.Logistic(alpha), DESIGN), 30)
        return tfd.Sample(mj.as_distribution(MODEL, DESIGN, alpha=alpha), 30)

    kind = tfd.JointDistributionNamedAutoBatched if automatic else tfd.JointDistributionNamed
    joint = kind({"alpha": PRIOR, "z": fields})
    drawn = jax.jit(lambda key: joint.sample(3, seed=key))(KEY)
    assert drawn["z"].shape == (3, 30, 4)
    alphas, data = np.asarray(drawn["alpha"]), np.asarray(drawn["z"])

    def density(alpha):
        values = joint.log_prob({"alpha": alpha, "z": data})
        return values.sum(), values

    def directly(alphas):
        likelihoods = [expected(a, z) for a, z in zip(alphas, data, strict=True)]
        return np.log(6 * alphas * (1 - alphas)) + likelihoods

    slopes, values = jax.jit(jax.grad(density, has_aux=True))(alphas)
    np.testing.assert_allclose(values, directly(alphas), rtol=1e-10)
    differences = (directly(alphas + 1e-6) - directly(alphas - 1e-6)) / 2e-6
    np.testing.assert_allclose(slopes, differences, rtol=1e-5, atol=1e-5)


def test_gradients_of_a_spatial_family_match_the_likelihoods(z):
    model = mj.BrownResnick(mj.PowerVariogram(2.0, 1.0))
    found = jax.jit(jax.grad(lambda m: mj.as_distribution(m, DESIGN).log_prob(z).sum()))(model)
    wanted = jax.jit(jax.grad(mj.log_likelihood))(model, z, DESIGN)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=1e-9)


@pytest.mark.slow
def test_inside_a_numpyro_model(z):
    numpyro = pytest.importorskip("numpyro")

    def model():
        alpha = numpyro.sample("alpha", numpyro.distributions.Beta(2.0, 2.0))
        numpyro.factor("fields", mj.log_likelihood(mj.Logistic(alpha), z, DESIGN))

    sampler = numpyro.infer.NUTS(model)
    chain = numpyro.infer.MCMC(sampler, num_warmup=200, num_samples=1000, progress_bar=False)
    chain.run(KEY)
    grid = np.linspace(0.2, 0.95, 150)
    logs = np.log(grid * (1 - grid)) + [expected(alpha, z) for alpha in grid]
    mass, draws = np.exp(logs - logs.max()), np.asarray(chain.get_samples()["alpha"])
    std = np.sqrt(np.cov(grid, aweights=mass))
    assert draws.mean() == pytest.approx(np.average(grid, weights=mass), abs=0.2 * std)
    assert draws.std() == pytest.approx(std, rel=0.15)


def test_training_a_network_that_outputs_the_parameters():
    covariate = np.linspace(-1, 1, 12)[:, None]
    truth = 0.3 + 0.5 * covariate[:, 0] ** 2
    data = np.stack(
        [mj.simulate(jax.random.key(i), mj.Logistic(a), SITES, 300) for i, a in enumerate(truth)]
    )
    network = eqx.nn.MLP(1, "scalar", 8, 1, jnp.tanh, jax.nn.sigmoid, key=KEY)
    weights, rest = eqx.partition(network, eqx.is_array)
    optimizer = optax.adam(0.05)

    def loss(weights):
        def block(x, z):
            return mj.log_likelihood(mj.Logistic(eqx.combine(weights, rest)(x)), z, DESIGN)

        return -jax.vmap(block)(covariate, data).mean() / 300

    @jax.jit
    def step(weights, state):
        updates, state = optimizer.update(jax.grad(loss)(weights), state)
        return optax.apply_updates(weights, updates), state

    state = optimizer.init(weights)
    for _ in range(200):
        weights, state = step(weights, state)
    np.testing.assert_allclose(jax.vmap(eqx.combine(weights, rest))(covariate), truth, atol=0.06)


def test_a_fit_stands_for_its_model(z):
    law = mj.as_distribution(types.SimpleNamespace(model=MODEL), DESIGN)
    assert law.log_prob(z).sum() == pytest.approx(expected(0.6, z))
    assert law.event_shape_tensor().tolist() == [4] and law.batch_shape_tensor().tolist() == []
