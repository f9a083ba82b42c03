"""`--report`: one HTML page that needs no other file, and runs no script."""

import base64
import html
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import pandas as pd

import maxjax as mj
from maxjax.core import write_atomically
from maxjax.margins import joined, latest, surfaces_of

_MOST_ROWS = 2000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; max-width: 60rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.2rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .15rem 1.2rem .15rem 0; border: 0;
  border-bottom: 1px solid #eee }
th { overflow-wrap: normal }
pre { white-space: pre-wrap }
.warnings { background: #fff4e0; border-left: 4px solid #d55e00; padding: .6rem 1rem .6rem 2rem }
.figures { display: grid; gap: 1.5rem; grid-template-columns: repeat(auto-fit, minmax(20rem, 1fr)) }
figure { margin: 0; break-inside: avoid }
figure.wide { grid-column: 1 / -1 }
img { max-width: 100%; max-height: 32rem }
figcaption { font-size: .9rem; color: #444 }
summary { cursor: pointer }
"""
_CHECKS = {
    "margins": "Each site's values against its fitted margin. They should lie near the line.",
    "coefficients": "The extremal coefficient of pairs of sites, from 1 for sites that always "
    "agree to 2 for independent ones. The model's curve should run through the binned means.",
    "anisotropic": "The same against the model's own distance, which allows for direction.",
    "directions": "The same by direction. Curves that part call for --anisotropic.",
    "contours": "The extremal coefficient by the lag between two sites, with the model's contours.",
    "group_maxima": "Maxima over groups of sites, which test the model beyond pairs. Points above "
    "the line mean that the model is too dependent.",
    "tail_dependence": "χ and η by distance and by threshold. A χ that keeps falling as the "
    "threshold rises calls for --inverted.",
    "mean_excess": "The mean excess, which is straight above a good threshold.",
    "shape_stability": "The fitted shape, which is level above a good threshold.",
}
_MAPS = {
    "return_levels": "The return level, and the width of its interval where there is one.",
    "local_dependence": "Each site's dependence on its neighbours, in the data and in the model.",
    "deformation": "The fitted deformation. Dependence is shorter where the map is stretched.",
    "design": "The sites, with a line between any two that share a term of the likelihood.",
}
_WIDE = "return_levels", "local_dependence", "tail_dependence"


class Told(NamedTuple):
    """What the command has printed beside the summary."""

    source: str
    warnings: list[str]
    sections: list[str]


def write(
    options: Namespace, fit: mj.Fit, data: pd.DataFrame, images: dict[str, bytes], told: Told
) -> None:
    """The data that were read, the warnings, the estimates, the checks and the maps."""
    files = [*getattr(options, "data", ()), *(getattr(options, "sites", None) or ())]
    title = f"maxjax: {Path(files[0]).name if files else 'simulated data'}"
    facts = {"Files": ", ".join(files), "Values": told.source, "Sites": str(data.shape[1])}
    facts["Rows"] = " to ".join(data.index[[0, -1]].astype(str))
    facts["Units"] = (fit.margins and fit.margins.units) or data.attrs.get("units") or "not given"
    read = pd.Series({key: fact for key, fact in facts.items() if fact}).to_frame()
    by_site = pd.DataFrame({"Values": data.count(), "Least": data.min(), "Greatest": data.max()})
    doubts = dict.fromkeys([*told.warnings, *fit.to_dict()["notes"]])
    listed = "".join(_tag("li", doubt) for doubt in doubts)
    parts = [
        f'<!doctype html><html lang="en"><meta charset="utf-8">{_tag("title", title)}',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>',
        _tag("h1", title),
        _tag("h2", "Data"),
        _table(read, header=False),
        _by_site("The values at each site", by_site),
        _tag("h2", "Warnings"),
        f'<ul class="warnings">{listed}</ul>' if doubts else _tag("p", "None."),
        _tag("h2", "Estimates"),
        fit.summary().markup,
        *(_tag("pre", section) for section in told.sections),
        *_levels(fit.margins, options.period),
        _tag("h2", "Checks"),
        _figures(images, _CHECKS),
        _tag("h2", "Maps"),
        _figures(images, _MAPS),
        _tag("p", f"Made by maxjax {mj.__version__}."),
    ]
    text = "\n".join(parts).encode("utf-8", "replace").decode()
    write_atomically(Path(options.report), f"{text}</html>")


def _levels(margins: mj.Margins | None, period: float) -> Iterator[str]:
    if margins is None:
        return
    own, levels = surfaces_of(margins), latest(margins).return_level_interval(period)
    levels.columns = ["Return level", "Std. error", "95% interval, from", "to"]
    title = f"The {period:g}-{own.unit} return level at each site"
    title += "" if own.stationary else f", in {own.times.index[-1]}"
    yield _by_site(title, levels.assign(Margin=margins.flags.to_numpy()))


def _by_site(title: str, table: pd.DataFrame) -> str:
    if len(table) > _MOST_ROWS:
        title += f": the first {_MOST_ROWS:,} of {len(table):,}"
    shown = table.set_axis([str(joined(site)) for site in table.index])[:_MOST_ROWS]
    return f"<details>{_tag('summary', title)}{_table(shown)}</details>"


def _table(table: pd.DataFrame, header: bool = True) -> str:
    with pd.option_context("display.max_colwidth", None):
        return table.to_html(header=header, border=0, na_rep="none", float_format="{:.4g}".format)


def _figures(images: dict[str, bytes], captions: dict[str, str]) -> str:
    shown = []
    for kind, caption in captions.items():
        for name in (name for name in images if name == kind or name.startswith(f"{kind}_")):
            text = caption if name == kind else f"{name.removeprefix(f'{kind}_')}: {caption}"
            source = f"data:image/png;base64,{base64.b64encode(images[name]).decode()}"
            image = f'<img alt="{html.escape(name.replace("_", " "))}" src="{source}">'
            opening = '<figure class="wide">' if kind in _WIDE else "<figure>"
            shown.append(f"{opening}{image}{_tag('figcaption', text)}</figure>")
    return f'<div class="figures">{"".join(shown)}</div>'


def _tag(name: str, text: str) -> str:
    return f"<{name}>{html.escape(text)}</{name}>"
