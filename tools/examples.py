"""Run the manual's pages and the notebooks, and store what they print and draw.

    python -m tools.examples [PAGE or NOTEBOOK.py ...]

On a page, output goes into a block titled "Output" after the code. If a picture follows, the
block's figure is saved as that picture. Each runs in a process of its own.
"""

import contextlib
import io
import re
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.py"))
EXAMPLE = re.compile(
    r'^(?P<block>```python\n(?P<code>.*?)^```\n)(?:\n```text title="Output"\n.*?^```\n)?'
    r"(?P<picture>\n!\[[^\]]*\]\((?P<path>[^)]+)\)\n)?",
    re.MULTILINE | re.DOTALL,
)


def code(page: Path) -> list[str]:
    return [found["code"] for found in EXAMPLE.finditer(page.read_text("utf-8"))]


def refresh(page: Path) -> None:
    import matplotlib
    import pandas as pd

    matplotlib.use("Agg")
    import matplotlib.pyplot as plt

    pd.set_option("display.width", 100, "display.max_columns", None)
    warnings.showwarning = lambda message, kind, *_, **__: print(f"{kind.__name__}: {message}")
    warnings.simplefilter("ignore", DeprecationWarning)
    names = {"__name__": "__main__"}

    def run(found: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(found["code"], names)
        if found["path"] and plt.get_fignums():
            plt.gcf().savefig(page.parent / found["path"], dpi=100, bbox_inches="tight")
        plt.close("all")
        text = "\n".join(line.rstrip() for line in printed.getvalue().strip("\n").splitlines())
        output = f'\n```text title="Output"\n{text}\n```\n' if text else ""
        return found["block"] + output + (found["picture"] or "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = EXAMPLE.sub(run, page.read_text("utf-8"))
    page.write_text(text, "utf-8")


def execute(source: Path) -> None:
    import jupytext
    import nbclient
    import nbformat

    notebook = nbclient.execute(jupytext.read(source), kernel_name="python3", record_timing=False)
    tidy(notebook)
    nbformat.write(notebook, source.with_suffix(".ipynb"))


def tidy(notebook: dict) -> None:
    """Keeps warnings, but not their paths, nor notices that are about this machine."""
    for number, cell in enumerate(notebook["cells"]):
        cell["id"], cell["metadata"] = str(number), {}
        for output in [own for own in cell.get("outputs", []) if own.get("name") == "stderr"]:
            found = re.findall(
                r"^.*?:\d+: ((?!Tqdm)\w+Warning: .*\n)", output["text"], re.MULTILINE
            )
            output["text"] = "".join(found)
            if not found:
                cell["outputs"].remove(output)


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]] or [*filter(code, PAGES), *NOTEBOOKS]
    if len(pages) == 1:
        (execute if pages[0].suffix == ".py" else refresh)(pages[0])
    else:
        runs = [subprocess.run([sys.executable, "-m", "tools.examples", page]) for page in pages]
        sys.exit(any(run.returncode for run in runs))
