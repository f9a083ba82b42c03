import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import maxjax as mj
from maxjax.core import penalty_of
from maxjax.optimise import Free

SITES = pd.DataFrame(np.random.default_rng(0).uniform(0, 10, (25, 2)), columns=["x", "y"])
DESIGN, POWER = mj.pairwise(SITES), mj.PowerVariogram(3.0, 1.0)
# The east is stretched, by a map that is not among the kernel's own.
TRUE_MAP = np.column_stack([4 * np.exp(SITES.x / 8), SITES.y * np.exp(SITES.x / 16 - 0.3)])


def model(**options):
    return mj.BrownResnick(mj.Warped(POWER, SITES, 8, **options))


def fields(places, seed=0):
    return np.asarray(mj.simulate(jax.random.key(seed), mj.BrownResnick(POWER), places, 600))


def distortion(kernel, places):
    """The standard deviation of the log of the fitted distances over the true ones."""
    return np.log(pdist(kernel.deform(SITES).coords) / pdist(places)).std()


@pytest.fixture(scope="module")
def z():
    return fields(TRUE_MAP)


@pytest.fixture(scope="module")
def fit(z):
    return mj.fit(model(), z, DESIGN)


def test_a_deformation_is_recovered(fit):
    assert fit.converged
    assert distortion(fit.model.variogram, TRUE_MAP) < distortion(model().variogram, TRUE_MAP) / 2.5


def test_a_stationary_map_stays_nearly_as_it_is():
    z = fields(SITES.to_numpy(), 1)
    chosen, loose = (mj.fit(model(stiffness=s), z, DESIGN).model.variogram for s in (None, 0))
    assert distortion(chosen, SITES) < min(0.04, distortion(loose, SITES) / 2)


def test_the_penalty_is_maximised_but_not_reported(fit, z):
    assert fit.log_likelihood == pytest.approx(float(mj.log_likelihood(fit, z, DESIGN)), abs=1e-6)
    free = Free(fit.model)

    def objective(values):
        return float(mj.log_likelihood(free.at(values), z, DESIGN) - penalty_of(free.at(values)))

    for step in np.random.default_rng(0).normal(0, 1e-3, (3, len(fit.names))):
        above, at, below = (objective(fit.estimates + side * step) for side in (1, 0, -1))
        assert abs(above - below) < 0.02 * (2 * at - above - below)
        assert 2 * at - above - below == pytest.approx(step @ fit.sensitivity @ step, rel=1e-3)


def test_the_chosen_stiffness_has_the_least_clic(fit, z):
    stiffness = fit.model.variogram.stiffness
    same, *others = (mj.fit(model(stiffness=f * stiffness), z, DESIGN) for f in (1, 0.1, 10))
    assert same.clic == pytest.approx(fit.clic, abs=0.01)
    assert fit.clic < min(other.clic for other in others)
    unpenalised = mj.godambe(mj.replace(model(), **mj.parameters(fit)), z, DESIGN)
    trace = np.trace(np.linalg.solve(fit.sensitivity, unpenalised.variability))
    assert fit.clic == pytest.approx(2 * (trace - fit.log_likelihood), abs=0.01)


def test_the_choice_does_not_depend_on_the_scale_of_the_design(fit, z):
    heavy = mj.fit(model(), z, mj.Design(SITES, DESIGN.subsets, 100 * DESIGN.weights))
    np.testing.assert_allclose(heavy.estimates, fit.estimates, atol=1e-3)
    np.testing.assert_allclose(np.diag(heavy.cov), np.diag(fit.cov), rtol=0.01)


def test_all_errors_count_the_penalty_alike(fit, z, reloaded):
    np.testing.assert_allclose(mj.godambe(fit, z, DESIGN).cov, fit.cov, rtol=1e-4, atol=1e-8)
    table = mj.delta_method(reloaded(fit), lambda model, _: model.variogram.warp[0, 1])
    assert table.stderr[0] == pytest.approx(fit.stderr["warp[0,1]"], rel=1e-4)
    ends = mj.profile_likelihood(fit, z, DESIGN, "warp[0,1]").conf_int()
    np.testing.assert_allclose(ends, fit.conf_int()["warp[0,1]"], atol=0.2 * table.stderr[0])


def test_a_penalised_warp_is_not_tested(fit, z):
    null = mj.fit(model(), z, DESIGN, fixed="warp")
    with pytest.raises(ValueError, match="stiffness=0"):
        mj.likelihood_ratio_test(null, fit)
    assert mj.likelihood_ratio_test(null, mj.fit(model(stiffness=0), z, DESIGN)).p_value < 1e-3
    with pytest.raises(ValueError, match="different penalties"):
        mj.likelihood_ratio_test(mj.fit(model(), z, DESIGN, fixed="smoothness"), fit)


def test_what_cannot_choose_a_stiffness_says_so(z):
    with pytest.raises(ValueError, match="Give Warped a stiffness"):
        mj.fit(model(), z[:3], DESIGN)
    with pytest.raises(ValueError, match="no penalty"):
        mj.fit_least_squares(model(), z, DESIGN)


@pytest.mark.slow
def test_a_traced_fit_chooses_the_same(fit, z):
    traced = jax.jit(lambda z: mj.fit(model(), z, DESIGN))(z)
    np.testing.assert_allclose(traced.estimates, fit.estimates, atol=1e-3)
    np.testing.assert_allclose(traced.cov, fit.cov, rtol=0.01, atol=1e-6)


def test_a_range_field_is_recovered_on_the_sphere_in_any_unit(reloaded):
    sites = pd.DataFrame({"lon": SITES.x, "lat": 40 + SITES.y, "elevation": 300 * SITES.x})

    def start(sites):
        return mj.Schlather(mj.VaryingRange(mj.Exponential(400.0), sites, "elevation"))

    truth = mj.replace(start(sites), **{"range[elevation]": -4e-4})
    z = mj.simulate(jax.random.key(0), truth, sites, 600)
    fit = mj.fit(start(sites), z, design := mj.pairwise(sites))
    slope, error = fit.params["range[elevation]"], fit.stderr["range[elevation]"]
    assert abs(slope + 4e-4) < 2.5 * error < 2e-4
    null = mj.fit(start(sites), z, design, fixed="range[elevation]")
    assert mj.likelihood_ratio_test(null, reloaded(fit)).p_value < 1e-3
    assert mj.log_likelihood(reloaded(fit), z, design) == pytest.approx(float(fit.log_likelihood))
    tiny = sites.assign(elevation=sites.elevation * 1e-9)
    other = mj.fit(start(tiny), z, mj.pairwise(tiny))
    assert other.converged
    assert other.params["range[elevation]"] * 1e-9 == pytest.approx(slope, rel=1e-4)


def test_a_rough_covariate_is_searched_with_both_signs():
    from benchmarks.nonstationary import SITES

    model = mj.Schlather(mj.VaryingRange(mj.Exponential(3.0), SITES, "center(height)"))
    z, design = mj.simulate(jax.random.key(300), model, SITES, 50), mj.pairwise(SITES)
    fit, single = (mj.fit(model, z, design, starts=starts) for starts in (None, 1))
    assert fit.params["range[center(height)]"] > 0 > single.params["range[center(height)]"]
    assert fit.log_likelihood > single.log_likelihood + 1
