import ast
import functools
import json
import linecache
import re
import subprocess
import sys
from pathlib import Path

import pytest

import maxjax as mj

PACKAGE = Path(mj.__file__).parent
LAYERS = [
    {"core"},
    {"numerics"},
    {"space", "compute"},
    {"kernels", "optimise"},
    {"models", "margins"},
    {"likelihood", "simulation"},
    {"fitting"},
    {"prediction"},
    {"assess", "bayes"},
    {"studies", "risk", "reading", "abc"},
    {"plot", "datasets"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]
HEIGHT = {name: number for number, layer in enumerate(LAYERS) for name in layer}


def imports(source):
    """Each import from maxjax, as the parts of the module's path below it, and the name taken."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found = [(alias.name, "") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            found = [(node.module, alias.name) for alias in node.names]
        else:
            continue
        for module, name in found:
            top, *path = module.split(".")
            if top == "maxjax":
                yield path, name


def faults(own, source):
    """The imports that a module of the package `own` may not make, each with the reason."""
    for path, name in imports(source):
        other = path[0] if path else name if name in HEIGHT else "__init__"
        dotted = ".".join(filter(None, [*path, name]))
        if any(re.match("_[^_]", part) for part in [*path, name]):
            yield f"{dotted} is private"
        elif other == own:
            continue
        elif HEIGHT[other] >= HEIGHT[own]:
            yield f"{dotted} is not below {own}"
        elif len(path) > 1 or (path and name and name not in interface(other)):
            yield f"{dotted} is not in the interface of {other}"


@functools.cache
def interface(package):
    """The names that a package's `__init__` binds. Its modules count only if it imports them."""
    file = PACKAGE / package / "__init__.py"
    tree = ast.parse((file if file.exists() else PACKAGE / f"{package}.py").read_text("utf-8"))
    names = set()
    for node in ast.walk(tree):
        match node:
            case ast.alias():
                names.add(node.asname or node.name)
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
                names.add(name)
            case ast.Name(id=name, ctx=ast.Store()) | ast.Constant(value=str(name)):
                names.add(name)
    return names


def test_imports_point_down_and_take_only_what_an_interface_offers():
    found = [
        f"{file.relative_to(PACKAGE)}: {fault}"
        for file in PACKAGE.rglob("*.py")
        for fault in faults(
            file.relative_to(PACKAGE).parts[0].removesuffix(".py"), file.read_text("utf-8")
        )
    ]
    assert found == []


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("from maxjax.fitting import fit", "not below"),
        ("from maxjax import margins", "not below"),
        ("import maxjax as mj", "not below"),
        ("from maxjax.space.sites import Sites", "not in the interface"),
        ("import maxjax.space.sites", "not in the interface"),
        ("from maxjax.space import sites", "not in the interface"),
        ("from maxjax.models.base import _log_densities", "private"),
    ],
)
def test_a_forbidden_import_is_noticed(line, reason):
    (fault,) = faults("models", line)
    assert reason in fault


def test_import_is_light_and_changes_no_setting():
    program = (
        "import sys, jax, maxjax\n"
        "heavy = {'tensorflow_probability', 'matplotlib', 'dask', 'distributed', 'xarray'}\n"
        "print(sorted(heavy & set(sys.modules)), jax.config.jax_enable_x64)"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert printed.stdout.strip() == "[] False", printed.stderr


def test_no_name_is_undefined():
    """The linters' rules for this are off, since they take jaxtyping's shapes for names."""
    command = [sys.executable, "-m", "ruff", "check", "--isolated", "--select=F821"]
    output = subprocess.run([*command, "--output-format=json", PACKAGE], capture_output=True).stdout
    places = [(found["filename"], *found["location"].values()) for found in json.loads(output)]
    lines = ((linecache.getline(file, row), column) for file, column, row in places)
    assert [line for line, column in lines if line[column - 2] != '"'] == []


def test_the_first_use_may_be_under_a_transformation():
    code = """
import jax, maxjax as mj
jax.config.update("jax_enable_x64", True)
def loss(alpha):
    assert all(getattr(mj, name) for name in mj.__all__)
    return mj.log_likelihood(mj.Logistic(alpha), [[1.0, 1.0]], mj.pairwise([0.0, 1.0]))
with jax.checking_leaks():
    traced = jax.jit(loss)(1.0)
from maxjax.core import is_tracing
print(traced, loss(1.0), is_tracing())
"""
    first, second, tracing = subprocess.check_output([sys.executable, "-c", code]).split()
    assert [float(first), float(second)] == pytest.approx([-2, -2]) and tracing == b"False"
