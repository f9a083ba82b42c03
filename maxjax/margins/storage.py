"""Margins as plain JSON data. Reading evaluates nothing, and refuses a formula that holds code."""

from typing import Any

import numpy as np

from maxjax.margins.formulas import Surface
from maxjax.margins.margins import PARAMETERS, Margins
from maxjax.margins.tables import plain, table_from_data, table_to_data


def margins_to_data(margins: Margins) -> dict[str, Any]:
    """Everything that `margins_from_data` needs, as dicts, lists, text, numbers and None."""
    basis = margins._surfaces[0]
    return {
        "minima": margins.minima,
        "units": margins.units,
        "shape_penalty": margins._penalty,
        "formulas": {surface.parameter: surface.formula for surface in margins._surfaces},
        "coefficients": plain(margins._coefficients),
        "covariance_root": plain(margins._root),
        "verdicts": {name: plain(value) for name, value in (margins._verdicts or {}).items()},
        "sites": table_to_data(margins._sites),
        "times": table_to_data(margins._times),
        "fitted_sites": None if basis.sites is margins._sites else table_to_data(basis.sites),
        "fitted_times": None if basis.times is margins._times else table_to_data(basis.times),
    }


def margins_from_data(data: dict[str, Any]) -> Margins:
    """The inverse of `margins_to_data`."""
    try:
        sites, times = table_from_data(data["sites"]), table_from_data(data["times"])
        basis = (
            table_from_data(data["fitted_sites"]) if data["fitted_sites"] else sites,
            table_from_data(data["fitted_times"]) if data["fitted_times"] else times,
        )
        kinds: dict[str, Any] = {"n": int, "log_likelihood": float, "flag": str}
        verdicts: Any = {
            name: np.array(v, dtype=kinds[name]) for name, v in data["verdicts"].items()
        }
        return Margins(
            minima=bool(data["minima"]),
            units=data["units"],
            _surfaces=tuple(Surface(name, data["formulas"][name], *basis) for name in PARAMETERS),
            _sites=sites,
            _times=times,
            _penalty=float(data["shape_penalty"]),
            _coefficients=np.array(data["coefficients"], dtype=float),
            _root=np.array(data["covariance_root"], dtype=float),
            _verdicts=verdicts or None,
        )
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"The saved margins are damaged: {error!r}.") from None
