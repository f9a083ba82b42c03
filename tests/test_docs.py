"""The code in the README, the manual and the notebooks runs, and their links lead somewhere."""

import json
import os
import re
import subprocess
import sys

import pytest

import maxjax as mj
from tools.examples import EXAMPLE, NOTEBOOKS, PAGES, ROOT, code


def label(page):
    return f"{page.parent.name}-{page.stem}" if page.parent != ROOT else page.stem


def run(source, folder, request):
    """In a process of its own, as a reader would."""
    settings = {"MPLBACKEND": "Agg", "MAXJAX_QUICK": "1"}
    if "datasets." in source:
        settings["MAXJAX_DATA"] = str(request.getfixturevalue("shared") / "data" / "original")
    (script := folder / "example.py").write_text(source, "utf-8")
    done = subprocess.run(
        [os.environ.get("READER_PYTHON", sys.executable), script],
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=label)
def test_page_runs(page, tmp_path, request):
    run("\n".join(code(page)), tmp_path, request)


@pytest.mark.slow
@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_notebook_runs_at_reduced_size(notebook, tmp_path, request):
    run(notebook.read_text("utf-8"), tmp_path, request)


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=lambda notebook: notebook.stem)
def test_stored_notebook_matches_its_source_and_shows_results(notebook):
    import jupytext

    stored = json.loads(notebook.with_suffix(".ipynb").read_text("utf-8"))["cells"]
    sources = [cell.source for cell in jupytext.read(notebook).cells]
    assert ["".join(cell["source"]) for cell in stored] == sources
    kinds = {output["output_type"] for cell in stored for output in cell.get("outputs", [])}
    assert kinds
    assert "error" not in kinds


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=label)
def test_what_a_page_prints_is_shown(page):
    examples = EXAMPLE.finditer(page.read_text("utf-8"))
    assert [e["code"] for e in examples if "print(" in e["code"] and "Output" not in e[0]] == []


def test_the_reference_lists_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in PAGES if page.parent.name == "api")
    modules = mj, mj.abc, mj.datasets, mj.plot
    public = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    assert sorted(re.findall(r"^::: (\S+)", pages, re.MULTILINE)) == sorted(public)
