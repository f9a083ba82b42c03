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


class Handler(http.server.SimpleHTTPRequestHandler):
    """It first answers with each of `failures`: a status, or None to hang up."""

    failures = []

    def do_GET(self):
        if not self.failures:
            super().do_GET()
        elif status := self.failures.pop(0):
            self.send_error(status)


@pytest.fixture(autouse=True)
def server(tmp_path, monkeypatch):
    """Every source points to a folder served on loopback, and the cache is empty."""
    folder = tmp_path / "served"
    folder.mkdir()
    handler = functools.partial(Handler, directory=folder)
    monkeypatch.setattr(Handler, "failures", [])
    monkeypatch.setattr(datasets, "_WAITS", (0, 0))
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
    (server / "sample").write_bytes(b"snow")
    with pytest.raises(ValueError, match="not the published file: its hash.*MAXJAX_DATA"):
        datasets._fetch("sample")
    (server / "sample").write_bytes(b"rain")
    datasets._fetch("sample")
    (server / "sample").unlink()
    assert datasets._fetch("sample").read_bytes() == b"rain"


@pytest.mark.parametrize("failures", [[503, 429], [None, None], [200]])
def test_a_download_is_tried_again(server, failures):
    (server / "sample").write_bytes(b"rain")
    Handler.failures += failures
    assert datasets._fetch("sample").read_bytes() == b"rain"


@pytest.mark.parametrize(
    ("failure", "attempts", "message"),
    [
        (404, 1, "answered 404"),
        (403, 1, "answered 403"),
        (500, 3, "answered 500"),
        (None, 3, "offline"),
    ],
)
def test_a_failed_download_names_its_cause(failure, attempts, message):
    Handler.failures += [failure] * 5
    with pytest.raises(OSError, match=f"{message}.*MAXJAX_DATA"):
        datasets._fetch("sample")
    assert len(Handler.failures) == 5 - attempts


def test_a_cache_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "cache").write_text("A file stands where the folder would.")
    with pytest.raises(OSError, match="Cannot write to the cache .*cache.data.*MAXJAX_DATA"):
        datasets._fetch("sample")


def test_a_damaged_colorado_cache_is_rebuilt(tmp_path, monkeypatch):
    arrays = {name: np.arange(2.0) for name in ("id", "name", "lon", "lat", "elev", "days")}
    arrays["rain"], decoded = np.eye(2), []
    monkeypatch.setattr(datasets, "_fetch", lambda file: None)
    monkeypatch.setattr(datasets, "_load", decoded.append)
    monkeypatch.setattr(datasets, "_colorado_arrays", lambda data: arrays)
    expected = datasets.colorado_rain()[0]
    (cache,) = (tmp_path / "cache/data").iterdir()
    whole = cache.read_bytes()
    np.savez(cache, rain=np.eye(2))
    flipped = (
        whole[:i] + bytes([whole[i] ^ 255]) + whole[i + 1 :] for i in range(0, len(whole), 23)
    )
    for content in (cache.read_bytes(), b"", whole[:500], *flipped):
        cache.write_bytes(content)
        pd.testing.assert_frame_equal(datasets.colorado_rain()[0], expected)
        decoded.clear()
        datasets.colorado_rain()
        assert not decoded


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


def test_the_australian_heat_has_the_dates_at_which_it_jumps(shared, server):
    (server / "Aus_Heat.rda").write_bytes((shared / "data/original/Aus_Heat.rda").read_bytes())
    series, sites = datasets.australian_heat()
    assert series.shape == (5234, 72) and series.columns.equals(sites.index)
    assert sites.loc["s01"].to_dict() == {"lon": 115.0, "lat": -32.5}
    assert "Richards" in series.attrs["credit"]
    steps = (series.diff() ** 2).mean(axis=1)
    by_day = steps.groupby([series.index.month, series.index.day]).mean().sort_values()
    assert by_day.index[-1] == (12, 1) and by_day.iloc[-1] > 3 * by_day.iloc[-2]
