import numpy as np
import pytest
from jax.random import key

import maxjax as mj
from maxjax.assess.efficiency import choosing

GRID = np.indices((9, 9), dtype=float).reshape(2, -1).T
ROUGH = mj.BrownResnick(mj.PowerVariogram(6.0, 0.4))


@pytest.fixture(scope="module")
def design():
    return mj.efficient_design(key(0), ROUGH, GRID)


def variances(model, design):
    z = mj.simulate(key(1), model, design.sites, 2000)
    return np.diag(mj.godambe(model, z, design, sensitivity="outer").cov)


def test_it_nears_the_best_usual_design_on_a_rough_field_where_vecchia_fails(design):
    best = variances(ROUGH, mj.pairwise(GRID, cutoff=3))
    assert (best / variances(ROUGH, mj.vecchia(GRID, 3)) < 0.2).all()
    assert (best / variances(ROUGH, design) > 0.85).all()


def test_its_cost_and_its_scale(design):
    sizes, usual = (design.subsets >= 0).sum(axis=1), mj.vecchia(GRID, 3)
    assert design.order == 3 and design.n_terms <= 3 * usual.n_terms
    assert np.sum(sizes == 3) <= 3 * len(GRID)
    assert design.weights @ sizes == pytest.approx(len(GRID))
    cheap = mj.efficient_design(key(0), ROUGH, GRID, cost=1, draws=200)
    assert cheap.n_terms <= usual.n_terms + 1


def test_the_summary_says_when_a_design_sees_too_few_distances(design, reloaded):
    z = mj.simulate(key(2), ROUGH, GRID, 40)
    near = mj.fit(ROUGH, z, mj.vecchia(GRID, 3))
    assert "too few distances" in reloaded(near).summary()
    assert "distances" not in mj.fit(ROUGH, z, design).summary()
    assert "distances" not in mj.fit(ROUGH, z, mj.vecchia(GRID, 3), fixed="smoothness").summary()


def test_the_summary_offers_a_bound_for_a_range_far_beyond_the_network():
    far = mj.replace(ROUGH, range=300.0)
    z, pairs = mj.simulate(key(2), far, GRID, 40), mj.pairwise(GRID)
    assert 'bounds={"range": (None, 11.3)}' in mj.fit(far, z, pairs).summary()
    assert "far beyond" not in mj.fit(far, z, pairs, bounds={"range": (None, 11.3)}).summary()


def test_the_weights_of_independent_scores_are_their_precisions():
    slopes, spreads = np.array([1.0, 2.0]), np.array([1.0, 8.0])
    least, weights = choosing.best_weights(slopes[:, None, None], np.diag(spreads)[..., None, None])
    assert weights[1] / weights[0] == pytest.approx(0.25, rel=0.02)
    assert least == pytest.approx(-np.log(np.sum(slopes**2 / spreads)), abs=1e-4)


def test_a_choice_on_a_patch_covers_every_site(monkeypatch):
    monkeypatch.setattr(choosing, "_PATCH", 30)
    found = mj.efficient_design(key(0), ROUGH, GRID, draws=200)
    assert set(np.ravel(found.subsets)) >= set(range(len(GRID)))


@pytest.mark.slow
def test_with_two_variables_it_matches_the_weighted_triples():
    coords = np.random.default_rng(0).uniform(0, 100, (20, 2))
    sites = mj.Sites(np.tile(coords, (2, 1)), np.repeat([0, 1], 20))
    model = mj.BrownResnick(mj.CrossVariogram(mj.PowerVariogram(120.0, 0.5), 0.8))
    found = variances(model, mj.efficient_design(key(0), model, sites, draws=400))
    assert (variances(model, mj.weighted_triplewise(sites)) / found > 0.9).all()


def test_it_passes_over_terms_that_have_no_density():
    model = mj.Smith(4 * np.eye(2))
    found = mj.efficient_design(key(0), model, GRID[:27], draws=100)
    assert np.isfinite(mj.log_likelihood(model, mj.simulate(key(1), model, GRID[:27], 100), found))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (ROUGH, {"cost": 0.5}, "cost must be"),
        (ROUGH, {"order": 6}, "at most 5"),
        (ROUGH, {"fixed": ["range", "smoothness"]}, "fixed"),
        (mj.Pareto(ROUGH), {}, "model of maxima"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(ValueError, match=message):
        mj.efficient_design(key(0), model, GRID, **options)


@pytest.mark.slow
def test_vecchia_does_not_end_at_a_smoothness_of_2_where_its_ratios_are_rounding():
    z, design = mj.simulate(key(3), ROUGH, GRID, 5), mj.vecchia(GRID, 4)
    plane = mj.replace(ROUGH, smoothness=2.0)
    assert np.isnan(mj.log_likelihood(plane, z, design))
    assert np.isfinite(
        mj.log_likelihood(mj.BrownResnick(mj.Nugget(plane.variogram, 0.1)), z, design)
    )
    assert mj.fit(plane, z, design).params["smoothness"] < 1
