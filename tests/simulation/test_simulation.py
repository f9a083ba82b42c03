import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import maxjax as mj
from maxjax.compute import compiled
from maxjax.kernels import over_all_pairs
from maxjax.simulation import exact, fields

KEY = jax.random.key(0)
POINTS = np.random.default_rng(0).uniform(0, 4, size=(12, 2))
GRID = np.array([(x, y) for y in range(6) for x in range(6)]) / 2
FAMILIES = {
    "Brown-Resnick": lambda: mj.BrownResnick(mj.PowerVariogram(2, 1)),
    "geometric Gaussian": lambda: mj.GeometricGaussian(mj.Nugget(mj.Cauchy(2, 1), 0.1), 3),
    "extremal-t": lambda: mj.ExtremalT(mj.Anisotropic(mj.Exponential(4), 3, 0.5), 2.5),
    "Schlather": lambda: mj.Schlather(mj.Matern(1, 1.5)),
    "Smith": lambda: mj.Smith([[2.0, 0.6], [0.6, 1.0]]),
    "logistic": lambda: mj.Logistic(0.6),
    "Tukey, a > 0": lambda: mj.Tukey(mj.Exponential(3), 0.7, 1.0),
    "Tukey, a < 0": lambda: mj.Tukey(mj.Exponential(3), -2.0, 4.0),
}
SINGULAR = {
    "Smith": lambda: mj.Smith([[2.0, 0.6], [0.6, 1.0]]),
    "smoothness 2": lambda: mj.BrownResnick(mj.PowerVariogram(2, 2)),
    "Gaussian correlation": lambda: mj.ExtremalT(mj.PoweredExponential(6, 2), 3),
    "Matern 10": lambda: mj.Schlather(mj.Matern(1, 10)),
}


@compiled
def dependence(model, points):
    """The semivariances of a log-Gaussian family, or else the correlations."""
    function = getattr(model, "semivariance", None) or model.correlation.between
    return over_all_pairs(function, mj.Sites(points))


def coefficient(model, points, subset):
    """θ from SciPy's CDFs, which share no code with the model's and need no compiling."""
    if len(subset) == 1 or isinstance(model, mj.Logistic):
        return len(subset) ** getattr(model, "alpha", 1)
    if isinstance(model, mj.Tukey):
        return float(model.extremal_coefficient(points[subset]))
    matrix, total = np.asarray(dependence(model, points)), 0.0
    for anchor in subset:
        rest = [site for site in subset if site != anchor]
        to, among = matrix[anchor, rest], matrix[np.ix_(rest, rest)]
        if hasattr(model, "df"):
            df = float(model.df) + 1
            law = stats.multivariate_t(shape=(among - np.outer(to, to)) / df, df=df, seed=0)
            total += law.cdf(1 - to, maxpts=20_000)
        else:
            cov = to[:, None] + to - among
            total += stats.multivariate_normal(cov=cov, allow_singular=True).cdf(to)
    return total


def assert_law(model, z, points, subsets):
    """1 / max Z over a subset is exponential, and its rate is the model's coefficient."""
    for subset in map(list, subsets):
        scaled = coefficient(model, points, subset) / np.max(z[:, subset], axis=1)
        assert abs(scaled.mean() - 1) < 4 / len(z) ** 0.5, subset
        assert stats.kstest(scaled, "expon").pvalue > 1e-4, subset


def some_subsets(model, count):
    singles = [(i,) for i in range(count)]
    pairs = [(0, 1), (2, 9), (3, 4), (7, count - 1)]
    return singles + pairs + ([(0, 1, 7), (3, 5, count - 1)] if model.max_order != 2 else [])


def cases(names):
    slow = {"Schlather", "Gaussian correlation", "Matern 10"}
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


@pytest.mark.parametrize("name", cases(FAMILIES))
def test_margins_pairs_and_triples(name):
    model = FAMILIES[name]()
    z = np.asarray(mj.simulate(KEY, model, POINTS, 30_001))
    assert z.shape == (30_001, 12)
    assert_law(model, z, POINTS, some_subsets(model, 12))
    assert len(np.unique(z[:, 0])) == len(z)


@pytest.mark.parametrize("name", cases(SINGULAR))
def test_singular_covariances(name):
    model = SINGULAR[name]()
    z = np.asarray(mj.simulate(KEY, model, GRID, 10_000))
    assert_law(model, z, GRID, some_subsets(model, len(GRID)))


@pytest.mark.parametrize("name", ["Brown-Resnick", "extremal-t", "Tukey, a > 0"])
def test_screening_leaves_the_law_alone(name, monkeypatch):
    monkeypatch.setenv("MAXJAX_CACHE", "")
    monkeypatch.setattr(exact, "_SCREEN_FROM", 1)
    monkeypatch.setattr(exact, "_SCREEN", 2)
    model = FAMILIES[name]()
    z = np.asarray(mj.simulate(KEY, model, POINTS, 30_000))
    assert_law(model, z, POINTS, some_subsets(model, 12))


def test_a_field_of_smoothness_two_is_made_of_exact_storms():
    """Where one storm holds four sites in a row, log Z is a parabola. Jitter would spoil it."""
    z = mj.simulate(KEY, mj.BrownResnick(mj.PowerVariogram(2, 2)), GRID, 10_000)
    curvature = np.diff(np.log(z[:, :6]), 2)
    assert np.median(abs(curvature + 2 * (0.5 / 2) ** 2)) < 1e-12


def test_all_sites_together_in_the_logistic_model():
    z = np.asarray(mj.simulate(KEY, mj.Logistic(0.6), POINTS, 30_001))
    assert stats.kstest(12**0.6 / z.max(axis=1), "expon").pvalue > 1e-3


@pytest.mark.parametrize("name", ["extremal-t", "smoothness 2"])
def test_batching_does_not_change_the_fields(name):
    model = (FAMILIES | SINGULAR)[name]()
    keys, ranges = jax.random.split(KEY, 3), np.array([0.5, 2.0, 30.0])

    def draw(key, range):
        return mj.simulate(key, mj.replace(model, range=range), POINTS, 20)

    one_by_one = [draw(key, range) for key, range in zip(keys, ranges, strict=True)]
    np.testing.assert_allclose(compiled(jax.vmap(draw))(keys, ranges), one_by_one, rtol=1e-9)


def test_bad_traced_parameters_give_nan_and_spare_the_rest_of_the_batch():
    def draw(values):
        model = mj.ExtremalT(mj.Exponential(values[0]), values[1])
        return mj.simulate(KEY, model, POINTS[:3], 4)

    values = np.array([[1, 2], [np.nan, 2], [1, np.nan], [-1, 2], [1, -3], [1, np.inf]])
    z = compiled(jax.vmap(draw))(values)
    assert np.isfinite(z[0]).all() and np.isnan(z[1:]).all()


def test_an_invalid_kernel_is_an_error_or_nan():
    class Cubic(mj.IsotropicVariogram):
        range: float = mj.positive(distance=1)

        def at_distance(self, h):
            return (h / self.range) ** 3

    model = mj.BrownResnick(Cubic(2))
    with pytest.raises(ValueError, match="positive semi-definite"):
        mj.simulate(KEY, model, POINTS, 5)
    assert np.isnan(compiled(mj.simulate)(KEY, model, POINTS, 5)).all()


def test_one_site_and_coincident_sites():
    model = FAMILIES["Brown-Resnick"]()
    z = np.asarray(mj.simulate(jax.random.PRNGKey(1), model, [[0.0, 0.0]], 5000))
    assert stats.kstest(1 / z[:, 0], "expon").pvalue > 1e-3
    z = mj.simulate(KEY, model, POINTS[[0, 1, 2, 1, *range(4, 12)]], 20)
    np.testing.assert_allclose(z[:, 1], z[:, 3], rtol=1e-12)


@pytest.mark.parametrize("count", [12, 500])
def test_it_lowers_for_cuda_with_no_callback(count):
    draw = jax.jit(lambda key, model, points: mj.simulate(key, model, points, 10))
    traced = draw.trace(KEY, FAMILIES["Schlather"](), jnp.zeros((count, 2)))
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize(
    "arguments, message",
    [
        (lambda model: (0, model, POINTS, 5), "key comes first"),
        (lambda model: (KEY, model.variogram, POINTS, 5), "must be a family"),
        (lambda model: (KEY, model, POINTS, 0), "n must be"),
        (lambda model: (KEY, model, POINTS, 2.5), "n must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        mj.simulate(*arguments(FAMILIES["Brown-Resnick"]()))


@pytest.mark.slow
@pytest.mark.parametrize("smoothness", [1, 2])
def test_five_thousand_sites(smoothness):
    points = np.random.default_rng(1).uniform(0, 30, size=(5000, 2))
    model = mj.BrownResnick(mj.PowerVariogram(2, smoothness))
    z = np.asarray(mj.simulate(KEY, model, points, 8))
    pairs = mj.pairwise(points, cutoff=1.0).subsets
    gamma = (np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1) / 2) ** smoothness
    log_theta = np.log(2 * stats.norm.cdf(np.sqrt(gamma / 2)))
    madograms = abs(np.log(z[:, pairs[:, 0]] / z[:, pairs[:, 1]])).mean(axis=1) / 2
    for by_field, expected in [(np.exp(-1 / z).mean(axis=1), 0.5), (madograms, log_theta.mean())]:
        assert stats.ttest_1samp(by_field, expected).pvalue > 1e-3


@pytest.mark.parametrize(
    "model", [mj.Schlather(mj.Exponential(1.0)), mj.Gaussian(mj.Exponential(1.0))]
)
def test_more_sites_than_memory_holds_are_refused_at_once(model):
    sites = np.random.default_rng(0).uniform(size=(1_000_000, 2))
    with pytest.raises(ValueError, match="1,000,000 sites needs .* 32,000 GB.*Simulate at fewer"):
        mj.simulate(KEY, model, sites, 1)
    assert not fields._shortage(mj.Smith(np.eye(2)), mj.Sites(sites))
