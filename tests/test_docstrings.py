"""Every public docstring is complete, and its example runs and prints what it shows."""

import doctest
import inspect
import re
from collections import defaultdict
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import maxjax as mj

matplotlib.use("Agg")

NAMESPACE = {"mj": mj, "np": np, "pd": pd, "jax": jax, "jnp": jnp}
OPTIONS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def methods(kind):
    """The functions behind the methods and properties that the reference does not filter out."""
    site = (Path(__file__).parents[1] / "mkdocs.yml").read_text("utf-8")
    hidden = re.compile("|".join(re.findall(r'- "!(.*)"', site)))
    for name, member in inspect.getmembers(kind):
        function = member.fget if isinstance(member, property) else member
        function = getattr(function, "__func__", function)
        own = inspect.isfunction(function) and function.__module__.startswith("maxjax")
        if own and not hidden.search(name):
            yield function


def by_package():
    """The public functions, classes, methods and properties, each once, under its own package."""
    public = [
        getattr(module, name)
        for module in (mj, mj.abc, mj.datasets, mj.plot)
        for name in module.__all__
    ]
    for kind in list(filter(inspect.isclass, public)):
        public += methods(kind)
    packages = defaultdict(dict)
    for member in public:
        packages[member.__module__.split(".")[1]][member.__qualname__] = member
    return packages


PACKAGES = by_package()


@pytest.mark.parametrize("package", sorted(PACKAGES))
def test_examples_run(package, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    runner, report = doctest.DocTestRunner(optionflags=OPTIONS), []
    for name, member in PACKAGES[package].items():
        text = member.__doc__ or ""
        test = doctest.DocTestParser().get_doctest(text, dict(NAMESPACE), name, None, None)
        if any("datasets." in example.source for example in test.examples):
            originals = request.getfixturevalue("shared") / "data" / "original"
            monkeypatch.setenv("MAXJAX_DATA", str(originals))
        runner.run(test, out=report.append)
        plt.close("all")
    assert not runner.failures, "".join(report)


def missing_sections(function):
    text = inspect.getdoc(function)
    arguments = inspect.signature(function).parameters
    missing = [
        section
        for section in ["Args"] * bool(arguments) + ["Returns", "Examples"]
        if not re.search(f"^{section}:$", text, flags=re.MULTILINE)
    ]
    # Arguments may share an entry, as in "low, high: the two ends".
    entries = re.findall(r"^    ([\w*, ]+):", text.partition("Args:")[2], flags=re.MULTILINE)
    return missing + sorted(set(arguments) - set(re.findall(r"\w+", " ".join(entries))))


@pytest.mark.parametrize("package", sorted(PACKAGES))
def test_functions_give_arguments_result_and_example(package):
    missing = {
        name: missing_sections(member)
        for name, member in PACKAGES[package].items()
        if "." not in name and not inspect.isclass(member)
    }
    assert {name: sections for name, sections in missing.items() if sections} == {}
