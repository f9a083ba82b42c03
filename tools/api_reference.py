"""Write docs/api.md from the docstrings: `python -m tools.api_reference`."""

import enum
import inspect
import re
import textwrap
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
    "Prediction": ("prediction",),
    "Risk": ("risk",),
    "Studies": ("studies",),
}
# What a subclass defines. They are shown on the base class alone.
HOOKS = re.compile("log_partials|extremal_functions|left_out|starting_points")
# What the packages ask of models and kernels. These are not public, and may change.
INTERNAL = re.compile(
    r"own_fields|penalty|covariates_read|"
    r"term_.*|(check|singular)_terms|usable|draw|semivariance|working_scale|submodules|stretched"
    r"|field_constraint|joint_(conditions|shrinkage)|canonical_form|n_variables|default_dimensions"
    r"|of_pair|without_kernel|marginal_log_densities|partials_for|log_split_pairs"
    r"|check_(censoring|intensity)|working_quantile|at_threshold|latent|attaining"
)
# Functions return these, and their constructors are not public.
RESULTS = re.compile(
    r"Efficiency|(Expected)?Godambe|Exposure|Fit|Posterior|Profile|RatioTest|Resampling"
    r"|Site|Table"
)


def signature(member) -> str:
    try:
        parameters = inspect.signature(member).parameters.values()
    except ValueError:
        return ""
    plain = [p.replace(annotation=p.empty) for p in parameters if not re.match("self$|_", p.name)]
    return re.sub(r"<[^>]*>( at \w+>)?", "…", str(inspect.Signature(plain)))


def section(block: re.Match) -> str:
    """One section of a docstring, as Markdown."""
    title, body = block[1], textwrap.dedent(block[2]).strip()
    if title == "Example":
        return f"```pycon\n{body}\n```\n"
    if title == "Returns":
        return f"Returns: {body}\n"
    items = re.sub(r"^(\*{0,2}[\w, ]+): ", r"- `\1`: ", body, flags=re.MULTILINE)
    return f"{title}:{BLANK_LINE}{re.sub(r'(?m)^ +', '  ', items)}\n"


def prose(member) -> str:
    """A docstring as Markdown: arguments become a list, and an example a block of code."""
    sections = r"^(Args|Attributes|Raises|Returns|Example):\n((?:\n*    .*\n)+)"
    text = f"{inspect.getdoc(member) or ''}\n"
    return re.sub(sections, section, text, flags=re.MULTILINE).strip()


def methods(kind: type) -> Iterator[tuple[str, bool, Callable]]:
    """The name of each public method, whether it is a property, and its function."""
    for name, member in inspect.getmembers(kind):
        function = member.fget if isinstance(member, property) else member
        function = getattr(function, "__func__", function)
        if name.startswith("_") or INTERNAL.fullmatch(name) or not inspect.isfunction(function):
            continue
        if function.__module__.startswith("maxjax"):
            yield name, isinstance(member, property), function


def members(kind: type, shown: dict[str, str]) -> Iterator[str]:
    """The methods and properties. One that is in `shown` already is only named."""
    if issubclass(kind, enum.Enum):
        yield from (f"- `{member.name}`: {member.message}" for member in kind)
    repeated = defaultdict(list)
    for name, is_property, function in methods(kind):
        is_hook = HOOKS.fullmatch(name)
        if (is_hook and not inspect.isabstract(kind)) or not (text := prose(function)):
            continue
        call = "" if is_property else signature(function)
        role = " (a subclass may define it)" if is_hook else ""
        if name in getattr(kind, "__abstractmethods__", ()):
            role = " (a subclass must define it)"
        if shown.setdefault(key := f"{name}{call}{text}", kind.__name__) == kind.__name__:
            yield f"- `.{name}{call}`{role}: {textwrap.indent(text, '  ').lstrip()}"
        else:
            repeated[shown[key]].append(f"`.{name}`")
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
        "without arguments is returned by a function, raised or subclassed, and not called.\n"
        "Members that are not listed here are internal, even if their names have no underscore.\n"
        "The examples assume `mj`, `np`, `pd`, `jax` and `jnp`, with float64 switched on.",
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
