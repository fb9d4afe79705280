"""On the command line, a label is the text that the file has."""

import csv
import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxtrans as jt
from jaxtrans._api.fit_functions import formula_sample
from jaxtrans._cli import main
from jaxtrans._runtime.options import Options
from tests.designs import mixed

LABELS = [
    ["1.1", "1.10", "10.1", "2.1"],
    ["007", "7", "8"],
    ["00001", "00002", "00010"],
    ["100000", "12E3", "1e5"],
    ["007", "2A7", "7"],
    ["1.1.10", "1.10.10", "2.1.10"],
    ["1,000", "1.000", "1000"],
    ["+1", "-1", "1"],
    [str(2**60), str(2**60 + 1), str(2**60 + 2)],
    [str(10**22), str(10**22 + 1), str(10**22 + 2)],
    ["-1", "2", "10"],
    ["0.50", "2.00", "10.00"],
    ["0,5", "2", "10,5"],
]


def rows_with(labels, n=120):
    return mixed(n).assign(g=np.resize(np.array(labels[::-1], object), n))[["y", "x", "w", "g"]]


def workbook(frame, path):
    pytest.importorskip("openpyxl")
    frame.to_excel(path, index=False, engine="openpyxl")


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "quoted": lambda frame, path: frame.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t"),
    "xlsx": workbook,
}


class Prepared(Exception):
    """Stops the command where the estimation would begin."""


@pytest.fixture
def prepared(tmp_path, monkeypatch, capsys):
    """The sample that `jaxtrans fit` would estimate from, and what it has said until then."""

    def stop(formula, data, weights, clusters, absorb, scale, interactions, **_):
        options = Options.parse({"scale": scale, "interactions": interactions})
        raise Prepared(formula_sample(formula, data, weights, clusters, options, absorb)[0])

    def prepared(frame, formula, *flags, write=WRITERS["csv"]):
        write(frame, path := tmp_path / "rows.xlsx")
        monkeypatch.setattr(jt, "fit_formula", stop)
        try:
            main(["fit", str(path), formula, *flags])
        except Prepared as stopped:
            return stopped.args[0], capsys.readouterr().err
        return None, capsys.readouterr().err

    return prepared


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize("labels", LABELS, ids=" ".join)
def test_labels_keep_their_text_and_plain_numbers_their_order(labels, kind, prepared):
    frame = rows_with(labels)
    frame.loc[5, "g"] = None
    sample, said = prepared(frame, "y ~ x + C(g)", write=WRITERS[kind])
    assert (list(sample.terms.levels.values()), said) == ([labels], "")
    assert sample.table.raw("g").tolist() == frame.g.dropna().tolist()


@pytest.mark.parametrize(
    "arguments",
    [
        ["y ~ x | g"],
        ["y ~ x | C(g)"],
        ["y ~ x", "--absorb", "g"],
        ["y ~ x", "--clusters", "g"],
        ["y ~ x", "--contrast", "x", "0", "1", "--by", "g"],
        ["y ~ s(x, by=C(g))"],
        ["y ~ x:factor(g)"],
        ['y ~ x + I(g == "007")'],
        ["y ~ x", "--scale", "C(g)"],
        ["y ~ x + C(g)", "--interactions", "x + g"],
    ],
    ids=" ".join,
)
def test_every_use_of_a_label_reads_its_text(arguments, prepared):
    frame = rows_with(["007", "1.1", "1.10", "7"])
    sample, said = prepared(frame, *arguments)
    assert (sample.source.raw("g").tolist(), said) == (frame.g.tolist(), "")


@pytest.mark.parametrize(
    ("labels", "base", "expected"),
    [
        (["2001", "2002", "2003"], "2002", "2002"),
        (["2001.0", "2002.0", "2003.0"], "2002", "2002.0"),
        (["1.0", "1.1", "1.10"], "1.10", "1.10"),
        (["1.0", "1.10", "1.1"], "1.1", "1.1"),
        (["006", "007", "7"], "007", "007"),
    ],
)
def test_a_base_is_the_label_that_is_written(labels, base, expected, prepared):
    sample, _ = prepared(rows_with(labels), f"y ~ x + C(g, base={base})")
    assert [levels[0] for levels in sample.terms.levels.values()] == [expected]


def test_a_base_that_could_be_either_of_two_labels_is_refused(prepared):
    _, said = prepared(rows_with(["1", "007", "07"]), "y ~ x + C(g, base=7)")
    assert "no row that is used has the level '7'" in said


def test_a_column_may_be_both_a_label_and_a_number(prepared):
    frame = rows_with(["9", "10", "11"])
    sample, said = prepared(frame, "y ~ g:x | g")
    assert (list(sample.terms.levels.values()), said) == ([["9", "10", "11"]], "")
    np.testing.assert_allclose(sample.x.linear[0], frame.g.astype(float) * frame.x)
    _, said = prepared(rows_with(["1.1", "1.10", "2"]), "y ~ g:x | g")
    assert "its labels '1.10' and '1.1' are the same number. Write C(g)" in said


@pytest.mark.parametrize("formula", ["y ~ x + g", "y ~ s(x, by=g)", "y ~ ."])
def test_leading_zeros_in_a_number_that_could_be_a_label_are_noted(formula, prepared):
    frame = rows_with(["01", "02", "10"])
    assert "such as '02'. Write C(g) if they are labels" in prepared(frame, formula)[1]
    assert prepared(frame, "y ~ x + I(g)")[1] == ""
    assert prepared(rows_with(["0", "2", "10"]), formula)[1] == ""


def test_one_label_in_two_spellings_is_noted(prepared):
    assert "has both '7' and '7.0'" in prepared(rows_with(["7", "7.0", "8"]), "y ~ x | g")[1]


def test_labels_that_are_numbers_have_the_marks_of_a_missing_number(prepared):
    frame = rows_with(["01", "02"] * 3 + ["NA", "-", "-99.0", "1"])
    sample, said = prepared(frame, "y ~ x + C(g)", "--na", "-99", "--na", "1")
    assert (list(sample.terms.levels.values()), said) == ([["01", "02"]], "")
    assert not sample.gaps.may_be_a_mistake


def test_labels_with_a_date_format_are_in_the_order_of_time(prepared):
    frame = rows_with(["02/01/2024", "01/02/2024"])
    sample, _ = prepared(frame, "y ~ x + C(g)", "--date-format", "%d/%m/%Y")
    (levels,) = sample.terms.levels.values()
    assert [level[:10] for level in levels] == ["2024-01-02", "2024-02-01"]


@pytest.mark.parametrize(
    "labels", [["00123", "00124"], ["1.10", "1.2"], ["12E3", "1e5"], ["2", "10"], ["2.5", "10.5"]]
)
def test_a_partition_key_that_is_a_label_keeps_its_text(labels, prepared):
    def write(frame, path):
        pq.write_to_dataset(pa.table(frame).replace_schema_metadata(), path, ["g"])

    sample, said = prepared(rows_with(labels), "y ~ x + C(g)", write=write)
    assert (list(sample.terms.levels.values()), said) == ([labels], "")


def test_stored_text_that_is_used_as_labels_needs_no_note(prepared):
    frame = rows_with([f"{k:05d}" for k in range(30)])
    sample, said = prepared(frame, "y ~ x | g", write=pd.DataFrame.to_parquet)
    assert (sample.x.factors[0].size, said) == (30, "")


FORMULA = "y ~ s(x) + w + C(g)"


def predicted(capsys, model, path):
    status = main(["predict", str(model), str(path)])
    out, err = capsys.readouterr()
    return None if status else pd.read_csv(io.StringIO(out), dtype={"g": str, "w": str}), err


def test_the_fit_and_its_predictions_are_those_of_python(tmp_path, capsys):
    frame = rows_with(["-1", "007", "7"], 2000)
    frame.to_csv(path := tmp_path / "rows.csv", index=False)
    flags = ["--json", "--save", str(model := tmp_path / "model"), "--contrast", "g", "007", "7"]
    assert main(["fit", str(path), FORMULA, *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    fit = jt.fit_formula(FORMULA, frame)
    assert found["theta"] == pytest.approx(fit.theta)
    expected = fit.contrast("g", "007", "7").estimate.item()
    assert found["contrasts"][0]["estimate"] == pytest.approx(expected)
    table, said = predicted(capsys, model, path)
    assert (table.g.tolist(), said) == (frame.g.tolist(), "")
    np.testing.assert_allclose(table.prediction, fit.predict(frame))
    frame.assign(g="07").to_csv(path, index=False)
    assert "never saw: '07'" in predicted(capsys, model, path)[1]
    with pytest.raises(jt.InputError, match=r"number 7.*'007', '7'.*as text"):
        fit.predict(frame.assign(g=7))


def test_a_model_of_numbers_predicts_from_the_text_that_they_came_from(tmp_path, capsys):
    frame = rows_with(["00001", "1.1", "1.10", "12E3"], 2000)
    numbers = frame.astype({"g": float})
    fit = jt.fit_formula(FORMULA, numbers)
    fit.save(model := tmp_path / "model")
    frame.loc[:2, "w"] = [0, 1, np.nan]
    written = frame.astype({"w": object})
    written.loc[:1, "w"] = ["000", "1"]
    written.to_csv(path := tmp_path / "rows.csv", index=False)
    table, _ = predicted(capsys, model, path)
    assert (table.g.tolist(), table.w[:2].tolist()) == (frame.g.tolist(), ["000", "1"])
    np.testing.assert_allclose(table.prediction[3:], fit.predict(numbers)[3:])
