"""Grids that are read a piece at a time."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import maxjax as mj
from maxjax.reading import grids, layouts

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")


def grid(rows, columns):
    dates = pd.date_range("2001", "2004-12-31")
    values = np.random.default_rng(0).normal(280, 5, (len(dates), rows, columns)).astype("f4")
    values[:, 0], values[:, 3, 1], values[400:600, 2], values[5::90, 4] = [np.nan] * 4
    axes = {"time": dates, "y": np.arange(rows), "x": np.arange(columns)}
    return xr.DataArray(values, axes, name="tas", attrs={"units": "K"})


@pytest.mark.parametrize("form", ["files", "chunked by cell", "zarr", "dask"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_lazy_maxima_are_those_of_xarray(tmp_path, monkeypatch, form):
    monkeypatch.setattr(grids, "_PIECE", (4000, 4000))
    field, source = grid(6, 4), tmp_path / "tas*"
    if form == "files":
        for year, part in field.groupby("time.year"):
            part.to_netcdf(tmp_path / f"tas{year}.nc")
    elif form == "chunked by cell":
        field.to_netcdf(tmp_path / "tas.nc", encoding={"tas": {"chunksizes": (1461, 2, 2)}})
    elif form == "zarr":
        field.chunk(time=100).to_zarr(source := tmp_path / "tas.zarr")
    else:
        source = field.chunk(time=100, y=3)
    series, sites = mj.read_series(source, lazy=True)
    table, same = mj.read_series(source)
    pd.testing.assert_frame_equal(sites, same)
    assert series.data.npartitions > 4 and len(sites) == 19
    np.testing.assert_array_equal(series, table)
    for options in ({}, {"days": 5}, {"block": "season", "minima": True}, {"months": [12, 1]}):
        found = mj.block_maxima(series, **options)
        pd.testing.assert_frame_equal(found, mj.block_maxima(table, **options))
    assert found.attrs == {"units": "K", "block": "year"}
    expected = field.astype(float).rolling(time=5).sum().groupby("time.year").max()
    found = mj.block_maxima(series.sel(date=slice("2001", "2003")), days=5, min_coverage=0)
    np.testing.assert_allclose(mj.to_grid(found, sites), expected[:3])


def test_a_grid_beyond_the_limit_is_lazy(monkeypatch):
    field = grid(6, 4)
    expected = mj.block_maxima(mj.read_series(field)[0])
    monkeypatch.setattr(layouts, "MOST_CELLS", 1000)
    with pytest.warns(mj.ReadWarning, match="read lazily"):
        series, _ = mj.read_series(field)
    pd.testing.assert_frame_equal(mj.block_maxima(series), expected)
    with pytest.raises(ValueError, match="limit in memory is 1,000 .*lazy=True"):
        mj.read_series(field, lazy=False)


def test_lazy_stations_keep_their_own_steps_and_take_a_table_of_sites():
    hours = pd.date_range("2001", periods=8760, freq="h")
    values = np.where(hours.hour.to_numpy()[:, None] == [7, 9], np.c_[:8760] + [0, 0.5], np.nan)
    data = xr.DataArray(values, {"time": hours, "station": ["7", "9"]})
    places = pd.DataFrame({"site": ["09", "07"], "x": [1, 2], "y": 0})
    series, sites = mj.read_series(data, places, lazy=True)
    assert mj.block_maxima(series).loc[2001].to_dict() == {"07": 8743, "09": 8745.5}
    assert sites["x"].tolist() == [2, 1]


def test_only_one_grid_is_lazy():
    for source in (grid(6, 4)[:, 1, 1].to_series(), {"a": grid(6, 4), "b": grid(6, 4)}):
        with pytest.raises(ValueError, match="Only one variable"):
            mj.read_series(source, lazy=True)


def test_anomalies_need_the_values_in_memory():
    with pytest.raises(ValueError, match="lazy=False"):
        mj.anomalies(mj.read_series(grid(6, 4), lazy=True)[0])


def test_codes_are_judged_beside_the_whole_grid(monkeypatch):
    monkeypatch.setattr(grids, "_PIECE", (1000, 4000))
    field = grid(6, 4) % 10
    field[:3, 5, 2], field[1400, 5, 2] = 99.9, -9999
    with pytest.raises(ValueError, match="2001-01-01 00:00:00, site 'r5c2'.*missing=.*99.9"):
        mj.read_series(field, missing=-9999)
    field[700, 1, 1] = 123.4
    with pytest.raises(ValueError, match="2004-11-01 00:00:00, site 'r5c2'.*missing=-9999"):
        mj.read_series(field, lazy=True)
    series, _ = mj.read_series(field, missing=-9999, lazy=True)
    found = series.sel(site="r5c2")[[0, 1400]]
    np.testing.assert_allclose(found, [99.9, np.nan], 1e-6)


@pytest.mark.parametrize(("lazy", "most"), [(False, 1.6), (True, 0.5)])
def test_memory(tmp_path, lazy, most):
    field = grid(50, 50)
    field.to_netcdf(tmp_path / "tas.nc")
    mj.block_maxima(mj.read_series(grid(6, 4), lazy=lazy)[0])
    tracemalloc.start()
    try:
        mj.block_maxima(mj.read_series(tmp_path / "tas.nc", lazy=lazy)[0])
        assert tracemalloc.get_traced_memory()[1] < most * 8 * field.size
    finally:
        tracemalloc.stop()
