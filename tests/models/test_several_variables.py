"""The models of Genton, Padoan and Sang, against their formulas and against simulation."""

import functools
import itertools

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import maxjax as mj
from maxjax.numerics import empirical
from maxjax.optimise.coordinates import Free

# With the library's own settings, compiling takes half the time.
jit = functools.partial(jax.jit, compiler_options=mj.compiler_options())

ALPHA, KAPPA, H = 5.0, 1.2, 3.0
LAMBDA = np.array([[0, 0.8, 1.2], [0.8, 0, 1.0], [1.2, 1.0, 0]])
RHO = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
COVS = np.array([[[9.0, 3], [3, 5]], [[4, -1], [-1, 12]], [[2, 0], [0, 2]]])
POWER = mj.PowerVariogram(ALPHA * 2 ** (1 / KAPPA), KAPPA)

HUSLER_REISS = mj.BrownResnick(mj.CrossVariogram(POWER, LAMBDA))
SMITH = mj.Smith(COVS)
MATERN = mj.MultivariateMatern(4, [0.4, 1.0, 1.5], RHO)
APART = mj.Independent(
    {"a": mj.BrownResnick(POWER), "b": mj.Smith(COVS[0]), "c": mj.Schlather(mj.Exponential(4))}
)

CORNERS = np.array([[0.0, 0], [3, 0], [0, 4]])
SITES = mj.Sites(np.tile(CORNERS, (3, 1)), np.repeat(range(3), 3))
PAIRS = mj.pairwise(SITES)
FIELDS = 20_000


def their_lambda(i, j, h):
    return np.sqrt(LAMBDA[i, j] ** 2 + (h / ALPHA) ** KAPPA)


def their_terms(subset):
    """The terms of their (2) and (3): Φ(λ / 2), with the partial correlations at each site."""
    points, variable = SITES.coords[subset], SITES.variable[subset]
    lam = their_lambda(
        *np.ix_(variable, variable), np.linalg.norm(points[:, None] - points, axis=-1)
    )
    for k in range(len(subset)):
        rest = np.delete(np.arange(len(subset)), k)
        to = lam[k, rest]
        partial = (to[:, None] ** 2 + to**2 - lam[np.ix_(rest, rest)] ** 2) / (2 * np.outer(to, to))
        # With two variables at two locations one increment is the sum of two independent ones.
        i, j = min(itertools.combinations(range(len(rest)), 2), key=lambda at: abs(partial[at]))
        r, top = partial[i, j], to / 2
        weights = np.linalg.solve([[1, r], [r, 1]], partial[[i, j]])

        def slice_at(u, r=r, top=top, weights=weights, i=i):
            binding = np.arange(len(top)) != i
            limit = ((top - weights[0] * u)[binding] / weights[1][binding]).min()
            return stats.norm.pdf(u) * stats.norm.cdf((limit - r * u) / np.sqrt(1 - r * r))

        yield integrate.quad(slice_at, -10, top[i], epsabs=1e-11)[0]


def assert_simulated(model, subsets, theta):
    """1 / max Z is exponential, so an estimate has the standard error θ / √n."""
    z = mj.simulate(jax.random.key(0), model, SITES, FIELDS)
    estimates = empirical.extremal_coefficients(z, np.asarray(subsets))
    np.testing.assert_allclose(estimates, theta, rtol=3.8 / np.sqrt(FIELDS))


def smith_exponent(z, subset):
    """∫ max f(x − s) / z, on a grid."""
    axis = np.linspace(-25, 25, 801)
    x = np.stack(np.meshgrid(axis, axis), axis=-1)
    storms = [stats.multivariate_normal(SITES.coords[s], COVS[s // 3]).pdf(x) for s in subset]
    return np.max([f / level for f, level in zip(storms, z, strict=True)], axis=0).sum() / 16**2


@pytest.mark.parametrize(
    ("several", "one"),
    [
        (HUSLER_REISS, mj.BrownResnick(POWER)),
        (mj.BrownResnick(mj.CrossVariogram(POWER, [[0.0]])), mj.BrownResnick(POWER)),
        (
            mj.GeometricGaussian(mj.Separable(mj.Exponential(4), 0.5), 3),
            mj.GeometricGaussian(mj.Exponential(4), 3),
        ),
        (mj.Schlather(mj.Separable(mj.Exponential(4), RHO)), mj.Schlather(mj.Exponential(4))),
        (mj.ExtremalT(MATERN, 3), mj.ExtremalT(mj.Matern(4, 0.4), 3)),
        (SMITH, mj.Smith(COVS[0])),
        (mj.Smith(COVS[:1]), mj.Smith(COVS[0])),
    ],
    ids=lambda model: type(model).__name__,
)
def test_with_one_variable_a_model_is_its_univariate_form(several, one):
    z, design = np.random.default_rng(0).lognormal(size=(5, 3)), mj.pairwise(CORNERS)
    expected = mj.log_likelihood(one, z, design)
    np.testing.assert_allclose(mj.log_likelihood(several, z, design), expected, rtol=1e-12)


def test_pairwise_coefficient():
    h = np.linspace(0, 20, 256)
    theta = mj.cross_coefficient(HUSLER_REISS, h, (2, 1))
    np.testing.assert_allclose(theta, 2 * stats.norm.cdf(their_lambda(2, 1, h) / 2), rtol=1e-12)


def test_their_equation_3():
    theta = mj.cross_coefficient(HUSLER_REISS, [3, 4, 5], (0, 1, 2))
    assert theta == pytest.approx(sum(their_terms([0, 4, 8])), rel=1e-7)
    assert_simulated(HUSLER_REISS, [[0, 4, 8]], theta)


@pytest.mark.slow
def test_their_equations_2_and_5():
    theta, terms = mj.cross_coefficient(HUSLER_REISS, H, order=4), list(their_terms([0, 1, 3, 4]))
    assert theta == pytest.approx(sum(terms), rel=1e-6)
    assert theta == pytest.approx(4 * terms[0], rel=1e-6)
    assert_simulated(HUSLER_REISS, [[0, 1, 3, 4]], theta)
    own = 2 * stats.norm.cdf(their_lambda(0, 0, H) / 2)
    for scale, expected in ((0, own), (100, 2 * own)):
        model = mj.replace(HUSLER_REISS, cross=scale * LAMBDA)
        assert mj.cross_coefficient(model, H, order=4) == pytest.approx(expected, rel=1e-6)
    colocated = mj.cross_coefficient(HUSLER_REISS, 0.0, order=4)
    assert colocated == pytest.approx(2 * stats.norm.cdf(0.4), rel=1e-6)


def test_smith_cross_coefficient():
    theta = mj.cross_coefficient(SMITH, [0, H], (0, 1))
    np.testing.assert_allclose(theta, [smith_exponent([1, 1], [0, s]) for s in (3, 4)], rtol=1e-5)
    assert_simulated(SMITH, [[0, 3], [0, 4]], theta)
    # Round storms of variance 2 and 8 cross where exp(−r² / 16) is 4^(−1/3).
    round_ones = mj.Smith([2 * np.eye(2), 8 * np.eye(2), np.eye(2)])
    expected = 1 - 4 ** (-4 / 3) + 4 ** (-1 / 3)
    assert mj.cross_coefficient(round_ones, [0, H])[0] == pytest.approx(expected, rel=1e-9)


def test_smith_density_is_the_derivative_of_its_distribution():
    pair, step = SITES.take([0, 4]), 1e-4
    z = np.array([[1.0, 1.0], [0.4, 3.0], [6.0, 0.8], [2.0, 2.5]])
    corners = z[:, None] + step * np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]])
    exponents = np.asarray(SMITH.exponent(corners, pair))
    assert exponents[1].mean() == pytest.approx(smith_exponent(z[1], [0, 4]), rel=1e-5)
    differences = np.exp(-exponents) @ [1, 1, -1, -1] / (2 * step) ** 2
    np.testing.assert_allclose(np.exp(SMITH.log_density(z, pair)), differences, rtol=1e-4)


def test_smith_has_no_density_beyond_the_ratio_of_its_peaks():
    densities = SMITH.log_density(
        np.array([[1, 2.9], [1, 3.1], [1, np.nan], [1, 1]]), SITES.take([0, 6])
    )
    assert np.isfinite(densities).tolist() == [True, False, True, True]
    assert densities[2] == pytest.approx(-1)


@pytest.mark.slow
def test_smith_gradient_is_right_where_the_matrices_are_equal_and_where_not():
    design, z = mj.cross_pairwise(SITES), np.random.default_rng(0).uniform(1, 1.5, (3, 9))
    free = Free(SMITH)
    both = jit(jax.value_and_grad(lambda values: mj.log_likelihood(free.at(values), z, design)))
    for covs in (COVS, COVS[[0, 0, 0]]):
        at, move = free.values(mj.Smith(covs)), np.random.default_rng(1).normal(size=9) * 1e-5
        change = (both(at + move)[0] - both(at - move)[0]) / 2
        assert both(at)[1] @ move == pytest.approx(float(change), rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", [HUSLER_REISS, SMITH, mj.ExtremalT(MATERN, 3), APART], ids=lambda m: type(m).__name__
)
def test_simulation_has_every_pairwise_coefficient_and_that_of_all_sites(model):
    pairs = jit(lambda m: m.term_exponents(np.ones((2, 36, 1)), SITES, PAIRS.subsets))(model)
    assert_simulated(model, PAIRS.subsets, pairs[:, 0])
    assert_simulated(model, np.arange(9)[:, None], 1.0)
    assert_simulated(model, [range(9)], model.extremal_coefficient(SITES))


def test_independent_variables_factorise():
    z = np.random.default_rng(0).lognormal(size=(5, 9))
    own = [
        mj.log_likelihood(m, z[:, 3 * i : 3 * i + 3], mj.pairwise(CORNERS))
        for i, m in enumerate(APART.models)
    ]
    margins = np.sum(-1 / z - 2 * np.log(z))
    assert mj.log_likelihood(APART, z, PAIRS) == pytest.approx(
        float(sum(own) + 6 * margins), rel=1e-12
    )
    assert mj.replace(APART, **{"c.range": 7}).models[2].correlation.range == 7
    assert list(mj.parameters(APART)) == [
        "a.variogram.range",
        "smoothness",
        "cov",
        "c.correlation.range",
    ]
    with pytest.raises(ValueError, match="for one variable each"):
        mj.Independent([HUSLER_REISS])


def test_a_traced_singular_term_gives_nan():
    model, z = mj.replace(HUSLER_REISS, cross=0 * LAMBDA), np.ones((1, 9))
    assert np.isnan(jit(mj.log_likelihood)(model, z, PAIRS))


def test_practical_range():
    table = mj.practical_range(HUSLER_REISS)
    for (i, j), row in table.iterrows():
        for level, found in row.items():
            squares = max((2 * stats.norm.ppf(level / 2)) ** 2 - LAMBDA[i, j] ** 2, 0)
            assert found == pytest.approx(ALPHA * squares ** (1 / KAPPA), rel=1e-8)
    schlather = mj.Schlather(mj.Separable(mj.Exponential(4), 0.9))
    middle = optimize.brentq(lambda h: np.sqrt((1 - 0.9 * np.exp(-h / 4)) / 2) - 0.5, 0, 99)
    found = mj.practical_range(schlather, (1.2, 1.5, 1.8)).loc[0, 1]
    np.testing.assert_allclose(found, [0, middle, np.inf], rtol=1e-8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.0, (0, 3)), "no variable 3"),
        ((1.0, ("wind", 1)), "no variable 'wind'"),
        ((-1.0,), "from 0 up"),
        (([1, 1, 3], (0, 1, 2)), "not a triangle"),
        ((1.0, (0, 1, 2)), r"\(\.\.\., 3\)"),
        ((1.0, (0,)), "take two variables"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        mj.cross_coefficient(HUSLER_REISS, *arguments)
