import functools
import hashlib
import http.server
import threading

import numpy as np
import pandas as pd
import pooch
import pytest

import maxjax as mj
from maxjax import datasets


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Every source points to a folder served on loopback, and the cache is empty."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        sources = {name: s._replace(folder=url) for name, s in datasets._SOURCES.items()}
        sources["sample"] = datasets._Source(url, hashlib.sha256(b"rain").hexdigest(), "")
        monkeypatch.setattr(datasets, "_SOURCES", sources)
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.delenv("MAXJAX_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield folder
        server.shutdown()


def test_a_download_is_checked_and_cached(server):
    with pytest.raises(OSError, match="offline.*MAXJAX_DATA"):
        datasets._fetch("sample")
    (server / "sample").write_bytes(b"snow")
    with pytest.raises(ValueError, match="hash"):
        datasets._fetch("sample")
    (server / "sample").write_bytes(b"rain")
    datasets._fetch("sample")
    (server / "sample").unlink()
    assert datasets._fetch("sample").read_bytes() == b"rain"


def test_a_local_folder_is_checked(tmp_path, monkeypatch):
    monkeypatch.setenv("MAXJAX_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="has no sample"):
        datasets._fetch("sample")
    (tmp_path / "sample").write_bytes(b"snow")
    with pytest.raises(ValueError, match="hash"):
        datasets._fetch("sample")
    (tmp_path / "sample").write_bytes(b"rain")
    assert datasets._fetch("sample") == tmp_path / "sample"


@pytest.mark.parametrize(
    ("load", "values", "sites"),
    [
        (datasets.swiss_rain, "swiss_rain_maxima", "swiss_rain_sites"),
        (datasets.dutch_gust, "dutch_gust_maxima", "dutch_gust_sites"),
        (datasets.ushcn_temperature, "ushcn_summer_maxima", "ushcn_sites"),
        (lambda: datasets.ushcn_temperature(minima=True), "ushcn_winter_minima", "ushcn_sites"),
    ],
)
def test_downloads_equal_the_tables(shared, server, load, values, sites):
    for file in (shared / "data/original").iterdir():
        (server / file.name).write_bytes(file.read_bytes())
    expected = mj.read_maxima(shared / f"data/{values}.csv", shared / f"data/{sites}.csv")
    for found, table in zip(load(), expected, strict=True):
        pd.testing.assert_frame_equal(found, table)
    maxima = load()[0]
    assert "Ribatet" in maxima.attrs["credit"]
    with np.errstate(invalid="raise"):
        assert np.nanmax(maxima.to_numpy() * 2.0) > 0


@pytest.mark.slow
def test_colorado_equals_its_table_fresh_and_cached(shared, monkeypatch):
    data = shared / "data"
    monkeypatch.setenv("MAXJAX_DATA", str(data / "original"))
    expected = mj.read_series(data / "colorado_rain_daily.csv.gz", data / "colorado_rain_sites.csv")
    for _ in range(2):
        for found, table in zip(datasets.colorado_rain(), expected, strict=True):
            pd.testing.assert_frame_equal(found, table)
