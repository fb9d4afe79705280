import multiprocessing
import warnings

import numpy as np
import pytest

import jaxtrans as jt
from jaxtrans._data.columns import split
from jaxtrans._runtime import hosts, row_passes
from tests.designs import mixed


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(row_passes, "PART_ROWS", 37)
    monkeypatch.setattr(hosts, "PART_ROWS", 37)


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize("rows", [0, 1, 37, 38, 74, 1000])
def test_each_pass_is_its_numpy_formula(rows):
    matrix = np.random.default_rng(rows).normal(size=(rows, 3))
    column = matrix[:, 1]
    ends = (column.min(initial=np.inf), column.max(initial=-np.inf))
    assert row_passes.extremes(column) == ends
    np.testing.assert_array_equal(row_passes.row_numbers(rows), np.arange(rows))
    np.testing.assert_array_equal(row_passes.rowwise(np.square, matrix), matrix**2)
    positions = row_passes.rows_where(lambda part: part > 1, matrix)
    np.testing.assert_array_equal(positions, np.nonzero(matrix > 1)[0])
    np.testing.assert_allclose(row_passes.cross_products(matrix), matrix.T @ matrix)


@pytest.mark.usefixtures("small_parts")
@pytest.mark.parametrize(("chunks", "length"), [(1, 520), (4, 128), (50, 11), (14, 37)])
def test_columns_of_any_length_are_split_into_padded_chunks(chunks, length):
    columns = [np.arange(1.0, rows + 1) for rows in (500, 0, 40)]
    padded = [np.pad(column, (0, chunks * length - len(column))) for column in columns]
    expected = np.stack([column.reshape(chunks, length) for column in padded], 1)
    np.testing.assert_array_equal(split(columns, 3, chunks, length, float), expected)


@pytest.mark.usefixtures("small_parts")
def test_the_threads_follow_the_callers_errstate():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        row_passes.rowwise(np.log, np.zeros(100))


@pytest.mark.usefixtures("small_parts")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_process_has_threads_of_its_own():
    row_passes.row_numbers(100)
    child = multiprocessing.get_context("fork").Process(target=row_passes.row_numbers, args=(100,))
    child.start()
    child.join(30)
    child.kill()
    assert child.exitcode == 0


@pytest.mark.card
def test_a_fit_and_its_warnings_do_not_depend_on_the_parts(request):
    data = mixed(2000)
    data.loc[[5, 1500], "y"] *= 1e4
    data.loc[700, "x"] = np.nan

    def fitted():
        with warnings.catch_warnings(action="ignore", category=jt.FitWarning):
            return jt.fit_formula("y ~ s(x) + w + g", data)

    whole = fitted()
    request.getfixturevalue("small_parts")
    in_parts = fitted()
    assert any("rows 5, 1500" in message for message in whole.warnings)
    assert in_parts.warnings == whole.warnings
    assert [in_parts.theta, in_parts.se] == pytest.approx([whole.theta, whole.se], rel=1e-7)
    np.testing.assert_allclose(in_parts.residuals, whole.residuals, atol=1e-7)
