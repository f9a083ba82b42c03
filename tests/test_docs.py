"""The code in the README, the manual and the notebooks runs, and their links lead somewhere."""

import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tools import api_reference

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.py"))


def code(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def run(source, folder, request):
    """In a process of its own, as a reader would."""
    settings = {"MPLBACKEND": "Agg", "MAXJAX_QUICK": "1"}
    if "datasets." in source:
        settings["MAXJAX_DATA"] = str(request.getfixturevalue("shared") / "data" / "original")
    (script := folder / "example.py").write_text(source, "utf-8")
    done = subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env=os.environ | settings,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.stem)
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


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)[^)]*\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_api_reference_is_current():
    stale = api_reference.PAGE.read_text("utf-8") != api_reference.page()
    assert not stale, "run: python -m tools.api_reference"
