import gzip
import unicodedata

import numpy as np
import pandas as pd
import pytest

import maxjax as mj
from maxjax.reading import files, layouts

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")

WIDE = "year,007,Zürich,NA\n2001,1.5,-2.25,30\n2002,,4,1234.5\n2003,7.125,8,9\n"
PLACES = "site,lon,lat,elevation\n007,-8.5,47.25,400\nZürich,-9,46.5,510\nNA,-7.75,46,620\n"
NAMES = pd.Index(["007", "Zürich", "NA"], name="site")
VALUES = [[1.5, -2.25, 30], [np.nan, 4, 1234.5], [7.125, 8, 9]]
MAXIMA = pd.DataFrame(VALUES, pd.Index([2001, 2002, 2003], name="year"), NAMES)
SITES = pd.DataFrame(
    {"lon": [-8.5, -9, -7.75], "lat": [47.25, 46.5, 46], "elevation": [400.0, 510, 620]}, NAMES
)
LONG = MAXIMA.stack().rename("rain").reset_index()
DAYS = pd.DatetimeIndex(["2001-01-12", "2001-01-13", "2001-02-01"])


@pytest.fixture
def read(tmp_path):
    def read(data=WIDE, places=PLACES, reader=mj.read_maxima, **options):
        for name, text in (("data.csv", data), ("sites.csv", places)):
            (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return reader(tmp_path / "data.csv", tmp_path / "sites.csv", **options)

    return read


def assert_clean(result):
    pd.testing.assert_frame_equal(result[0], MAXIMA)
    pd.testing.assert_frame_equal(result[1], SITES)


def european(text):
    return text.replace(",", ";").replace(".", ",")


def daily(dates):
    return "date,007,Zürich,NA\n" + "".join(f'"{date}",1,2,3\n' for date in dates)


SAVED_AS = {
    "clean": lambda text: text,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text),
    "gzip": lambda text: gzip.compress(text.encode()),
    "Windows lines": lambda text: text.replace("\n", "\r\n"),
    "old Mac lines": lambda text: text.replace("\n", "\r"),
    "decimal commas": european,
    "thousands points": lambda text: european(text).replace("1234", "1.234"),
    "thousands commas": lambda text: text.replace("1234.5", '"1,234.5"'),
    "separator line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "title": lambda text: "Rain, by gauge\nExported:,today\n\n,,,\n" + text,
    "blank rows": lambda text: text.replace("\n", "\n\n") + ",,,\n  \n",
    "spaces": lambda text: text.replace(",", " , "),
    "aligned": lambda text: text.replace(",,", ",NaN,").replace(",", "   "),
    "empty edge columns": lambda text: "".join(f",{line},\n" for line in text.splitlines()),
    "NA": lambda text: text.replace(",,", ",NA,"),
    "minus sign": lambda text: text.replace("-", "−"),
    "headings": lambda text: text.replace("year", "YEAR ").replace(
        "site,lon,lat", "Station ID,Longitude (°E),LAT"
    ),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(read, form):
    assert_clean(read(SAVED_AS[form](WIDE), SAVED_AS[form](PLACES)))


def test_code_pages(read):
    with pytest.warns(mj.ReadWarning, match="Windows-1252"):
        assert_clean(read(WIDE.encode("cp1252")))
    russian = [text.replace("Zürich", "Омск").encode("cp1251") for text in (WIDE, PLACES)]
    with pytest.raises(ValueError, match="line 1.*encoding"):
        read(*russian)
    assert read(*russian, encoding="cp1251")[1].index[1] == "Омск"


def test_sites_in_another_order_or_spelling(read):
    places = "lat,lon,site,elevation\n46,352.25,NA,620\n46.5,351,Zürich,510\n47.25,351.5,7,400\n"
    maxima, sites = read(places=places)
    assert_clean((maxima, sites[SITES.columns]))


def test_longitudes_stay_together_across_the_date_line(read):
    _, sites = read(places="site,lon,lat\n007,179,0\nZürich,-179.5,0\nNA,-178,1\n")
    assert sites["lon"].tolist() == [179, 180.5, 182]


def test_other_layouts(read):
    assert_clean(read(LONG.to_csv(index=False)))
    assert_clean(read(LONG.assign(flag="checked").to_csv()))
    assert_clean(read(MAXIMA.T.to_csv()))
    assert_clean(read(MAXIMA[::-1].rename_axis(None).to_csv()))
    dated = LONG.assign(year=[f"{y}-07-{i + 1:02}" for i, y in enumerate(LONG["year"])])
    assert_clean(read(dated.rename(columns={"year": "date"}).to_csv(index=False)))
    assert_clean(mj.read_maxima(LONG.join(SITES, on="site")))
    assert_clean(mj.read_maxima(MAXIMA, SITES))


def test_a_table_without_years_keeps_its_first_site(read):
    np.testing.assert_array_equal(read(MAXIMA.to_csv(index=False))[0], VALUES)


def test_excel_and_parquet(tmp_path):
    MAXIMA.to_excel(tmp_path / "m.xlsx", startrow=2, startcol=1)
    SITES.to_excel(tmp_path / "s.xlsx")
    assert_clean(mj.read_maxima(tmp_path / "m.xlsx", tmp_path / "s.xlsx"))
    LONG.to_parquet(tmp_path / "m.parquet")
    SITES.to_parquet(tmp_path / "s.parquet")
    assert_clean(mj.read_maxima(tmp_path / "m.parquet", tmp_path / "s.parquet"))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        (MAXIMA * 2).to_excel(book, sheet_name="old")
        MAXIMA.to_excel(book, sheet_name="new")
    with pytest.raises(ValueError, match="old.*new"):
        mj.read_maxima(tmp_path / "two.xlsx")
    assert_clean(mj.read_maxima(tmp_path / "two.xlsx", SITES, sheet="new"))


@pytest.mark.parametrize(
    "spelling",
    ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y"]
    + ["%d-%b-%Y", "%Y-%m-%dT00:00:00+02:00", "%m/%d/%Y 12:00 AM"],
)
def test_date_spellings(read, spelling):
    series, _ = read(daily(DAYS.strftime(spelling)), reader=mj.read_series)
    assert list(series.index) == list(DAYS)


def test_dates_in_three_columns(read):
    rows = "".join(f"{d.year},{d.month},{d.day},1,2,3\n" for d in DAYS)
    series, _ = read("Year,Month,Day,007,Zürich,NA\n" + rows, reader=mj.read_series)
    assert list(series.index) == list(DAYS) and list(series) == list(NAMES)


@pytest.mark.parametrize(
    ("data", "places", "message"),
    [
        (daily(["01/02/2001", "02/02/2001"]), PLACES, "line 2.*day or the month first"),
        (daily(["13/02/2001", "02/14/2001"]), PLACES, "day first.*month first"),
        (daily(["13/02/01", "14/02/01"]), PLACES, "full year"),
        (daily(["2001-02-28", "2001-02-30"]), PLACES, "line 3.*2001-02-30"),
        (daily(DAYS.strftime("%F")), PLACES, "block_maxima"),
        (daily(["2001-06-01", "2002-06-01", "2002-08-01", "2004-06-01"]), PLACES, "2002 is rep"),
        (WIDE.replace(",,", ",-9999,"), PLACES, "line 3, column '007': -9999.*missing="),
        (WIDE.replace("2003", "2002"), PLACES, "line 4.*2002 is repeated"),
        (WIDE + "Later,1,2,3\n", PLACES, "line 5.*'Later' is not a year"),
        (WIDE + "2004,1,2\n", PLACES, "line 5, has 3 fields"),
        (WIDE.replace("30", "c. 30"), PLACES, "line 2, column 'NA'"),
        (WIDE.replace("30", "inf"), PLACES, "not a finite number"),
        (WIDE.replace("NA", "007"), PLACES, "'007' is repeated"),
        (WIDE.replace("7.125", '"7,5"'), PLACES, "decimal comma"),
        ('year,007,NA\n2001,"1,234",5\n', PLACES, "decimal mark or a thousands"),
        ("", PLACES, "empty"),
        ("2001,1.5,2\n2002,3,4\n2003,5,6\n", PLACES, "no header"),
        ("year,007\n", PLACES, "no data"),
        (gzip.compress(WIDE.encode())[:-9], PLACES, "damaged"),
        (pd.concat([LONG, LONG[:1]]).to_csv(index=False), PLACES, "2001 is repeated.*'007'"),
        (LONG.to_csv().replace("Zürich", "ZÜRICH", 1), PLACES, "one spelling"),
        (WIDE.encode().replace(b"007", b"\xe9"), PLACES, "not UTF-8"),
        (LONG.assign(snow=1).to_csv(index=False), PLACES, "variable=.*'rain', 'snow'"),
        (WIDE, PLACES.replace("-8.5,47.25", "661130,233825"), "not degrees.*x and y"),
        (WIDE, PLACES.replace("Zürich", "Bern"), "No coordinates for the site 'Zürich'"),
        (WIDE, PLACES.replace("46.5", ""), "No coordinates for the site 'Zürich'"),
        (WIDE, PLACES + "NA,1,2,3\n", "'NA' twice"),
        (WIDE, PLACES.replace("lat", "north"), "lon and lat"),
    ],
    ids=lambda value: value[:25] if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_ambiguous_is_named(read, data, places, message):
    with pytest.raises(ValueError, match=message):
        read(data, places)


def test_options_settle_ambiguity(read):
    assert_clean(read(WIDE.replace(",,", ",-9999.0,"), missing=-9999))
    assert_clean(read(WIDE.replace(",,", ",M,"), missing=["M"]))
    assert read(WIDE.replace(",,", ",-9999,"), missing="")[0].iloc[1, 0] == -9999
    assert_clean(read(LONG.assign(snow=1).to_csv(index=False), variable="Rain"))
    dates = daily(["01/02/2001", "02/02/2001"])
    assert read(dates, reader=mj.read_series, dayfirst=True)[0].index[0].month == 2
    assert read(dates, reader=mj.read_series, dayfirst=False)[0].index[0].month == 1
    text = "year;007;Zürich;NA\n2001;1,234;5;6\n"
    assert [read(text, decimal=mark)[0].iloc[0, 0] for mark in ",."] == [1.234, 1234]


def test_an_ordinary_99_is_not_a_code(read):
    assert read("year,007,Zürich,NA\n2001,99,20,30\n2002,25,21,33\n")[0].iloc[0, 0] == 99


def test_what_is_left_out_is_reported(read):
    with pytest.warns(mj.ReadWarning, match="'Bern'"):
        assert_clean(read(places=PLACES + "Bern,7,47,540\n"))
    with pytest.warns(mj.ReadWarning, match="footnote"):
        assert_clean(read(WIDE + "Source: the gauges\n"))


def test_size_limits(read, monkeypatch):
    monkeypatch.setattr(layouts, "MOST_CELLS", 8)
    with pytest.raises(ValueError, match="limit is 8"):
        read(LONG.to_csv(index=False))
    monkeypatch.setattr(files, "MOST_TEXT_BYTES", 1000)
    with pytest.raises(ValueError, match="Parquet or NetCDF"):
        read(gzip.compress(WIDE.encode() * 100))
