"""Tables as agencies, loggers and spreadsheets write them. All the data are invented."""

import datetime
import re
import tracemalloc
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import maxjax as mj
from maxjax.reading import files, sheets
from maxjax.reading.cells import Options, mark_missing

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")

TABLES = Path(__file__).parent / "tables"
DATES = pd.date_range("2003-01-01", "2004-12-31", name="date", unit="us")
RAIN = pd.DataFrame(
    np.random.default_rng(1).gamma(0.3, 12, (len(DATES), 2)).round(1),
    DATES,
    pd.Index(["Aa", "Bb"], name="site"),
)
LONG = RAIN.stack().rename("rain").reset_index()
MAXIMA = pd.DataFrame(
    np.random.default_rng(2).gumbel(40, 8, (20, 4)).round(1),
    pd.Index(list(range(1991, 2011)), name="year"),
    pd.Index(list("abcd"), name="site"),
)
SITES = pd.DataFrame({"lon": [8.0, 8.2, 8.4, 8.1], "lat": [47, 47.3, 47.1, 46.9]}, MAXIMA.columns)


@pytest.fixture
def saved(tmp_path):
    def saved(text, name="data.txt"):
        (tmp_path / name).write_text(text if isinstance(text, str) else "\n".join(text), "utf-8")
        return tmp_path / name

    return saved


@pytest.fixture
def workbook(tmp_path):
    def workbook(change=lambda book: None, **pages):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for title, rows in pages.items():
            page = book.create_sheet(title)
            for row in rows:
                page.append(list(row))
        change(book)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return workbook


def rows_of(table):
    return [[table.index.name, *table], *table.itertuples()]


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, check_freq=False)


def series(name, *sites, **options):
    return mj.read_series(TABLES / name, *(TABLES / site for site in sites), **options)


def advised(reader, *sources, **options):
    """The refusal, and what the reader gives with the first option that it advises."""
    with pytest.raises(ValueError) as caught:
        reader(*sources, **options)
    first = next(part for part in caught.value.args[0].parts if not isinstance(part, str))
    return str(caught.value), reader(*sources, **options | {first.name: first.value})[0]


# Codes for missing values


def test_a_rare_code_in_daily_values():
    message, found = advised(mj.read_series, TABLES / "rare_code.csv")
    maxima = mj.block_maxima(found)
    assert "line 102, column 'Aa': 99.99" in message
    assert (maxima.loc[2001, "Aa"], maxima.loc[2002, "Bb"]) == (1.15, 1.74)


def test_a_positive_code_in_maxima():
    message, found = advised(mj.read_maxima, TABLES / "code_999.csv")
    assert "missing=999 " in message
    assert mj.fit_gev(found).return_level(50)["A"] == pytest.approx(67.9, abs=0.05)


@pytest.mark.parametrize(
    "codes",
    [[999], [8888], [999.9], [99.99], [-99.9], [-9], [9999, 8888, -999], [7777, 7777], [1e30]],
)
def test_codes_are_refused_with_the_option_that_removes_them_all(codes):
    coded, expected = MAXIMA.copy(), MAXIMA.copy()
    coded.iloc[: len(codes), 1], expected.iloc[: len(codes), 1] = codes, np.nan
    assert_same(advised(mj.read_maxima, coded)[1], expected)


def test_a_second_code_is_advised_with_the_first():
    coded = MAXIMA.copy()
    coded.iloc[:2, 0] = -999, 8888
    message, found = advised(mj.read_maxima, coded, missing=-999)
    assert "missing=[-999, 8888]" in message and found.isna().sum().sum() == 2


def test_a_code_within_the_range_of_the_values():
    wet = RAIN.copy()
    wet.iloc[0, 0], wet.iloc[10:18, 1] = 130.4, 99.9
    assert advised(mj.read_series, wet)[1].isna().sum().tolist() == [0, 8]
    rivers = MAXIMA.assign(d=MAXIMA["d"] * 40)
    rivers.iloc[3, 0] = 999
    assert "site 'a', 1994: 999" in advised(mj.read_maxima, rivers)[0]


def test_ordinary_values_that_are_written_like_codes():
    rng = np.random.default_rng(0)
    for values in (
        rng.normal(93, 4, (60, 40)).round(),
        rng.gumbel(60, 20, (50, 400)).round(1),
        rng.gumbel(600, 200, (50, 400)).round(),
        rng.normal(-3, 5, (50, 40)).round(),
        rng.normal(1005, 8, (50, 400)).round(1),
    ):
        assert np.isin(values, [99, 99.9, 999, -9, 999.9]).any()
        np.testing.assert_array_equal(mj.read_maxima(pd.DataFrame(values))[0], values)


def test_codes_of_the_data_leave_the_sites_alone():
    sites = SITES.assign(lon=[-99.9, -99, -99.5, -99.2], elevation=[400, 999, 500, 450])
    assert_same(mj.read_maxima(MAXIMA, sites, missing=[-99.9, 999])[1], sites.astype(float))


def test_a_trace_of_rain():
    message, found = advised(mj.read_series, TABLES / "trace.csv")
    assert "replace={'T': 0}" in message
    assert mj.block_maxima(found, days=3).max().max() == pytest.approx(95.0)


def test_replace_takes_texts_and_codes(saved):
    path = saved("year;a;b\n2001;Tr;-1\n2002;-;8888,0\n2003;4,5;M")
    replace = {"tr": 0.05, "-": 0, -1: "0.02", "8888": 0, "M": None}
    found = mj.read_maxima(path, replace=replace)[0]
    np.testing.assert_array_equal(found, [[0.05, 0.02], [0, 0], [4.5, np.nan]])
    with pytest.raises(ValueError, match="replace must give"):
        mj.read_maxima(path, replace={"M": "none at all"})


def test_marking_a_grid_leaves_its_values_as_they_were():
    values = np.array([1, -99.9, 8888, 3], np.float32)
    marked = mark_missing(values, Options(missing=-99.9, replace={8888: 0}), str)
    np.testing.assert_array_equal(marked, [1, np.nan, 0, 3])
    assert values[2] == 8888


# Times


def test_a_clock_change():
    found, _ = series("clock_change.csv")
    assert len(found) == 529 and (np.diff(found.index) == np.timedelta64(1, "h")).all()


@pytest.mark.parametrize("spelling", [None, "%Y-%m-%dT%H:%M%z", "%a %d %b %Y %I:%M %p %Z"])
def test_a_year_of_hours_is_read_on_the_winter_clock(spelling):
    hours = pd.date_range("2003-01-01", periods=8760, freq="h", tz="America/Denver")
    table = pd.DataFrame({"time": hours.strftime(spelling) if spelling else hours, "a": 1.5})
    assert list(mj.read_series(table)[0].index) == list(pd.date_range("2003", None, 8760, "h"))


def test_daily_values_keep_their_day_in_summer(saved):
    assert_same(mj.read_series(saved(RAIN.tz_localize("Europe/Paris").to_csv()))[0], RAIN)


def test_an_hour_that_comes_twice_with_no_zone(saved):
    rows = ["time,a", *(f"2001-10-28 0{h}:00,{v}" for h, v in [(1, 1), (2, 7), (2, 3), (3, 4)])]
    with pytest.warns(mj.ReadWarning, match="clocks go back"):
        assert mj.read_series(saved(rows))[0]["a"].tolist() == [1, 7, 4]


def test_the_hour_24():
    found, _ = series("hour_24.csv")
    assert list(found.index) == list(pd.date_range("2001-01-01 01:00", None, 744, "h"))
    assert found.loc["2001-01-02 00:00"].tolist() == [2.4, 1]


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("date,hour", lambda d, h: f"2003-12-{d},{h}"),
        ("YYYYMMDD,HH", lambda d, h: f"200312{d},{h}"),
        ("date,time", lambda d, h: f"{d}/12/2003,{h:02}00"),
        ("time,date", lambda d, h: f"{h}:00:00,{d} Dec 2003"),
        ("year,month,day,hour,minute", lambda d, h: f"2003,12,{d},{h},0"),
        ("YYYY,MM,DD,HH", lambda d, h: f"2003,12,{d},{h}"),
        ("year,doy,hour", lambda d, h: f"2003,{334 + d},{h}"),
        ("MESS_DATUM", lambda d, h: f"200312{d}{h:02}"),
        ("Time (UTC)", lambda d, h: f"2003-12-{d}T{h:02}:00Z"),
    ],
)
@pytest.mark.parametrize("site", ["", "site,"])
def test_hours_in_any_columns(saved, header, spell, site):
    rows = [f"{site and 'a,'}{spell(d, h)},{h / 2}" for d in (30, 31) for h in range(1, 25)]
    found, _ = mj.read_series(saved([f"{site}{header},a", *rows]))
    assert list(found.index) == list(pd.date_range("2003-12-30 01:00", None, 48, "h"))
    assert list(found) == ["a"] and found["a"].iloc[-1] == 12


@pytest.mark.parametrize(
    ("header", "spelling"),
    [
        ("year,doy", "%Y,%j"),
        ("Year,Day", "%Y,%j"),
        ("date", "%Y%j"),
        ("day", "%Y-%m-%d"),
        ("Jahr,Monat,Tag", "%Y,%B,%d"),
        ("when", "%A %d %B %Y"),
        ("date", "%d%b%Y"),
    ],
)
def test_days_in_any_columns(saved, header, spelling):
    rows = [f"{day.strftime(spelling)},{a},{b}" for day, a, b in RAIN.itertuples()]
    assert_same(mj.read_series(saved([f"{header},Aa,Bb", *rows]))[0], RAIN)


def test_sites_that_are_named_like_parts_of_a_date():
    table = RAIN.set_axis(pd.Index(["HH", "MO"], name="site"), axis=1)
    assert_same(mj.read_series(table)[0], table)


def test_31_days_in_every_month():
    with pytest.raises(ValueError, match="-99.9 looks like a code"):
        series("31_days_a_month.txt")
    with pytest.warns(mj.ReadWarning, match="14 rows for days that do not exist"):
        found, _ = series("31_days_a_month.txt", missing=-99.9)
    assert mj.block_maxima(found).to_dict("list") == {"Aa": [29.1, 47.5], "Bb": [32.2, 44.3]}


def test_a_day_that_does_not_exist_in_a_long_table(saved):
    text = LONG.to_csv(index=False) + "2003-02-29,Aa,\n2003-04-31,Aa,"
    with pytest.warns(mj.ReadWarning, match="2 rows.*2003-02-29"):
        assert_same(mj.read_series(saved(text))[0], RAIN)
    with pytest.raises(ValueError, match="2003-04-31 does not exist, but has a value"):
        mj.read_series(saved(text + "5.5"))


@pytest.mark.parametrize("across", ["day", "month"])
def test_a_column_for_each_day_or_month(saved, across):
    parts = LONG.assign(
        **{part: getattr(LONG["date"].dt, part) for part in ("year", "month", "day")}
    )
    down = "month" if across == "day" else "day"
    table = parts.pivot(index=["site", "year", down], columns=across, values="rain")
    if across == "month":
        table.columns = pd.date_range("2003", periods=12, freq="MS").strftime("%b")
    with pytest.warns(mj.ReadWarning, match="days that do not exist"):
        assert_same(mj.read_series(saved(table.to_csv()))[0], RAIN)


def test_dayfirst_beside_a_zone():
    found, _ = series("dates_with_zone.csv", dayfirst=True)
    assert (found["Aa"] == found.index.month).all() and (found["Bb"] == found.index.day).all()


@pytest.mark.parametrize("spelling", ["%a %d/%m/%Y", "%d.%m.%Y 12am", "%d-%m-%Y 00:00 Uhr"])
def test_dayfirst_beside_other_words(spelling):
    table = RAIN[:12].set_axis(DATES[:12].strftime(spelling))
    assert_same(advised(mj.read_series, table)[1], RAIN[:12])
    with pytest.raises(ValueError, match="contradicts dayfirst=False"):
        mj.read_series(RAIN.set_axis(DATES.strftime(spelling)), dayfirst=False)


# Agencies


def test_ecad():
    found, _ = series("one_station_long.txt", variable="RR")
    assert mj.block_maxima(found).to_dict("list") == {"901": [291]}
    found, sites = series("two_stations_long.txt", "sites_in_degrees_minutes.txt")
    assert mj.block_maxima(found).to_dict("list") == {"901": [291], "902": [322]}
    assert sites.loc["901", ["lat", "lon", "elevation"]].tolist() == pytest.approx([52.1, 5.18, 2])


def test_ecad_gaps_and_doubts(saved):
    rows = ["7,100,20010101,  250,0", "7,100,20010102,-9999,9", "7,101,20010103,  900,1"]
    path = saved(["A title, with a comma", "", "STAID, SOUID, DATE, TX, Q_TX", *rows])
    with pytest.warns(mj.ReadWarning, match=r"line 6.*doubtful.*where=\{'Q_TX': 0\}"):
        np.testing.assert_array_equal(mj.read_series(path)[0]["7"], [250, np.nan, 900])
    for sound in (0, "0", 0.0, [0]):
        assert mj.read_series(path, where={"q_tx": sound})[0]["7"].tolist() == [250]


def test_dwd_and_meteo_france():
    german, _ = series("german_headings.txt", variable="RS", missing=-999)
    french, sites = series("french_headings.csv", variable="RR")
    assert german.shape == (31, 2) and german.max().tolist() == [9.3, 19.7]
    np.testing.assert_array_equal(french, german)
    assert_same(series("french_headings.csv")[0], french)
    assert sites.loc["01999000", ["lon", "lat", "elevation"]].tolist() == [5.1, 45, 200]


def test_dwd_hours_and_its_list_of_stations(saved):
    data = ["STATIONS_ID;MESS_DATUM;QN_8;  R1;RS_IND;eor", "   44;2001010123;3;-999;0;eor"]
    stations = [
        "Stations_id von_datum bis_datum Stationshoehe geoBreite geoLaenge Stationsname Bundesland",
        "----------- --------- --------- ------------- --------- --------- ------------ ----------",
        "00044 19690101 20240101      44     52.9000    8.2000 Bad Erdacht, Kreis    Hessen  ",
    ]
    path = saved([*data, "   44;2001010200;3; 1.5;1;eor"])
    found, sites = mj.read_series(path, saved(stations, "list.txt"), variable="R1")
    assert found["00044"].dropna().to_dict() == {pd.Timestamp("2001-01-02"): 1.5}
    assert sites.iloc[0].tolist() == [44, 52.9, 8.2, "Bad Erdacht, Kreis"]


def ghcn(layout):
    tenths = (10 * RAIN["Aa"]).round().astype(int)
    for element, values in {"TMAX": tenths + 500, "PRCP": tenths}.items():
        if layout == "dly":
            for month, own in values.groupby(DATES.strftime("%Y%m")):
                days = "".join(f"{value:5}  6" for value in own) + "-9999   " * (31 - len(own))
                yield f"USC00999001{month}{element}{days}"
        else:
            yield from (f"USC00999001,{d:%Y%m%d},{element},{v},,,6,0700" for d, v in values.items())


@pytest.mark.parametrize("layout", ["dly", "csv", "headed"])
def test_ghcn_daily(saved, layout):
    header = ["ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME"] * (layout == "headed")
    path = saved([*header, *ghcn(layout)])
    stations = saved("USC00999001  39.5000 -105.2500 1800.0 CO NOWHERE 2 NW", "stations.txt")
    with pytest.raises(ValueError, match="'ELEMENT'.*'TMAX', 'PRCP'.*where="):
        mj.read_series(path)
    for option in ({"where": {"ELEMENT": "PRCP"}}, {"variable": "PRCP"}):
        found, sites = mj.read_series(path, stations, **option)
        np.testing.assert_allclose(found["USC00999001"], 10 * RAIN["Aa"])
        assert sites.iloc[0].tolist() == [39.5, -105.25, 1800, "NOWHERE 2 NW"]


def test_ghcn_with_a_column_for_each_element(saved):
    header = '"STATION","DATE","LATITUDE","LONGITUDE","NAME","PRCP","PRCP_ATTRIBUTES"'
    rows = [
        f'"US1","2001-01-0{day}","39.5","-105","A, CO US","  {day}0",",{flag},6,0700"'
        for day, flag in [(1, ""), (2, "G")]
    ]
    with pytest.warns(mj.ReadWarning, match="line 3.*doubtful"):
        assert mj.read_series(saved([header, *rows]))[0]["US1"].tolist() == [10, 20]


def test_columns_names_the_roles(saved):
    table = LONG.set_axis(["Quand", "Lieu", "Pluie"], axis=1).assign(id=range(len(LONG)), n=1)
    places = saved("Lieu;Est;Nord\nAa;5,5;45\nBb;5,25;45,5", "sites.csv")
    columns = {"site": "Lieu", "time": "quand", "value": "Pluie", "lon": "Est", "lat": "Nord"}
    found, sites = mj.read_series(saved(table.to_csv(index=False)), places, columns=columns)
    assert_same(found, RAIN)
    assert sites.to_dict("list") == {"lon": [5.5, 5.25], "lat": [45, 45.5]}


def test_a_column_that_tells_rows_apart_is_never_dropped():
    assert_same(
        advised(mj.read_series, pd.concat([LONG.assign(k="x"), LONG.assign(k="y")]))[1], RAIN
    )
    durations = pd.concat([MAXIMA.assign(span=1), (2 * MAXIMA).assign(span=24)])
    assert_same(advised(mj.read_maxima, durations)[1], MAXIMA)
    kinds = np.where(LONG["site"] == "Aa", "rain", "snow")
    assert_same(advised(mj.read_series, LONG.assign(Parameter=kinds))[1], RAIN[["Aa"]])
    with pytest.warns(mj.ReadWarning, match="'what' tells rows apart"):
        mj.read_series(LONG.assign(what=kinds))
    with pytest.raises(ValueError, match=re.escape("columns={'site': 'Lieu'}")):
        mj.read_series(LONG.rename(columns={"site": "Lieu"}))


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (LONG, {"where": {"element": "x"}}, "only the columns 'date', 'site', 'rain'"),
        (LONG, {"where": {"site": "Cc"}}, "keeps nothing.*'Aa', 'Bb'"),
        (RAIN, {"where": {"site": "Cc"}}, "keeps nothing.*'Aa', 'Bb'"),
        (LONG, {"columns": {"time": "when"}}, "'when'.*has only"),
        (RAIN, {"columns": {"site": "place"}}, "'place'.*has only"),
        (RAIN, {"columns": {"site": "place"}, "sites_path": SITES}, "'place'.*has only"),
        (LONG, {"columns": {"colour": "rain"}}, "role 'colour'"),
        (LONG, {"variable": "snow"}, "among 'rain'"),
        (RAIN, {"variable": "snow"}, "names no column"),
        (RAIN, {"sheet": "rain"}, "not in a workbook"),
        (RAIN, {"mask": "land"}, "is for grids"),
        (RAIN, {"missing": "T", "replace": {"T": 0}}, "both name"),
    ],
)
def test_an_option_is_never_ignored(table, options, message):
    with pytest.raises(ValueError, match=message):
        mj.read_series(table, **options)


def test_a_listed_value_that_is_absent():
    with pytest.warns(mj.ReadWarning, match="no site 'Cc'"):
        assert_same(mj.read_series(LONG, where={"site": ["Aa", "Cc"]})[0], RAIN[["Aa"]])


def test_sites_that_are_named_like_flags_or_kinds():
    table = MAXIMA.set_axis(pd.Index(["QC", "Var", "Flag Island", "QVar"], name="site"), axis=1)
    assert_same(mj.read_maxima(table)[0], table)


def test_the_number_of_one_station_under_another_heading():
    table = RAIN[["Aa"]].assign(Messstelle=4711)
    with pytest.warns(mj.ReadWarning, match="'Messstelle' is 4711 in every row"):
        mj.read_series(table)
    table = table.rename(columns={"Messstelle": "Bureau of Meteorology station number"})
    assert list(mj.read_series(table)[0]) == ["4711"]


def test_projected_coordinates_with_a_comma(saved):
    places = saved(["site,x,y", 'a,"661,130","233,825"'])
    with pytest.raises(ValueError, match="decimal mark or a thousands"):
        mj.read_maxima(MAXIMA[["a"]], places)
    assert mj.read_maxima(MAXIMA[["a"]], places, decimal=".")[1].loc["a", "x"] == 661130


def test_a_decimal_mark_that_the_file_contradicts(saved):
    with pytest.raises(ValueError, match="contradicts decimal=','"):
        mj.read_series(saved(RAIN.to_csv(sep=";")), decimal=",")


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("lat;lon", "-0:30:36;-5:10:48"),
        ("lat;lon", "0°30'36\"S;5° 10′ 48″ W"),
        ("lat;lon", "S 0 30 36;W 5 10,8"),
        ("lat;lon", "0d30m36sS;5.18W"),
        ("lat_deg;lat_min;lat_dir;lon_deg;lon_min;lon_sec", "0;30.6;S;-5;10;48"),
    ],
)
def test_degrees_and_minutes(saved, header, cells):
    _, sites = mj.read_maxima(MAXIMA[["a"]], saved([f"site;{header}", f"a;{cells}"]))
    assert sites.loc["a"].to_dict() == pytest.approx({"lat": -0.51, "lon": -5.18})


@pytest.mark.parametrize("cells", ["52:61:00;5", "52 E;5", "-52 S;5"])
def test_what_is_not_an_angle(saved, cells):
    with pytest.raises(ValueError, match="line 2, column 'lat'.*not in degrees"):
        mj.read_maxima(MAXIMA[["a"]], saved(["site;lat;lon", f"a;{cells}"]))


def test_a_station_that_moved(saved):
    found, sites = series("moved.csv", "moved_sites.csv")
    assert list(found) == ["S0", "S1"] and sites["lat"].tolist() == [39, 40]
    table = LONG.assign(x=np.where(LONG["date"] < "2004", 1, 2), y=1.0 * (LONG["site"] == "Aa"))
    with pytest.warns(mj.ReadWarning, match="moved, and was given its latest"):
        assert mj.read_series(table[::-1])[1]["x"].tolist() == [2, 2]
    history = "Stations_id;Geogr.Breite;Geogr.Laenge;von_datum\nAa;50;8;19900101\nAa;51;9;19500101"
    with pytest.warns(mj.ReadWarning, match="'Aa' moved"):
        assert mj.read_series(RAIN[["Aa"]], saved(history))[1]["lat"].tolist() == [50]


def test_keeping_the_sites_that_have_coordinates():
    for table in (MAXIMA, MAXIMA.stack().rename("rain").reset_index(), MAXIMA.T):
        assert_same(advised(mj.read_maxima, table, SITES[:3])[1], MAXIMA[["a", "b", "c"]])


def test_a_site_far_from_the_others():
    with pytest.warns(mj.ReadWarning, match="site 'c' is far"):
        mj.read_maxima(TABLES / "alpine.csv", TABLES / "alpine_sites_one_at_0_0.csv")
    metres = pd.DataFrame({"x": [661, 670, 680500, 655], "y": [233, 240, 251000, 260]}, SITES.index)
    with pytest.warns(mj.ReadWarning, match="site 'c' is far"):
        mj.read_maxima(MAXIMA, metres)
    with pytest.warns(mj.ReadWarning, match="site 'b' is far"):
        mj.read_maxima(MAXIMA, SITES.assign(lon=SITES["lon"] * [1, -1, 1, 1]))


# Spreadsheets


def test_a_row_of_units(saved):
    with pytest.warns(mj.ReadWarning, match="line 2.*units"):
        assert mj.read_maxima(TABLES / "units_row.csv")[0].shape == (12, 4)
    data = MAXIMA.to_csv().replace("\n", "\nyyyy,[mm],[mm],[mm],[mm]\n", 1)
    places = saved(SITES.to_csv().replace("\n", "\n,deg,deg\n", 1), "sites.csv")
    with pytest.warns(mj.ReadWarning, match="units"):
        maxima, sites = mj.read_maxima(saved(data), places)
    assert_same(maxima, MAXIMA)
    assert_same(sites, SITES)
    assert maxima.attrs["units"] == "mm"


def test_totals(workbook):
    for rows in (
        [*rows_of(MAXIMA), ["Total", "=SUM(B2:B21)", 1, 2, 3], ["Annual mean", 1, 2, 3, 4]],
        [*rows_of(MAXIMA.T), ["Mean", *MAXIMA.mean(axis=1)]],
        rows_of(MAXIMA.assign(Average=MAXIMA.mean(axis=1))),
    ):
        with pytest.warns(mj.ReadWarning, match="totals"):
            assert_same(mj.read_maxima(workbook(data=rows))[0], MAXIMA)


def test_serial_dates(workbook, saved):
    serial = RAIN.set_axis(pd.RangeIndex(37622, 37622 + len(RAIN), name="date"))
    assert_same(mj.read_series(workbook(data=rows_of(serial)))[0], RAIN)
    mac = rows_of(serial.set_axis(serial.index - 1462))
    path = workbook(lambda book: setattr(book, "epoch", datetime.datetime(1904, 1, 1)), data=mac)
    assert_same(mj.read_series(path)[0], RAIN)
    with pytest.warns(mj.ReadWarning, match="37622 is 2003-01-01"):
        assert_same(mj.read_series(saved(serial.rename_axis("Zeitpunkt").to_csv()))[0], RAIN)


def test_date_and_time_cells(workbook):
    found, _ = series("date_and_time_cells.xlsx")
    assert found.shape == (48, 2) and found.index[-1] == pd.Timestamp("1990-01-02 23:00")
    day = datetime.date(2003, 1, 1)
    for clock in (lambda h: datetime.timedelta(hours=h), lambda h: h / 24):
        rows = [["Date", "Time", "a"], *([day, clock(h), h] for h in range(1, 25))]
        found, _ = mj.read_series(workbook(data=rows))
        assert list(found.index) == list(pd.date_range("2003-01-01 01:00", None, 24, "h"))


def test_a_formula_with_no_stored_value(workbook):
    with pytest.raises(ValueError, match="column 'Aa': the formula in cell B5 has no stored"):
        mj.read_maxima(TABLES / "formula.xlsx")
    with pytest.raises(ValueError, match="cell C2 has no stored"):
        mj.read_maxima(workbook(data=[["year", "a", "b"], [2001, 1, "=B2"], [2002, 2, "=B3"]]))


def test_sites_on_another_sheet(workbook):
    path = workbook(stations=rows_of(SITES), rain=rows_of(MAXIMA))
    for found in (mj.read_maxima(path), mj.read_maxima(path, path, sheet="rain")):
        assert_same(found[0], MAXIMA)
        assert_same(found[1], SITES)
    with pytest.warns(mj.ReadWarning, match="sheet of sites was not used.*'d'"):
        assert mj.read_maxima(workbook(at=rows_of(SITES[:3]), rain=rows_of(MAXIMA)))[1] is None
    path = workbook(about=[["Author", "Nobody"], ["Unit", "mm"]], rain=rows_of(MAXIMA))
    with pytest.warns(mj.ReadWarning, match="'rain' was read, and not 'about'"):
        assert_same(mj.read_maxima(path)[0], MAXIMA)


def test_stray_cells(workbook):
    def formatted(book):
        book["data"]["XFD3"].number_format = book["data"]["B5000"].number_format = "0.00"

    assert_same(mj.read_maxima(workbook(formatted, data=rows_of(MAXIMA)))[0], MAXIMA)
    for row in (1, 4):
        path = workbook(lambda book, n=row: book["data"].cell(n, 40, "check"), data=rows_of(MAXIMA))
        with pytest.warns(mj.ReadWarning, match="left out"):
            assert_same(mj.read_maxima(path)[0], MAXIMA)


# Limits


@pytest.mark.parametrize("layout", ["wide", "long"])
def test_text_takes_less_than_eight_times_its_size(saved, layout):
    values = np.random.default_rng(0).gamma(0.3, 12, (5000, 200 if layout == "wide" else 40))
    table = pd.DataFrame(values.round(1), pd.date_range("1990", periods=5000, name="date"))
    table = table.add_prefix("s").rename_axis(columns="site")
    path = saved((table if layout == "wide" else table.stack().rename("rain")).to_csv())
    tracemalloc.start()
    try:
        found, _ = mj.read_series(path, missing="")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(found, table)
    assert peak < 8 * path.stat().st_size


def test_parquet_has_a_limit(tmp_path, monkeypatch):
    LONG.to_parquet(tmp_path / "rain.parquet")
    monkeypatch.setattr(files, "MOST_PARQUET_CELLS", 1000)
    with pytest.raises(ValueError, match="1,462 rows of 3 columns, and the limit is 1,000"):
        mj.read_series(tmp_path / "rain.parquet")


def test_long_tables_have_a_limit(monkeypatch):
    monkeypatch.setattr(sheets, "MOST_ROWS", 1000)
    with pytest.raises(ValueError, match="1,462 values, and the limit of its layout is 1,000"):
        mj.read_series(LONG)


@pytest.mark.parametrize("code", [3276.7, -327.68, 6553.5, -9.99e8, -1])
def test_an_unpacked_fill_value_or_minus_one_among_maxima(code):
    table = MAXIMA.copy()
    table.iloc[3, 1] = code
    with pytest.raises(ValueError, match="looks like a code"):
        mj.read_maxima(table)
    assert mj.read_maxima(table, missing=code)[0].equals(table.mask(table == code))


def test_the_sources_of_a_blended_series_are_one_station(saved):
    rows = [f"{100 + day.year},{day:%Y%m%d},{rain},0" for day, rain in RAIN["Aa"].items()]
    rows.insert(0, "SOUID, DATE, RR, Q_RR")
    series, _ = mj.read_series(saved(rows, "RR_STAID000162.txt"))
    assert series.to_dict("list") == {"162": RAIN["Aa"].tolist()}
    with pytest.warns(mj.ReadWarning, match="2103, 2104 share no date"):
        assert mj.read_series(saved(rows))[0].to_dict("list") == {"2103": RAIN["Aa"].tolist()}


@pytest.mark.parametrize("heading", ["Aa_qc", "Bb code", "Quality Code", "Areal mean", "Maximum"])
def test_numbered_flags_and_summaries_are_not_sites(heading):
    with pytest.warns(mj.ReadWarning, match=f"left out: {heading}"):
        series, _ = mj.read_series(RAIN.assign(**{heading: DATES.month}))
    assert list(series) == ["Aa", "Bb"]


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(
    ("header", "form"), [("year,month,day,hour", "{},{},{},{}"), ("time", "{}-{:02}-{:02} {}:00")]
)
def test_a_table_in_the_360_day_calendar(saved, header, form, long):
    times = pd.MultiIndex.from_product([[2003, 2004], range(1, 13), range(1, 31), [0, 12]])
    rain = pd.Series(np.random.default_rng(0).gamma(1, 5, len(times)).round(1), times)
    rows = ["a," * long + f"{form.format(*time)},{value}" for time, value in rain.items()]
    with pytest.warns(mj.ReadWarning, match="360_day"):
        series, _ = mj.read_series(saved(["site," * long + header + ",rain", *rows]))
    found = mj.block_maxima(series, block="month", days=3, min_coverage=1)
    np.testing.assert_allclose(
        found.iloc[1:, 0], rain.rolling(6).sum().groupby(level=[0, 1]).max()[1:]
    )


def test_days_of_the_year_from_zero():
    table = RAIN.assign(year=DATES.year, doy=DATES.day_of_year - 1).reset_index(drop=True)
    assert mj.read_series(table)[0].to_dict() == RAIN.to_dict()


def test_a_buoy_heads_both_months_and_minutes_mm(saved):
    times = pd.date_range("2003-01-01", periods=30, freq="30min")
    rows = [f"{time:%Y %m %d %H %M} 1.5" for time in times]
    series, _ = mj.read_series(saved(["#YY MM DD hh mm WVHT", *rows]))
    assert list(series) == ["WVHT"]
    assert list(series.index) == list(times)


def test_degrees_minutes_and_seconds_with_no_separator():
    _, sites = mj.read_maxima(MAXIMA, SITES.assign(lon="0051048W"))
    np.testing.assert_allclose(sites["lon"], -5.18)


def test_sites_that_were_not_chosen_are_not_said_to_lack_data():
    maxima, sites = mj.read_maxima(MAXIMA, SITES, where={"site": ["a", "c"]})
    assert list(maxima) == list(sites.index) == ["a", "c"]
