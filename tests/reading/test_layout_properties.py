"""However one table is written, its maxima are those that pandas takes from it directly."""

import gzip

import numpy as np
import pandas as pd
import pytest

import maxjax as mj

pytestmark = pytest.mark.filterwarnings("error::maxjax.MaxjaxWarning")

TIMES = [
    {"date": "%Y-%m-%d"},
    {"Date": "%d/%m/%Y"},
    {"DATE": "%m/%d/%Y %I:%M %p"},
    {"MESS_DATUM": "%Y%m%d"},
    {"time": "%a %d %b %Y %H:%M GMT"},
    {"date": "%d.%m.%Y", "time": "%H:%M"},
    {"Year": "%Y", "Month": "%m", "Day": "%d"},
    {"year": "%Y", "month": "%b", "day": "%d", "hour": "%H"},
    {"year": "%Y", "doy": "%j"},
]


@pytest.mark.parametrize("seed", range(60))
def test_every_layout_gives_the_same_maxima(seed, tmp_path):
    rng = np.random.default_rng(seed)

    def any_of(*choices):
        return choices[rng.integers(len(choices))]

    dates = pd.date_range(f"{rng.integers(1890, 2020)}-11-01", periods=120)
    names = pd.Index(["007", "Bad Ems", "Évry"], name="site")
    values = any_of(rng.gamma(0.4, 10, (120, 3)), rng.normal(0, 8, (120, 3))).round(any_of(0, 1, 2))
    truth = pd.DataFrame(values, dates, names).mask(rng.random((120, 3)) < 0.05)

    code = any_of(None, -9999, 999.9, -99.9)
    table, options = truth if code is None else truth.fillna(code), {"missing": code}
    if any_of(False, True):
        site = any_of("site", "STATION", "NUM_POSTE", "Messort")
        table = table.melt(var_name=site, value_name="rain", ignore_index=False)
        options["columns"] = {"site": site} if site == "Messort" else None
        if any_of(False, True):
            table = pd.concat([table.assign(ELEMENT="PRCP"), table.assign(ELEMENT="TX", rain=500)])
            options["where"] = {"ELEMENT": "PRCP"}
    times = {heading: table.index.strftime(form) for heading, form in any_of(*TIMES).items()}
    table = table.assign(**times).reset_index(drop=True)
    table = table.iloc[rng.permutation(len(table)), rng.permutation(table.shape[1])]

    path, form = tmp_path / "table", any_of("text", "text", "gzip", "xlsx", "parquet")
    if form == "xlsx":
        table.to_excel(path := path.with_suffix(".xlsx"), index=False, startrow=any_of(0, 2))
    elif form == "parquet":
        table.to_parquet(path, index=False)
    else:
        sep, decimal = any_of((",", "."), (";", ","), ("\t", "."), ("|", "."), ("\t", ","))
        text = table.to_csv(sep=sep, decimal=decimal, index=False, na_rep=any_of("", "NA"))
        text = any_of("", "Invented rain, by gauge\n\n") + text.replace("\n", any_of("\n", "\r\n"))
        data = text.encode(any_of("utf-8", "utf-8-sig", "utf-16"))
        path.write_bytes(gzip.compress(data) if form == "gzip" else data)

    series, _ = mj.read_series(path, **options)
    found = mj.block_maxima(series, block="month", min_coverage=0)[names]
    expected = truth.groupby(dates.to_period("M").rename("month")).max()
    pd.testing.assert_frame_equal(found, expected)
