"""Public data sets, downloaded once from their publishers, checked by hash, and cached.

Each function returns a table of values and a table of sites, with the source in the values'
`attrs["credit"]`. If the environment variable MAXJAX_DATA is set, the original files are read
from the folder that it names, and nothing is downloaded.
"""

import contextlib
import hashlib
import os
import time
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

__all__ = ["australian_heat", "colorado_rain", "dutch_gust", "swiss_rain", "ushcn_temperature"]

_Tables = tuple[pd.DataFrame, pd.DataFrame]


class _Source(NamedTuple):
    folder: str
    sha256: str
    credit: str


_WAITS = (0.5, 2.0)
"""Seconds before each further attempt at a download."""

_GITHUB = "https://raw.githubusercontent.com"
_RIBATET = f"{_GITHUB}/cran/SpatialExtremes/9df4b8e6d8eb7042621d46fba6125dbf4f35787b/data"
_YOUNGMAN = f"{_GITHUB}/byoungman/evgam/339c8e62acab98524f4fbf8912a24e84dc6544f9/data"
_RICHARDS = f"{_GITHUB}/Jbrich95/sdfExtreme/a421dcbeea2c46800788c927d3c719189a7733d0/data"
_SPATIAL_EXTREMES = "the R package SpatialExtremes 2.1-0, by Mathieu Ribatet (GPL ≥ 2)"
_HASHES = {
    "rainfall": "902d58438ac98839c59e4131dc6f470983f70fe78f550c63966f804a9a75e334",
    "wind": "51a517b72bad8e0799ee542f145c97754fdcc8ba63f954dfbcd8f0c8d1bc418e",
    "USHCNTemp": "8bf1e883328ab699f12a566a05b21453da68b4236b7caa920cf00224b614f8e9",
}
_SOURCES = {
    f"{name}.RData": _Source(_RIBATET, sha256, f"`{name}` in {_SPATIAL_EXTREMES}")
    for name, sha256 in _HASHES.items()
} | {
    "COprcp.rda": _Source(
        _YOUNGMAN,
        "ee17afa9eed59d5c929ac2bf7ffd4b2ef7f8518c25347bd9f613d5526f83587f",
        "`COprcp` in the R package evgam 1.0.2, by Ben Youngman (GPL-3), from GHCN-Daily",
    ),
    "Aus_Heat.rda": _Source(
        _RICHARDS,
        "d3a6f80f13656a2253e29cca28595d9dd32b57b5c5fb256f06f513097778906c",
        "`Aus_Heat` in the R package sdfExtreme 0.1.1, by Jordan Richards (GPL), from HadGHCND "
        "(Caesar et al., 2006)",
    ),
}


def swiss_rain() -> _Tables:
    """Summer maxima of daily rain (mm) at 79 Swiss sites, 1962–2008; x and y are in km.

    From `rainfall` in the R package SpatialExtremes, by Mathieu Ribatet (GPL ≥ 2).

    Returns:
        The maxima by year and site, and the sites with `x`, `y` and `elevation`.

    Examples:
        >>> values, sites = mj.datasets.swiss_rain()
        >>> values.shape
        (47, 79)
    """
    data = _load("rainfall.RData")
    names = [f"s{number:02}" for number in range(1, 80)]
    # The source heads the coordinates lon and lat, but they are on the Swiss grid.
    sites = pd.DataFrame(np.asarray(data["coord"]), names, ["x", "y", "elevation"])
    return _tables(data["rain"], range(1962, 2009), sites, "rainfall.RData", "mm")


def dutch_gust() -> _Tables:
    """Annual maxima of wind gusts (0.1 m/s) at 35 Dutch sites, 1971–2012, with gaps.

    From `wind` in the R package SpatialExtremes, by Mathieu Ribatet (GPL ≥ 2).

    Returns:
        The maxima by year and site, and the sites with `lon`, `lat` and `elevation`.

    Examples:
        >>> values, sites = mj.datasets.dutch_gust()
        >>> values.shape
        (42, 35)
    """
    data = _load("wind.RData")
    years, names = _dimnames(data["wind"])
    sites = pd.DataFrame(np.asarray(data["coord"]), names, ["lon", "lat", "elevation"])
    return _tables(data["wind"], map(int, years), sites, "wind.RData", "0.1 m/s")


def ushcn_temperature(*, minima: bool = False) -> _Tables:
    """Summer maxima (1911–2010), or winter minima (from 1912), of temperature (°F) at 424 US sites.

    From `USHCNTemp` in the R package SpatialExtremes, by Mathieu Ribatet (GPL ≥ 2).

    Args:
        minima: give the winter minima, in place of the summer maxima.

    Returns:
        The values by year and site, and the sites with `lon`, `lat` and covariates.

    Examples:
        >>> values, sites = mj.datasets.ushcn_temperature()
        >>> values.shape
        (100, 424)
    """
    data = _load("USHCNTemp.RData")
    values = data["minima.winter" if minima else "maxima.summer"]
    years, names = _dimnames(values)
    sites = data["metadata"].set_index("station.id").loc[names]
    return _tables(values, map(int, years), sites, "USHCNTemp.RData", "°F")


def colorado_rain() -> _Tables:
    """Daily rain (mm) at 64 sites in Colorado, April to October of 1990–2019, for `block_maxima`.

    From `COprcp` in the R package evgam, by Ben Youngman (GPL-3), which draws on GHCN-Daily.

    Returns:
        The values by date and site, and the sites with `name`, `lon`, `lat` and `elevation`.

    Examples:
        >>> series, sites = mj.datasets.colorado_rain()  # doctest: +SKIP
        >>> len(sites)  # doctest: +SKIP
        64
    """
    # R's format takes many seconds to decode for this file, so its arrays are cached too.
    file = "COprcp.rda"
    _fetch(file)
    cache = _cache() / f"{_SOURCES[file].sha256[:16]}.npz"
    # Damage shows as any of a dozen errors, from zipfile, zlib, NumPy and pandas.
    with contextlib.suppress(Exception), zipfile.ZipFile(cache) as archive:
        if archive.testzip() is None:
            with np.load(cache) as stored:
                return _colorado_tables(dict(stored), file)
    data = _colorado_arrays(_load(file))
    with contextlib.suppress(OSError):
        cache.parent.mkdir(parents=True, exist_ok=True)
        np.savez_compressed(cache, **data)
    return _colorado_tables(data, file)


def australian_heat() -> _Tables:
    """Daily maximum temperatures at 72 points in Australia, in the summers of 1957–2014.

    From `Aus_Heat` in the R package sdfExtreme, by Jordan Richards (GPL), which draws on HadGHCND
    (Caesar et al., 2006). Each site's values are on the standard Laplace scale. The source has no
    dates. Its rows are as many as the days of January, February and December in those years, and
    jump from each February to the next December, so they are given those dates.

    Returns:
        The values by date and site, and the sites with `lon` and `lat`.

    Examples:
        >>> series, sites = mj.datasets.australian_heat()
        >>> series.shape
        (5234, 72)
    """
    data = _load("Aus_Heat.rda")["Aus_Heat"]
    names = [f"s{number:02}" for number in range(1, 73)]
    sites = pd.DataFrame(np.asarray(data["coords"]), names, ["lon", "lat"])
    days = pd.date_range("1957-01-01", "2014-12-31", unit="us")
    summer = days[days.month.isin([12, 1, 2])]
    series, sites = _tables(data["Temp."], summer, sites, "Aus_Heat.rda", None)
    return series.rename_axis("date"), sites


def _colorado_tables(data: dict[str, Any], file: str) -> _Tables:
    columns = {name: data[name] for name in ("name", "lon", "lat")} | {"elevation": data["elev"]}
    dates = pd.to_datetime(data["days"], unit="D").as_unit("us")
    series, sites = _tables(data["rain"], dates, pd.DataFrame(columns, data["id"]), file, "mm")
    return series.rename_axis("date"), sites


def _colorado_arrays(data: dict[str, Any]) -> dict[str, Any]:
    daily = data["COprcp"].pivot(index="date", columns="meta_row", values="prcp")
    sites = {str(name): np.array(column.tolist()) for name, column in data["COprcp_meta"].items()}
    return sites | {"days": daily.index.to_numpy(float), "rain": daily.to_numpy(float)}


def _dimnames(matrix: Any) -> list[list[str]]:
    return [[str(label).strip() for label in matrix[d].to_numpy()] for d in matrix.dims]


def _tables(
    values: np.ndarray, rows: Iterable[object], sites: pd.DataFrame, file: str, units: str | None
) -> _Tables:
    names = pd.Index([str(name) for name in sites.index], name="site")
    sites = pd.DataFrame({str(name): sites[name].tolist() for name in sites}, index=names)
    # R's NA is a signalling NaN, on which NumPy's arithmetic warns.
    values = np.asarray(values, dtype=float)
    table = pd.DataFrame(
        np.where(np.isnan(values), np.nan, values), pd.Index(list(rows), name="year"), names
    )
    table.attrs = ({"units": units} if units else {}) | {"credit": _SOURCES[file].credit}
    return table, sites


def _load(file: str) -> dict[str, Any]:
    import rdata

    path = _fetch(file)
    with warnings.catch_warnings():
        # It remarks on R's Date class and on unmarked ASCII, and reads both rightly.
        warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding")
        return rdata.read_rda(path)


def _pooch() -> ModuleType:
    with warnings.catch_warnings():
        # In a notebook it asks for widgets, for a progress bar that is not used here.
        warnings.filterwarnings("ignore", "IProgress not found")
        import pooch
    return pooch


def _cache() -> Path:
    return _pooch().os_cache("maxjax") / "data"


def _fetch(file: str) -> Path:
    source = _SOURCES[file]
    url = f"{source.folder}/{file}"
    if folder := os.environ.get("MAXJAX_DATA"):
        path = Path(folder).expanduser() / file
        if not path.is_file():
            raise FileNotFoundError(
                f"MAXJAX_DATA names {folder}, which has no {file}. Put it there from {url}, or "
                "unset MAXJAX_DATA to have it downloaded."
            )
        if hashlib.sha256(path.read_bytes()).hexdigest() != source.sha256:
            raise ValueError(f"{path} is not the published file: its hash differs. Get {url}.")
        return path
    waits = list(_WAITS)
    while True:
        try:
            return Path(_pooch().retrieve(url, source.sha256, file, _cache()))
        except (OSError, ValueError) as error:
            failure, may_pass = _explained(error, url)
        if not (may_pass and waits):
            raise failure
        time.sleep(waits.pop(0))


def _explained(error: Exception, url: str) -> tuple[Exception, bool]:
    """The error to report for one of Pooch's, and whether another attempt may succeed."""
    advice = "and set MAXJAX_DATA to the folder that holds it."
    if not isinstance(error, OSError):
        return ValueError(
            f"What came from {url} is not the published file: its hash differs. A proxy or a "
            f"login page may have answered. Fetch the file another way, {advice}"
        ), True
    # The errors of Requests are OSErrors too, and have this attribute.
    if not hasattr(error, "response"):
        return OSError(
            f"Cannot write to the cache {_cache()} ({error.strerror or error.__cause__}). Make it "
            f"writable, or fetch {url} yourself, {advice}"
        ), False
    if error.response is None:
        return OSError(
            f"Could not download {url} ({type(error).__name__}). If this machine is offline, fetch "
            f"the file on another, {advice}"
        ), True
    status = error.response.status_code
    return OSError(
        f"The server answered {status} {error.response.reason} for {url}. Try again later, or "
        f"fetch the file another way, {advice}"
    ), status >= 500 or status in (408, 429)
