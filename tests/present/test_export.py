import csv
import shutil
import subprocess

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mslt_xr as mx
from mslt_xr.present import export
from tests.present.pages import Page
from tests.support import constant_rates

LABELS = ["=1+1", "+1", "-x", "@SUM(A1)", " =A1", "#N/A", "15-19", "Liège"]


@pytest.fixture
def frame():
    index = pd.MultiIndex.from_product([LABELS, [-1.5]], names=["=region", "age"])
    columns = pd.MultiIndex.from_tuples([("n", ""), ("e", "=ill"), ("=e", 0)])
    return pd.DataFrame([[np.inf, -0.25, np.nan]] * len(LABELS), index, columns)


def test_csv_labels_are_never_formulas_and_numbers_stay_numbers(frame, tmp_path):
    mx.export(frame.rename(index={"#N/A": "a;=1"}), tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert header == ["'=region", "age", "n", "e(=ill)", "'=e(0)"]
    assert [row[0] for row in rows] == [*(f"'{x}" for x in LABELS[:5]), "a;'=1", *LABELS[6:]]
    assert rows[0][1:] == ["-1.5", "inf", "-0.25", ""]


def test_excel_labels_are_text_as_typed(frame, tmp_path):
    mx.export(frame, tmp_path / "table.XLSX")
    header, *rows = openpyxl.load_workbook(tmp_path / "table.XLSX").active.rows
    assert [cell.value for cell in header] == ["=region", "age", "n", "e(=ill)", "=e(0)"]
    assert [row[0].value for row in rows] == LABELS
    assert {cell.data_type for cell in [*header, *(row[0] for row in rows)]} == {"s"}
    assert [cell.value for cell in rows[0][1:]] == [-1.5, "inf", -0.25, None]


@pytest.mark.filterwarnings("ignore:The default model")
def test_a_life_table_comes_back_from_csv_unrounded(tmp_path):
    frame = mx.life_table(mx.cohort(mx.example("illness"), radix=1000))
    mx.export(frame, tmp_path / "table.csv")
    back = pd.read_csv(tmp_path / "table.csv", index_col="age")
    np.testing.assert_allclose(back, frame, rtol=1e-12)


def test_a_refused_table_leaves_the_old_file(frame, tmp_path, monkeypatch):
    path = tmp_path / "table.xlsx"
    path.write_text("old")
    with pytest.raises(mx.InputError, match="control character"):
        mx.export(frame.rename(index={"+1": "bell\x07"}), path)
    with pytest.raises(mx.InputError, match=r"\.csv or \.xlsx"):
        mx.export(frame, tmp_path / "table.xls")
    monkeypatch.setattr(export, "EXCEL_ROWS", len(frame))
    with pytest.raises(mx.InputError, match="9 rows"):
        mx.export(frame, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


MARKUP = ["<b>R&D</b>", r"\input{x} 5% #1", "[low]_$^~", '*a--b "c" `d`', "≥65|Liège", "{{ 7*7 }}"]


@pytest.fixture
def marked():
    index = pd.Index(MARKUP, name="<i>_")
    return pd.DataFrame({"% a&b": ["1.0 (-0.5 to 2.0)"] * 6, "n": -np.arange(6) / 3}, index)


def test_html_shows_labels_as_typed(marked, tmp_path):
    mx.export(marked, tmp_path / "table.html", caption="</title><script>")
    page = Page((tmp_path / "table.html").read_text(encoding="utf-8"))
    assert {*MARKUP, "<i>_", "% a&b", "</title><script>", "-0.3333"} <= set(page.texts)
    assert not page.names & {"b", "i", "script"}


def test_latex_escapes_labels(marked, tmp_path):
    mx.export(marked, tmp_path / "table.tex")
    lines = (tmp_path / "table.tex").read_text(encoding="utf-8").splitlines()
    assert lines[0] == r"\begin{tabular}{lrr}"
    assert lines[2] == r"\textless{}i\textgreater{}\_ & \% a\&b & n \\"
    assert lines[5] == r"\textbackslash{}input\{x\} 5\% \#1 & 1.0 ($-$0.5 to 2.0) & $-$0.3333 \\"
    assert lines[6].startswith(r"{[}low{]}\_\$\textasciicircum{}\textasciitilde{} &")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(marked, tmp_path):
    long = mx.life_table(mx.markov(mx.example("palloni"), entry_age=0))
    mx.export(marked, tmp_path / "short.tex", caption=" ".join(MARKUP))
    mx.export(long, tmp_path / "long.tex", caption="100% invented")
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{longtable}"
        r"\begin{document}\input{short}\input{long}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-draftmode", "paper.tex"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert result.returncode == 0, result.stdout


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_a_wide_latex_table_is_cut_to_fit_the_page(tmp_path):
    cells = {f"state {n}": [f"1{n}.0 (14.7 to 15.5)"] * 2 for n in range(7)}
    mx.export(pd.DataFrame(cells, ["Women", "Men"]), tmp_path / "years.tex", caption="Invented")
    mx.export(mx.life_table(mx.cohort(mx.example("palloni"), radix=1000)), tmp_path / "life.tex")
    text = (tmp_path / "years.tex").read_text(encoding="utf-8")
    assert [text.count(column[0]) for column in cells.values()] == [2] * 7
    assert text.count("Women") == text.count(r"\begin{tabular}") == 2
    (tmp_path / "paper.tex").write_text(
        r"\documentclass{article}\usepackage{longtable}\textwidth=15.5cm\parindent=0pt"
        r"\begin{document}\input{years}\input{life}\end{document}"
    )
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "-draftmode", "paper.tex"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL)
    assert result.returncode == 0
    assert b"Overfull" not in result.stdout


def test_a_life_table_is_rounded_for_reading_only(tmp_path):
    rates = constant_rates({("alive", "dead"): 0.1}, ["0", "1+"])
    table = mx.cohort(rates, radix=100_000)
    frame = mx.life_table(table)
    assert frame.loc[1, ("l", "total")] == pytest.approx(100_000 * np.exp(-0.1), rel=1e-12)
    rounded = mx.life_table(table, rounded=True).xs("total", axis=1, level="state")
    assert rounded.loc[0].tolist() == [100_000, 9516, 0.09516, 95163, 1_000_000, 10]
    mx.export(frame, tmp_path / "table.html")
    texts = Page((tmp_path / "table.html").read_text(encoding="utf-8")).texts
    assert {"90484", "0.09516", "10.00"} <= set(texts)
    mx.export(frame, tmp_path / "table.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "table.xlsx").active["C3"]
    assert (cell.value, cell.number_format) == (pytest.approx(90483.7418), "0")
    shares = mx.life_table(mx.cohort(rates, radix=1), rounded=True)
    assert shares.loc[1, ("l", "total")] == 0.90484


def test_a_caption_goes_with_the_table(tmp_path):
    table = mx.markov(constant_rates({("alive", "dead"): 0.1}))
    mx.export(mx.expectancy_table(table), tmp_path / "table.xlsx")
    book = openpyxl.load_workbook(tmp_path / "table.xlsx")
    assert list(book.active.values) == [("age", "origin", "alive"), (0, "alive", 6.3)]
    assert book["caption"]["A1"].value == "Expected years by state, from age 0 to 10."
    with pytest.raises(mx.InputError, match="expectancy_table or life_table"):
        mx.export(table, tmp_path / "table.csv")
