import re
import shutil
import subprocess

import pandas as pd
import pytest

from jaxtrans._output import export, tex

COMMANDS = {
    "all of Θ; θ̂₁ and σ²": r"all of $\Theta$; $\hat{\theta}$$_1$ and $\sigma$$^2$",
    "≥65": r"$\geq$65",
    "5 μg, 5 µg": r"5 $\mu$g, 5 $\mu$g",
    "Śląskie": r"\'{S}l\UseTextAccent{T1}{\k}{a}skie",
    "S\u0301la\u0328skie": r"\'{S}l\UseTextAccent{T1}{\k}{a}skie",
    "Łódź, Nîmes": r"\L{}\'{o}d\'{z}, N\^{\i}mes",
    "Đà Lạt": r"\UseTextSymbol{T1}{\DJ}\`{a} L\d{a}t",
    "€5–£9": r"\texteuro{}5--\pounds{}9",
}
SCRIPTS = ["Москва", "東京", "Αθήνα", "القاهرة", "Huế", "🙂"]
needs_pdflatex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


def document(names):
    table = pd.DataFrame({"estimate": "-1.5"}, names)
    return export.Document({"Formula": names[0]}, {names[0]: table}, {"Warnings": names})


def overflows(body, folder):
    """What pdfLaTeX says is too large for a page, at each size of the article class."""
    complaints = []
    for points in (10, 11, 12):
        page = rf"\documentclass[{points}pt]{{article}}\begin{{document}}{body}\end{{document}}"
        (folder / "page.tex").write_text(page, "utf-8")
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
        log = subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout
        complaints += re.findall(rb"Float too large.*|Overfull.*", log)
    return complaints


def long_document(rows):
    table = pd.DataFrame({"estimate": "-1.5"}, [f"row {k}" for k in range(rows)])
    warnings = ["This warning is long, and it goes on for a good many lines. " * 5] * rows
    return export.Document({}, {"Title": table}, {"Warnings": warnings})


def test_a_long_summary_continues_and_loses_no_row_or_warning():
    text = export.latex(long_document(70))
    assert re.findall(r"\nrow (\d+) & ", text) == list(map(str, range(70)))
    assert text.count("This warning") == 5 * 70
    assert text.count(r"\caption{Title (continued)}") == text.count(r"\begin{table}") - 1 > 1
    assert export.latex(long_document(3)).count(r"\begin{table}") == 1


@pytest.mark.thorough
@needs_pdflatex
def test_summaries_of_any_length_fit_their_pages(tmp_path):
    documents = [long_document(rows) for rows in range(1, 90, 4)]
    documents += [each._replace(remarks={}) for each in documents]
    assert overflows("\\clearpage\n".join(map(export.latex, documents)), tmp_path) == []


@pytest.mark.parametrize("text", COMMANDS)
def test_symbols_and_accented_letters_become_commands(text):
    assert tex.escaped(text) == COMMANDS[text]


@pytest.mark.parametrize("name", SCRIPTS)
def test_other_scripts_stay_as_they_are_and_each_character_has_a_stand_in(name):
    text = export.latex(document([name]))
    assert f"\n{name} & " in text
    declared = dict(re.findall(r"\\standin\{(.)\}\{(.*)\}%", text))
    assert declared.keys() == {each for each in name if not each.isascii()}
    assert all(map(str.isascii, declared.values()))
    assert len(set(declared.values())) == len(declared)


@pytest.mark.thorough
@needs_pdflatex
def test_pdflatex_sets_every_character_with_no_package(tmp_path):
    codes = [*range(0x530), *range(0x1E00, 0x2300), 0xFB01, 0xFEFF, 0xFF05]
    lines = [" ".join(map(chr, codes[at : at + 20])) for at in range(0, len(codes), 20)]
    groups = [SCRIPTS, list(COMMANDS), *(lines[at : at + 9] for at in range(0, len(lines), 9))]
    body = "\\clearpage\n".join(export.latex(document(names)) for names in groups)
    page = r"\documentclass{article}\begin{document}\listoftables " + body + r"\end{document}"
    (tmp_path / "page.tex").write_text(page, "utf-8")
    for _ in range(2):  # the second run reads the list of tables
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True)
        assert done.returncode == 0, done.stdout[-1000:]
    assert b"Missing character" not in (tmp_path / "page.log").read_bytes()
