import functools

import jax
import numpy as np
import pytest
from scipy import special

import maxjax as mj
from maxjax.core.parameters import check
from maxjax.optimise.coordinates import Coordinates, Free, limits, shrinkage

# With the library's own settings, compiling takes half the time.
jit = functools.partial(jax.jit, compiler_options=mj.compiler_options())

PLACES = np.random.default_rng(0).uniform(0, 10, (6, 2))
LAMBDA = np.array([[0, 0.8, 1.2], [0.8, 0, 1.0], [1.2, 1.0, 0]])
RHO = np.array([[1, 0.6, -0.2], [0.6, 1, 0.3], [-0.2, 0.3, 1]])
NU = np.array([0.4, 1.0, 1.5])
POWER = mj.PowerVariogram(4, 1.2)


def stacked(kinds, **options):
    return mj.Sites(np.tile(PLACES, (len(kinds), 1)), np.repeat(kinds, len(PLACES)), **options)


THREE = stacked([0, 1, 2])
H = np.linalg.norm(THREE.coords[:, None] - THREE.coords, axis=-1)
PAIR = np.ix_(THREE.variable, THREE.variable)
matrix = jit(lambda kernel: kernel.matrix(THREE))


def test_values_follow_the_formulas():
    gamma = matrix(mj.CrossVariogram(POWER, LAMBDA))
    np.testing.assert_allclose(2 * gamma, LAMBDA[PAIR] ** 2 + 2 * (H / 4) ** 1.2)
    rho = matrix(mj.Separable(mj.Exponential(3), RHO))
    np.testing.assert_allclose(rho, RHO[PAIR] * np.exp(-H / 3))
    nu, x = ((NU[:, None] + NU) / 2)[PAIR], np.maximum(H, 1e-30) / 3
    expected = RHO[PAIR] * 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    np.testing.assert_allclose(matrix(mj.MultivariateMatern(3, NU, RHO)), expected, rtol=1e-10)


@pytest.mark.parametrize(
    "kernel", [mj.Separable(mj.Exponential(3), RHO), mj.MultivariateMatern(3, NU, RHO)]
)
def test_complement(kernel):
    both = jit(jax.vmap(lambda i: [f(THREE.site(0), THREE.site(i)) for f in functions]))
    functions = kernel.between, kernel.complement
    np.testing.assert_allclose(sum(both(np.arange(18))), 1, rtol=1e-14)


def test_a_nugget_inside_is_shared_by_the_variables_and_one_outside_is_not():
    inside = matrix(mj.CrossVariogram(mj.Nugget(POWER, 0.3), LAMBDA))
    outside = matrix(mj.Nugget(mj.CrossVariogram(POWER, LAMBDA), 0.3))
    np.testing.assert_allclose(outside - inside, 0.3 * (H == 0) - 0.3 * np.eye(18), atol=1e-14)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mj.CrossVariogram(POWER, -0.1), r"cross of CrossVariogram must be in \[0, inf\)"),
        (
            lambda: mj.CrossVariogram(POWER, [[0, 3, 1], [3, 0, 1], [1, 1, 0]]),
            r"the entry \[0,1\] must lie between 0 and 2",
        ),
        # A star's distances meet every triangle inequality, and are no points' distances.
        (
            lambda: mj.CrossVariogram(
                POWER, [[0, 1, 1, 1], [1, 0, 2, 2], [1, 2, 0, 2], [1, 2, 2, 0]]
            ),
            "conditionally negative definite",
        ),
        (lambda: mj.CrossVariogram(POWER, [[0, 1], [2, 0]]), "symmetric"),
        (lambda: mj.CrossVariogram(POWER, [0.5, 0.5]), "matrix"),
        (lambda: mj.CrossVariogram(mj.Exponential(1), 0.5), "needs a variogram"),
        (lambda: mj.CrossVariogram(mj.CrossVariogram(POWER, 1), 1), "for one variable"),
        (lambda: mj.Separable(mj.Exponential(1), 1.0), r"in \(-1, 1\)"),
        (lambda: mj.Separable(mj.Exponential(1), np.nan), r"in \(-1, 1\)"),
        (lambda: mj.Separable(mj.Exponential(1), [[2, 0], [0, 2]]), "ones on its diagonal"),
        (
            lambda: mj.Separable(mj.Exponential(1), [[1, 0, 0.9], [0, 1, 0.9], [0.9, 0.9, 1]]),
            r"the entry \[0,1\] must lie between 0.62 and 1",
        ),
        (lambda: mj.MultivariateMatern(1, 0.5, 0.5), "a smoothness for each"),
        (lambda: mj.MultivariateMatern(1, NU, 0.5), "a matrix as cross"),
        (lambda: check(mj.CrossVariogram(POWER, 0.5), THREE), "3 × 3 matrix"),
        (lambda: check(mj.MultivariateMatern(1, [0.1, 1, 3], RHO), THREE), "times the bounds"),
    ],
)
def test_invalid_values_are_refused_with_their_bound(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_the_matern_bound_is_where_the_spectrum_turns_indefinite():
    """The spectral densities are ∝ Γ(ν + d/2) / Γ(ν) times powers that cancel in their ratio."""
    check(mj.MultivariateMatern(1, [0.5, 2.0], 0.8), stacked([0, 1]))
    with pytest.raises(ValueError, match=r"between -0.8 and 0.8 .* 2 dimensions, not 0.801"):
        check(mj.MultivariateMatern(1, [0.5, 2.0], 0.801), stacked([0, 1]))
    rise = special.poch([0.5, 2.0, 1.25], 1.5)
    bound = np.sqrt(rise[0] * rise[1]) / rise[2]
    with pytest.raises(ValueError, match=f"{bound:.6g} .* 3 dimensions"):
        check(mj.MultivariateMatern(1, [0.5, 2.0], 0.8), stacked([0, 1], lonlat=True))


@pytest.mark.parametrize(
    "kernel",
    [
        mj.CrossVariogram(POWER, 1 - np.eye(4)),
        mj.Separable(mj.Exponential(3), 0.5 + 0.5 * np.eye(4)),
        mj.MultivariateMatern(3, [0.5, 1, 1.5, 2], 0.3 + 0.7 * np.eye(4)),
        mj.MultivariateMatern(3, [0.5, 1], 0.3),
    ],
    ids=lambda kernel: f"{type(kernel).__name__} for {kernel.n_variables}",
)
def test_every_point_of_the_optimiser_is_a_valid_model(kernel):
    free, sites = Free(kernel), stacked(range(kernel.n_variables))
    size, blocks = len(free.names), free.blocks([])
    ends = limits([entry.interval for entry in free.entries], -np.inf, np.inf)
    plain = np.zeros(size), np.ones(size), np.zeros(size, bool)
    coordinates = Coordinates(ends, *plain, blocks, shrinkage(free, blocks, 2))

    @jit
    def at(point):
        point = point.clip(*coordinates.box())
        values = coordinates.constrain(point)
        model = free.at(values)
        return model, model.matrix(sites), coordinates.unconstrain(values) - point

    for point in np.random.default_rng(1).uniform(-3, 3, (100, size)):
        model, values, moved = jax.device_get(at(point))
        check(model, sites)
        if isinstance(kernel, mj.CrossVariogram):
            values = values[:1] + values[:, :1] - values
        assert np.linalg.eigvalsh(values)[0] > -1e-10 * values.max()
        np.testing.assert_allclose(moved, 0, atol=1e-5)


def test_named_parameters_refuse_sites_that_are_numbered_otherwise():
    kernel = mj.MultivariateMatern(3, [0.5, 1], 0.3).canonical_form(
        frozenset(), stacked(["wind", "gust"])
    )
    assert "variables=('wind', 'gust')" in repr(kernel)
    with pytest.raises(ValueError, match=r"variables=\('wind', 'gust'\)"):
        check(kernel, stacked(["gust"]))
    renumbered = stacked(["gust"], variables=kernel.variables)
    check(kernel, renumbered)
    assert set(renumbered.variable) == {1}
