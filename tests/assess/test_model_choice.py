import numpy as np
import pytest
from scipy import integrate, stats
from scipy.spatial.distance import cdist

import maxjax as mj
from maxjax.assess.choice.ratio_test import chi_square_sum_tail

SITES = np.random.default_rng(0).uniform(0, 10, (10, 2))
DESIGN = mj.pairwise(SITES)
MODEL = mj.Gaussian(mj.PoweredExponential(4.0, 1.0))


def sample(seed, smoothness=1.0):
    matrix = np.exp(-((cdist(SITES, SITES) / 4) ** smoothness))
    return np.random.default_rng(seed).multivariate_normal(np.zeros(10), matrix, 100)


def nested(z, smoothness=1.0, **options):
    null = mj.fit(mj.replace(MODEL, smoothness=smoothness), z, DESIGN, fixed="smoothness")
    return null, mj.fit(MODEL, z, DESIGN, **options)


@pytest.fixture(scope="module")
def z():
    return sample(0, smoothness=1.5)


@pytest.fixture(scope="module")
def fits(z):
    return nested(z)


def test_table_ranks_by_clic(fits):
    null, free = fits
    table = mj.compare({"exponential": null, "powered": free})
    assert table.index.tolist() == ["powered", "exponential"]
    assert table["parameters"].tolist() == [2, 1]
    penalty = np.trace(free.variability @ np.linalg.inv(free.sensitivity))
    assert table.loc["powered", "penalty"] == pytest.approx(penalty)
    assert table.loc["powered", "clic_star"] == pytest.approx(
        2 * (penalty - free.log_likelihood) / 9
    )
    assert table["difference"].tolist() == pytest.approx([0, (null.clic - free.clic) / 9])
    assert mj.compare(fits).index[0] == "Gaussian, PoweredExponential [1]"


@pytest.mark.parametrize("design", [mj.pairwise(SITES, cutoff=6), mj.vecchia(SITES, 2)])
def test_clic_star_counts_each_value_once(z, design):
    fit = mj.fit(MODEL, z, design, fixed="smoothness")
    row = mj.compare([fit]).iloc[0]
    # At a range of nearly 0 the sites are independent, and at z = 0 all have the same density.
    independent = mj.log_likelihood(mj.replace(MODEL, range=1e-9), 0 * z, design)
    assert row["clic_star"] / row["clic"] * independent == pytest.approx(
        z.size * stats.norm.logpdf(0)
    )


def test_table_refuses_what_is_not_comparable(z, fits):
    with pytest.raises(ValueError, match="different data.*Refit"):
        mj.compare([fits[1], mj.fit(MODEL, sample(1), DESIGN)])
    with pytest.raises(ValueError, match="different designs.*cross_validate"):
        mj.compare([fits[1], mj.fit(MODEL, z, mj.pairwise(SITES, weights=lambda h: 1 / h))])
    with pytest.raises(ValueError, match="must be the result of fit"):
        mj.compare({"model": MODEL})


def test_table_flags_a_fit_without_clic(z, fits):
    with pytest.warns(mj.ConvergenceWarning):
        stopped = mj.fit(MODEL, z, DESIGN, max_steps=1)
    with pytest.warns(mj.MaxjaxWarning, match="No CLIC for 'stopped'"):
        table = mj.compare({"stopped": stopped, "null": fits[0]})
    assert table["status"].tolist() == ["converged", "not converged"]


@pytest.mark.slow
def test_table_refuses_tukeys_ties_until_they_are_broken(corner, power):
    z, _, design = corner
    models = power, mj.Tukey(mj.Exponential(3.0), 0.5, 1.0)
    tied = z.copy()
    tied[0, 1] = tied[0, 0]

    def fits():
        return [mj.fit(m, tied, design, fixed=fixed) for m, fixed in zip(models, [(), ("a", "b")])]  # noqa: B905

    with pytest.raises(ValueError, match=r"left out different terms \(0 and 1\).*NaN"):
        mj.compare(fits())
    tied[0, 1] = np.nan
    assert mj.compare(fits())["clic"].notna().all()
    with pytest.raises(ValueError, match="has no likelihood"):
        mj.compare([mj.fit_least_squares(power, z, design)])


@pytest.mark.parametrize("df", [1, 2, 5, 40])
@pytest.mark.parametrize("p", [0.999, 0.5, 0.05, 1e-6, 1e-100])
def test_tail_with_equal_weights_is_chi_square(df, p):
    found = chi_square_sum_tail(3 * stats.chi2.isf(p, df), np.full(df, 3.0))
    assert found == pytest.approx(p, rel=1e-8, abs=0)


@pytest.mark.parametrize("x", [0.1, 5.0, 200.0])
@pytest.mark.parametrize("small", [1e-4, 0.3, 6.0])
def test_tail_with_unequal_weights(x, small):
    def given_angle(t):
        return np.exp(-x / 2 / (7 * np.cos(t) ** 2 + small * np.sin(t) ** 2))

    expected = integrate.quad(given_angle, 0, np.pi / 2, epsabs=0, epsrel=1e-11)[0] * 2 / np.pi
    assert chi_square_sum_tail(x, np.array([7.0, small])) == pytest.approx(
        expected, rel=1e-8, abs=0
    )


def test_ratio_test_has_its_size_where_the_naive_one_has_not():
    tests = [mj.likelihood_ratio_test(*nested(sample(seed))) for seed in range(200)]
    assert stats.kstest([test.p_value for test in tests], "uniform").pvalue > 0.01
    naive = stats.chi2.sf([test.statistic for test in tests], 1)
    assert stats.kstest(naive, "uniform").pvalue < 0.01


def test_ratio_test_of_one_parameter(fits):
    null, free = fits
    test = mj.likelihood_ratio_test(null, free)
    scale = free.cov[1, 1] / np.linalg.inv(free.sensitivity)[1, 1]
    assert test.null == {"smoothness": 1.0} and test.df == 1
    assert test.adjusted == pytest.approx(2 * (free.log_likelihood - null.log_likelihood) / scale)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.adjusted, 1), rel=1e-8, abs=0)
    assert test.p_value < 0.001


def test_ratio_test_on_an_edge(z):
    test = mj.likelihood_ratio_test(*nested(z, 1.7, bounds={"smoothness": (None, 1.7)}))
    assert test.p_value == pytest.approx(stats.chi2.sf(test.adjusted, 1) / 2)
    pressed = mj.likelihood_ratio_test(*nested(z, 1.2, bounds={"smoothness": (None, 1.2)}))
    assert (pressed.statistic, pressed.p_value) == (0, 1)
    with pytest.raises(ValueError, match="outside the alternative's bounds"):
        mj.likelihood_ratio_test(*nested(z, 1.9, bounds={"smoothness": (None, 1.7)}))


def test_ratio_test_needs_nested_fits(z, fits):
    with pytest.raises(ValueError, match="smaller fit comes first"):
        mj.likelihood_ratio_test(*fits[::-1])
    with pytest.raises(ValueError, match="another kind"):
        mj.likelihood_ratio_test(mj.fit(mj.Gaussian(mj.Exponential(1.0)), z, DESIGN), fits[1])


def test_profile_is_the_maximum_at_each_value(z, fits):
    table = mj.profile_likelihood(fits[1], z, DESIGN, "smoothness", [2.0, 1.0, 1.4]).table
    assert table.index.tolist() == [1.0, 1.4, 2.0] and table["converged"].all()
    for value, row in table.iterrows():
        null = nested(z, value)[0]
        assert row["log_likelihood"] == pytest.approx(null.log_likelihood, abs=1e-5)
        assert row["range"] == pytest.approx(null.params["range"], rel=1e-4)


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_profile_interval_inverts_the_test(z, fits, level):
    ends = mj.profile_likelihood(fits[1], z, DESIGN, "smoothness").conf_int(level)
    assert ends[0] < fits[1].params["smoothness"] < ends[1]
    for end in ends:
        test = mj.likelihood_ratio_test(*nested(z, end))
        assert test.p_value == pytest.approx(1 - level, rel=0.005)


def test_profile_of_the_only_parameter(z, fits):
    table = mj.profile_likelihood(fits[0], z, DESIGN, "range").table
    expected = [mj.log_likelihood(mj.replace(MODEL, range=r), z, DESIGN) for r in table.index]
    assert len(table) == 17 and table["converged"].all()
    np.testing.assert_allclose(table["log_likelihood"], expected, rtol=1e-12)


def test_profile_keeps_the_bounds(z, fits):
    top = float(fits[1].params["smoothness"]) + 0.01
    fit = mj.fit(MODEL, z, DESIGN, bounds={"smoothness": (None, top)})
    assert mj.profile_likelihood(fit, z, DESIGN, "smoothness").conf_int()[1] == top
    assert mj.profile_likelihood(fit, z, DESIGN, "range").table["smoothness"].max() == top


def test_profile_refusals(z, fits):
    with pytest.raises(ValueError, match="must be those of the fit"):
        mj.profile_likelihood(fits[1], sample(1), DESIGN, "range")
    with pytest.raises(ValueError, match="fixed in this fit"):
        mj.profile_likelihood(fits[0], z, DESIGN, "smoothness")
    with pytest.raises(ValueError, match="values holds 2.5"):
        mj.profile_likelihood(fits[1], z, DESIGN, "smoothness", [1.0, 2.5])
    narrow = mj.profile_likelihood(fits[1], z, DESIGN, "range", [fits[1].params["range"], 5.5])
    with pytest.warns(mj.MaxjaxWarning, match="does not fall far enough"):
        assert np.isnan(narrow.conf_int()).tolist() == [True, False]


@pytest.mark.slow
def test_a_trend_in_joint_fits(corner, power):
    z, sites, design = corner
    maxima = 20 + 0.2 * sites["x"].to_numpy() + 5 * (z**0.1 - 1) / 0.1
    flat, sloped = (
        mj.fit(
            power, maxima, design, margins=mj.fit_gev(maxima, sites, loc=f, scale="1", shape="1")
        )
        for f in ("1", "x")
    )
    test = mj.likelihood_ratio_test(flat, sloped)
    profile = mj.profile_likelihood(sloped, maxima, design, "loc[x]", [0.0])
    assert test.null == {"loc[x]": 0.0}
    assert profile.table.loc[0.0, "deviance"] == pytest.approx(test.adjusted, abs=1e-5)
    assert test.adjusted > 0
