"""`--report`, as a file and in a browser."""

import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import maxjax as mj

NAMES = ["<script>document.title='run'</script>", '"><img src=x>', "$a_$ & b", *"abcde"]
SITES = pd.DataFrame(np.random.default_rng(0).uniform(4, 6, (8, 2)), NAMES, ["lon", "lat"])
PROBE = """<iframe src="report.html" onload="
const page = this.contentDocument, drawn = [...page.images].filter(image => image.naturalWidth);
document.body.textContent = [page.title, page.images.length, drawn.length, page.scripts.length,
  page.body.textContent.includes('<img src=x>')].join('|')"></iframe>"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


@pytest.fixture
def report(run):
    z = mj.simulate(jax.random.key(0), mj.BrownResnick(mj.PowerVariogram(80.0, 1.0)), SITES, 40)
    maxima = pd.DataFrame(30 + 5 * np.log(z), pd.Index(range(1981, 2021), name="year"), NAMES)
    maxima.iloc[12:, 1] = np.nan
    maxima.to_csv("<i>.csv")
    SITES.rename_axis("site").to_csv("sites.csv")
    flags = "--sites sites.csv --shape 1 --likelihood pairwise --units <u> --report report.html"
    code, out, err = run(f"fit <i>.csv {flags} --joint-exceedance a", NAMES[1])
    assert code == 0, err
    return Path("report.html").resolve(), out


def test_the_page_holds_everything_and_keeps_text_as_text(report):
    page = Page(report[0].read_text("utf-8"))
    assert not {"script", "link", "i", "u"} & {tag for tag, _ in page.tags}
    sources = [own["src"] for tag, own in page.tags if tag == "img"]
    assert len(sources) == 7 and all(s.startswith("data:image/png;base64,") for s in sources)
    estimate = re.search(r"^range +(\S+)", report[1], re.MULTILINE)[1]
    for part in [*NAMES, "<i>.csv", "<u>", "flagged short", estimate, report[1].splitlines()[-1]]:
        assert part in page.text


@pytest.mark.slow
def test_a_browser_draws_every_figure_and_runs_no_name(report, tmp_path):
    if not (browser := shutil.which("chromium")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
            "chromium is not installed"
        )
    (probe := tmp_path / "probe.html").write_text(PROBE, "utf-8")
    flags = "--headless --no-sandbox --disable-gpu --disable-background-networking --dump-dom"
    flags += f" --allow-file-access-from-files --user-data-dir={tmp_path / 'profile'}"
    seen = subprocess.check_output(
        [browser, *flags.split(), probe.as_uri()], text=True, timeout=120
    )
    assert "maxjax: &lt;i&gt;.csv|7|7|0|true" in seen


def test_the_page_may_not_overwrite_the_data(run):
    assert "named twice" in run("fit data.csv --report data.csv")[2]
