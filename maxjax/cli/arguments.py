"""The command's options."""

import argparse
import importlib.metadata
import re
from collections.abc import Collection
from typing import Any, NoReturn

from maxjax.cli.choices import DESIGNS, FAMILIES, KERNELS, MULTIVARIATE_MATERN
from maxjax.reading import BLOCKS
from maxjax.space import ORDERINGS


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation in a user's script would break when an option is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"maxjax: error: {message}\nSee {self.prog} --help.\n")


def parser() -> argparse.ArgumentParser:
    """The parser of `maxjax fit`, `maxjax demo` and `maxjax compile`."""
    top = _Parser(prog="maxjax", description="Fit max-stable processes to spatial extremes.")
    top.add_argument("--version", action="version", version=importlib.metadata.version("maxjax"))
    commands = top.add_subparsers(dest="command", required=True)
    fit = commands.add_parser(
        "fit",
        usage="%(prog)s DATA... [--sites SITES] [options]",
        help="fit margins and a model to your data",
        description="Fit margins and a max-stable model, and print a summary.",
    )
    fit.add_argument(
        "data",
        metavar="DATA",
        nargs="+",
        help="block maxima or daily values: a table, NetCDF or Zarr, or the files of a grid that "
        "is split by time; for several variables, one each, as FILE or NAME=FILE",
    )
    fit.add_argument(
        "--sites",
        action="append",
        help="a table of site names and x, y or lon, lat, if DATA has none; or one for each DATA",
    )
    demo = commands.add_parser(
        "demo",
        usage="%(prog)s [options]",
        help="do the same on simulated data",
        description="Simulate maxima from a known model, fit it, and compare with the truth.",
    )
    _add_reading(fit)
    _add_blocks(fit)
    _add_threshold(fit)
    for command in (fit, demo):
        _add_margins(command)
        _add_model(command)
        _add_likelihood(command)
        _add_output(command)
    demo.set_defaults(margins="joint", threshold=None, run=None, inverted=False, pareto=None)
    _add_compile(commands)
    return top


def _add_compile(commands: Any) -> None:
    command = commands.add_parser(
        "compile",
        help="compile ahead of time, for an image or a cluster",
        description="Compile the code that fits need, and keep it in MAXJAX_CACHE or the user's "
        "cache folder. It serves data of any size, from Python too.",
    )
    add, several = command.add_argument, {"nargs": "+", "action": "extend", "metavar": "NAME"}
    add("--model", choices=list(FAMILIES), help=f"of {', '.join(FAMILIES)} (all)", **several)
    add("--kernel", choices=list(KERNELS), help=f"of {', '.join(KERNELS)} (the model's)", **several)
    add("--order", type=int, choices=range(2, 6), default=4, help="the most sites in a term (4)")
    add("--nugget", action="store_true", help="for the kernels with a nugget")
    add("--anisotropic", action="store_true", help="for the kernels with anisotropy")
    add("--traceback", action="store_true", help="show where an error arose")
    command.set_defaults(varying_range=None, warp=None, stiffness=None)


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading").add_argument
    add(
        "--variable",
        metavar="NAME",
        action="append",
        help="a column or NetCDF variable; repeatable",
    )
    add("--missing", metavar="CODE", action="append", help="a code for gaps, such as -9999")
    add("--day-first", dest="dayfirst", action="store_const", const=True, help="01/02 is 1 Feb")
    add("--month-first", dest="dayfirst", action="store_const", const=False, help="01/02 is 2 Jan")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="of text that is not UTF-8, such as cp1251")
    add("--sheet", help="the sheet of a workbook")
    add("--units", help="those of the values, for plots, if DATA does not give them")
    add("--mask", metavar="NAME", help="a NetCDF variable that is 1 in the cells to keep")
    pairs: dict[str, Any] = {"action": "append", "type": _pair}
    add("--columns", metavar="ROLE=NAME", help="such as site=STATIONS_ID; repeatable", **pairs)
    add("--where", metavar="NAME=VALUE", help="keep those rows, or that slice; repeatable", **pairs)
    pairs["type"] = _replacement
    add("--replace", metavar="TEXT=NUMBER", help="such as T=0 for a trace; repeatable", **pairs)


def _add_blocks(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("blocks, for daily values").add_argument
    add("--block", help="default: year", **_one_of(BLOCKS))
    add("--months", type=_months, help="such as 6-8, 11-3 or 6,7,8; default: those with data")
    add("--days", type=int, metavar="K", help="take the extremes of K-day totals")
    add("--min-coverage", type=float, metavar="SHARE", help="that a block needs; default: 0.8")
    add("--anomalies", type=float, metavar="RADIUS", help="first remove season and trend")


def _add_threshold(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("exceedances, in place of block maxima").add_argument
    add("--threshold", type=float, metavar="PROBABILITY", help="each site's quantile, such as 0.98")
    add("--run", type=int, metavar="ROWS", help="so many below the threshold end a cluster")
    add("--inverted", action="store_true", help="dependence that fades as events grow rarer")
    add("--pareto", choices=["max", "mean"], help="a Pareto process of this risk")


def _add_margins(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("margins").add_argument
    add(
        "--margins",
        choices=["gev", "joint", "gpd", "rank", "frechet"],
        help="GEV first (default), GEV with the model (default in demo), generalised Pareto "
        "(default with --threshold), ranks, or unit Fréchet",
    )
    for name, joint in {"loc": "a plane", "scale": "a plane", "shape": "1"}.items():
        default = f"default: a value per site, or if joint {joint}"
        add(f"--{name}", metavar="FORMULA", help=f"such as 'x + y', or 1 for one value; {default}")
    add("--shape-penalty", type=float, default=0.0, metavar="WEIGHT", help="shrink shapes to 0")
    add("--scale-link", choices=["identity", "log"], help="of the GEV scale; default: identity")
    add("--scaling", metavar="FORMULA", help="such as year: a trend that multiplies loc and scale")
    add("--minima", action="store_true", help="the extremes are minima")


def _add_model(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("model").add_argument
    add("--model", default="brown_resnick", help="default: brown-resnick", **_one_of(FAMILIES))
    kernels = [*KERNELS, MULTIVARIATE_MATERN]
    add("--kernel", help="default: power, or powered-exponential", **_one_of(kernels))
    add("--nugget", action="store_true", help="add a nugget")
    add("--anisotropic", action="store_true", help="add geometric anisotropy")
    add("--varying-range", metavar="FORMULA", help="a local range, such as 'scale(elevation)'")
    add(
        "--warp", type=int, nargs="?", const=12, metavar="KNOTS", help="deform the map; default: 12"
    )
    add("--stiffness", type=float, help="the penalty of --warp; default: chosen by CLIC")
    add("--separate", action="store_true", help="independent variables, with a model each")
    many: dict[str, Any] = {"action": "append", "default": []}
    add("--start", type=_setting, metavar="NAME=VALUE", help="a starting value", **many)
    add("--fix", type=_setting, metavar="NAME=VALUE", help="hold a parameter", **many)
    add("--bound", type=_bound, metavar="NAME=LOW:HIGH", help="either may be blank", **many)


def _add_likelihood(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("likelihood").add_argument
    advice = "default: vecchia; efficient gives narrower intervals"
    add("--likelihood", default="vecchia", help=advice, **_one_of(DESIGNS))
    add("--order", type=int, help="sites in a term; default: 3, or 2 for tukey and smith")
    add("--ordering", help="for vecchia; default: middle-out", **_one_of(ORDERINGS))
    add("--omega", type=float, help="for vecchia; default: -1")
    add("--cutoff", type=float, metavar="DISTANCE", help="for all but vecchia, efficient and full")
    add("--terms", type=int, metavar="N", help="for composite: the N narrowest subsets")
    add("--sensitivity", choices=["hessian", "outer"], default="hessian", help="for the errors")
    add("--starts", type=int, metavar="N", help="the number of starting points")
    add("--max-steps", type=int, metavar="N", help="from each start; default: 300")
    add("--seed", type=int, default=0, help="for simulation and the random ordering; default: 0")


def _add_output(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print JSON in place of the summary")
    add("--out", metavar="FILE", help="save the fit and its margins, for maxjax.load")
    add("--report", metavar="FILE", help="write one HTML page with the data, fit, checks and maps")
    add("--plots", metavar="DIR", help="write diagnostic plots")
    add("--table", metavar="FILE", help="write each site's margin and return level as CSV")
    add("--period", type=float, default=100.0, help="of return levels; default: 100")
    add(
        "--joint-exceedance",
        nargs="+",
        metavar="SITE[=LEVEL]",
        help="print the probability that these sites all pass their levels, or those of --period",
    )
    add("--at-least", type=int, metavar="K", help="or that K of them do")
    add("--traceback", action="store_true", help="show where an error arose")


def _one_of(names: Collection[str]) -> dict[str, Any]:
    """A choice, shown with hyphens, and read in any case and with underscores too."""
    return {"choices": names, "type": _name, "metavar": f"{{{','.join(names)}}}".replace("_", "-")}


def _name(text: str) -> str:
    return text.lower().replace("-", "_")


def _months(text: str) -> list[int]:
    months: list[int] = []
    for part in text.replace(" ", "").split(","):
        if not re.fullmatch(r"(0?[1-9]|1[012])(-(0?[1-9]|1[012]))?", part):
            raise argparse.ArgumentTypeError(f"{text!r} is not such as 6-8, 11-3 or 6,7,8")
        first, last = int(part.split("-")[0]), int(part.split("-")[-1])
        months += [(first - 1 + step) % 12 + 1 for step in range((last - first) % 12 + 1)]
    return months


def _pair(text: str) -> tuple[str, str]:
    name, sign, value = text.partition("=")
    if not sign or not name.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not such as NAME=VALUE")
    return name.strip(), value.strip()


def _replacement(text: str) -> tuple[str, float]:
    old, _, new = text.rpartition("=")
    try:
        if old.strip():
            return old.strip(), float(new.replace(",", "."))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not such as T=0")


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not such as smoothness=1") from None


def _bound(text: str) -> tuple[str, tuple[float | None, float | None]]:
    name, _, ends = text.partition("=")
    try:
        low, high = (float(end) if end.strip() else None for end in ends.split(":"))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not such as range=1:500") from None
    return name.strip(), (low, high)
