import io
import json

import numpy as np
import pandas as pd
import pytest

import jaxtrans as jt
from jaxtrans._cli import main
from tests.designs import mixed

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


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", FORMULA], "Cannot read absent.csv"),
        (["fit", "FILE", "y ~ s(xx)"], "Did you mean 'x'"),
        (["fit", "FILE", "w ~ s(x)"], "outside the domain"),
        (["fit", "FILE", FORMULA, "--criterion", "ml"], "Unknown criterion"),
        (["fit", "FILE", FORMULA, "--bootstrap", "0"], "--bootstrap"),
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
