"""Ctrl-C is never lost, and the command never answers it with a traceback."""

import gc
import os
import signal
import subprocess
import sys
import time

import pytest

import jaxtrans as jt
from jaxtrans._cli import main
from jaxtrans._runtime import interrupts, programs
from tests.designs import ROOT, model_1


def interrupt_a_collection(*_, **__):
    """Ctrl-C comes while garbage is collected, and the work would then go on for ten seconds."""

    def callback(*_):
        gc.callbacks.remove(callback)
        signal.raise_signal(signal.SIGINT)

    gc.callbacks.append(callback)
    gc.collect(0)
    for _ in range(1000):
        time.sleep(0.01)


@pytest.fixture(autouse=True)
def usual_handler():
    """A shell starts its background jobs with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("function", [jt.fit, jt.estimate])
def test_an_interrupt_during_a_collection_stops_the_work(function, monkeypatch):
    monkeypatch.setattr(programs, "_program", interrupt_a_collection)
    hook = sys.unraisablehook
    with pytest.raises(KeyboardInterrupt):
        function(*model_1(500))
    assert sys.unraisablehook is hook


def test_it_stops_the_command_too(monkeypatch, capsys):
    monkeypatch.setattr("jaxtrans._cli.read_table", interrupt_a_collection)
    assert main(["fit", "wages.csv", "y ~ x"]) == 130
    assert capsys.readouterr().err == "jaxtrans: interrupted\n"


def test_other_errors_that_cannot_be_raised_are_still_reported(monkeypatch):
    class Failing:
        def __del__(self):
            raise KeyError

    reported = []
    monkeypatch.setattr(sys, "unraisablehook", lambda event: reported.append(event.exc_type))
    with interrupts.never_lost():
        Failing()
    assert reported == [KeyError]


@pytest.mark.skipif(os.name != "posix", reason="POSIX signals")
@pytest.mark.parametrize(
    ("arguments", "is_command"),
    [
        (["-m", "jaxtrans", "fit", "-m"], True),
        (["-X", "utf8", "-mjaxtrans"], True),
        (["bin/jaxtrans", "--help"], True),
        (["-c", "import jaxtrans"], False),
        (["-m", "analysis", "jaxtrans"], False),
    ],
)
def test_an_interrupt_during_the_imports_is_one_line_only_in_the_command(
    arguments, is_command, tmp_path
):
    for folder in ("bin", "analysis"):
        (tmp_path / folder).mkdir()
    (tmp_path / "bin" / "jaxtrans").write_text("from jaxtrans._cli import entry; entry()")
    (tmp_path / "analysis" / "__init__.py").write_text("import jaxtrans")
    (tmp_path / "numpy.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    settings = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [tmp_path, ROOT]))}
    done = subprocess.run(
        [sys.executable, *arguments], cwd=tmp_path, env=settings, capture_output=True, text=True
    )
    if is_command:
        assert (done.returncode, done.stderr) == (130, "jaxtrans: interrupted\n")
    else:
        assert done.stderr.endswith("KeyboardInterrupt\n")


def test_once_the_command_runs_an_interrupt_unwinds_it(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["jaxtrans"])
    monkeypatch.setattr("jaxtrans._cli._fit", lambda _: signal.raise_signal(signal.SIGINT))
    interrupts.guard_command_imports()
    assert signal.getsignal(signal.SIGINT) is not signal.default_int_handler
    assert main(["fit", "wages.csv", "y ~ x"]) == 130
