"""Fits of models whose parameters are tied together, or have several forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import maxjax as mj
from maxjax.core.constraints import Interval
from maxjax.core.parameters import Condition
from maxjax.optimise.coordinates import Coordinates, limits

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")


def test_coordinates_invert_and_keep_closed_ends():
    intervals = [
        Interval(),
        Interval(0.0),
        Interval(high=1.0),
        Interval(-1.0, 1.0),
        Interval(0.0, 2.0, includes_high=True),
        Interval(0.0, 1.0, includes_low=True),
        Interval(0.0, includes_low=True),
    ]
    ends = limits(intervals, -np.inf, np.inf)
    coordinates = Coordinates(ends, np.zeros(7), np.full(7, 3.0), np.zeros(7, bool), ())

    @jax.jit
    def there_and_back(values):
        return coordinates.constrain(coordinates.unconstrain(values))

    inside = np.array([-40.0, 1e5, -7.0, 0.99, 0.3, 0.6, 12.0])
    np.testing.assert_allclose(there_and_back(inside), inside, rtol=1e-12)
    assert there_and_back(np.array([0, 1, 0, 0, 2, 0, 0.0]))[4:].tolist() == [2, 0, 0]


@pytest.mark.slow
def test_anisotropy_from_an_isotropic_start_and_from_a_turned_one(corner):
    z, sites, _ = corner
    turn = np.array([[np.cos(0.5), np.sin(0.5)], [-np.sin(0.5), np.cos(0.5)]])
    design = mj.pairwise(sites.to_numpy() * [2.0, 1.0] @ turn)
    isotropic = mj.BrownResnick(mj.Anisotropic(mj.PowerVariogram(1.0, 1.0), 1.0, 0.0))
    fit = mj.fit(isotropic, z, design, sensitivity="outer")
    assert fit.status is mj.Status.CONVERGED
    assert abs(fit.params["ratio"] - 4) < 3 * fit.stderr["ratio"]
    assert abs(fit.params["angle"] - 0.5) < 3 * fit.stderr["angle"]
    length, smoothness, ratio, angle = fit.estimates
    turned = mj.replace(
        fit.model, range=length / ratio**0.5, ratio=1 / ratio, angle=angle + np.pi / 2
    )
    again = mj.fit(turned, z, design, sensitivity="outer")
    assert again.n_steps <= 3
    np.testing.assert_allclose(again.estimates, fit.estimates, rtol=1e-4)
    np.testing.assert_allclose(again.cov, fit.cov, rtol=1e-3)


@pytest.mark.slow
def test_a_turned_fit_on_the_sphere_reports_its_own_likelihood(corner):
    z, sites, _ = corner
    design = mj.pairwise(mj.Sites(sites.to_numpy() * [12.0, 4.0] + [0, 30], lonlat=True))
    model = mj.BrownResnick(mj.Anisotropic(mj.PowerVariogram(300.0, 1.0), 0.2, 1.5))
    fit = mj.fit(model, z, design, sensitivity="outer")
    assert fit.converged and abs(fit.params["angle"]) < np.pi / 4
    assert fit.model.variogram.origin is not None
    assert fit.log_likelihood == pytest.approx(
        float(mj.log_likelihood(fit.model, z, design)), abs=1e-7
    )


@pytest.mark.slow
def test_smith_with_one_entry_fixed_in_any_unit(corner):
    z, sites, design = corner
    model = mj.Smith(np.eye(2))
    whole = mj.fit(model, z, design, sensitivity="outer")
    assert whole.names == ("cov[0,0]", "cov[0,1]", "cov[1,1]") and whole.converged
    metres = mj.fit(model, z, mj.pairwise(1000 * sites), sensitivity="outer")
    np.testing.assert_allclose(metres.estimates / 1e6, whole.estimates, rtol=1e-3)
    held = mj.fit(whole.model, z, design, fixed="cov[1,0]", sensitivity="outer", starts=3)
    assert held.names == ("cov[0,0]", "cov[1,1]") and held.converged
    np.testing.assert_allclose(held.model.cov, whole.model.cov, rtol=1e-3)


class Walled(mj.IsotropicVariogram):
    slope: float = mj.positive()
    wall: float = mj.positive()

    def at_distance(self, h):
        return self.slope * h

    def joint_conditions(self, sites):
        return [Condition(self.slope < self.wall, "slope must be below wall.")]


def test_an_invalid_point_makes_the_search_back_off(corner):
    z, _, design = corner
    options = {"fixed": "wall", "sensitivity": "outer"}
    slope = mj.fit(mj.BrownResnick(Walled(0.01, 1e9)), z, design, **options).params["slope"]
    near = mj.fit(mj.BrownResnick(Walled(0.01, 1.001 * slope)), z, design, **options)
    assert near.converged and near.params["slope"] == pytest.approx(slope, rel=1e-4)
    with pytest.warns(mj.ConvergenceWarning, match="stops being valid"):
        beyond = mj.fit(mj.BrownResnick(Walled(0.01, 0.5 * slope)), z, design, **options)
    assert 0.49 * slope < beyond.params["slope"] < 0.5 * slope


@pytest.mark.slow
def test_a_single_term_and_replicate_still_identify_a_parameter(power):
    z, design = jnp.array([[1.0, 2.5]]), mj.pairwise(np.array([0.0, 1.0]))
    with pytest.warns(mj.StandardErrorWarning):
        fit = mj.fit(power, z, design, fixed="smoothness")
    assert fit.status is mj.Status.CONVERGED
    for factor in (0.99, 1.01):
        beside = mj.replace(power, range=factor * fit.params["range"])
        assert mj.log_likelihood(beside, z, design) < fit.log_likelihood
