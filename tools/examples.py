"""Run the manual's pages, and write what they print and draw into them.

    python -m tools.examples [PAGE ...]

Output goes into a block titled "Output" after the code. If a picture follows, the block's figure
is saved as that picture. Each page runs in a process and a folder of its own.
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


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]] or list(filter(code, PAGES))
    if len(pages) == 1:
        refresh(pages[0])
    else:
        runs = [subprocess.run([sys.executable, "-m", "tools.examples", page]) for page in pages]
        sys.exit(any(run.returncode for run in runs))
