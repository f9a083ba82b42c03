"""NetCDF as the CF conventions and the NetCDF User Guide define it."""

from pathlib import Path

import cftime
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import maxjax as mj

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")

INPUTS = Path(__file__).with_name("inputs")
DATES = pd.date_range("2003", "2004-12-31", name="time")
RAIN = xr.DataArray(
    np.random.default_rng(0).gamma(1, 5, (len(DATES), 2, 3)).round(1),
    {"time": DATES, "lat": [50.0, 51], "lon": [4.0, 5, 6]},
    name="pr",
)
YEARLY = RAIN.groupby("time.year").max()
MAXIMA = YEARLY.to_numpy().reshape(2, 6)
CALENDARS = ["standard", "proleptic_gregorian", "julian", "noleap", "all_leap", "360_day"]


@pytest.fixture
def saved(tmp_path):
    def saved(data, name="data.nc", **settings):
        data.to_netcdf(tmp_path / name, **settings)
        return tmp_path / name

    return saved


def maxima_of(source, reading=None, **blocks):
    return mj.block_maxima(mj.read_series(source, **reading or {})[0], **blocks)


def timed(numbers, **attrs):
    values = RAIN.to_numpy()[: len(numbers)]
    return xr.DataArray(values, dict(RAIN.coords) | {"time": ("time", numbers, attrs)}, RAIN.dims)


def write(path, packed, times=None, form="NETCDF4", fill=None, **attrs):
    """Values as they are stored, with their attributes."""
    times = times or (np.arange(len(packed)), {"units": "days since 2003-01-01"})
    with netCDF4.Dataset(path, "w", format=form) as file:
        axes = {"time": times, "lat": (RAIN.lat, {}), "lon": (RAIN.lon, {})}
        for name, (values, own) in axes.items():
            file.createDimension(name, None if name == "time" else len(values))
            file.createVariable(name, "f8", name).setncatts(own)
            file[name][:] = np.asarray(values)
        variable = file.createVariable("pr", packed.dtype, tuple(axes), fill_value=fill)
        variable.setncatts(attrs)
        variable.set_auto_maskandscale(False)
        variable[:] = packed
    return path


def test_packed_values_that_were_never_written():
    found = maxima_of(INPUTS / "packed_without_fill.nc", minima=True)
    np.testing.assert_allclose(found.loc[2002][:3], [263.28, 264.10, 262.58], atol=0.006)


@pytest.mark.parametrize(
    ("kind", "code", "attrs"),
    [
        ("f4", 9.969209968386869e36, {}),
        ("i4", -2147483647, {"scale_factor": 0.1}),
        ("u2", 65535, {"scale_factor": np.float32(0.1), "missing_value": np.uint16(7777)}),
        ("i2", 888, {"scale_factor": 0.1, "missing_value": np.int16([777, 888]), "fill": -1}),
        ("f8", 888, {"missing_value": "888"}),
    ],
)
@pytest.mark.filterwarnings("ignore:variable 'pr' has multiple fill")
def test_fill_values(tmp_path, kind, code, attrs):
    packed = (RAIN.to_numpy() / attrs.get("scale_factor", 1)).round(0 if "f" not in kind else 1)
    packed[5, 0, 0] = code
    path = write(tmp_path / "a.nc", packed.astype(kind), **attrs)
    for source in (path, xr.open_dataset(path), xr.open_dataset(path, decode_cf=False)):
        series, _ = mj.read_series(source)
        assert np.argwhere(series.isna()).tolist() == [[5, 0]]
        np.testing.assert_allclose(mj.block_maxima(series), MAXIMA, 1e-6)


@pytest.mark.parametrize(
    ("kind", "scale", "attrs"),
    [
        ("f4", 1, {"valid_range": np.float32([0, 70.1])}),
        ("i2", 0.1, {"valid_min": np.int16(0), "valid_max": np.int16(701)}),
        ("i2", -0.1, {"valid_range": np.int16([-701, 0])}),
        ("i2", 0.1, {"valid_range": np.float32([0, 70.1])}),
    ],
)
def test_valid_ranges(tmp_path, kind, scale, attrs):
    values = RAIN.to_numpy().copy()
    values[:4, 0, 0] = 70.1, 70.2, -0.1, 0
    if kind == "i2":
        values, attrs = (values / scale).round(), attrs | {"scale_factor": scale}
    with pytest.warns(mj.ReadWarning, match="2 values lie outside the stated valid range"):
        series, _ = mj.read_series(write(tmp_path / "a.nc", values.astype(kind), **attrs))
    np.testing.assert_allclose(series["r0c0"][:4], [70.1, np.nan, np.nan, 0], 1e-6)


def test_unsigned_bytes_have_no_default_fill(tmp_path):
    packed = np.full((3, 2, 3), [129, 200, 255], "u1").view("i1")
    path = write(tmp_path / "a.nc", packed, _Unsigned="true", valid_range=np.int8([0, -6]))
    with pytest.warns(mj.ReadWarning, match="valid range"):
        assert mj.read_series(path)[0].iloc[0].tolist() == [129, 200, 129, 200]


def test_maxima_stamped_at_the_end_of_their_year():
    for source in (path := INPUTS / "stamped_at_end.nc", xr.open_dataset(path)):
        maxima, _ = mj.read_maxima(source)
        assert maxima.index.tolist() == [*range(1991, 2011)] and maxima.attrs["block"] == "year"


@pytest.mark.parametrize("calendar", ["standard", "360_day"])
@pytest.mark.parametrize("stamp", [0, 0.5, 1])
@pytest.mark.parametrize(
    ("start", "step", "first"),
    [
        ("2001-11-30", "D", "2001-11-30"),
        ("2001-11-30", "6h", "2001-11-30"),
        ("2001-12-01", "MS", "2001-12"),
        ("2001-12-01", "QS-DEC", "2002-02"),
        ("2001-07-01", "YS-JUL", "2002"),
    ],
)
def test_bounds_settle_the_period_wherever_it_is_stamped(start, step, first, stamp, calendar):
    units = {"units": "hours since 2001-01-01", "calendar": calendar}
    edges = xr.date_range(start, periods=9, freq=step, calendar=calendar, use_cftime=True)
    edges = cftime.date2num(list(edges), **units)
    data = timed(edges[:-1] + stamp * np.diff(edges), bounds="span", **units).to_dataset(name="pr")
    data["span"] = ("time", "two"), np.stack([edges[:-1], edges[1:]], 1)
    found = (mj.read_maxima if "S" in step else mj.read_series)(data)[0]
    assert str(found.index[0]).startswith(first) and len(found) == 8
    if "S" in step:
        assert found.attrs["block"] == {"M": "month", "Q": "season", "Y": "year"}[step[0]]


def test_bounds_that_belong_to_other_times_are_not_used():
    data = timed([400, 401], units="days since 2001-01-01").to_dataset(name="pr")
    with pytest.warns(mj.ReadWarning, match="bounds lie far"):
        series, _ = mj.read_series(data.assign(time_bnds=(("time", "nv"), [[0, 1], [1, 2]])))
    assert series.index[0] == pd.Timestamp("2002-02-05")


def test_an_array_that_has_lost_its_bounds():
    with pytest.warns(mj.ReadWarning, match="lacks the bounds"):
        mj.read_maxima(xr.load_dataset(INPUTS / "stamped_at_end.nc")["txx"])


def test_totals_run_on_where_a_calendar_has_no_leap_day():
    assert maxima_of(INPUTS / "noleap.nc", days=5, min_coverage=1).loc[2004].iloc[0] == 300
    assert maxima_of(INPUTS / "noleap.nc", min_coverage=1).notna().all(axis=None)


def test_absolute_times():
    series, _ = mj.read_series(INPUTS / "absolute_time.nc")
    assert list(series.index) == list(pd.date_range("2001-01-01 12:00", periods=1095))
    with pytest.raises(ValueError, match="not block maxima"):
        mj.read_maxima(INPUTS / "absolute_time.nc")


def test_months_since():
    maxima, _ = mj.read_maxima(INPUTS / "months_since.nc")
    assert maxima.index.equals(pd.period_range("2001-01", periods=36, freq="M"))


@pytest.mark.parametrize(
    ("numbers", "attrs", "expected"),
    [
        ([0, 1, 2], {"units": "years since 1991-7-1"}, "1991 1992 1993"),
        ([0.5, 1.5], {"units": "common_years since 1991-1-1", "calendar": "noleap"}, "1991 1992"),
        ([1991, 1992], {"units": "years since 0000-01-01"}, "1991 1992"),
        ([0, 53], {"units": "weeks since 1991-01-01"}, "1991 1992"),
        ([1991.5, 1992.5], {}, "1991 1992"),
        ([1991.5, 1992.5], {"units": "year as %Y.%f"}, "1991 1992"),
        ([1, 2], {"units": "Months since 1960-01-31", "calendar": "standard"}, "1960-02 1960-03"),
        ([11, 12], {"units": "months since 1960-01-01", "calendar": "360"}, "1960-12 1961-01"),
        ([199112, 199201], {}, "1991-12 1992-01"),
        ([1991, 1991.083, 1991.167], {}, "1991-01 1991-02 1991-03"),
        ([19910701, 19920701], {}, "1991 1992"),
        (["1991-07-01_00:00:00", "1992-07-01_00:00:00"], {}, "1991 1992"),
        ([0, 365], {"units": "days since 0001-01-01", "calendar": "NOLEAP"}, "1 2"),
        ([0, 366], {"units": "days since 2400-01-01"}, "2400 2401"),
        ([0, 8760], {"units": "hrs since 1991-01-01T00:00:00Z"}, "1991 1992"),
    ],
)
def test_other_axes_of_time(saved, numbers, attrs, expected):
    maxima, _ = mj.read_maxima(saved(timed(numbers, **attrs)))
    assert list(map(str, maxima.index)) == expected.split()


@pytest.mark.parametrize(
    "numbers",
    [
        DATES.year + (DATES.day_of_year - 1) / (365 + DATES.is_leap_year),
        DATES.strftime("%Y%m%d%H").astype(int),
    ],
)
def test_days_as_plain_numbers(numbers):
    assert list(mj.read_series(timed(numbers.to_numpy()))[0].index) == list(DATES)


@pytest.mark.parametrize("units", ["days", "months", "days since the start", "Tage seit 2001", ""])
def test_times_with_no_origin_are_not_years(units):
    with pytest.raises(ValueError, match="is not a date.*days since 2001"):
        mj.read_maxima(timed(np.arange(30), units=units, calendar="noleap"))


def test_times_beside_their_dimension():
    data = RAIN.rename(time="step").assign_coords(step=range(731), valid=("step", DATES))
    np.testing.assert_array_equal(maxima_of(data.assign_coords(time=DATES[0])), MAXIMA)
    np.testing.assert_array_equal(maxima_of(RAIN[::-1]), MAXIMA)
    with pytest.raises(ValueError, match="as the time with columns="):
        mj.read_maxima(YEARLY.rename(year="winter"))
    maxima, _ = mj.read_maxima(YEARLY.rename(year="winter"), columns={"time": "winter"})
    assert maxima.index.tolist() == [2003, 2004]


def test_other_variables_do_not_hide_the_values():
    data = RAIN.assign_attrs(ancillary_variables="flag").to_dataset()
    data = data.assign(
        flag=0 * RAIN, orog=RAIN[0].drop_vars("time"), mean=RAIN.mean(["lon", "lat"])
    )
    series, sites = mj.read_series(data.assign_coords(issued=DATES[0]))
    np.testing.assert_array_equal(mj.block_maxima(series), MAXIMA)
    np.testing.assert_array_equal(sites["orog"], RAIN[0].data.ravel())
    np.testing.assert_array_equal(maxima_of(RAIN.rename("y").stack(cell=["lat", "lon"])), MAXIMA)


def test_axes_known_by_their_units():
    _, sites = mj.read_maxima(INPUTS / "axes_by_units.nc")
    coords = np.asarray(mj.Sites(sites).coords)
    assert np.linalg.norm(coords[1:3] - coords[0], axis=1).round().tolist() == [56, 111]


@pytest.mark.parametrize(
    ("east", "north", "expected"),
    [
        ({"units": "degree_E"}, {"units": "degreesN"}, {"lon": 5, "lat": 50}),
        ({"units": "degrees_west"}, {"units": "degrees_north"}, {"lon": -5, "lat": 50}),
        ({"axis": "X", "units": "km"}, {"axis": "Y", "units": "km"}, {"x": 5, "y": 50}),
    ],
)
def test_axes_known_by_their_attributes(east, north, expected):
    data = YEARLY.rename(lon="i", lat="j").transpose("i", "year", "j").copy()
    data.i.attrs, data.j.attrs = east, north
    assert mj.read_maxima(data)[1].loc["r0c1", list(expected)].to_dict() == expected


def test_coordinates_in_radians_in_time_and_about_a_rotated_pole():
    cells = YEARLY.stack(cell=["lat", "lon"]).reset_index("cell")
    for key, name in {"lon": "longitude", "lat": "latitude"}.items():
        cells[key] = np.radians(cells[key]).assign_attrs(standard_name=name, units="radian")
    np.testing.assert_allclose(mj.read_maxima(cells)[1].iloc[1], [5, 50])
    model = YEARLY.to_dataset().assign(
        XLONG=(YEARLY * 0 + YEARLY.lon).assign_attrs(units="degree_east"),
        XLAT=(YEARLY * 0 + YEARLY.lat).assign_attrs(units="degree_north"),
    )
    _, sites = mj.read_maxima(model.drop_vars(["lon", "lat"]).rename(lon="we", lat="sn"))
    assert sites.loc["r0c1", ["lon", "lat"]].tolist() == [5, 50]
    rotated = YEARLY.rename(lon="rlon", lat="rlat").assign_coords(rlon=[0, 90, 1], rlat=[0, 10])
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162}
    _, sites = mj.read_maxima(rotated.to_dataset().assign(pole=((), 0, pole)))
    found = sites.loc[["r0c0", "r1c0", "r0c1"], ["lon", "lat"]]
    np.testing.assert_allclose(found, [[18, 50.75], [18, 60.75], [108, 0]], atol=1e-9)


def test_a_grid_with_no_coordinates():
    bare = YEARLY.drop_vars(["lon", "lat"])
    with pytest.warns(mj.ReadWarning, match="no coordinates.*'r0c0'.*columns="):
        maxima, sites = mj.read_maxima(bare)
    assert sites is None
    places = pd.DataFrame({"site": maxima.columns, "x": [0, 1, 2] * 2, "y": [0] * 3 + [1] * 3})
    assert mj.read_maxima(bare, places)[1]["x"].tolist() == [0, 1, 2] * 2
    named = YEARLY.rename(lon="u", lat="v")
    assert mj.read_maxima(named, columns={"x": "u", "y": "v"})[1]["x"].tolist() == [4, 5, 6] * 2


def test_one_point_and_gathered_cells():
    maxima, sites = mj.read_maxima(YEARLY[:, 1, 2])
    assert sites[["lon", "lat"]].to_numpy().tolist() == [[6, 51]]
    np.testing.assert_array_equal(maxima, MAXIMA[:, 5:])
    land = {"land": ("land", [1, 5], {"compress": "lat lon"})}
    data = xr.Dataset({"pr": (("year", "land"), MAXIMA[:, [1, 5]])}, dict(YEARLY.coords) | land)
    assert mj.read_maxima(data)[1][["lon", "lat"]].to_numpy().tolist() == [[5, 50], [6, 51]]


def test_final_and_provisional_values_are_one_record():
    with pytest.warns(mj.ReadWarning, match="along expver were joined"):
        found = maxima_of(INPUTS / "expver.nc").loc[2003]
    assert found.round(1).to_dict() == {"Aa": 48.1, "Bb": 40.3, "Cc": 37.9}


@pytest.mark.parametrize("located", [True, False])
def test_members_are_not_sites(located):
    stations = YEARLY.stack(station=["lat", "lon"]).reset_index("station")
    stations = stations if located else stations.drop_vars(["lon", "lat"])
    data = xr.concat([stations, stations + 1], pd.Index(["r1", "r2"], name="member"))
    places = None if located else pd.DataFrame({"site": range(6), "x": range(6), "y": 0})
    with pytest.raises(ValueError, match="where=.*member.*r1"):
        mj.read_maxima(data, places)
    found, _ = mj.read_maxima(data, places, where={"member": "r2"})
    np.testing.assert_array_equal(found, MAXIMA + 1)


def test_where_takes_values_lists_and_slices():
    data = xr.concat([YEARLY, YEARLY + 1], pd.Index(np.float32([0.1, 0.2]), name="depth"))
    found, _ = mj.read_maxima(data, where={"depth": "0.2", "lon": slice(5, None), "year": [2004]})
    np.testing.assert_array_equal(found, MAXIMA[1:, [1, 2, 4, 5]] + 1)
    found, _ = mj.read_maxima(YEARLY, where={"site": ["r0c1", "r1c0"]})
    np.testing.assert_array_equal(found, MAXIMA[:, [1, 3]])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"level": 1}}, "where= names 'level'"),
        ({"where": {"lat": 7}}, "only 50, 51"),
        ({"columns": {"site": "id"}}, "columns= cannot give 'id'"),
        ({"columns": {"day": "lat"}}, "columns= cannot give 'lat'"),
        ({"where": {"site": "r9c9"}}, "asks for the site r9c9"),
        ({"replace": {"T": 0}}, "replace= names the text 'T'"),
        ({"sheet": "a"}, "sheet= does not apply"),
        ({"dayfirst": False}, "dayfirst=False does not apply"),
        ({"decimal": ","}, "decimal= does not apply"),
        ({"encoding": "cp1251"}, "encoding= does not apply"),
        ({"mask": "land"}, "no mask 'land'"),
        ({"variable": "tas"}, "variable=, among pr"),
    ],
)
def test_no_option_is_ignored(options, message):
    with pytest.raises(ValueError, match=message):
        mj.read_maxima(YEARLY, **options)


def test_a_mask_with_a_dimension_of_time():
    maxima, _ = mj.read_maxima(INPUTS / "mask_with_time.nc", variable="rx", mask="lsm")
    assert maxima.columns.tolist() == ["r0c0", "r0c1", "r0c2"] and len(maxima) == 20


@pytest.mark.parametrize("attrs", [{"units": "%"}, {}])
def test_a_mask_in_per_cent(attrs):
    data = YEARLY.to_dataset().assign(sftlf=(("lon", "lat"), [[100, 49], [50, 1], [0, 0]], attrs))
    assert mj.read_maxima(data, mask="sftlf")[0].columns.tolist() == ["r0c0", "r0c1"]
    with pytest.warns(mj.ReadWarning, match="mask='sftlf'"):
        mj.read_maxima(data)


def test_a_mask_that_changes_or_is_given_once():
    data = YEARLY.to_dataset().assign(open=YEARLY > 30)
    expected = pd.DataFrame(np.where(MAXIMA > 30, MAXIMA, np.nan)).dropna(axis=1, how="all")
    np.testing.assert_array_equal(mj.read_maxima(data, mask="open")[0], expected)
    data["lsm"] = (0 * YEARLY + (YEARLY.lat > 50)).where(YEARLY.year == 2003)
    np.testing.assert_array_equal(mj.read_maxima(data, mask="lsm")[0], MAXIMA[:, 3:])


def stations(layout):
    """Two gauges: one is read for two years, and the other for the second."""
    days, at = np.r_[0:731, 365:731], np.repeat([0, 1], [731, 366])
    values, units = RAIN.to_numpy()[days, 0, at], {"units": "days since 2003-01-01"}
    data = xr.Dataset(
        {
            "code": ("n", np.array([b"007", b"08"]), {"cf_role": "timeseries_id"}),
            "name": ("n", ["Bern", "Thun"]),
            "lon": ("n", [4.0, 5]),
            "lat": ("n", [50.0, 50]),
        }
    )
    if layout == "contiguous":
        data["size"] = "n", [731, 366], {"sample_dimension": "obs"}
        return data.assign(time=("obs", days, units), pr=("obs", values))
    if layout == "indexed":
        order = np.argsort(days)
        data["of"] = "obs", at[order], {"instance_dimension": "n"}
        return data.assign(time=("obs", days[order], units), pr=("obs", values[order]))
    days, values = (np.append(own, [np.nan] * 365).reshape(2, -1) for own in (days, values))
    return data.assign(time=(("n", "obs"), days, units), pr=(("obs", "n"), values.T))


@pytest.mark.parametrize("layout", ["contiguous", "indexed", "padded"])
def test_stations_with_their_own_times(saved, layout):
    path = saved(stations(layout), format="NETCDF3_CLASSIC")
    for source in (path, xr.open_dataset(path)):
        series, sites = mj.read_series(source)
        assert sites.to_dict("index") == {"007": {"lon": 4, "lat": 50}, "08": {"lon": 5, "lat": 50}}
        expected = np.where([[1, 0], [1, 1]], MAXIMA[:, :2], np.nan)
        np.testing.assert_array_equal(mj.block_maxima(series), expected)
    series, _ = mj.read_series(path, columns={"site": "name"}, where={"code": "08"})
    assert series.count().to_dict() == {"Thun": 366}


def test_stations_are_named_by_their_ids_before_their_positions():
    data = xr.DataArray(MAXIMA[:, :2], {"year": [1, 2], "station": [0, 1]})
    data = data.assign_coords(x=("station", [3, 4]), y=("station", [3, 4]))
    for key, labels in {
        "station_name": ["a", "b"],
        "station_id": [61, 62],
        "wmo": ["c", "d"],
    }.items():
        found, _ = mj.read_maxima(data.assign_coords({key: ("station", labels)}))
        assert found.columns.tolist() == list(map(str, labels))
    with pytest.raises(ValueError, match="'a' twice.*columns="):
        mj.read_maxima(data.assign_coords(station=["a", "a"]))


def test_one_variable_in_a_file_for_each_year():
    files = [INPUTS / "pr_2002.nc", INPUTS / "pr_2001.nc"]
    for source in (files, INPUTS / "pr_*.nc"):
        series, sites = mj.read_series(source)
        assert series.shape == (730, 4) and sites.index.equals(series.columns)
        np.testing.assert_array_equal(series[:365], xr.load_dataarray(files[1]).data.reshape(-1, 4))


def test_files_with_their_own_packing_and_several_variables(saved):
    paths = []
    for name, shift in {"pr": 0, "snow": 1}.items():
        for year, scale in {"2003": 0.1, "2004": 0.05}.items():
            packing = {name: {"dtype": "i2", "scale_factor": scale, "_FillValue": -1}}
            part = (RAIN.sel(time=year) + shift).rename(name)
            paths.append(saved(part, f"{name}{year}.nc", encoding=packing))
    patterns = [paths[0].with_name(pattern) for pattern in ("pr*", "snow*")]
    for source in (paths, {"pr": paths[:2], "snow": paths[2:]}, patterns):
        found = maxima_of(source)
        np.testing.assert_allclose(found["pr"], MAXIMA)
        np.testing.assert_allclose(found["snow"], MAXIMA + 1)
    years = [saved(YEARLY[i], f"{i}.nc") for i in range(2)]
    np.testing.assert_array_equal(mj.read_maxima(years)[0], MAXIMA)


def test_files_over_the_same_times_are_variables(saved):
    found, _ = mj.read_maxima([saved(YEARLY, "observed.nc"), saved(YEARLY + 1, "model.nc")])
    np.testing.assert_array_equal(found["model"], MAXIMA + 1)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (RAIN[365:].assign_attrs(units="m"), "differ in their units"),
        (RAIN[365:, ::-1], "differ in their coordinates"),
        (RAIN[365:].convert_calendar("noleap"), "differ in their calendar"),
        (RAIN[364:], "a.nc and b.nc: the time 2003-12-31.* is repeated"),
    ],
)
def test_files_that_cannot_be_joined(saved, second, message):
    with pytest.raises(ValueError, match=message):
        mj.read_series([saved(RAIN[:365], "a.nc"), saved(second, "b.nc")])


def test_a_time_that_was_never_written(saved):
    path = saved(timed([0, 1, netCDF4.default_fillvals["f8"]], units="days since 2001-01-01"))
    with pytest.raises(ValueError, match="time has a gap"):
        mj.read_series(path)


def test_a_file_cut_short():
    with pytest.raises(ValueError, match="cut_short.nc is incomplete"):
        mj.read_maxima(INPUTS / "cut_short.nc")


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("days", [1, 731])
def test_a_file_that_lacks_its_last_value(tmp_path, form, days):
    path = write(tmp_path / "whole.nc", RAIN.to_numpy()[:days], form=form, history="x" * 5000)
    assert len(mj.read_series(path)[0]) == days
    for length in (-8, 40):
        (tmp_path / "cut.nc").write_bytes(path.read_bytes()[:length])
        with pytest.raises(ValueError, match="incomplete"):
            mj.read_series(tmp_path / "cut.nc")


@pytest.mark.parametrize("seed", range(36))
def test_any_calendar_and_packing_gives_the_maxima_of_netcdf4_and_pandas(tmp_path, seed):
    random = np.random.default_rng(seed)
    calendar, hours = CALENDARS[seed % 6], [24, 12, 6][seed // 6 % 3]
    unit, size = [("days", 24), ("hours", 1), ("minutes", 1 / 60)][random.integers(3)]
    axis = {"units": f"{unit} since {random.choice([850, 1899, 2003, 2299])}-01-01"}
    axis["calendar"] = calendar
    numbers = (np.arange(0, 800 * 24, hours) + random.choice([0, hours / 2])) / size
    kind, scale, offset = [("f4", 1, 0), ("i2", 0.01, 100), ("i4", 0.001, -5)][random.integers(3)]
    packed = ((random.gamma(1, 5, (len(numbers), 2, 3)) - offset) / scale).astype(kind)
    fill = [None, np.dtype(kind).type(-32000)][random.integers(2)]
    packed[-60:][random.random((60, 2, 3)) < 0.1] = fill or netCDF4.default_fillvals[kind]
    attrs = {} if kind == "f4" else {"scale_factor": scale, "add_offset": offset}
    form = random.choice(["NETCDF4", "NETCDF3_CLASSIC"])
    path = write(tmp_path / "a.nc", packed, (numbers, axis), form, fill, **attrs)
    with netCDF4.Dataset(path) as file:
        table = pd.DataFrame(file["pr"][:].astype(float).filled(np.nan).reshape(-1, 6))
    dates = netCDF4.num2date(numbers, **axis)
    years, months = np.array([(date.year, date.month) for date in dates]).T
    series, _ = mj.read_series(path, lazy=bool(seed % 5 == 0))
    for days in (1, 3):
        totals = table.rolling(days * 24 // hours).sum() if days > 1 else table
        expected = totals.groupby(years).max()
        found = mj.block_maxima(series, days=days, min_coverage=1)
        assert found.index.tolist() == expected.index.tolist()
        np.testing.assert_allclose(found[:2], expected[:2])
        assert found.iloc[2].isna().all()
        found = mj.block_maxima(series, days=days, block="month", minima=True, min_coverage=0)
        np.testing.assert_allclose(found, totals.groupby([years, months]).min(), atol=1e-9)


def test_times_as_text_beside_a_bare_dimension():
    days = pd.date_range("2001-01-01", periods=4)
    text = np.array(days.strftime("%Y-%m-%d_%H:%M:%S"), "S19")
    rain = ("Time", "lat", "lon"), np.arange(16.0).reshape(4, 2, 2)
    model = xr.Dataset({"RAIN": rain, "Times": ("Time", text)}, {"lat": [50, 51], "lon": [4, 5]})
    assert list(mj.read_series(model)[0].index) == list(days)
