"""Write docs/api.md from the docstrings: `python -m tools.api_reference`."""

import enum
import inspect
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import maxjax as mj

PAGE = Path(__file__).parents[1] / "docs" / "api.md"
BLANK_LINE = "\n\n"
SECTIONS = {
    "Families": ("models",),
    "Kernels": ("kernels",),
    "Parameters and warnings": ("core",),
    "Sites and designs": ("space",),
    "Likelihood and simulation": ("likelihood", "simulation", "compute"),
    "Inference": ("fitting", "optimise", "assess", "bayes"),
    "Data and margins": ("reading", "margins"),
    "Risk": ("risk",),
    "Studies": ("studies",),
}
# What a family or kernel implements is in architecture.md and kernels.md.
HOOKS = re.compile(
    r"term_.*|check_terms|log_partials|extremal_functions|left_out|starting_points|usable|draw"
    r"|semivariance|working_scale"
)
# Functions return these, and their constructors are not public.
RESULTS = re.compile(
    r"Efficiency|(Expected)?Godambe|Exposure|Fit|Margins|Posterior|Profile|RatioTest|Resampling"
    r"|Site|Table"
)


def signature(member) -> str:
    try:
        parameters = inspect.signature(member).parameters.values()
    except ValueError:
        return ""
    plain = [p.replace(annotation=p.empty) for p in parameters if not re.match("self$|_", p.name)]
    return re.sub(r"<[^>]*>", "…", str(inspect.Signature(plain)))


def prose(member) -> str:
    """A docstring as Markdown: the items under "Args:" and the like become a list."""
    text = inspect.getdoc(member) or ""
    text = re.sub(r"^Returns:\n    (\w)", lambda m: f"Returns {m[1].lower()}", text, flags=re.M)
    text = re.sub(r"^    (\*{0,2}[\w, ]+): ", r"- `\1`: ", text, flags=re.MULTILINE)
    text = re.sub(r"^(Args|Attributes):\n", r"\1:\n\n", text, flags=re.MULTILINE)
    return re.sub(r"^ {4,}", "  ", text, flags=re.MULTILINE)


def methods(kind: type) -> Iterator[tuple[str, bool, Callable]]:
    """The name of each public method, whether it is a property, and its function."""
    for name, member in inspect.getmembers(kind):
        function = member.fget if isinstance(member, property) else member
        function = getattr(function, "__func__", function)
        if name.startswith("_") or HOOKS.fullmatch(name) or not inspect.isfunction(function):
            continue
        if function.__module__.startswith("maxjax"):
            yield name, isinstance(member, property), function


def members(kind: type, shown: dict[str, str]) -> Iterator[str]:
    """The methods and properties. One that is in `shown` already is only named."""
    if issubclass(kind, enum.Enum):
        yield from (f"- `{member.name}`: {member.message}" for member in kind)
    repeated = defaultdict(list)
    for name, is_property, function in methods(kind):
        if text := prose(function):
            call = "" if is_property else signature(function)
            line = f"- `.{name}{call}`: {' '.join(text.split(BLANK_LINE)[0].split())}"
            if shown.setdefault(line, kind.__name__) == kind.__name__:
                yield line
            else:
                repeated[shown[line]].append(f"`.{name}`")
    yield from (f"- {', '.join(names)}: as for `{first}`." for first, names in repeated.items())


def entry(prefix: str, name: str, member, shown: dict[str, str]) -> str:
    bare = inspect.isclass(member) and (
        inspect.isabstract(member) or issubclass(member, Warning | int) or RESULTS.fullmatch(name)
    )
    parts = [
        f"### `{prefix}.{name}`",
        "" if bare else f"`{name}{signature(member)}`",
        prose(member),
    ]
    if inspect.isclass(member):
        parts.append("\n".join(members(member, shown)))
    return BLANK_LINE.join(part for part in parts if part)


def page() -> str:
    parts = [
        "# API reference",
        "Generated from the docstrings by `python -m tools.api_reference`. A class that is shown\n"
        "without arguments is returned by a function, raised or subclassed, and not called.",
    ]
    section_of = {package: title for title, packages in SECTIONS.items() for package in packages}
    public = {name: getattr(mj, name) for name in mj.__all__}
    # Base classes come first, so that the others can refer to them.
    public = dict(sorted(public.items(), key=lambda item: not inspect.isabstract(item[1])))
    shown: dict[str, str] = {}
    for title in SECTIONS:
        parts.append(f"## {title}")
        for name, member in public.items():
            if section_of[member.__module__.split(".")[1]] == title:
                parts.append(entry("mj", name, member, shown))
    for title, module in (("ABC", mj.abc), ("Data sets", mj.datasets), ("Plots", mj.plot)):
        parts.append(f"## {title}")
        prefix = module.__name__.replace("maxjax", "mj")
        parts += [entry(prefix, name, getattr(module, name), shown) for name in module.__all__]
    return BLANK_LINE.join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
