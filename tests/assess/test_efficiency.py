import itertools
import types

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import maxjax as mj

GRID = np.array([(x, y) for y in range(10) for x in range(10)], dtype=float)
EXPONENTIAL = mj.Gaussian(mj.Exponential(5.0))
SITES = np.random.default_rng(0).uniform(0, 10, (9, 2))
POWERED = mj.Gaussian(mj.PoweredExponential(4.0, 1.3))

# Per cent and numbers of terms, from (18) and (19) of Huser, Stein and Zhong, by squared cutoff.
COMPOSITE = {
    2: {1: (90.46, 180), 2: (82.59, 342), 4: (74.49, 502), 5: (64.77, 790), 8: (60.58, 918)},
    3: {2: (86.75, 324), 4: (81.43, 772), 5: (72.29, 2436), 8: (69.33, 3332)},
    4: {2: (90.54, 81), 4: (84.25, 433), 5: (78.31, 3809), 8: (75.83, 6433)},
    5: {4: (80.61, 64), 5: (82.43, 3232), 8: (80.43, 7392)},
}
VECCHIA = {2: 78.01, 3: 89.85, 4: 91.42, 5: 96.96, 9: 98.87, 13: 99.71, 21: 99.91}


@pytest.mark.parametrize("order", COMPOSITE)
def test_composite_efficiencies_of_the_paper(order):
    for square, (expected, terms) in COMPOSITE[order].items():
        design = mj.composite(GRID, order, cutoff=square**0.5)
        assert design.n_terms == terms
        assert 100 * mj.efficiency(EXPONENTIAL, design).overall == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("order", VECCHIA)
def test_vecchia_efficiencies_of_the_paper(order):
    design = mj.vecchia(GRID, order, ordering="coordinate")
    result = mj.efficiency(EXPONENTIAL, design)
    assert design.n_terms == 199
    assert 100 * result.overall == pytest.approx(VECCHIA[order], abs=0.01)
    assert result.marginal["range"] == pytest.approx(result.overall)


def by_double_sum(design):
    """The covariance by (18) and (19) as they are written, with derivatives by hand."""
    h = cdist(SITES, SITES) / 4.0
    matrix = np.exp(-(h**1.3))
    slopes = [matrix * h**1.3 * 1.3 / 4.0, -matrix * h**1.3 * np.log(h + np.eye(len(h)))]
    terms = []
    for subset, weight in zip(design.subsets, design.weights, strict=True):
        s = subset[subset >= 0]
        inverse = np.linalg.inv(matrix[np.ix_(s, s)])
        terms.append((s, [weight * inverse @ d[np.ix_(s, s)] @ inverse for d in slopes]))
    sensitivity, variability = np.zeros((2, 2)), np.zeros((2, 2))
    for i, j in np.ndindex(2, 2):
        sensitivity[i, j] = sum(np.trace(a[i] @ slopes[j][np.ix_(s, s)]) for s, a in terms) / 2
        for (s, a), (t, b) in itertools.product(terms, repeat=2):
            cross = matrix[np.ix_(s, t)]
            variability[i, j] += np.trace(a[i] @ cross @ b[j] @ cross.T) / 2
    inverse = np.linalg.inv(sensitivity)
    return inverse @ variability @ inverse


@pytest.mark.parametrize("omega", [-1.0, 0.3])
def test_two_parameters_against_the_double_sum(omega):
    design = mj.vecchia(SITES, 3, omega=omega)
    result, cov, best = (
        mj.efficiency(POWERED, design),
        *map(by_double_sum, (design, mj.full(SITES))),
    )
    assert result.names == ("range", "smoothness")
    np.testing.assert_allclose(result.cov, cov, rtol=1e-9)
    np.testing.assert_allclose(result.full_cov, best, rtol=1e-9)
    assert result.overall == pytest.approx((np.linalg.det(best) / np.linalg.det(cov)) ** 0.25)
    assert result.marginal["smoothness"] == pytest.approx((best[1, 1] / cov[1, 1]) ** 0.5)


def test_full_likelihood_is_efficient_for_any_kernel():
    model = mj.Gaussian(mj.Nugget(mj.Anisotropic(mj.Matern(3.0, 0.8), 2.0, 0.4), 0.1))
    result = mj.efficiency(model, mj.full(SITES), fixed="nugget")
    assert result.names == ("range", "smoothness", "ratio", "angle")
    np.testing.assert_allclose([result.overall, *result.marginal.values()], 1, rtol=1e-8)


def test_gradient_in_the_weights():
    design = mj.vecchia(SITES, 3)

    def overall(weights):
        return mj.efficiency(POWERED, mj.Design(SITES, design.subsets, weights)).overall

    gradient = jax.jit(jax.grad(overall))(design.weights)
    step = 1e-6 * np.random.default_rng(1).normal(size=design.n_terms)
    change = (overall(design.weights + step) - overall(design.weights - step)) / 2
    assert float(gradient @ step) == pytest.approx(float(change), rel=1e-6)
    assert gradient @ design.weights == pytest.approx(0, abs=1e-10)


def test_traced_models_and_designs():
    design = mj.vecchia(SITES, 3)
    batch = jax.vmap(lambda r, d: mj.efficiency(mj.replace(POWERED, range=r), d), (0, None))
    result = jax.jit(batch)(np.array([4.0, -1.0]), design)
    assert result.overall[0] == pytest.approx(float(mj.efficiency(POWERED, design).overall))
    assert np.isnan(result.marginal["range"][1])


@pytest.mark.parametrize("parameter", [None, "range"])
def test_best_omega_beats_a_fine_grid(parameter):
    def value(omega):
        result = mj.efficiency(POWERED, mj.vecchia(SITES, 3, omega=omega))
        return float(result.marginal.get(parameter, result.overall))

    omega = mj.best_omega(POWERED, mj.vecchia(SITES, 3), parameter=parameter)
    others = [*np.linspace(-1, 1, 41), max(omega - 1e-4, -1), omega + 1e-4]
    assert value(omega) >= max(map(value, others))
    assert value(omega) > value(-1.0)


def test_omega_is_idle_for_pairs():
    assert mj.best_omega(POWERED, mj.vecchia(SITES, 2)) == -1


def test_refusals():
    with pytest.raises(ValueError, match="expected_godambe"):
        mj.efficiency(mj.Schlather(mj.Exponential(1.0)), mj.pairwise(SITES))
    with pytest.raises(ValueError, match="does not identify range, smoothness"):
        mj.efficiency(POWERED, mj.pairwise(GRID, cutoff=1))
    for length in (3.5, 50.0):
        with pytest.raises(ValueError, match="double precision"):
            mj.efficiency(mj.replace(POWERED, range=length, smoothness=2), mj.pairwise(GRID))
    with pytest.raises(ValueError, match="must come from vecchia"):
        mj.best_omega(POWERED, mj.pairwise(SITES))


def test_simulation_agrees_with_the_exact_covariance():
    design = mj.vecchia(SITES, 3)
    exact = mj.efficiency(POWERED, design)
    expected = mj.expected_godambe(jax.random.key(0), POWERED, design, 25, draws=20_000)
    np.testing.assert_allclose(np.diag(expected.sensitivity / exact.sensitivity), 25, rtol=0.1)
    for name, error in expected.monte_carlo_error.items():
        assert abs(expected.stderr[name] - exact.stderr[name] / 5) < 4 * error
        assert error < 0.03 * expected.stderr[name]


def test_expected_error_of_the_papers_simulation():
    """Their Table 3 has 3.34% for the range, from 1024 fits: itself uncertain by 0.07."""
    model = mj.GeometricGaussian(mj.Exponential(5.0), 10.0)
    design = mj.vecchia(GRID, 2, ordering="coordinate")
    expected = mj.expected_godambe(jax.random.key(0), model, design, 100, fixed="variance")
    assert 100 * expected.stderr["range"] / 5 == pytest.approx(3.34, abs=0.25)


def test_a_fit_stands_for_its_model():
    fit, design = types.SimpleNamespace(model=POWERED), mj.vecchia(SITES, 3)
    assert mj.efficiency(fit, design).overall == mj.efficiency(POWERED, design).overall
    assert mj.best_omega(fit, design) == mj.best_omega(POWERED, design)
