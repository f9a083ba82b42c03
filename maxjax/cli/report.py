"""What the command prints: the fit, return levels, and any joint exceedance that was asked for."""

import json
from argparse import Namespace

import pandas as pd

import maxjax as mj
from maxjax.core import Document, listing
from maxjax.margins import joined, latest, plain, surfaces_of

_MOST_SHOWN = 10


def asked_event(options: Namespace, sites: pd.DataFrame) -> Document | None:
    """The arguments of `joint_exceedance` that --joint-exceedance stands for."""
    if not options.joint_exceedance:
        if options.at_least is not None:
            raise ValueError("--at-least needs --joint-exceedance.")
        return None
    known, levels = {joined(name): name for name in sites.index}, {}
    for item in options.joint_exceedance:
        name, _, level = (item, "", "") if item in known else item.rpartition("=")
        if name not in known:
            raise ValueError(
                f"--joint-exceedance names {item!r}, but the sites are {listing(known)}."
            )
        try:
            levels[known[name]] = float(level) if level else None
        except ValueError:
            raise ValueError(
                f"--joint-exceedance takes SITE or SITE=LEVEL, not {item!r}."
            ) from None
    if len(levels) < len(options.joint_exceedance):
        raise ValueError("--joint-exceedance names a site twice.")
    event = {"among": list(levels), "at_least": options.at_least}
    if set(levels.values()) == {None}:
        return event | {"period": options.period}
    if None in levels.values() or options.margins == "rank":
        raise ValueError(
            "--joint-exceedance takes a level for every site or none; with ranks, none."
        )
    return event | {"levels": list(levels.values())}


def show(
    options: Namespace, fit: mj.Fit, source: str, event: Document | None, truth: dict[str, float]
) -> list[str]:
    """Prints the summary, as text or as JSON. `truth` holds the values behind simulated data.

    The result is the text's sections on what follows the return levels.
    """
    report: Document = {**fit.to_dict(), "input": source}
    margins, sections = fit.margins, []
    if len(fit.sites.variables) > 1:
        report["variables"] = list(fit.sites.variables)
    if margins is not None:
        flags = {joined(site): flag for site, flag in margins.flags.items() if flag != "ok"}
        report["margins"] |= {"log_likelihood": plain(margins.log_likelihood), "flags": flags}
        levels = latest(margins).return_level_interval(options.period)
        levels.index = margins.sites.index.map(joined)
        by_site = {
            site: dict(zip(levels, plain(row), strict=True)) for site, *row in levels.itertuples()
        }
        block = surfaces_of(margins).unit
        report["return_levels"] = {"period": options.period, "block": block, "sites": by_site}
        sections.append(_levels_text(levels, margins, options.period))
    if event is not None and fit.converged:
        figures = _probability(fit, event)
        report["joint_exceedance"] = {k: plain(v) for k, v in (event | figures).items()}
        sections.append(_event_text(event, figures, margins))
    if truth:
        report |= {"simulated": True, "truth": truth}
        table = pd.DataFrame({"truth": truth, "estimate": fit.params, "std. error": fit.stderr})
        sections.append(table.dropna(subset="truth").astype(float).to_string(float_format="%.4g"))
    text = "\n\n".join([f"{'Input':<16}{source}\n{fit.summary()}", *sections])
    print(json.dumps(report, indent=2) if options.json else text)
    return sections[margins is not None :]


def _probability(fit: mj.Fit, event: Document) -> dict[str, float]:
    def probability(model: object, margins: mj.Margins | None) -> float:
        needed = margins and ("levels" in event or surfaces_of(margins).family == "GPD")
        return mj.joint_exceedance(model, fit.sites, latest(margins) if needed else None, **event)  # type: ignore[arg-type]

    if pd.isna(fit.clic):
        return {"estimate": probability(fit.model, fit.margins)}
    return mj.delta_method(fit, probability).iloc[0].to_dict()


def _levels_text(levels: pd.DataFrame, margins: mj.Margins, period: float) -> str:
    surfaces, ordered = surfaces_of(margins), levels.dropna(subset="return_level")
    title = f"{period:g}-{surfaces.unit} return level" + f" ({margins.units})" * bool(margins.units)
    title += "" if surfaces.stationary else f" in {surfaces.times.index[-1]}"
    if len(ordered) > _MOST_SHOWN:
        title += ", at the lowest, middle and highest sites; --table writes all"
        kinds = margins.sites.set_axis(levels.index).get("variable", 0 * levels["return_level"])
        parts = ordered.sort_values("return_level").groupby(kinds, sort=False)
        ordered = pd.concat(
            part.iloc[sorted({0, len(part) // 2, len(part) - 1})] for _, part in parts
        )
    ends = [_between(row["lower"], row["upper"], ".4g") for _, row in ordered.iterrows()]
    columns = {"Estimate": ordered["return_level"], "Std. error": ordered["stderr"]}
    table = pd.DataFrame(columns).assign(**{"95% interval": ends}).rename_axis(None)
    return f"{title}\n{table.to_string(float_format='%.4g', na_rep='none')}"


def _event_text(event: Document, figures: dict[str, float], margins: mj.Margins | None) -> str:
    own, names = margins and surfaces_of(margins), map(joined, event["among"])
    block, unit = (own.block, own.unit) if own else ("block", "block")
    count = "all" if event["at_least"] is None else f"at least {event['at_least']}"
    what = (
        f"their {event['period']:g}-{unit} levels"
        if "period" in event
        else listing(event["levels"], 12)
    )
    interval = _between(figures.get("lower"), figures.get("upper"), ".3g")
    return (
        f"Probability that {count} of {listing(names, 12)} pass {what} in one {block}\n"
        f"{figures['estimate']:.3g}, with 95% interval {interval}"
    )


def _between(lower: float | None, upper: float | None, style: str) -> str:
    return "none" if pd.isna(lower) else f"{lower:{style}} to {upper:{style}}"
