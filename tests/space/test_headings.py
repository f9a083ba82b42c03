import pandas as pd
import pytest

from maxjax.space import standard_sites

TABLE = pd.DataFrame(
    {
        "Station ID": ["a", "b"],
        "Longitude (°W)": [8.0, 9.0],
        "LAT": [47.0, 46.0],
        "Altitude [m]": [400.0, 500.0],
        "Coast (km)": [1.0, 2.0],
    }
)


def test_headings_become_the_usual_ones():
    sites = standard_sites(TABLE)
    assert list(sites) == ["lon", "lat", "elevation", "coast"]
    assert sites["lon"].to_dict() == {"a": -8, "b": -9}
    assert TABLE["Longitude (°W)"].tolist() == [8, 9]
    pd.testing.assert_frame_equal(standard_sites(sites), sites)
    with pytest.raises(ValueError, match="two columns for lat"):
        standard_sites(TABLE.assign(latitude=0))


def test_headings_follow_those_of_another_table():
    table = TABLE.assign(Easting=0.0, Northing=0.0, slope=1.0, Slope=2.0)
    sites = standard_sites(table, like=["lon", "lat", "alt", "Slope"])
    assert list(sites) == [
        "lon",
        "lat",
        "alt",
        "Coast (km)",
        "Easting",
        "Northing",
        "slope",
        "Slope",
    ]
    assert sites.index.tolist() == ["a", "b"]


def test_only_numbered_rows_take_names_and_only_distinct_ones():
    assert standard_sites(TABLE.set_axis(["u", "v"])).index.tolist() == ["u", "v"]
    assert "location" in standard_sites(pd.DataFrame({"x": [0, 1], "location": "coast"}))
