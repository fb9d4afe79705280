import datetime
import json
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxtrans as jt


def write(file, *values):
    file.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table({"y": values}), file)


def touch(file, text=""):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)


def test_a_folder_of_parquet_parts_is_one_table(read, tmp_path):
    for k in range(12):
        (folder := tmp_path / "parts" / f"g={'NA' if k < 11 else 'ZZ'}").mkdir(
            parents=True, exist_ok=True
        )
        part = pd.DataFrame({"y": [k + 0.5 if k else 0], "unused": [[k] if k % 2 else "a"]})
        part.to_parquet(folder / f"part-{k}.parquet")
    (tmp_path / "parts" / "_SUCCESS").touch()
    (tmp_path / "parts" / "README.md").write_text("About")
    frame = read(tmp_path / "parts", "yg")
    assert frame.y.tolist() == [0, *np.arange(1.5, 12)]
    assert frame.g.tolist() == ["NA"] * 11 + ["ZZ"]
    part[["unused"]].to_parquet(folder / "part-12.parquet")
    with pytest.raises(jt.InputError, match=r"part-12.*no column 'y'"):
        read(tmp_path / "parts", "yg")
    (folder / "part-12.parquet").write_bytes(b"")
    with pytest.raises(jt.InputError, match="Cannot read"):
        read(tmp_path / "parts", "yg")


KEYS = [
    ["01", "1", "10"],
    ["1.1", "1.10", "2"],
    ["+1", "0x1F", "1e3"],
    ["a/b", "50% = ½", None],
    ["NULL", "NA", "nan"],
    ["1" * 25, "1" * 24 + "2", "3"],
    ["2020-02-30", "2020-02-28", "2020-03-01"],
    [-1, 2020, None],
    [2**60, 2**60 + 1, None],
    [0.5, 2.0, 1e-7],
    [True, False, True],
    [datetime.date(2020, 1, day) for day in (1, 2, 3)],
    [datetime.datetime(2020, 1, 1, hour) for hour in (1, 2, 3)],
]
ONLY_PANDAS_TELLS = [
    pd.Series(["1", "2", "10"]),
    pd.Series(["1", "2", "10"], dtype=object),
    pd.Categorical(["1", "2", "10"]),
    pd.date_range("2020-01-01", periods=3, tz="Europe/Paris", unit="us"),
]


@pytest.mark.parametrize("keys", KEYS + ONLY_PANDAS_TELLS, ids=str)
def test_a_partition_key_is_what_it_would_be_in_one_file(keys, read, tmp_path):
    columns = {"y": [1.5, 2.5, 3.5], "g": keys}
    table = pa.table(columns if isinstance(keys, list) else pd.DataFrame(columns))
    pq.write_table(table, tmp_path / "one.parquet")
    pq.write_to_dataset(table, tmp_path / "parts", ["g"])
    found, expected = (read(tmp_path / name, "yg") for name in ("parts", "one.parquet"))
    assert found.attrs == expected.attrs
    pd.testing.assert_series_equal(found.set_index("y").g.sort_index(), expected.set_index("y").g)
    assert len(read(tmp_path / "parts", "g")) == 3


@pytest.fixture
def delta(tmp_path):
    """Of the six rows that were written, three remain."""
    deltalake = pytest.importorskip("deltalake")

    def delta(**options):
        path, first = tmp_path / "a table", pa.table({"y": [9.0, 8.0], "g": ["1", "2"]})
        deltalake.write_deltalake(path, first, partition_by=["g"], **options)
        second = pa.table({"y": [1.5, 7.0, 2.5], "g": ["1", "1", "1"]})
        deltalake.write_deltalake(path, second, mode="overwrite")
        deltalake.DeltaTable(path).delete("y = 7")
        third = pa.table({"y": [3.5], "g": ["0 %/é"]})
        deltalake.write_deltalake(path, third, mode="append")
        return path

    return delta


@pytest.mark.parametrize(
    "settings",
    [{}, {"delta.enableDeletionVectors": "true"}, {"delta.columnMapping.mode": "name"}],
    ids=str,
)
def test_a_delta_table_has_the_rows_of_its_last_version(settings, delta, read):
    frame = read(delta(configuration=settings), "yg")
    assert (frame.y.tolist(), frame.g.tolist()) == ([1.5, 2.5, 3.5], ["1", "1", "0 %/é"])
    assert frame.attrs["notes"] == ""


@pytest.mark.parametrize("settings", [{}, {"delta.enableDeletionVectors": "true"}], ids=str)
@pytest.mark.parametrize("name", ["a%20b", "a%20b/t", "a%2Fb", "a#b", "a?b", "50%"])
def test_the_name_of_a_delta_table_is_no_url(name, settings, delta, read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    os.renames(delta(configuration=settings), name)
    for path in (Path(name), tmp_path / name):
        assert read(path, "yg").g.tolist() == ["1", "1", "0 %/é"]


def test_a_delta_table_is_never_read_without_its_log(delta, read, monkeypatch):
    path = delta()
    with pytest.raises(jt.InputError, match=r"is part of a Delta Lake table.*own folder"):
        read(path / "g=1", "y")
    with pytest.raises(jt.InputError, match=r"holds a Delta Lake table.*own folder"):
        read(path.parent, "y")
    for file in path.glob("g=1/*"):
        file.unlink()
    with pytest.raises(jt.InputError, match=r"lists g=1/part.*Copy the whole table"):
        read(path, "y")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    monkeypatch.delitem(sys.modules, "jaxtrans._files.folders.delta")
    with pytest.raises(jt.InputError, match=r'Delta Lake.*pip install "deltalake\[pyarrow]"'):
        read(path, "y")


@pytest.mark.parametrize(
    ("mark", "kind"),
    [
        ("metadata/00001-5f3c.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("snapshot/snapshot-1", "Paimon"),
        ("delta_0000001_0000001_0000/000000_0", "Hive"),
    ],
)
def test_a_table_whose_log_is_not_read_is_refused(mark, kind, read, tmp_path):
    write(tmp_path / "t" / "data" / "a.parquet", 1.5)
    touch(tmp_path / "t" / mark)
    for folder in (tmp_path, tmp_path / "t", tmp_path / "t" / "data"):
        with pytest.raises(jt.InputError, match=f"{kind} table.*deleted or replaced. Export"):
            read(folder, "y")


def test_an_unfinished_spark_job_is_reported(read, tmp_path):
    write(tmp_path / "g=1" / "part-0.parquet", 1.5)
    touch(tmp_path / "_SUCCESS")
    (tmp_path / "_temporary" / "0").mkdir(parents=True)
    assert read(tmp_path, "y").attrs["notes"] == ""
    write(tmp_path / "_temporary" / "0" / "task_1" / "g=2" / "part-1.parquet", 9.0)
    frame = read(tmp_path, "y")
    assert (frame.y.tolist(), "rows may be lacking" in frame.attrs["notes"]) == ([1.5], True)


@pytest.mark.parametrize(
    ("stray", "logs"),
    [
        ("part-1.parquet._COPYING_", {}),
        ("part-1-tid-2-a.parquet", {"_started_1": "", "_committed_1": "{}", "_started_2": ""}),
        ("old.parquet", {"_committed_1": json.dumps({"added": [], "removed": ["old.parquet"]})}),
        ("part-1.parquet", {"_spark_metadata/0": 'v1\n{"path":"file:/a/part-0-tid-1-a.parquet"}'}),
    ],
)
def test_files_that_spark_would_not_read_are_skipped(stray, logs, read, tmp_path):
    write(tmp_path / "part-0-tid-1-a.parquet", 1.5)
    for name, text in logs.items():
        touch(tmp_path / name, text)
    assert read(tmp_path, "y").attrs["notes"] == ""
    write(tmp_path / stray, 9.0)
    frame = read(tmp_path, "y")
    assert (frame.y.tolist(), stray in frame.attrs["notes"]) == ([1.5], True)


def test_parts_that_the_summary_does_not_count_are_reported(read, tmp_path):
    write(part := tmp_path / "part.0.parquet", 1.5, 2.5)
    pq.write_metadata(pq.read_schema(part), tmp_path / "_metadata", [pq.read_metadata(part)])
    assert read(tmp_path, "y").attrs["notes"] == ""
    write(tmp_path / "part.1.parquet", 9.0)
    assert "have 3 rows, but its _metadata counts 2" in read(tmp_path, "y").attrs["notes"]
