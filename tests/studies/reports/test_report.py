"""What readers get: the report in a real browser, and users' text in every kind of file."""

import csv
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

import studies
from tests.systems import problem

BROWSER = next(
    filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
)
NASTY = '=1+1 <script>document.title="run"</script> $x_\\y$ & 100% ../é'
PROBE = """<script>addEventListener("load", () => {
  const headings = [...document.querySelectorAll("th")];
  const heading = headings.find(th => th.textContent === "backward error");
  const sorted = () => {
    heading.click();
    const rows = [...heading.closest("table").tBodies[0].rows];
    return rows.map(row => +row.cells[heading.cellIndex].dataset.number);
  };
  document.body.textContent = JSON.stringify({
    title: document.title, text: document.body.innerText, up: sorted(), down: sorted(),
    headings: [...document.querySelectorAll("h2")].map(h => h.textContent),
    widths: [...document.images].map(image => image.naturalWidth),
    links: [...document.querySelectorAll("[src], [href]")].map(e => (e.src || e.href).slice(0, 5)),
    overflows: document.documentElement.scrollWidth > innerWidth,
  });
})</script>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out, p = tmp_path_factory.mktemp("report"), problem("strakos")
    problems = [studies.Problem(p.A, p.b, p.x_true, M=p.M, name=NASTY), "poisson2d:5"]
    studies.sweep(problems, left="fp64,fp16", r="fp64,fp32", out=out)
    return out


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium on the PATH")
def test_the_report_in_a_browser(folder, tmp_path):
    page = tmp_path / "alone.html"
    page.write_text((folder / "report.html").read_text("utf-8") + PROBE, "utf-8")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-sync --dump-dom"
    flags += " --disable-background-networking --disable-component-update --window-size=1000,800"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120).stdout
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.S)[1]))

    errors = sorted(studies.load_results(folder).table["backward_error"])
    assert (seen["up"], seen["down"]) == (errors, errors[::-1])
    assert seen["headings"] == [
        "Findings",
        "Why runs failed",
        "Figures",
        "All runs",
        "To repeat this",
    ]
    assert NASTY in seen["title"] and NASTY in seen["text"]
    assert seen["text"].count("Underflow (for example") == 1
    assert len(seen["widths"]) == 4 and min(seen["widths"]) > 500
    assert set(seen["links"]) == {"data:"}
    assert not seen["overflows"]


def test_a_users_text_stays_text(folder):
    with open(folder / "results.csv", encoding="utf-8", newline="") as file:
        assert next(csv.DictReader(file))["problem"] == f"'{NASTY}"
    assert studies.load_results(folder).table["problem"][0] == NASTY
    assert r"\$x\_\textbackslash{}y\$ \& 100\%" in (folder / "results.tex").read_text("utf-8")
    assert all(re.fullmatch(r"[\w.-]+", path.name, re.A) for path in Path(folder).iterdir())
