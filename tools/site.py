"""MkDocs' hooks: the notebooks as pages, formulas as MathML, and a plain reference.

The site then needs no other host, and the pages still read as plain Markdown in a clone.
"""

import html
import re
from pathlib import Path
from typing import Any

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

import maxjax as mj

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_files(files: Files, config: Any) -> Files:
    for notebook in NOTEBOOKS:
        names = {"unique_key": notebook.stem}
        text, made = MarkdownExporter().from_filename(str(notebook), names)
        for name, content in {f"{notebook.stem}.md": text, **made["outputs"]}.items():
            files.append(File.generated(config, f"notebooks/{name}", content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Links between the manual and the notebooks, which on the site are one folder closer."""
    markdown = re.sub(r"\]\(\.\./([./]*notebooks/\w+)\.ipynb", r"](\1.md", markdown)
    markdown = markdown.replace("```python no-run", "```python")
    return re.sub(r"\]\((\w+)\.ipynb", r"](\1.md", markdown).replace("](../docs/", "](../")


def on_page_content(content: str, **_: Any) -> str:
    def mathml(found: re.Match) -> str:
        return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")

    return FORMULA.sub(mathml, content)


class PlainReference(griffe.Extension):
    """The public names, as a user meets them."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        """A function that has its file's name would otherwise be taken for the file."""
        for module in mj, mj.abc, mj.plot:
            holder = pkg if module is mj else pkg[module.__name__.removeprefix("maxjax.")]
            for name in module.__all__:
                holder.set_member(
                    name, griffe.Alias(name, f"{getattr(module, name).__module__}.{name}")
                )

    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        """Annotations name private aliases, and the docstrings say what is taken."""
        func.returns = None
        for parameter in func.parameters:
            parameter.annotation = None
