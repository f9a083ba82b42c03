"""Margins as plain JSON data. Reading evaluates nothing, and refuses a formula that holds code."""

import os

import numpy as np
import pandas as pd

from maxjax.core import Document, Format
from maxjax.margins import gev, gpd
from maxjax.margins.blocks import block_of
from maxjax.margins.formulas import formulas_of
from maxjax.margins.surfaces import GevSurfaces, Surfaces
from maxjax.margins.tables import plain, table_from_data, table_to_data
from maxjax.margins.tails import GpdSurfaces

MARGINS_FORMAT = Format("maxjax.margins", 3, "saved margins", "Margins.save")
_VERDICTS = {"n": int, "log_likelihood": float, "flag": str}


def save_margins(surfaces: Surfaces, path: str | os.PathLike[str]) -> None:
    MARGINS_FORMAT.write(path, {"margins": surfaces_to_data(surfaces)})


def surfaces_to_data(surfaces: Surfaces) -> Document:
    """Everything that `surfaces_from_data` needs, as dicts, lists, text, numbers and None."""
    fitted, influence = surfaces.formulas[0], surfaces.influence
    tail: Document | None = None
    if isinstance(surfaces, GpdSurfaces):
        tail = {"probability": surfaces.probability, "run": surfaces.run}
        tail["record"] = plain(surfaces.record)
    return {
        "tail": tail,
        "log_scale": surfaces.log_scale,
        "minima": surfaces.minima,
        "units": surfaces.units,
        "block": surfaces.block,
        "shape_penalty": surfaces.penalty,
        "formulas": {surface.parameter: surface.formula for surface in surfaces.formulas},
        "coefficients": plain(surfaces.coefficients),
        "covariance_root": plain(surfaces.root),
        "influence": None if influence is None else plain(influence.to_numpy()),
        "influence_rows": None if influence is None else table_to_data(influence[:0].T),
        "replicates": surfaces.replicates,
        "verdicts": {name: plain(value) for name, value in (surfaces.verdicts or {}).items()},
        "sites": table_to_data(surfaces.sites),
        "times": table_to_data(surfaces.times),
        "fitted_sites": None if fitted.sites is surfaces.sites else table_to_data(fitted.sites),
        "fitted_times": None if fitted.times is surfaces.times else table_to_data(fitted.times),
    }


def surfaces_from_data(data: Document, version: int) -> Surfaces:
    """The inverse of `surfaces_to_data`, for a version of the margins' format."""
    data = _from_version_1(data) if version == 1 else data
    data = data | {"tail": None, "log_scale": False} if version < 3 else data
    if not isinstance(data["minima"], bool) or not isinstance(data["block"], str):
        raise ValueError("its margins do not say whether they are of minima, or of which blocks.")
    sites, times = table_from_data(data["sites"]), table_from_data(data["times"])
    fitted = (
        table_from_data(data["fitted_sites"]) if data["fitted_sites"] else sites,
        table_from_data(data["fitted_times"]) if data["fitted_times"] else times,
    )
    if (influence := data["influence"]) is not None:
        rows = table_from_data(data["influence_rows"]).index
        influence = pd.DataFrame(np.array(influence, dtype=float), columns=rows)
    given = data["verdicts"]
    verdicts: Document = {
        k: np.array(given[k], dtype=kind) for k, kind in _VERDICTS.items() if given != {}
    }
    kind: type[Surfaces] = GevSurfaces
    own: Document = {}
    names = [*gev.PARAMETERS, *{"scaling"} & set(data["formulas"])]
    if (tail := data["tail"]) is not None:
        kind, names = GpdSurfaces, list(gpd.PARAMETERS[: 4 + bool(tail["run"])])
        own = {"probability": float(tail["probability"]), "run": int(tail["run"])}
        own["record"] = np.array(tail["record"], dtype=float)
    surfaces = kind(
        **own,
        log_scale=bool(data["log_scale"]),
        minima=data["minima"],
        units=data["units"],
        block=data["block"],
        formulas=formulas_of({name: data["formulas"][name] for name in names}, *fitted),
        sites=sites,
        times=times,
        penalty=float(data["shape_penalty"]),
        coefficients=np.array(data["coefficients"], dtype=float),
        root=np.array(data["covariance_root"], dtype=float),
        influence=influence,
        replicates=int(data["replicates"]),
        verdicts=verdicts or None,
    )
    surfaces.check()
    return surfaces


def _from_version_1(data: Document) -> Document:
    """Version 1 has no block, and keeps the last iterate of a fit that did not converge.

    In a fit of version 1 it has no influence or replicates either.
    """
    rows = table_from_data(data["fitted_times"] or data["times"]).index
    data = {"influence": None, "replicates": len(rows), "block": block_of(rows)} | data
    if "not converged" in data["verdicts"].get("flag", ()):
        lost = np.isnan(np.array(data["covariance_root"], dtype=float)).all(axis=1)
        data["coefficients"] = np.where(lost, None, data["coefficients"])  # type: ignore[call-overload]
    return data
