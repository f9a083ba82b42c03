import dataclasses
import io
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import maxjax as mj
from maxjax import plot

MODEL = mj.BrownResnick(mj.PowerVariogram(4.0, 1.0))
NAMES = ["$^$", *(f"s{i}" for i in range(1, 16))]
SITES = pd.DataFrame(np.indices((4, 4)).reshape(2, -1).T.astype(float), NAMES, ["x", "y"])


@pytest.fixture(scope="module")
def z():
    fields = np.array(mj.simulate(jax.random.key(0), MODEL, SITES, 1000))
    fields[::3, :8] = np.nan
    return pd.DataFrame(fields, columns=NAMES)


@pytest.fixture(scope="module")
def maxima(z):
    maxima = 30 + 5 * np.log(z[:100])
    maxima.attrs["units"] = "mm"
    return maxima


@pytest.fixture(scope="module")
def margins(maxima):
    return mj.fit_gev(maxima, SITES)


@pytest.fixture
def ax():
    """Axes, which must end up labelled and drawable."""
    ax = Figure().subplots()
    yield ax
    assert ax.get_xlabel() and ax.get_ylabel()
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_design_links_the_sites_of_each_term(ax):
    assert plot.design(mj.pairwise(SITES, cutoff=1), ax=ax) is ax
    assert len(ax.collections[0].get_segments()) == 24
    plot.sites(SITES, names=True, ax=ax)
    assert len(ax.texts) == 16


def test_field_on_a_masked_grid(ax):
    values = (10 * SITES["y"] + SITES["x"]).drop("s5")
    plot.field(values[::-1], SITES.drop("s5"), ax=ax)
    cells = ax.collections[0].get_array()
    assert cells[2, 3] == 23 and cells.mask[1, 1] and cells.mask.sum() == 1


def test_return_levels_carry_their_units(ax, margins):
    new = np.random.default_rng(0).uniform(0, 3, (20, 2))
    plot.return_levels(margins, 50, new, ax=ax)
    np.testing.assert_allclose(ax.collections[1].get_array(), margins.at(new).return_level(50))
    assert ax.child_axes[0].get_ylabel() == "50-year return level (mm)"


def test_coefficients_follow_the_model(ax, z):
    plot.extremal_coefficients(z, SITES, MODEL, bins=1000, ax=ax)
    (distance, empirical), (_, fitted) = (line.get_data() for line in ax.lines[:2])
    np.testing.assert_allclose(fitted, 2 * norm.cdf(np.sqrt(distance / 8)))
    np.testing.assert_allclose(empirical, fitted, atol=0.06)


def test_directions_show_anisotropy(ax, z):
    stretched = SITES.assign(y=SITES["y"] * 3)
    plot.extremal_coefficients(z, stretched, directions=2, bins=1000, ax=ax)
    assert [line.get_xdata()[0] for line in ax.lines[:2]] == [1, 3]


def test_contours_are_circles_of_the_right_radius(ax, z):
    plot.coefficient_contours(z, SITES, MODEL, ax=ax)
    lines = ax.collections[1]
    radius = np.linalg.norm(lines.get_paths()[3].vertices, axis=1)
    np.testing.assert_allclose(2 * norm.cdf(np.sqrt(radius / 8)), lines.levels[3], atol=0.01)


def test_group_maxima_lie_on_the_diagonal_despite_gaps(ax, z):
    plot.qq_group_maxima(jax.random.key(1), MODEL, z, SITES, n=1000, ax=ax)
    for line in ax.lines[:3]:
        assert abs(np.median(line.get_ydata() - line.get_xdata())) < 0.15


def test_qq_of_margins(ax, margins, maxima):
    plot.qq_margins(margins, maxima, "$^$", ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.sort(maxima["$^$"].dropna()))
    assert len(plot.qq_margins(margins, maxima, ax=Figure().subplots()).lines) == 18


def test_return_level_curve(ax, margins, maxima):
    plot.return_level_curve(margins, "s9", maxima, ax=ax)
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(margins.return_level(500)["s9"])
    assert ax.lines[1].get_xdata()[maxima["s9"].argmax()] == 101


def test_exposure(ax):
    plot.exposure({"frost": mj.Exposure(np.array([0.0, 0, 1, 3]), 3.0)}, ax=ax)
    assert ax.lines[0].get_xydata().tolist() == [[0, 1], [1, 0.5], [3, 0.25]]


def test_a_narrow_map_has_room_for_level_longitudes():
    ax = Figure(figsize=(3, 5), layout="constrained").subplots()
    plot.sites(pd.DataFrame({"lon": [-105.9, -104.4], "lat": [37.1, 40.8]}), ax=ax)
    assert {label.get_rotation() for label in ax.get_xticklabels()} == {0}
    assert np.ptp(ax.get_xlim()) > 2.5


def test_a_curve_of_kriged_margins_has_a_band(margins, ax):
    kriged = margins.at(SITES[1:3] + 0.5)
    plot.return_level_curve(kriged, "s1", ax=ax)
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(kriged.return_level_interval(500)["upper"]["s1"])
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(kriged.return_level(500)["s1"])


def test_one_site_needs_only_its_own_maxima(margins, maxima, ax):
    plot.return_level_curve(margins, "s9", maxima["s9"], ax=ax)
    np.testing.assert_array_equal(ax.lines[-1].get_ydata(), maxima["s9"])
    with pytest.raises(ValueError, match="result of fit_gev"):
        plot.qq_margins(maxima, margins)


def test_the_plot_of_coefficients_keeps_the_variables_apart(z):
    sites = mj.Sites(np.tile(SITES[:8], (2, 1)), np.repeat(["wind", "gust"], 8))
    model = mj.BrownResnick(mj.CrossVariogram(mj.PowerVariogram(12, 1), 0.8))
    data = z.to_numpy(), sites, model
    ax = mj.plot.extremal_coefficients(*data, ax=Figure().subplots())
    assert ax.get_legend_handles_labels()[1] == ["wind", "wind with gust", "gust", "Model"]
    ax = mj.plot.extremal_coefficients(*data, variables=("gust", "wind"), ax=Figure().subplots())
    assert tuple(ax.lines[1].get_xydata()[0]) == pytest.approx((0, 1.31084), abs=1e-5)


def test_a_fit_stands_for_its_model_and_its_margins(z, margins, maxima):
    saved = mj.load(Path(__file__).parents[1] / "released/01cfd81/two_steps.json")
    fit = dataclasses.replace(saved, model=MODEL, margins=margins)
    for draw, part in [
        (lambda given, ax: plot.extremal_coefficients(z, SITES, given, ax=ax), MODEL),
        (lambda given, ax: plot.qq_margins(given, maxima, "s9", ax=ax), margins),
        (lambda given, ax: plot.return_level_curve(given, "s9", ax=ax), margins),
    ]:
        found, expected = (draw(given, Figure().subplots()).lines for given in (fit, part))
        np.testing.assert_array_equal(found[0].get_xydata(), expected[0].get_xydata())
    cells = plot.return_levels(fit, 50, ax=Figure().subplots()).collections[0].get_array()
    np.testing.assert_array_equal(cells.T.ravel(), margins.return_level(50))
