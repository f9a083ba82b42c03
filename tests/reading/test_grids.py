import numpy as np
import pandas as pd
import pytest
import xarray as xr

import maxjax as mj

LAND = np.arange(12).reshape(3, 4) % 5 != 0


def grid(time=None):
    time = pd.date_range("2001", periods=6, freq="YS") if time is None else time
    values = np.random.default_rng(0).gumbel(20, 3, (len(time), 3, 4)).astype("float32")
    coords = {"time": time, "latitude": [52.0, 51, 50], "longitude": [358.0, 359, 0, 1]}
    return xr.DataArray(values, coords, name="rain", attrs={"units": "mm"})


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_masked_cells_are_left_out_and_restored(tmp_path, form):
    field = grid().where(LAND)
    saved = field.transpose("longitude", "time", "latitude").expand_dims(height=[2.0])
    saved.to_netcdf(tmp_path / "g.nc", format=form, encoding={"rain": {"_FillValue": -9999}})
    maxima, sites = mj.read_maxima(tmp_path / "g.nc")
    assert maxima.shape == (6, 9) and maxima.index[0] == 2001 and maxima.attrs["units"] == "mm"
    assert sites.iloc[0][["lon", "lat"]].tolist() == [-1, 52]
    np.testing.assert_array_equal(mj.to_grid(maxima, sites), field)
    back = mj.to_grid(maxima.max()[::-1], sites)
    xr.testing.assert_equal(back, field.max("time").astype(float))


def test_a_table_with_a_row_per_site_becomes_a_dataset():
    field = grid().where(LAND).astype(float)
    maxima, sites = mj.read_maxima(field)
    table = maxima.agg(["min", "max"]).T.assign(flag="ok", n=6)[::-1]
    found = mj.to_grid(table, sites)
    xr.testing.assert_equal(found["max"], field.max("time"))
    np.testing.assert_array_equal(found["flag"], np.where(LAND, "ok", ""))
    np.testing.assert_array_equal(found["n"], np.where(LAND, 6, np.nan))
    periods = mj.to_grid(pd.concat({10: table, 50: 2 * table}, names=["period"]).iloc[:, :2], sites)
    np.testing.assert_array_equal(periods["min"].sel(period=50), 2 * field.min("time"))
    with pytest.raises(ValueError, match="no cell 'elsewhere'"):
        mj.to_grid(table.rename({"r0c1": "elsewhere"}), sites)


def test_mask_variable_and_covariates():
    plane = ("latitude", "longitude")
    data = grid().to_dataset().assign(land_mask=(plane, LAND), orog=(plane, LAND * 5.0))
    with pytest.warns(mj.ReadWarning, match="mask='land_mask'"):
        assert mj.read_maxima(data)[0].shape == (6, 12)
    _, sites = mj.read_maxima(data, mask="land_mask")
    assert sites["orog"].tolist() == [5] * 9


def test_stations_with_names():
    coords = {"year": [2001, 2002], "station": [b"007", b"008"]}
    data = xr.DataArray([[1.0, 2], [3, 4]], coords).assign_coords(
        lon=("station", [5.0, 6]), lat=("station", [50.0, 51])
    )
    maxima, sites = mj.read_maxima(data)
    assert maxima.loc[2002, "007"] == 3 and sites.loc["008", "lat"] == 51


@pytest.mark.parametrize("calendar", ["noleap", "360_day"])
@pytest.mark.parametrize("days", [1, 3])
def test_model_calendars(calendar, days):
    field = grid(xr.date_range("2003", "2005-12-30", calendar=calendar, use_cftime=True))
    series, sites = mj.read_series(field)
    expected = field.astype(float).rolling(time=days).sum().groupby("time.year").max()
    np.testing.assert_allclose(mj.to_grid(mj.block_maxima(series, days=days), sites), expected)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (xr.Dataset({"rain": grid(), "snow": grid()}), "variable=.*rain, snow"),
        (grid().expand_dims(level=[1, 2]), "Select one level"),
        (grid().where(LAND, -9999), "site 'r0c0': -9999"),
        (grid().where(LAND, 9.96921e36), "missing value"),
        (grid().isel(time=0), "time"),
        (grid() * np.nan, "no values"),
    ],
)
def test_bad_grids(data, message):
    with pytest.raises(ValueError, match=message):
        mj.read_maxima(data)
