import numpy as np
import pandas as pd
import pytest

import maxjax as mj
from maxjax.space import as_observations, positions

TABLE = pd.DataFrame(
    {"x": [0, 1, 2], "y": [0, 0, 1], "height": [5, 6, 7], "state": list("ABC")},
    index=["a", "b", "c"],
)


def test_a_table_gives_names_and_covariates():
    sites = mj.Sites(TABLE).take([2, 0])
    assert sites.names == ("c", "a")
    assert sites.coords.tolist() == [[2, 1], [0, 0]]
    assert {name: list(values) for name, values in sites.covariates.items()} == {"height": [7, 5]}


def test_longitude_and_latitude_give_chords_in_kilometres():
    sites = mj.Sites(pd.DataFrame({"lon": [179.5, -179.5], "lat": [0, 0]}))
    chord = 2 * 6371.0088 * np.sin(np.radians(0.5))
    assert mj.distance(sites.site(0), sites.site(1)) == pytest.approx(chord)
    assert np.diff(sites.positions[:, 0]) == pytest.approx(1)
    np.testing.assert_allclose(sites.frame, [[0, -1, 0], [0, 0, 1], [-1, 0, 0]], atol=1e-12)


def test_variables_by_name():
    sites = mj.Sites(pd.concat([TABLE.assign(variable="wind"), TABLE.assign(variable="gust")]))
    assert sites.variables == ("wind", "gust")
    assert sites.variable.tolist() == [0, 0, 0, 1, 1, 1]
    assert sites.names[3] == ("gust", "a")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.drop(columns="x"), "needs columns x and y, or lon and lat"),
        (TABLE.assign(y=[0, np.nan, 1]), "missing or not finite for site 'b'"),
        (TABLE.set_axis(["a", "b", "a"]), "site 'a' is repeated"),
        (TABLE.rename(columns={"x": "lon", "y": "lat"}).assign(lon=661130), "metres"),
    ],
)
def test_bad_sites(table, message):
    with pytest.raises(ValueError, match=message):
        mj.Sites(table)


def test_a_design_by_name_and_position():
    design = mj.Design(TABLE, [("a", "c"), (1,)], [2, -1])
    assert design.subsets.tolist() == [[0, 2], [1, -1]]
    assert (design.n_terms, design.order) == (2, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((TABLE.assign(x=[0, 0, 2]), [(0, 2)]), "Coincident.*site 'a' and site 'b'"),
        ((TABLE, [(0, 3)]), "outside 0 to 2"),
        ((TABLE, [(1, 1)]), "twice"),
        ((TABLE, [("a", "d")]), "'d'"),
        ((TABLE, []), "empty"),
        ((TABLE, [(0, 1)], [1, 2]), "weights has shape"),
        ((TABLE, [(0, 1)], [np.nan]), "not finite"),
    ],
)
def test_bad_designs(arguments, message):
    with pytest.raises(ValueError, match=message):
        mj.Design(*arguments)


def test_names_in_a_column():
    table = TABLE.rename_axis("Station").reset_index()
    assert mj.Sites(table).names == ("a", "b", "c")
    assert mj.Sites(table[table["height"] != 6]).names == ("a", "c")


def test_a_row_for_each_axis_is_refused():
    with pytest.raises(ValueError, match="transpose"):
        mj.Sites(np.arange(20.0).reshape(2, 10))


def test_labels_are_found_or_listed():
    assert positions(["c", "a"], TABLE.index, "No row for").tolist() == [2, 0]
    with pytest.raises(ValueError, match=r"^No row for 'd', 'e'\. Add them\.$"):
        positions(["a", "d", "e"], TABLE.index, "No row for", "Add them.")


def test_data_meet_sites_by_name():
    sites, row = mj.Sites(TABLE), pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})
    assert as_observations(row, sites).tolist() == [1, 2, 3]
    assert as_observations(row.to_frame().T, sites).tolist() == [[1, 2, 3]]
    with pytest.raises(ValueError, match="no column for the sites 'b'. Keep only"):
        as_observations(row.drop("b"), sites)
    with pytest.raises(ValueError, match="not among the sites: 'd'. Drop them"):
        as_observations(pd.Series({**row, "d": 4.0}), sites)


def test_masked_whole_numbers_are_gaps():
    z = np.ma.masked_equal([1, -99, 3], -99)
    np.testing.assert_array_equal(as_observations(z, mj.Sites(TABLE)), [1, np.nan, 3])
