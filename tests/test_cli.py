import contextlib
import io
import json
import os

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._cli import main
from tests.designs import FILES, GROUPED, grouped, mixed

FORMULA = "y ~ s(x) + w + g"


@pytest.fixture
def file(tmp_path):
    mixed(2000).to_csv(tmp_path / "rows.csv", index=False)
    return str(tmp_path / "rows.csv")


def test_json_holds_the_librarys_numbers(file, mixed_fit, capsys):
    assert main(["fit", file, FORMULA, "--json", "--bootstrap", "6"]) == 0
    out, err = capsys.readouterr()
    found = json.loads(out)
    assert (found["theta"], found["se"], *found["confint"]) == pytest.approx(
        (mixed_fit.theta, mixed_fit.se, *mixed_fit.confint())
    )
    assert (found["n"], found["warnings"], err) == (2000, [], "")
    assert found["bootstrap"]["se"] == pytest.approx(mixed_fit.bootstrap(6, seed=0).se)
    assert main(["fit", file, FORMULA, "--bootstrap", "99", "--resampling", "multiplier"]) == 0
    assert repr(mixed_fit.bootstrap(99, 0, method="multiplier")) in capsys.readouterr().out


def test_terms_with_options_are_tested_and_their_tables_written(grouped_fit, tmp_path, capsys):
    grouped(2000).to_csv(rows := tmp_path / "rows.csv", index=False)
    assert main(["fit", str(rows), GROUPED, "--json", "--tables", str(tmp_path / "t.tex")]) == 0
    terms = json.loads(capsys.readouterr().out)["terms"]
    assert [term["statistic"] for term in terms] == pytest.approx(
        list(grouped_fit.test_terms()["statistic"])
    )
    assert (tmp_path / "t.tex").read_text() == grouped_fit.summary().to_latex()


def test_predict_keeps_every_row_and_keeps_text_from_becoming_a_formula(tmp_path, capsys):
    data = mixed(2000).rename(columns={"w": "@w"}).replace({"g": {"a": "=1+1"}})
    data.to_csv(rows := tmp_path / "rows.csv", index=False)
    assert main(["fit", str(rows), "y ~ s(x) + `@w` + g", "--save", str(tmp_path / "model")]) == 0
    assert "95% lower" in capsys.readouterr().out
    rows.write_text("x,@w,g\n0,-1,=1+1\n,,\n0.1,0,b\n")
    assert main(["predict", str(tmp_path / "model"), str(rows), "--interval", "0.9"]) == 0
    out, err = capsys.readouterr()
    table = pd.read_csv(io.StringIO(out))
    assert list(table) == ["x", "g", "'@w", "prediction", "lower", "upper"]
    assert (table.g[0], table["'@w"][0]) == ("'=1+1", -1)
    with pytest.warns(jt.FitWarning):
        np.testing.assert_allclose(
            table.prediction, jt.load(tmp_path / "model").predict(pd.read_csv(rows))
        )
    assert "1 row with a missing" in err


def test_predict_keeps_a_covariate_that_has_the_name_of_a_result(tmp_path, capsys):
    data = mixed(2000).rename(columns={"w": "lower"})
    data.to_csv(rows := tmp_path / "rows.csv", index=False)
    assert main(["fit", str(rows), "y ~ s(x) + lower + g", "--save", str(tmp_path / "model")]) == 0
    capsys.readouterr()
    assert main(["predict", str(tmp_path / "model"), str(rows), "--interval", "0.9"]) == 0
    table = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert list(table) == ["x", "g", "lower", "y_prediction", "y_lower", "y_upper"]
    np.testing.assert_allclose(table.lower, data.lower)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", FORMULA], "Cannot read absent.csv"),
        (["fit", "FILE", "y ~ s(xx)"], "Did you mean 'x'"),
        (["fit", "FILE", "w ~ s(x)"], "outside the domain"),
        (["fit", "FILE", FORMULA, "--criterion", "mle"], "Unknown criterion"),
        (["fit", "FILE", FORMULA, "--tables", "t.doc"], ".tex or .md"),
        (["fit", "FILE", FORMULA, "--bootstrap", "0"], "--bootstrap"),
        (["fit", "FILE", FORMULA, "--resampling", "pairs"], "Add --bootstrap"),
        (["fit", "FILE", FORMULA, "--save", "FILE"], "would overwrite"),
        (["fit", "FILE", FORMULA, "--report", "no/such/page.html"], "folder does not exist"),
        (["predict", "FILE", "FILE"], "not a complete jaxtrans model"),
        (["fit"], "--help"),
    ],
)
def test_bad_input_is_one_line_and_status_2(arguments, message, file, capsys):
    assert main([file if argument == "FILE" else argument for argument in arguments]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert message in err


@pytest.mark.parametrize(
    ("flag", "text"), [("--help", "jaxtrans predict wages"), ("--version", jt.__version__)]
)
def test_help_and_version(flag, text, capsys):
    with pytest.raises(SystemExit, match="0"):
        main([flag])
    assert text in capsys.readouterr().out


@pytest.mark.parametrize(
    "flags",
    [
        "--date-format %Q",
        "--date-format %d%d",
        "--encoding rot13",
        "--encoding idna",
        "--encoding utf-32",
        '--delimiter "',
        "--delimiter §",
        "--skip-rows 99999999999999999999",
        "--skip-rows -1",
        "--bootstrap 99999999999999999999",
        "--bootstrap 2 --seed -1",
        "--bounds 1",
        "--bounds nan 1",
        "--bandwidth nan",
        "--bandwidth ,",
        "--weights g",
        "--clusters absent",
        "--save a\0b",
    ],
)
def test_no_flags_value_gives_a_traceback(flags, file, capsys):
    assert main(["fit", file, FORMULA, *flags.split()]) == 2
    assert capsys.readouterr().err.count("\n") == 1


def fitted(capsys, name, formula, *flags):
    assert main(["fit", str(FILES / name), formula, "--json", *flags]) == 0
    out, err = capsys.readouterr()
    return json.loads(out), err


def test_rows_dropped_for_a_word_are_explained_and_can_be_kept(capsys, tmp_path):
    found, err = fitted(capsys, "continents.csv", "y ~ x + g")
    assert (found["n"], found["dropped"]) == (85, {"g": {"the text 'NA'": 35}})
    assert "35 in g (the text 'NA')" in found["warnings"][0]
    assert "--keep 'NA'" in found["warnings"][0]
    assert found["warnings"][0] in err
    model = str(tmp_path / "model")
    kept, err = fitted(capsys, "continents.csv", "y ~ x + g", "--keep", "NA", "--save", model)
    assert (kept["n"], kept["warnings"], err) == (120, [], "")
    assert fitted(capsys, "continents.parquet", "y ~ x + g")[0]["theta"] == pytest.approx(
        kept["theta"]
    )
    assert main(["predict", model, str(FILES / "continents.csv")]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).prediction.notna().sum() == 120


def test_a_footnote_is_noted_and_a_dash_is_missing(capsys):
    pytest.importorskip("openpyxl")
    found, err = fitted(capsys, "footnote.xlsx", "y ~ x + g")
    assert (found["n"], found["n_dropped"]) == (119, 1)
    assert "Source: survey office" in found["warnings"][0]
    assert "1 in x (the text '-')" in found["warnings"][1]
    assert err.count("\n") == 1


@pytest.mark.parametrize("formula", ["y ~ x + code", "y ~ . - tags"])
def test_a_column_of_lists_matters_only_if_it_is_used(formula, capsys):
    assert fitted(capsys, "lists.parquet", formula)[0]["n"] == 120
    assert main(["fit", str(FILES / "lists.parquet"), "y ~ ."]) == 2
    assert "tags holds values of type list" in capsys.readouterr().err


full_disk = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


@pytest.fixture(params=["summary", "json", "predict", "help"])
def command(request, file, mixed_fit, tmp_path):
    mixed_fit.save(model := tmp_path / "model")
    return {
        "summary": ["fit", file, FORMULA],
        "json": ["fit", file, FORMULA, "--json"],
        "predict": ["predict", str(model), file],
        "help": ["--help"],
    }[request.param]


@full_disk
def test_a_full_disk_is_one_line_and_status_2(command, capsys):
    with open("/dev/full", "w") as full, contextlib.redirect_stdout(full):
        assert main(command) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "Cannot write to standard output: No space left" in line


@pytest.mark.skipif(os.name != "posix", reason="POSIX pipes")
def test_a_reader_that_has_left_is_no_error_but_a_closed_output_is(file, capsys):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe, contextlib.redirect_stdout(pipe):
        assert main(["fit", file, FORMULA]) == 0
    assert capsys.readouterr().err == ""
    with contextlib.redirect_stdout(None):
        assert main(["fit", file, FORMULA]) == 2
    assert "Standard output is closed" in capsys.readouterr().err


@full_disk
def test_results_are_printed_even_if_warnings_cannot_be(capsys):
    with open("/dev/full", "w") as full:
        for stream in (full, None):
            with contextlib.redirect_stderr(stream):
                assert fitted(capsys, "continents.csv", "y ~ x + g")[0]["n"] == 85


def test_a_terminal_that_lacks_a_symbol_has_it_spelt_out():
    class Terminal(io.TextIOWrapper):
        def isatty(self):
            return True

    terminal = Terminal(io.BytesIO(), "ascii")
    with contextlib.redirect_stdout(terminal), pytest.raises(SystemExit):
        main(["fit", "--help"])
    assert b"of log sigma" in terminal.buffer.getvalue()
