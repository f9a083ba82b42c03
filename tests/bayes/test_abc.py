import itertools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import least_squares
from tensorflow_probability.substrates.jax import bijectors as tfb
from tensorflow_probability.substrates.jax import distributions as tfd

import maxjax as mj
from maxjax.bayes.abc.simulations import Mutation
from maxjax.bayes.abc.summaries import prepare, ward_clusters
from maxjax.bayes.priors import as_priors

KEY = jax.random.key(1)
MODEL, SITES, N = mj.Logistic(0.7), np.array([0.0, 1.0, 3.0, 7.0]), 20
# Beta(1, 4), by a sampler that compiles sooner.
PRIORS = {"alpha": tfd.Kumaraswamy(1.0, 4.0)}
ALL_FOUR = mj.abc.Tuples(4)


@pytest.fixture(scope="module")
def z():
    return np.asarray(mj.simulate(jax.random.key(0), MODEL, SITES, N))


def run(z, sampler=mj.abc.rejection, priors=PRIORS, **options):
    options = {"summary": ALL_FOUR, "draws": 500, "keep": 50, "progress": False} | options
    options.setdefault("rescale", False)
    return sampler(KEY, MODEL, z, SITES, priors, **options)


@pytest.fixture(scope="module")
def table(z):
    options = {"summary": [ALL_FOUR, "triplets"], "rescale": False, "draws": 500}
    return mj.abc.table(KEY, MODEL, N, SITES, PRIORS, **options)


@pytest.mark.parametrize("sampler", [mj.abc.rejection, mj.abc.adaptive])
def test_matches_the_exact_posterior_under_a_prior_that_is_not_flat(z, sampler):
    # 1 / max z is exponential with rate 4^alpha, so the summary is N over a gamma variable, and
    # the chance that it falls within the threshold is known.
    found = run(z, sampler, draws=16_000, keep=800)
    ends = N / np.sum(1 / z.max(axis=1)) + found.distances[-1] * np.array([[-1], [1]])
    alpha = (np.arange(2000) + 0.5) / 2000
    likelihood = np.subtract(*stats.gamma(N, scale=4.0**-alpha).cdf(N / ends))
    mass = stats.beta(1, 4).pdf(alpha) * likelihood
    mean, std = np.average(alpha, weights=mass), np.sqrt(np.cov(alpha, aweights=mass))
    assert abs(np.average(alpha, weights=likelihood) - mean) > std / 2

    error = 1 / np.sqrt(found.ess["alpha"])
    assert found.mean["alpha"] == pytest.approx(mean, abs=3.5 * std * error)
    assert found.std["alpha"] == pytest.approx(std, rel=3 * error)
    levels = np.interp(found.quantile([0.1, 0.5, 0.9])["alpha"], alpha, mass.cumsum() / mass.sum())
    np.testing.assert_allclose(levels, [0.1, 0.5, 0.9], atol=1.6 * error)


def test_adaptive_weights_are_prior_over_proposal():
    model, random = mj.BrownResnick(mj.PowerVariogram(1, 1)), np.random.default_rng(0)
    laws = {"range": tfd.Gamma(3.0, 2.0), "smoothness": tfd.Uniform(0.0, 2.0)}
    priors, _, _ = as_priors(model, mj.Sites(SITES), laws)
    particles, points = random.uniform(0.2, 1.8, (2, 9, 2))
    kernels = [stats.multivariate_normal(p, 2 * np.cov(particles.T)) for p in particles]
    expected = stats.gamma(3, scale=0.5).logpdf(points[:, 0])
    expected -= np.log(sum(kernel.pdf(points) for kernel in kernels))
    assert np.ptp(Mutation(particles).log_weights(priors, points) - expected) < 1e-10


def test_the_batch_size_makes_no_difference(z):
    one, other = (run(z, mj.abc.adaptive, batch_size=size) for size in (None, 37))
    np.testing.assert_array_equal(one.samples["alpha"], other.samples["alpha"])
    np.testing.assert_array_equal(one.weights, other.weights)


@pytest.mark.slow
def test_a_cluster_makes_no_difference(z):
    distributed = pytest.importorskip("distributed")
    nested = {"alpha": tfd.TransformedDistribution(PRIORS["alpha"], tfb.Scale(0.9))}
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        there = run(z, mj.abc.adaptive, nested, client=client)
    here = run(z, mj.abc.adaptive, nested)
    np.testing.assert_array_equal(there.samples["alpha"], here.samples["alpha"])


def test_a_table_gives_what_fresh_draws_would(z, table):
    table = pickle.loads(pickle.dumps(table))
    pairs = [
        (table.rejection(z, summary=ALL_FOUR, keep=0.1), run(z)),
        (table.adaptive(KEY, z, summary=ALL_FOUR, keep=50), run(z, mj.abc.adaptive)),
    ]
    for reused, fresh in pairs:
        np.testing.assert_array_equal(reused.samples["alpha"], fresh.samples["alpha"])
        np.testing.assert_array_equal(reused.weights, fresh.weights)
    target = N / np.sum(1 / z.max(axis=1))
    distances = np.sort(abs(table.summaries[ALL_FOUR][:, 0] - target))
    np.testing.assert_allclose(pairs[0][0].distances, distances[:50], atol=1e-12)


def test_raw_maxima_get_a_warning(z, table):
    with pytest.warns(mj.MarginsWarning, match="do not look unit Fréchet"):
        table.rejection(20 + z, summary=ALL_FOUR, keep=50)


def test_a_table_refuses_data_that_it_was_not_made_for(z, table):
    with pytest.raises(ValueError, match="one of the table's"):
        table.rejection(z)
    with pytest.raises(ValueError, match="19 replicates"):
        table.rejection(z[1:], summary="triplets")
    with pytest.raises(ValueError, match="other gaps"):
        table.rejection(np.where(z == z.max(), np.nan, z), summary="triplets")


def test_simulated_data_have_the_observed_gaps(z):
    gappy = z.copy()
    gappy[:5, 0] = gappy[7, 2] = np.nan
    table = mj.abc.table(KEY, MODEL, gappy, SITES, PRIORS, summary=jnp.isnan, draws=30)
    assert (table.summaries[jnp.isnan] == np.isnan(gappy).ravel()).all()
    assert not table.rejection(gappy[::-1], keep=5).distances.any()


def test_own_summaries_in_jax_or_numpy_and_an_own_distance(z):
    def in_numpy(z):
        return len(z) / np.sum(1 / np.asarray(z).max(axis=1))

    def squared(rows, target):
        return np.sum((rows - target) ** 2, axis=1)

    expected = run(z)
    in_jax = run(z, summary=lambda z: 1 / jnp.mean(1 / z.max(axis=1)))
    own = run(z, summary=in_numpy, distance=squared)
    for found in in_jax, own:
        np.testing.assert_array_equal(found.samples["alpha"], expected.samples["alpha"])
    np.testing.assert_allclose(own.distances, expected.distances**2, atol=1e-12)


def test_failed_simulations_are_reported(z):
    def fragile(data):
        return np.nan if np.asarray(data)[0, 0] > 10 * z[0, 0] + 5 else data.min()

    with pytest.warns(mj.PosteriorWarning, match="count as rejected"):
        assert not run(z, summary=fragile).reliable


def test_a_prior_is_restricted_to_valid_models_and_says_so(z):
    found = run(z, priors={"alpha": tfd.Normal(1.0, 0.5)}, draws=1000, keep=1000)
    truncated = stats.truncnorm(-2, 0, 1, 0.5)
    assert stats.kstest(found.samples["alpha"], truncated.cdf).pvalue > 0.01
    assert "outside the valid models (alpha must be in (0, 1])" in found.notes[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {}}, "priors must map"),
        ({"priors": {"range": tfd.Beta(1.0, 1.0)}}, "no parameter 'range'"),
        ({"priors": {"alpha": stats.beta(1, 1)}}, "must be a distribution from"),
        ({"priors": {"alpha": tfd.Beta([1.0, 2.0], 1.0)}}, "for one number"),
        ({"priors": {"alpha": tfd.Poisson(1.0)}}, "continuous"),
        ({"priors": {"alpha": tfd.Normal(9.0, 0.5)}}, "almost no valid model"),
        ({"summary": "quartets"}, "summary must be"),
        ({"summary": mj.abc.Tuples(5)}, "needs 5 sites"),
        ({"summary": lambda z: np.nan}, "not finite"),
        ({"keep": 501}, "keep must be"),
        ({"keep": 1e-6}, "keep must be"),
        ({"sampler": mj.abc.adaptive, "keep": 1}, "from 2 to"),
        ({"draws": 1e5}, "draws must be"),
        ({"distance": lambda rows, target: 0.0}, "a number for each"),
        ({"client": "here"}, "Dask client"),
    ],
)
def test_bad_input(z, options, message):
    with pytest.raises(ValueError, match=message):
        run(z, **options)


def test_triangles_cluster_by_shape_whatever_their_place():
    sites = mj.Sites(np.array(list(itertools.product(range(3), repeat=2)), dtype=float))
    subsets = np.array(list(itertools.combinations(range(9), 3)))
    corners = np.asarray(sites.coords)[subsets]
    sides = np.sort(np.sum((corners - np.roll(corners, 1, axis=1)) ** 2, axis=2), axis=1)
    shapes = np.unique(sides, axis=0, return_inverse=True)[1]
    assert (pd.crosstab(shapes, ward_clusters(sites, subsets, 100)) > 0).sum().eq(1).all()
    assert len(set(ward_clusters(sites, subsets, 100))) == shapes.max() + 1
    assert (pd.crosstab(ward_clusters(sites, subsets, 4), shapes) > 0).sum().eq(1).all()
    assert len(set(ward_clusters(sites, subsets, 4))) == 4


def test_rescaling_keeps_the_coefficient_and_removes_noise():
    model, sites = mj.Logistic(0.3), mj.Sites(SITES)
    priors, gaps = as_priors(MODEL, sites, PRIORS)[0], np.zeros((N, 4), dtype=bool)
    data = np.stack([mj.simulate(jax.random.key(i), model, sites, N) for i in range(200)])
    summaries = (prepare(ALL_FOUR, KEY, priors, gaps, r) for r in (False, True))
    plain, rescaled = (summary.of(data, 250) for summary in summaries)
    assert rescaled.mean() == pytest.approx(4**0.3, rel=0.03)
    assert rescaled.std() < plain.std() / 2


def test_by_default_the_scale_of_each_margin_makes_no_difference(z):
    table = mj.abc.table(KEY, MODEL, N, SITES, PRIORS, draws=500)
    one, other = (table.rejection(z * scales, keep=50) for scales in (1, np.arange(1.0, 5.0)))
    np.testing.assert_array_equal(one.samples["alpha"], other.samples["alpha"])
    assert "rescaled" in one.summary()
    with pytest.raises(ValueError, match="one value at each site"):
        run(z[:1], rescale=True)


def test_many_sites_give_a_seeded_sample_that_is_reported():
    sites = mj.Sites(np.random.default_rng(0).uniform(size=(60, 2)))
    priors, gaps = as_priors(MODEL, sites, PRIORS)[0], np.zeros((5, 60), dtype=bool)
    keys, summary = (KEY, KEY, jax.random.key(2)), mj.abc.Tuples(3, clusters=10, max_subsets=300)
    one, same, other = (prepare(summary, key, priors, gaps, True) for key in keys)
    assert "300 of the 34,220" in one.notes[0]
    assert len(np.unique(one.statistic.subsets, axis=0)) == 300
    np.testing.assert_array_equal(one.statistic.subsets, same.statistic.subsets)
    assert (one.statistic.subsets != other.statistic.subsets).any()


@pytest.mark.parametrize("kind", ["madogram", "pairwise"])
def test_curve_distances_are_those_of_least_squares_fits(kind):
    random = np.random.default_rng(0)
    points, model = random.uniform(0, 10, (12, 2)), mj.BrownResnick(mj.PowerVariogram(3, 1))
    laws = {"range": tfd.Uniform(0.5, 10.0), "smoothness": tfd.Uniform(0.2, 2.0)}
    priors, gaps = as_priors(model, mj.Sites(points), laws)[0], np.zeros((100, 12), dtype=bool)
    data = np.asarray(mj.simulate(KEY, model, points, 600)).reshape(6, 100, 12)
    i, j = np.triu_indices(12, 1)
    h = np.linalg.norm(points[i] - points[j], axis=1)

    def curve(values, h):
        theta = 2 * stats.norm.cdf(np.sqrt((h / values[0]) ** values[1] / 2))
        return np.log(theta) if kind == "madogram" else theta

    def fitted(z):
        rates = 1 / z / np.mean(1 / z, axis=0)
        estimates = 1 / np.mean(np.minimum(rates[:, i], rates[:, j]), axis=0)
        if kind == "madogram":
            estimates = np.mean(abs(np.log(z[:, i] / z[:, j])), axis=0) / 2
        found = least_squares(
            lambda v: curve(v, h) - estimates, [3, 1], bounds=([0.5, 0.2], [10, 2])
        )
        return curve(found.x, (np.arange(500) + 0.5) / 500 * h.max())

    curves, rows = (
        np.array([fitted(z) for z in data]),
        prepare(kind, KEY, priors, gaps, True).of(data, 6),
    )
    expected = h.max() * abs(curves[1:] - curves[0]).mean(axis=1)
    found = abs(rows[1:] - rows[0]).sum(axis=1)
    np.testing.assert_allclose(found, expected, atol=0.08 * expected.mean())


def test_a_fit_stands_for_its_model(z):
    options = {"summary": ALL_FOUR, "draws": 500, "keep": 50, "rescale": False}
    found = mj.abc.rejection(KEY, types.SimpleNamespace(model=MODEL), z, SITES, PRIORS, **options)
    assert found.mean == run(z).mean
