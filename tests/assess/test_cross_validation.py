import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import maxjax as mj

POINTS = np.random.default_rng(0).uniform(0, 10, (25, 2))
SITES = pd.DataFrame(POINTS, [f"s{i}" for i in range(25)], ["x", "y"])
DISTANCES = cdist(POINTS, POINTS)
MODEL = mj.Gaussian(mj.Exponential(4.0))


@pytest.fixture(scope="module")
def z():
    rng = np.random.default_rng(1)
    z = rng.multivariate_normal(np.zeros(25), np.exp(-DISTANCES / 4), 60)
    return np.where(rng.random(z.shape) < 0.1, np.nan, z)


def test_hold_out_is_the_end_of_the_maximin_ordering():
    sequence = [DISTANCES.mean(axis=1).argmin()]
    while len(sequence) < 25:
        sequence.append(DISTANCES[sequence].min(axis=0).argmax())
    training, validation = mj.hold_out(SITES)
    assert validation.tolist() == sorted(sequence[-3:])
    assert training.tolist() == sorted(sequence[:-3])


def test_variables_are_held_out_together():
    _, validation = mj.hold_out(mj.Sites(np.tile(POINTS, (2, 1)), np.repeat([0, 1], 25)))
    alone = mj.hold_out(SITES)[1]
    assert validation.tolist() == [*alone, *(alone + 25)]


def test_score_is_that_of_kriging(z):
    training, validation = mj.hold_out(SITES)
    matrix, expected = np.exp(-DISTANCES / 4), np.zeros(len(z))
    for site in validation:
        nearest = training[DISTANCES[site, training].argsort()[:4]]
        for i in np.flatnonzero(~np.isnan(z[:, site])):
            near = nearest[~np.isnan(z[i, nearest])]
            slopes = np.linalg.solve(matrix[np.ix_(near, near)], matrix[near, site])
            spread = np.sqrt(1 - slopes @ matrix[near, site])
            expected[i] -= stats.norm.logpdf(z[i, site], slopes @ z[i, near], spread)
    found = mj.log_score(MODEL, z, SITES, validation, by_replicate=True)
    np.testing.assert_allclose(found, expected, atol=1e-10)
    shuffled = pd.DataFrame(z, columns=SITES.index).iloc[:, ::-1]
    by_name = mj.log_score(MODEL, shuffled, SITES, SITES.index[validation])
    assert by_name == pytest.approx(expected.sum())


def test_score_of_a_max_stable_model(z, power):
    z = -1 / stats.norm.logcdf(z)
    pair = [DISTANCES[7].argsort()[1], 7]
    expected = -power.conditional_log_density(z[:, pair], POINTS[pair]).sum()
    assert mj.log_score(power, z, POINTS, [7], neighbours=1) == pytest.approx(expected)
    with pytest.warns(mj.MarginsWarning, match="do not look unit Fréchet"):
        mj.log_score(power, 20 + z, POINTS, [7], neighbours=1)


def test_cross_validation_ranks_the_candidates(z):
    candidates = {
        "short": lambda z, sites: mj.replace(MODEL, range=0.3),
        "fitted": lambda z, sites: mj.fit(MODEL, z, mj.pairwise(sites)),
    }
    table = mj.cross_validate(candidates, z, SITES)
    fit, (training, validation) = table.loc["fitted", "fit"], mj.hold_out(SITES)
    assert table.index.tolist() == ["fitted", "short"] and table["converged"].all()
    assert fit.sites.names == tuple(SITES.index[training])
    models = fit, table.loc["short", "fit"]
    best, worse = (mj.log_score(m, z, SITES, validation, by_replicate=True) for m in models)
    assert table["log_score"].tolist() == pytest.approx(np.sum([best, worse], axis=1))
    assert table["stderr"].tolist() == pytest.approx([0, 60 * stats.sem(worse - best)], rel=0.02)
    with pytest.raises(ValueError, match="site 's0'.* no validation"):
        mj.log_score(fit, z, SITES, ["s0"])


@pytest.mark.parametrize("validation", [[], [3, 3], [25], ["elsewhere"], range(25), [True, False]])
def test_bad_validation_sites(z, validation):
    with pytest.raises(ValueError, match="validation must list"):
        mj.log_score(MODEL, z, SITES, validation)


def test_other_refusals(z, power):
    with pytest.raises(ValueError, match="neighbours must be at most 4"):
        mj.log_score(power, np.exp(z), SITES, [0], neighbours=5)
    with pytest.raises(ValueError, match="none to train on"):
        mj.hold_out(SITES, 0.99)
    with pytest.raises(ValueError, match="candidates must map"):
        mj.cross_validate({"model": MODEL}, z, SITES)
    tukey = mj.Tukey(mj.Exponential(4.0), 0.5, 1.0)
    with pytest.raises(ValueError, match="tied"):
        mj.log_score(tukey, np.ones((2, 25)), SITES, [0], neighbours=1)
