import ast
import subprocess
import sys
from pathlib import Path

import maxjax as mj

PACKAGE = Path(mj.__file__).parent
LAYERS = [
    {"core", "numerics"},
    {"space", "compute"},
    {"kernels", "optimise"},
    {"models", "margins"},
    {"likelihood", "simulation"},
    {"fitting"},
    {"assess", "bayes"},
    {"studies", "risk", "reading", "abc"},
    {"plot", "datasets"},
    {"__init__"},
    {"cli"},
    {"__main__"},
]


def imported(file):
    for node in ast.walk(ast.parse(file.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module == "maxjax":
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("maxjax."):
            yield node.module.split(".")[1]


def test_imports_point_down():
    height = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    upward = []
    for file in PACKAGE.rglob("*.py"):
        own = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        upward += [
            (file.name, to) for to in imported(file) if to != own and height[to] >= height[own]
        ]
    assert upward == []


def test_import_is_light_and_changes_no_setting():
    program = (
        "import sys, jax, maxjax\n"
        "heavy = {'tensorflow_probability', 'matplotlib', 'dask', 'distributed', 'xarray'}\n"
        "print(sorted(heavy & set(sys.modules)), jax.config.jax_enable_x64)"
    )
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert printed.stdout.strip() == "[] False", printed.stderr
