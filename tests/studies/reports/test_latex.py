"""Tables for papers, compiled by pdfLaTeX where it is installed."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import studies

needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex on the PATH")
RUNS = pd.DataFrame(
    {
        "left": ["fp64", "fp64", "mxfp8_e4m3", "mxfp8_e4m3"],
        "right": ["fp32", "mxfp8_e5m2"] * 2,
        "iterations": [1, 2, 3, 4],
        "backward_error": [1e-16, 2e-9, np.nan, np.inf],
    }
)


def complaints(code, options=""):
    """What overflows the page of a plain article. An error fails the test."""
    preamble = rf"\documentclass[{options}]{{article}}\usepackage{{booktabs}}"
    Path("page.tex").write_text(f"{preamble}\\begin{{document}}\n{code}\\end{{document}}", "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "page.tex"]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=120)
    assert done.returncode == 0, done.stdout[-1500:]
    return re.findall("Overfull.*", done.stdout)


def test_a_pivoted_table_keeps_the_labels_of_its_rows_and_columns():
    lines = studies.to_latex(RUNS.pivot(index="left", columns="right", values="iterations"))
    assert lines.splitlines()[2:8] == [
        r"\multicolumn{1}{c}{} & \multicolumn{2}{c}{right} \\",
        r"\cmidrule(lr){2-3}",
        r"left & fp32 & mxfp8\_e5m2 \\",
        r"\midrule",
        r"fp64 & 1 & 2 \\",
        r"mxfp8\_e4m3 & 3 & 4 \\",
    ]


def test_any_index_but_row_numbers_is_kept():
    assert "\n2 \\\\\n" in studies.to_latex(RUNS.loc[[1], ["iterations"]])
    assert "\n1 & fp64 \\\\\n" in studies.to_latex(RUNS.set_index("iterations")["left"])
    assert "\nmax & $4$ \\\\\n" in studies.to_latex(RUNS[["iterations"]].describe())
    assert "\nfp64 & fp32 & 1 &" in studies.to_latex(RUNS.set_index(["left", "right"]))


@needs_latex
def test_tables_of_every_shape_and_any_text_compile():
    letters = [chr(code) for code in [*range(0x180), *range(0x391, 0x3CA), 0x436, 0x6F22, 0x1F600]]
    shapes = [
        RUNS.pivot(index="left", columns="right"),
        RUNS.groupby(["left", "right"])["iterations"].agg(["min", "max"]),
        RUNS.head(0),
        pd.DataFrame({"letter": letters}),
    ]
    for table in shapes:
        assert not complaints(studies.to_latex(table.head(9)) + studies.to_latex(table, width=345))


@needs_latex
@pytest.mark.parametrize("seed", range(3))
def test_a_large_table_is_cut_to_the_page_and_loses_nothing(seed):
    rng = np.random.default_rng(seed)
    alphabet = list("WMm@=:/_%il01fpκ漢é ")
    words = lambda: ["".join(rng.choice(alphabet, rng.integers(1, 40))) for _ in range(70)]  # noqa: E731
    columns = {f"text {i}": words() for i in range(3)}
    columns |= {f"a_long_heading_{i}": -(10.0 ** rng.uniform(-300, 300, 70)) for i in range(9)}
    table = pd.DataFrame(columns | {"count": np.arange(70) + 987000})
    code = studies.to_latex(table.set_index(list(table)[:seed]) if seed else table, width=345)
    assert not complaints(code)
    assert re.findall(r"987\d{3}", code) == table["count"].astype(str).tolist()


@needs_latex
def test_the_table_of_a_folder_fits_the_page(cli):
    lines = {"left": "fp64,fp16", "matvec": "fp64,fp32:acc=fp64:sum=pairwise", "r": "fp64,fp32"}
    options = {"variant": "split,chronopoulos-gear", "scaling": "off,on", "seed": "0,1"}
    text = 'problem = "poisson2d:4"\nfigure = []\nbounds = true\n[sweep]\n'
    Path("wide.toml").write_text(
        text + "".join(f'{k} = "{v}"\n' for k, v in (lines | options).items())
    )
    cli("run wide.toml --out out")
    assert not complaints(r"\input{out/results}")
    assert not complaints(r"\input{out/results}", "12pt")
    assert "failed: underflow" in Path("out/results.tex").read_text("utf-8")
