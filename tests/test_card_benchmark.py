"""`benchmarks/gpu.py card`, with a CPU standing in."""

import subprocess
import sys

import pytest

from tests.designs import ROOT

pytestmark = [
    pytest.mark.thorough,
    pytest.mark.skipif(sys.platform != "linux", reason="pauses processes"),
]


@pytest.fixture
def card(tmp_path):
    """The status, the table's rows and the errors."""

    def run(*arguments):
        command = [sys.executable, ROOT / "benchmarks" / "gpu.py", "card", *arguments]
        done = subprocess.run(
            [*command, "--cache", "programs"], cwd=tmp_path, capture_output=True, text=True
        )
        lines = [line[2:-2].split(" | ") for line in done.stdout.splitlines() if "| " in line]
        rows = [dict(zip(lines[0], line, strict=True)) for line in lines[1:]]
        return done.returncode, rows, done.stderr

    return run


def test_without_a_gpu_it_fails_before_any_job(card):
    status, rows, errors = card()
    assert (status, rows) == (1, [])
    assert "JAX has no GPU" in errors


def test_the_time_limit_ends_it_and_names_the_jobs_that_are_left(card):
    status, rows, _ = card("md", "fit-1e7*", "--stand-in", "--seconds", "1")
    assert [row["job"] for row in rows] == ["fit-1e7", "md", "fit-1e7-float32"]
    assert (status, {row["verdict"] for row in rows}) == (1, {"out of time"})


def test_a_job_gives_its_figures_and_its_slowest_kernels(card, tmp_path):
    status, (row,), errors = card("readme", "--stand-in", "--most-rows", "2000", "--profile", "k")
    assert (status, row["rows"], row["verdict"]) == (0, "2,000", "agrees"), errors
    assert [name for name, cell in row.items() if not cell] == ["card's peak, GiB"]
    profile = (tmp_path / "k").read_text()
    assert "| jit_solve |" in profile
    assert "| analysis.analyse |" in profile
