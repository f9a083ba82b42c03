import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import maxjax as mj
from maxjax.compute import compiled
from maxjax.core import check, penalty_of
from maxjax.kernels import require_stationary, unwarped

RANDOM = np.random.default_rng(0)
PLANE = pd.DataFrame(RANDOM.uniform(0, 5, (40, 3)), columns=["x", "y", "height"])
# Across the date line.
SPHERE = pd.DataFrame({"lon": 160 + 8 * PLANE.x, "lat": 30 + 6 * PLANE.y, "height": PLANE.height})
LINE = PLANE[["x", "height"]]
SPACES = pytest.mark.parametrize(
    ("table", "length"), [(PLANE, 2), (SPHERE, 1500), (LINE, 2)], ids=["plane", "sphere", "line"]
)
matrix = compiled(lambda kernel, sites: kernel.matrix(sites))


def bent(kernel, size, seed=0):
    return mj.replace(kernel, warp=np.random.default_rng(seed).normal(0, size, kernel.warp.shape))


@SPACES
def test_a_varying_range_starts_stationary_and_stays_positive_definite(table, length):
    sites, smooth = mj.Sites(table), mj.PoweredExponential(length, 2)
    kernel, h = mj.VaryingRange(smooth, table, "height"), cdist(sites.coords, sites.coords)
    for slope in 0, -2, -0.3, 0.1, 1:
        found = matrix(mj.replace(kernel, **{"range[height]": slope}), sites)
        r = length * np.exp(slope * table.height.to_numpy())
        square = (r**2 + r[:, None] ** 2) / 2
        factor = (np.outer(r, r) / square) ** (sites.coords.shape[1] / 2)
        np.testing.assert_allclose(found, factor * np.exp(-(h**2) / square), rtol=1e-9, atol=1e-200)
        assert np.linalg.eigvalsh(found)[0] > -1e-12


def test_its_complement_does_not_cancel():
    kernel = mj.VaryingRange(mj.Nugget(mj.Exponential(1e18), 0), PLANE, "height")
    kernel, sites = mj.replace(kernel, **{"range[height]": 1e-9}), mj.Sites(PLANE)
    heights = PLANE.height.to_numpy()
    expected = (
        cdist(sites.coords, sites.coords) / 1e18 + (1e-9 * (heights - heights[:, None])) ** 2 / 2
    )
    np.testing.assert_allclose(matrix(mj.BoundedVariogram(kernel, 1), sites), expected, rtol=1e-7)


def test_a_formula_agrees_with_formulaic_at_new_sites():
    from formulaic import model_matrix

    from maxjax.kernels.formulas import evaluate

    formula = "scale(height) * center(lon) + np.log(lat / 40) + I(-height**2) + {height > 2}"
    kernel = mj.VaryingRange(mj.Exponential(1), SPHERE[:20], formula)
    expected = model_matrix(formula, SPHERE[:20]).model_spec.get_model_matrix(SPHERE[20:])
    assert list(mj.parameters(kernel)) == ["range", *(f"range[{c}]" for c in expected.columns[1:])]
    for (_, term, _), column in zip(kernel.terms, expected.columns[1:], strict=True):
        found = jax.jit(lambda sites, term=term: evaluate(term, sites))(mj.Sites(SPHERE[20:]))
        np.testing.assert_allclose(found, expected[column], atol=1e-10)


@SPACES
def test_a_warp_starts_as_the_identity_and_keeps_a_variogram_valid(table, length):
    sites, plain = mj.Sites(table), mj.PowerVariogram(length, 1.9)
    kernel, centring = mj.Warped(plain, table), np.eye(40) - 1 / 40
    h = cdist(sites.coords, sites.coords)
    np.testing.assert_allclose(matrix(kernel, sites), (h / length) ** 1.9, rtol=1e-9)
    for seed, size in enumerate([0.1, 0.5, 5]):
        found = np.asarray(matrix(warped := bent(kernel, size, seed), sites))
        moved = warped.deform(table).coords
        np.testing.assert_allclose(found, (cdist(moved, moved) / length) ** 1.9, 1e-7, 1e-12)
        assert np.linalg.eigvalsh(centring @ found @ centring)[-1] < 1e-10
        assert not found.diagonal().any()
        if sites.lonlat:
            np.testing.assert_allclose(np.linalg.norm(moved, axis=1), 6371.0088)


@pytest.mark.parametrize("size", [0.3, 3, 1e6])
def test_no_warp_folds_the_map(size):
    grid = np.indices((80, 80)).reshape(2, -1).T / 8 - 2.5
    for seed in range(5):
        kernel = bent(mj.Warped(mj.Exponential(1), PLANE), size, seed)
        corners = [kernel.deform(grid + step).coords for step in 1e-6 * np.eye(3, 2)]
        assert (np.linalg.det(np.stack(corners[:2], axis=1) - corners[2][:, None]) > 0).all()


def test_a_warp_neither_shifts_nor_turns_nor_scales():
    kernel = bent(mj.Warped(mj.Exponential(1), PLANE), 1e-6)
    knots = np.array(kernel.knots)
    before, moves = (
        (knots - knots.mean(0)) @ [1, 1j],
        (kernel.deform(knots).coords - knots) @ [1, 1j],
    )
    assert abs(moves).mean() > 1e-7
    assert abs(moves.mean()) + abs((before.conj() * moves).mean()) < 1e-10


def test_the_penalty_holds_every_direction_whatever_the_unit():
    def form(table):
        kernel = mj.Warped(mj.Exponential(1), table, stiffness=2)
        hessian = jax.jit(jax.hessian(lambda warp: penalty_of(mj.replace(kernel, warp=warp))))
        return hessian(kernel.warp).reshape(20, 20)

    assert np.linalg.eigvalsh(found := form(PLANE))[0] > 1e-3
    np.testing.assert_allclose(form(1000 * PLANE + 7), found, atol=1e-7)


def test_sites_are_moved_once_only_where_that_is_the_same():
    inner, sites = bent(mj.Warped(mj.Exponential(2), PLANE), 0.3), mj.Sites(PLANE)
    kernel = mj.BoundedVariogram(mj.Nugget(inner, 0.1), 2)
    plain, moved = unwarped(kernel, sites)
    assert "Warped" not in repr(plain)
    np.testing.assert_allclose(matrix(plain, moved), matrix(kernel, sites), rtol=1e-10)
    assert unwarped(outer := mj.Anisotropic(inner, 2, 0), sites)[0] is outer


def varying(formula="height", table=PLANE):
    return mj.VaryingRange(mj.Exponential(1), table, formula)


def warped(table=PLANE, **options):
    return mj.Warped(mj.Exponential(1), table, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mj.VaryingRange(mj.PowerVariogram(1, 1), PLANE, "x"), "Warped takes any"),
        (lambda: mj.VaryingRange(warped(), PLANE, "x"), "isotropic"),
        (lambda: varying("1"), "must name covariates"),
        (lambda: varying("x +"), "not a formula"),
        (lambda: varying("slope"), "uses slope, but .* x, y, height"),
        (lambda: varying("height**2"), "no power"),
        (lambda: varying("bs(x, 4)"), "Compute bs"),
        (lambda: varying("x + I(2 * x - 1)"), r"range\[I.* cannot be estimated"),
        (lambda: varying("scale(height)", PLANE.assign(height=0.1)), "cannot be estimated"),
        (lambda: varying("log(x - 1)"), "not finite for site"),
        (lambda: mj.simulate(jax.random.key(0), mj.Schlather(varying()), [[0, 0]], 1), "height"),
        (lambda: check(varying(), mj.Sites(PLANE.assign(height=np.nan))), "missing"),
        (lambda: check(varying(), mj.Sites(SPHERE)), "made for sites in x and y"),
        (lambda: mj.replace(varying(), **{"range[x]": 1}), r"range, range\[height\]"),
        (lambda: warped(PLANE[:5]), "at most the 5 locations"),
        (lambda: warped(knots=2), "from 3 up"),
        (lambda: warped(stiffness=-1), "stiffness"),
        (lambda: warped(PLANE.to_numpy()), "1 or 2 dimensions"),
        (lambda: warped(PLANE.assign(y=PLANE.x)), "one line"),
        (lambda: warped(SPHERE.assign(lon=70 * PLANE.x, lat=0.0)), "within 90°"),
        (lambda: warped().deform(SPHERE), "made for sites in 2 dimensions"),
        (lambda: require_stationary(mj.Schlather(warped())), "no function of distance"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_covariate_far_from_zero_is_pointed_out():
    with pytest.warns(mj.MaxjaxWarning, match="center"):
        varying("x", PLANE + 700)


def test_prediction_on_the_sphere_follows_the_deformed_map():
    plain = mj.PowerVariogram(1500.0, 1.0)
    kernel, z, key = bent(mj.Warped(plain, SPHERE), 0.2), [3.0, 0.7], jax.random.key(0)
    given = SPHERE[:2], SPHERE[2:5]
    cases = [(kernel, given), (plain, [kernel.deform(part) for part in given])]
    found = [mj.predict(mj.BrownResnick(k), z, *sites) for k, sites in cases]
    np.testing.assert_allclose(*found, rtol=1e-5)
    draws = [mj.simulate_conditional(key, mj.BrownResnick(k), z, *sites, 4) for k, sites in cases]
    np.testing.assert_allclose(*draws, rtol=1e-5)


def test_prediction_reads_the_covariates_of_the_new_sites():
    model = mj.Schlather(mj.replace(varying(), **{"range[height]": 0.5}))
    median = mj.predict(model, [3.0], PLANE[:1], PLANE[1:2])[0.5].item()
    assert model.conditional_cdf([3.0, median], PLANE[:2]) == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(ValueError, match="height"):
        mj.predict(model, [3.0], PLANE[:1], PLANE[["x", "y"]][1:2])
