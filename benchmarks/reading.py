"""Reading three of a file's twenty columns, against pandas in the same run; and the limits."""

import functools
import io
import json
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyreadstat
from common import peak_bytes, run, table

import jaxtrans as jt
from jaxtrans._files.readers import read_table
from jaxtrans._files.reading import Dialect, Request, Use

USED = ["x0", "x7", "g0"]


def million_rows() -> bytes:
    """Sixteen columns of numbers, with 1% of one missing, and four of quoted text."""
    rng, n = np.random.default_rng(0), 10**6
    columns = {f"x{j}": rng.lognormal(size=n).round(4) for j in range(16)}
    columns["x7"] = pa.array(columns["x7"], mask=rng.random(n) < 0.01)
    columns |= {f"g{j}": rng.choice(["north", "south", "east", "west"], n) for j in range(4)}
    stream = pa.BufferOutputStream()
    pyarrow.csv.write_csv(pa.table(columns), stream)
    return stream.getvalue().to_pybytes()


def ours(path: Path, used: list[str] = USED) -> pd.DataFrame:
    request = Request(used, lambda _: dict.fromkeys(used, Use.EITHER))
    return read_table(str(path), Dialect(), request)[0]


def seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def speed(repeats: int) -> None:
    plain = million_rows()
    files = {
        "plain": (plain, {}),
        "no quotes": (plain.replace(b'"', b""), {}),
        "Windows lines and a footnote": (plain.replace(b"\n", b"\r\n") + b"Source: none\r\n", {}),
        "semicolons and decimal commas": (
            plain.replace(b",", b";").replace(b".", b","),
            {"sep": ";", "decimal": ","},
        ),
        "a line break in a quarter of the rows": (plain.replace(b'"west"\n', b'"we\nst"\n'), {}),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (content, options) in files.items():
            (path := Path(folder) / "rows.csv").write_bytes(content)
            theirs = {"usecols": USED, "nrows": 10**6, **options}
            works = (lambda p=path: ours(p), lambda p=path, o=theirs: pd.read_csv(p, **o))
            mine, peer = np.median([list(map(seconds, works)) for _ in range(repeats)], 0)
            rows.append([name, f"{mine:.2f}", f"{peer:.2f}", f"{mine / peer:.2f}"])
    table(f"10⁶ rows, {len(plain) / 1e6:.0f} MB", ["file", "seconds", "pandas", "ratio"], rows)


def formats(repeats: int) -> None:
    """Stata's files are read through pandas, and those of SPSS and SAS through pyreadstat."""
    frame = pd.read_csv(io.BytesIO(million_rows()), nrows=200_000)
    numbers = frame.select_dtypes("number").columns.tolist()
    kinds = {
        "Stata": (
            lambda path: frame.to_stata(path, write_index=False, version=118),
            lambda path, used: pd.read_stata(path, columns=used),
            pyreadstat.read_dta,
        ),
        "SPSS": (lambda path: pyreadstat.write_sav(frame, path), None, pyreadstat.read_sav),
        "SAS transport": (
            lambda path: pyreadstat.write_xport(frame, path, file_format_version=5),
            lambda path, used: pd.read_sas(path, format="xport", encoding="utf-8")[used],
            pyreadstat.read_xport,
        ),
    }
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, (write, by_pandas, by_readstat) in kinds.items():
            write(path := Path(folder) / "rows")
            for title, used in {"2 of numbers, 1 of text": USED, "16 of numbers": numbers}.items():
                works = [
                    functools.partial(ours, path, used),
                    functools.partial(by_readstat, path, usecols=used),
                    *([functools.partial(by_pandas, path, used)] if by_pandas else []),
                ]
                mine, *peers = np.median([list(map(seconds, works)) for _ in range(repeats)], 0)
                rows.append([name, title, *[*(f"{mine / peer:.2f}" for peer in peers), "–"][:2]])
    table("Time as a multiple of each library's", ["file", "columns", "pyreadstat", "pandas"], rows)


def _in_a_process(*job: str) -> list[str]:
    return json.loads(subprocess.check_output([sys.executable, __file__, "--job", *job]))


def memory(_: int) -> None:
    header, body = million_rows().split(b"\n", 1)
    more = header.replace(b"x", b"u").replace(b"g", b"h")
    doubled = b"".join(b"%b,%b\n" % (line, line) for line in body.splitlines())
    wider = (b"%b,%b\n" % (header, more), doubled)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for columns, (first, rest) in [(20, (header + b"\n", body)), (40, wider)]:
            with (path := Path(folder) / "rows.csv").open("wb") as stream:
                stream.writelines([first, *[rest] * 10])
            size = f"{path.stat().st_size / 1e9:.1f}"
            rows.append([columns, size, *_in_a_process("read", str(path))])
    table("10⁷ rows", ["columns", "file, GB", "seconds", "added memory, MB"], rows)


def limits(_: int) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model"
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("model.json", bytes(2**30))
        jobs = {"formula": "y ~ .^10", "grid": "10⁸ points", "load": "a model that unpacks to 1 GB"}
        rows = ([title, *_in_a_process(job, str(path))] for job, title in jobs.items())
        table("Refusals", ["request", "seconds", "added memory, MB"], rows)


def _measure(job: str, path: str) -> None:
    data = pd.DataFrame(np.random.default_rng(0).uniform(size=(100, 31))).add_prefix("x")
    work = {
        "read": lambda: ours(Path(path)),
        "formula": lambda: jt.fit_formula("x0 ~ .^10", data),
        "grid": lambda: jt.fit(data.x1, data.x0, grid=range(10**8)),
        "load": lambda: jt.load(path),
    }[job]
    before, start, refused = peak_bytes(), time.perf_counter(), False
    try:
        work()
    except jt.InputError:
        refused = True
    if refused == (job == "read"):
        raise SystemExit(f"{job} was {'' if refused else 'not '}refused")
    print(
        json.dumps([f"{time.perf_counter() - start:.2f}", f"{(peak_bytes() - before) / 1e6:.0f}"])
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--job"]:
        _measure(*sys.argv[2:])
    else:
        run(__doc__, {"speed": speed, "formats": formats, "memory": memory, "limits": limits}, 3)
