"""Each family against its closed forms and its special cases."""

import functools

import jax
import numpy as np
import pytest
from scipy import stats

import maxjax as mj
from maxjax.models import MaxStable
from maxjax.models.many_sites import sampled_exponent

# With the library's own settings, compiling takes half the time.
jit = functools.partial(jax.jit, compiler_options=mj.compiler_options())

PAIR = np.array([[0.0, 0.0], [0.6, 0.8]])
RHO = np.exp(-0.5)
EXPONENTIAL = mj.Exponential(2)
Z = np.exp(np.random.default_rng(0).gumbel(size=(50, 2)))
SCATTER = np.random.default_rng(1).uniform(0, 3, (40, 2))


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (mj.BrownResnick(mj.PowerVariogram(2, 1)), 2 * stats.norm.cdf(0.5)),
        (mj.GeometricGaussian(EXPONENTIAL, 3), 2 * stats.norm.cdf(np.sqrt(1.5 * (1 - RHO)))),
        (mj.Schlather(EXPONENTIAL), 1 + np.sqrt((1 - RHO) / 2)),
        (mj.ExtremalT(EXPONENTIAL, 4), 2 * stats.t.cdf(np.sqrt(5 * (1 - RHO) / (1 + RHO)), 5)),
        (mj.Smith([[1, 0], [0, 4]]), 2 * stats.norm.cdf(np.sqrt(0.36 + 0.16) / 2)),
    ],
    ids=lambda value: type(value).__name__,
)
def test_pair_coefficient(model, expected):
    assert model.extremal_coefficient(PAIR) == pytest.approx(expected, abs=1e-10)
    assert model.extremal_coefficient(0 * PAIR) == pytest.approx(1, abs=1e-7)
    assert model.extremal_coefficient(PAIR[:1]) == pytest.approx(1)


@pytest.mark.parametrize(("a", "b"), [(-2.2, 10.2), (-0.5, 1.0), (0.5, 1.5), (0.9, 0.0)])
def test_tukey_coefficient_is_equation_9(a, b):
    delta = b / abs(a) * np.sqrt((2 - a + RHO * a) / ((1 + RHO) * (1 - a)))
    r = abs(a) * np.sqrt((1 - RHO**2) / ((2 - a) ** 2 - (RHO * a) ** 2))
    both = stats.multivariate_normal([0, 0], [[1, r], [r, 1]]).cdf([delta, r * delta])
    expected = 2 - 2 * (stats.norm.cdf(r * delta) + stats.norm.cdf(delta) - 2 * both)
    coefficient = mj.Tukey(EXPONENTIAL, a, b).extremal_coefficient(PAIR)
    assert coefficient == pytest.approx(expected, abs=1e-6)


def test_tukey_is_geometric_gaussian_at_zero_and_smooth_there():
    def density(a):
        return mj.Tukey(EXPONENTIAL, a, 1.5).log_density(Z, PAIR).sum()

    expected = mj.GeometricGaussian(EXPONENTIAL, 2.25).log_density(Z, PAIR).sum()
    assert density(0.0) == pytest.approx(float(expected), abs=1e-6)
    slope, curvature = jit(lambda a: jax.jvp(jax.grad(density), (a,), (1.0,)))(0.0)
    below, middle, above = (float(density(a)) for a in (-1e-3, 0.0, 1e-3))
    assert slope == pytest.approx((above - below) / 2e-3, rel=1e-4)
    assert curvature == pytest.approx((above - 2 * middle + below) / 1e-6, rel=1e-3)


def test_tukey_ties_have_infinite_density_and_are_left_out():
    model, design = mj.Tukey(EXPONENTIAL, 0.5, 1), mj.Design(PAIR, [(0, 1)])
    tied = Z.copy()
    tied[:2] = [[2, 2], [3, 3 * (1 + 5e-7)]]
    densities = model.log_density(tied, PAIR)
    assert densities[0] == np.inf
    assert mj.log_likelihood(model, tied, design) == pytest.approx(densities[2:].sum())


def test_extremal_t_tends_to_brown_resnick():
    df = 1e5
    near = mj.ExtremalT(mj.Exponential(2 * df), df).log_density(Z, PAIR)
    limit = mj.BrownResnick(mj.PowerVariogram(2, 1)).log_density(Z, PAIR)
    np.testing.assert_allclose(near, limit, rtol=1e-3, atol=1e-4)


def test_smith_exponent_where_it_has_no_density():
    """Three sites on a line: V is the integral of the highest storm."""
    line, z = np.array([[0.0, 0.0], [1.0, 0.0], [2.5, 0.0]]), np.array([1.0, 2.0, 0.7])
    x, step = np.linspace(-15, 15, 300001, retstep=True)
    expected = np.max(stats.norm.pdf(x[:, None], line[:, 0], 1.5) / z, axis=1).sum() * step
    model = mj.Smith([[2.25, 0], [0, 1]])
    assert model.exponent(z, line) == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ValueError, match="for site 0, site 1, site 2 .* on one line"):
        model.log_density(z, line)
    with pytest.raises(ValueError, match="more than 3 sites in 2 dimensions"):
        model.log_density(np.ones(4), SCATTER[:4])
    with pytest.raises(ValueError, match="positive definite"):
        mj.Smith([[1, 2], [2, 1]])
    with pytest.raises(ValueError, match="sites in 1 dimensions"):
        model.exponent([1, 1], [0, 1])


def test_smith_on_the_sphere_is_in_kilometres_east_and_north():
    model = mj.Smith([[100.0**2, 0], [0, 25.0**2]])
    degrees = np.degrees(50 / 6371.0088)
    east = mj.Sites([[10, 60], [10 + 2 * degrees, 60]], lonlat=True)
    north = mj.Sites([[10, 60], [10, 60 + degrees]], lonlat=True)
    assert model.extremal_coefficient(east) == pytest.approx(2 * stats.norm.cdf(0.25), abs=1e-4)
    assert model.extremal_coefficient(north) == pytest.approx(2 * stats.norm.cdf(1.0), abs=1e-4)


def test_logistic_recursion_is_the_sum_over_partitions():
    model, sites = mj.Logistic(0.4), mj.Sites(SCATTER[:5])
    z = np.exp(np.random.default_rng(2).gumbel(size=(20, 5)))
    z[0, 1] = np.nan
    general = jit(MaxStable.term_log_densities)(
        model, np.log(z).T[:, None], sites, np.arange(5)[None]
    )
    np.testing.assert_allclose(model.log_density(z, sites), general[0], rtol=1e-10)


def test_logistic_at_many_sites_and_at_independence():
    z, line = np.exp(np.random.default_rng(3).gumbel(size=300)), np.arange(300)
    assert mj.Logistic(0.3).extremal_coefficient(line) == pytest.approx(300**0.3)
    density = jit(jax.value_and_grad(lambda alpha: mj.Logistic(alpha).log_density(z, line)))
    value, slope = density(1.0)
    assert value == pytest.approx(np.sum(-1 / z - 2 * np.log(z)), abs=1e-8)
    assert slope == pytest.approx(float(value - density(1 - 1e-9)[0]) / 1e-9, rel=1e-3)


def test_coefficient_of_many_sites():
    """Smith's storms on a line: each site owns the storms that are nearest to it."""
    line = np.sort(np.random.default_rng(4).uniform(0, 20, 30))
    expected = 1 + np.sum(2 * stats.norm.cdf(np.diff(line) / 2) - 1)
    assert mj.Smith([[1.0]]).extremal_coefficient(line) == pytest.approx(expected, rel=1e-3)
    same = mj.BrownResnick(mj.PowerVariogram(np.sqrt(2), 2))
    assert same.extremal_coefficient(line) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    "model",
    [
        mj.GeometricGaussian(EXPONENTIAL, 3),
        mj.ExtremalT(EXPONENTIAL, 3),
        mj.Tukey(EXPONENTIAL, 0.5, 1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_sampled_exponent_and_its_gradient_agree_with_quadrature(model):
    sites, z = mj.Sites(SCATTER[:6]), np.array([0.7, np.nan, np.nan, 1.5, np.nan, np.nan])
    sampled = jit(jax.value_and_grad(lambda model: sampled_exponent(model, z, sites)))(model)
    exact = jit(jax.value_and_grad(lambda m: m.exponent(z[::3], SCATTER[:6:3])))(model)
    assert sampled[0] == pytest.approx(float(exact[0]), rel=1e-3)
    np.testing.assert_allclose(jax.tree.leaves(sampled[1]), jax.tree.leaves(exact[1]), atol=3e-3)


def test_too_many_sites_in_a_term_are_refused():
    with pytest.raises(ValueError, match=r"at most 5 sites.*vecchia"):
        mj.BrownResnick(mj.PowerVariogram(1, 1)).log_density(np.ones(6), SCATTER[:6])
    with pytest.raises(ValueError, match=r"Tukey has a density for at most 3 sites"):
        mj.log_likelihood(mj.Tukey(EXPONENTIAL, 0, 1), np.ones((1, 40)), mj.vecchia(SCATTER, 4))


def test_schlather_pairs_in_closed_form_are_extremal_t_by_quadrature():
    z = np.array([[1, 1], [0.3, 7], [1e-2, 1e9], [1e9, 0.5], [2, np.nan], [np.nan, np.nan]])

    def derivatives(family):
        def value(range_):
            return mj.log_likelihood(family(mj.Exponential(range_)), z, design)

        def all_three(range_):
            return value(range_), jax.grad(value)(range_), jax.hessian(value)(range_)

        return jit(jax.vmap(all_three))(np.array([0.05, 2.0, 1e4]))

    design = mj.pairwise(PAIR)
    general = derivatives(lambda correlation: mj.ExtremalT(correlation, 1.0))
    np.testing.assert_allclose(derivatives(mj.Schlather), general, rtol=1e-8)


def test_a_kernel_of_the_wrong_kind_is_refused():
    with pytest.raises(ValueError, match="Wrap a correlation in BoundedVariogram"):
        mj.BrownResnick(EXPONENTIAL)
    with pytest.raises(ValueError, match="Schlather needs a correlation"):
        mj.Schlather(mj.PowerVariogram(1, 1))
