"""Outlines, surfaces, names and widths."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import maxjax as mj
from maxjax import plot
from maxjax.plot import outlines

RANDOM = np.random.default_rng(0)
SITES = pd.DataFrame(
    RANDOM.uniform([0, 50], [3, 52], (12, 2)), list("abcdefghijkl"), ["lon", "lat"]
)
MAXIMA = pd.DataFrame(RANDOM.gumbel(30 + 4 * SITES["lon"], 5, (40, 12)), columns=SITES.index)


def shores(ax):
    drawn = [own for own in ax.collections if own.get_gid() == "outlines"]
    return np.vstack([line for own in drawn for line in own.get_segments()]) if drawn else None


@pytest.mark.parametrize(
    ("corner", "place"),
    [
        ((0.5, 50.5), (1.32, 51.12)),
        ((-71.5, 41.5), (-70.2, 42.06)),
        ((179.5, -17.5), (180.1, -16.8)),
    ],
    ids=["Dover", "Cape Cod", "Fiji, across the date line"],
)
def test_a_shore_is_where_an_atlas_has_it(corner, place):
    sites = pd.DataFrame([corner, np.add(corner, 1.5)], columns=["lon", "lat"])
    ax = plot.sites(sites, ax=Figure().subplots())
    points = shores(ax)
    points[:, 0] = (points[:, 0] - place[0] + 180) % 360 - 180 + place[0]
    assert np.nanmin(np.linalg.norm(points - place, axis=1)) < 0.08
    assert 1.5 < np.ptp(ax.get_ylim()) < 2


def test_no_outlines_on_a_plane_or_without_the_extra(monkeypatch):
    assert shores(plot.sites(SITES.to_numpy(), ax=Figure().subplots())) is None
    monkeypatch.setattr(outlines, "_folder", lambda: None)
    assert shores(plot.sites(SITES, ax=Figure().subplots())) is None


def test_a_trend_surface_is_filled_with_its_widths_beside_it():
    margins, axes = mj.fit_gev(MAXIMA, SITES, loc="lon", scale="1", shape="1"), Figure().subplots(2)
    assert plot.return_levels(margins, 20, ax=axes) is axes[0]
    levels, widths = (
        next(c for c in ax.collections if hasattr(c, "get_coordinates")) for ax in axes
    )
    corners = levels.get_coordinates()
    middle = pd.DataFrame([(corners[25, 40] + corners[26, 41]) / 2], columns=["lon", "lat"])
    expected = margins.at(middle).return_level_interval(20).iloc[0]
    assert levels.get_array()[25, 40] == pytest.approx(expected["return_level"])
    assert widths.get_array()[25, 40] == pytest.approx(expected["upper"] - expected["lower"])
    assert levels.get_array().mask.any()
    named = {text.get_text() for text in axes[0].texts}
    assert len(named) == 5 and {SITES["lon"].idxmin(), SITES["lon"].idxmax()} < named


def test_values_by_site_are_kriged_only_on_request():
    margins = mj.fit_gev(MAXIMA, SITES, shape="1")
    for fill in None, True:
        ax = plot.return_levels(margins, 20, fill=fill, names=["c"], ax=Figure().subplots())
        assert any(hasattr(own, "get_coordinates") for own in ax.collections) == bool(fill)
        assert [text.get_text() for text in ax.texts] == ["c"]
    hilly = mj.fit_gev(MAXIMA, SITES.assign(height=range(12)), loc="height")
    with pytest.raises(ValueError, match="fill needs height"):
        plot.return_levels(hilly, 20, fill=True, ax=Figure().subplots())


def test_a_wide_band_does_not_flatten_the_curve():
    short = pd.DataFrame({"a": 30 + 10 * np.random.default_rng(1).pareto(3, 16)})
    margins = mj.fit_gev(short)
    ax = plot.return_level_curve(margins, "a", short, ax=Figure().subplots())
    top = margins.return_level(500)["a"]
    assert top < ax.get_ylim()[1] < 1.5 * top < margins.return_level_interval(500)["upper"]["a"]


def test_counts_have_whole_ticks():
    ax = plot.exposure(mj.Exposure(np.array([0.0, 0, 1, 2]), 2.0), ax=Figure().subplots())
    assert not np.any(ax.get_xticks() % 1)
